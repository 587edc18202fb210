// Luo's shared sums: the products at each lag are summed along one axis after another, so that
// windows share all but the last of their sums. Lags run fastest in every array of products, so a
// warp reads one sample of the reference and neighbouring ones of the moved frame.
//
// Sums are in double. Real is float only for 8-bit samples, whose products along a row sum exactly.

// One side's samples are (items, channels, *extent). Its tables have planes of that extent too: the
// sums of each channel's parts, the energy, and the state.
struct BlockSide {
    Int3 extent, window;
    int channels, demean, holes_are_missing;
    double least_spread, underflow;
};

// A window's state is the largest of its samples', and VARIED also if two of them differ.
constexpr double FLAT = 0, VARIED = 1, HOLED = 2;

DEVICE int table_planes(BlockSide side) { return side.channels * PARTS + 2; }
DEVICE double endless() { return __longlong_as_double(0x7ff0000000000000ll); }
DEVICE Long thread_number(Long first) {
    return first + Long(blockIdx.x) * blockDim.x + threadIdx.x;
}
DEVICE int along(Int3 v, int axis) { return axis == 0 ? v.z : axis == 1 ? v.y : v.x; }

// A block for each item. Every channel's part gets an origin near its mean, and the item a scale.
// Any would give right scores, so a few thousand samples are enough to choose them.
KERNEL choose_origins(const void* data, Format format, const bool* usable, BlockSide side,
                      Key* origins, double* scales) {
    const int size = volume(side.extent), stride = (size / 4096) | 1, parts = side.channels * PARTS;
    double largest = 0;
    ROLLED for (int q = 0; q < parts; ++q) {
        const Long first = (Long(blockIdx.x) * side.channels + q / PARTS) * size;
        double total = 0, count = 0, least = endless();
        Key nearest = zero_key(format);
        ROLLED for (int round = 0; round < 2; ++round) {
            const double mean = round ? sum_over<Block>(total) / sum_over<Block>(count) * 8192 : 0;
            ROLLED for (Long i = Long(threadIdx.x) * stride; i < size;
                       i += Long(blockDim.x) * stride) {
                const Key key = fetch(data, format, first + i, q % PARTS);
                if (!is_finite(key, format) || (usable && !usable[Long(blockIdx.x) * size + i]))
                    continue;
                const double x = deviation(key, zero_key(format), format, 1.0);
                total += x / 8192, count += 1, largest = fmax(largest, fabs(x));
                if (round && fabs(x - mean) < least) least = fabs(x - mean), nearest = key;
            }
        }
        const int chosen = min_over<Block>(least == min_over<Block>(least) ? Block::rank() : BLOCK);
        if (Block::rank() == chosen)
            origins[Long(blockIdx.x) * parts + q] = side.demean ? nearest : zero_key(format);
    }
    largest = max_over<Block>(largest);
    if (Block::rank() == 0) scales[blockIdx.x] = largest > 0 ? scale_for(largest) : 1;
}

// A thread for each sample: its centred values, with 0 in a hole, and its own tables.
KERNEL stage_samples(const void* data, Format format, const bool* usable, BlockSide side,
                     const Key* origins, const double* scales, Value<Real>* values, double* tables,
                     Long first, Long end) {
    const Long i = thread_number(first), size = volume(side.extent), item = i / size, at = i % size;
    if (i >= end) return;
    bool present = !usable || usable[i];
    ROLLED for (int q = 0; q < side.channels * PARTS; ++q)
        present &= is_finite(
            fetch(data, format, (item * side.channels + q / PARTS) * size + at, q % PARTS), format);
    double energy = 0, state = present ? FLAT : HOLED,
           *own = tables + item * table_planes(side) * size + at;
    ROLLED for (int c = 0; c < side.channels; ++c) {
        const Long plane = item * side.channels + c;
        for (int p = 0; p < PARTS; ++p, own += size) {
            const Key key = fetch(data, format, plane * size + at, p);
            const double x =
                present ? deviation(key, origins[plane * PARTS + p], format, scales[item]) : 0;
            if (!side.demean && key != zero_key(format)) state = fmax(state, VARIED);
            values[plane * size + at].part[p] = Real(x);
            *own = x, energy += x * x;
        }
    }
    own[0] = energy, own[size] = state;
}

// A thread for each position: tables over one more axis of the window. After the last axis, the
// energy gives way to 1 / sqrt(spread): 0 if flat, NaN if scores are, and infinite if doubtful.
KERNEL sum_tables(const void* data, Format format, BlockSide side, int axis, const double* before,
                  double* after, Long first, Long end) {
    const Long i = thread_number(first), size = volume(side.extent), item = i / size;
    if (i >= end) return;
    const int at = int(i % size), parts = side.channels * PARTS, length = along(side.window, axis);
    const Int3 spot = unravel(at, side.extent), extent = side.extent, window = side.window;
    if (spot.z + window.z > extent.z || (axis > 0 && spot.y + window.y > extent.y) ||
        (axis > 1 && spot.x + window.x > extent.x))
        return;
    const int stride = axis == 0 ? extent.y * extent.x : axis == 1 ? extent.x : 1;
    const Long own = item * table_planes(side) * size + at;
    double state = FLAT, squares = 0, total = 0;
    ROLLED for (int k = 0; k < length; ++k)
        state = fmax(state, before[own + (parts + 1) * size + k * stride]);
    ROLLED for (int q = 0; q <= parts; ++q) {
        squares += total * total, total = 0;
        ROLLED for (int k = 0; k < length; ++k) total += before[own + q * size + k * stride];
        after[own + q * size] = total;
        const Long sample = (item * side.channels + q / PARTS) * size + at;
        ROLLED for (int k = 1; side.demean && q < parts && state == FLAT && k < length; ++k)
            if (fetch(data, format, sample + k * stride, q % PARTS) !=
                fetch(data, format, sample, q % PARTS))
                state = VARIED;
    }
    after[own + (parts + 1) * size] = state;
    if (axis < 2) return;
    const double spread = total - (side.demean ? squares / volume(window) : 0);
    const bool trusted = spread > side.least_spread * total + side.underflow && total < 0x1p500;
    const double holed = side.holes_are_missing ? endless() : double(not_a_number());
    after[own + parts * size] = state == HOLED  ? holed
                                : state == FLAT ? 0
                                : trusted       ? 1 / sqrt(spread)
                                                : endless();
}

// `held` is the shape of the sums that a launch writes, less the lags.
struct BlockGrid {
    Int3 reference, moved, window, step, lags, held;
    int channels, demean, modulus;
};

// Sums along the last axis: a thread for each item, line, window on that line, and lag.
KERNEL sum_products(const Value<Real>* reference, const Value<Real>* moved, BlockGrid g,
                    Value<double>* sums, Long first, Long end) {
    const Long i = thread_number(first), cell = i / volume(g.lags), item = cell / volume(g.held);
    if (i >= end) return;
    Int3 at = unravel(int(cell % volume(g.held)), g.held);
    at.x *= g.step.x;
    const int t = ravel(at, g.reference),
              f = ravel(at + unravel(int(i % volume(g.lags)), g.lags), g.moved);
    Value<double> total = {};
    ROLLED for (int c = 0; c < g.channels; ++c) {
        const Value<Real>* a = moved + (item * g.channels + c) * volume(g.moved) + f;
        const Value<Real>* b = reference + (item * g.channels + c) * volume(g.reference) + t;
        ROLLED for (int start = 0; start < g.window.x; start += EXACT_CHAIN) {
            Value<Real> chain = {};
            for (int k = start; k < min(start + EXACT_CHAIN, g.window.x); ++k)
                add_product(chain, a[k], b[k]);
            for (int p = 0; p < PARTS; ++p) total.part[p] += chain.part[p];
        }
    }
    sums[i] = total;
}

// From (any, `length`, `inner`) to (any, `count`, `inner`), by windows along the middle axis.
KERNEL sum_axis(const Value<double>* before, Value<double>* after, int length, int count,
                int window, int step, Long inner, Long first, Long end) {
    const Long i = thread_number(first), line = i / inner;
    if (i >= end) return;
    const Value<double>* term =
        before + (line / count * length + line % count * step) * inner + i % inner;
    Value<double> total = {};
    ROLLED for (int k = 0; k < window; ++k, term += inner)
        for (int p = 0; p < PARTS; ++p) total.part[p] += term->part[p];
    after[i] = total;
}

// A thread for each window and lag. NaN becomes NO_SCORE, and a doubtful score infinite.
KERNEL score_lags(const Value<double>* sums, const double* reference, const double* moved,
                  BlockGrid g, double* maps, Long first, Long end) {
    const Long i = thread_number(first), row = i / volume(g.lags), item = row / volume(g.held);
    if (i >= end) return;
    const Int3 node = unravel(int(row % volume(g.held)), g.held);
    const Int3 at = {node.z * g.step.z, node.y * g.step.y, node.x * g.step.x};
    const Long planes = g.channels * PARTS + 2, t_size = volume(g.reference),
               f_size = volume(g.moved);
    const double* t = reference + item * planes * t_size + ravel(at, g.reference);
    const double* f = moved + item * planes * f_size +
                      ravel(at + unravel(int(i % volume(g.lags)), g.lags), g.moved);
    Value<double> cross = sums[i], a, b;
    const double share = g.demean ? -1.0 / volume(g.window) : 0;
    ROLLED for (int c = 0; c < g.channels; ++c) {
        for (int p = 0; p < PARTS; ++p, t += t_size, f += f_size)
            a.part[p] = *f * share, b.part[p] = *t;
        add_product(cross, a, b);
    }
    const double both = *t * *f, part = g.modulus ? sqrt(power(cross)) : cross.part[0];
    maps[i] = *t == endless() || *f == endless() ? endless()
              : both == 0                        ? 0
              : both == both                     ? part * both
                                                 : NO_SCORE;
}

// A warp for each map. A row of `found` is the lag, the second score, whether the map is doubtful,
// and the scores around the peak on the last `ndim` axes.
KERNEL top_two(const double* maps, BlockGrid g, int ndim, Long rows, double* found) {
    const Long row = Warp::index();
    if (row >= rows) return;
    const Int3 lags = g.lags;
    const double* map = maps + row * volume(lags);
    auto beside = [&](Int3 at, int n) -> double {
        const Int3 to = at + Int3{n / 9 - 1, n / 3 % 3 - 1, n % 3 - 1};
        const bool inside = unsigned(to.z) < unsigned(lags.z) &&
                            unsigned(to.y) < unsigned(lags.y) && unsigned(to.x) < unsigned(lags.x);
        return inside ? map[ravel(to, lags)] : NO_SCORE;
    };
    // The 27 neighbours are in array order, and those of fewer axes are the middle ones.
    const int half = ndim == 3 ? 13 : ndim == 2 ? 4 : 1;
    double best = NO_SCORE, second = NO_SCORE;
    int where = 0;
    walk(Warp::rank(), volume(lags), 32, lags, [&](int i, Int3 at) {
        const double score = map[i];
        bool is_peak = score > second;
        ROLLED for (int n = 1; is_peak && n <= half; ++n)
            is_peak = score > beside(at, 13 - n) && score >= beside(at, 13 + n);
        if (!is_peak) return;
        second = fmin(score, best);
        if (score > best) best = score, where = i;
    });
    const double top = max_over<Warp>(best);
    const int lag = min_over<Warp>(best == top ? where : volume(lags));
    second = max_over<Warp>(best == top && where == lag ? second : best);
    double* out = found + row * (4 + 2 * half);
    if (Warp::rank() == 0) out[0] = lag, out[1] = second, out[2] = top == endless();
    if (Warp::rank() <= 2 * half)
        out[3 + Warp::rank()] = beside(unravel(lag, lags), 13 - half + Warp::rank());
}

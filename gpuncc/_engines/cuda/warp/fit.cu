// The warp fit's steps. Warps share out the sums, and one thread does the small algebra.

// Of a quadratic warp in three dimensions.
constexpr int MOST = 30;

// A row's state, in shared memory. `steps` counts those of the present interpolant.
struct Row {
    double warp[MOST], anchor[MOST], small[MOST], change[MOST], newton[MOST], middle[3];
    double inverse[MOST * MOST];
    // After the pull come the misfit, both energies, and the real and imaginary cross term. A shift
    // goes on with those of the window's next samples: with the moved window, and with its own.
    float sums[MOST + 8], slope_energies[3], shares[2][MOST], map[MOST];
    double best, pace, taken, energy, spread, soft_misfit;
    int corner[3], shape[3], steps;
    bool sharp, running, reweighs;
    Taps taps;
};

// Calls store(k, sum of term(k, i) over the window, weighted) for each k, on one thread.
template <class Term, class Store>
DEVICE void weighted_sums(const Work& work, int count, Term term, Store store) {
    ROLLED for (int k = Block::rank() / 32; k < count; k += Block::size() / 32) {
        Sum<float> sum;
        ROLLED for (int i = Warp::rank(); i < work.samples(); i += 32)
            sum.add(work.trusted()[i] * term(k, i));
        const float total = sum_over<Warp>(sum.total);
        if (Warp::rank() == 0) store(k, total);
    }
    __syncthreads();
}

DEVICE float centred(const Work& work, int p, int c, int i) {
    return work.plane(p, c)[i] - work.mean(p, c);
}

// At one sample, the real or the imaginary part of conj(plane p) times plane q, over the channels.
DEVICE float product(const Work& work, int p, int q, bool imaginary, int i) {
    if (imaginary && work.fit.parts == 1) return 0;
    float sum = 0;
    ROLLED for (int c = 0; c < work.fit.channels; ++c) {
        const float term = centred(work, p, c, i) * centred(work, q, c ^ imaginary, i);
        sum += imaginary && c % 2 ? -term : term;
    }
    return sum;
}

// The same of the window's next sample and plane q.
DEVICE float next_product(const Work& work, int q, bool imaginary, int i) {
    if ((imaginary && work.fit.parts == 1) || i + 1 == work.samples()) return 0;
    float sum = 0;
    ROLLED for (int c = 0; c < work.fit.channels; ++c) {
        const float next = work.plane(work.fit.parameters, c)[i + 1];
        sum += (imaginary && c % 2 ? -next : next) * centred(work, q, c ^ imaginary, i);
    }
    return sum;
}

// Turns `trusted` from the holes' shares into weights. Sums those, and the weight that is present.
DEVICE void weigh(const Work& work, bool has_holes, float& total, float& present) {
    const Fit& fit = work.fit;
    total = present = 0;
    each(fit.window, [&](int i, Int3) {
        const float lack = has_holes ? work.trusted()[i] : 0, weight = work.weights()[i];
        const float leak = fit.terms > 1 ? lack * lack : lack;
        const float kept = fmax(1 - leak * float(1 / WORST_LEAK), 0.f);
        total += work.trusted()[i] = weight * kept / (1 + leak * float(1 / TOLERATED_LEAK));
        present += weight * fmax(1 - lack, 0.f);
    });
    present = sum_over<Block>(present), total = sum_over<Block>(total);
}

// Sets `sums`, and returns the score. `total` is the trusted weight.
DEVICE float measure(const Work& work, Row& row, float total, bool is_first) {
    const Fit& fit = work.fit;
    const int t = fit.parameters, g = t + 1, r = t + 2, first = (is_first ? 0 : t) * fit.channels;
    const float share = fit.demean && total > 0 ? 1 / total : 0;
    weighted_sums(
        work, r * fit.channels - first, [&](int k, int i) { return work.plane(0, first + k)[i]; },
        [&](int k, float sum) { work.mean(0, first + k) = sum * share; });
    float* moments = row.sums + t + 1;
    const bool is_shift = fit.terms == 1;
    const auto moment = [&](int k, int i) {
        if (k >= 4) return next_product(work, k == 6 ? t : g, k == 5, i);
        return product(work, k == 1 ? g : t, k ? g : t, k == 3, i);
    };
    weighted_sums(work, is_shift ? 7 : 4, moment, [&](int k, float sum) { moments[k] = sum; });
    const float real = moments[2], imaginary = fit.modulus ? moments[3] : 0;
    const float modulus = hypot(real, imaginary), norms = sqrt(moments[0] * moments[1]);
    const float score = (fit.modulus ? modulus : real) / norms;
    const float gain = moments[0] / modulus / modulus;
    const float unlikeness = norms / hypot(real, moments[3]);
    const float most_excess = unlikeness * unlikeness - 1;
    float excess = 0;
    if (is_shift) {
        const float next_gain = (real * moments[4] + imaginary * moments[5]) * gain / moments[6];
        excess = fmin(fmax(next_gain - 1, 0.f), most_excess);
    }
    ROLLED for (int c = 0; c < fit.channels; ++c) {
        // A complex gain mixes a channel's two parts.
        const int other = fit.parts == 2 ? c ^ 1 : c;
        const float own = real * gain, mate = (c % 2 ? -imaginary : imaginary) * gain;
        each(fit.window, [&](int i, Int3) {
            const float fitted = own * centred(work, g, c, i) + mate * centred(work, g, other, i);
            work.plane(r, c)[i] = fitted - (1 + excess) * centred(work, t, c, i);
        });
        if (Block::rank() == 0) work.mean(r, c) = 0;
    }
    __syncthreads();
    weighted_sums(
        work, t + 1, [&](int p, int i) { return product(work, p < t ? p : r, r, false, i); },
        [&](int p, float sum) { row.sums[p] = sum; });
    if (is_shift) {
        const float noise_share = excess / fmax(1 / (score * score) - 1, float(LEAST_NOISE));
        // Each slope's energy, means and all.
        const auto energy = [&](int p, int i) {
            float sum = 0;
            ROLLED for (int c = 0; c < fit.channels; ++c)
                sum += work.plane(p, c)[i] * work.plane(p, c)[i];
            return sum;
        };
        if (is_first)
            weighted_sums(work, t, energy, [&](int p, float sum) { row.slope_energies[p] = sum; });
        weighted_sums(
            work, t, [&](int p, int i) { return work.edges(p)[i] * product(work, r, r, false, i); },
            [&](int p, float sum) {
                const float share = fmin(2 * row.slope_energies[p] / row.sums[t], noise_share);
                row.sums[p] += 0.5f * share * sum;
            });
    }
    return fmin(moments[0], moments[1]) > FLAT ? fmax(fmin(score, 1.f), -1.f) : 0;
}

// Sets `inverse` from the slopes, less what the offsets and the gain can explain. It has no part
// for the parameters whose bits are in `held`.
DEVICE void invert_normal(const Work& work, Row& row, float total, int held) {
    const int n = work.fit.parameters;
    double* matrix = row.inverse;
    weighted_sums(
        work, 2 * n, [&](int k, int i) { return product(work, n, k / 2, k % 2, i); },
        [&](int k, float sum) { row.shares[k % 2][k / 2] = k % 2 <= work.fit.modulus ? sum : 0; });
    weighted_sums(
        work, n * n, [&](int k, int i) { return product(work, k / n, k % n, false, i); },
        [&](int k, float sum) { matrix[k] = sum; });
    if (Block::rank() > 0) return;
    double strongest = 0;
    ROLLED for (int p = 0; p < n; ++p) {
        double energy = matrix[p * n + p];
        ROLLED for (int c = 0; c < work.fit.channels; ++c)
            energy += total * work.mean(p, c) * work.mean(p, c);
        strongest = fmax(strongest, energy);
    }
    const double damping = (work.fit.terms == 1 ? WEAKEST_SHIFT : WEAKEST) * strongest;
    ROLLED for (int k = 0; k < n * n; ++k) {
        const int p = k / n, q = k % n;
        const double explained = double(row.shares[0][p]) * row.shares[0][q] +
                                 double(row.shares[1][p]) * row.shares[1][q];
        matrix[k] += (p == q) * damping - explained / row.sums[n + 1];
    }
    // Gauss-Jordan elimination. A pivot of infinity leaves zeros in its row and its column.
    ROLLED for (int p = 0; p < n; ++p) {
        const double scale = held >> p & 1 ? 0 : 1 / matrix[p * n + p];
        matrix[p * n + p] = 1;
        ROLLED for (int k = 0; k < n; ++k) matrix[p * n + k] *= scale;
        ROLLED for (int q = 0; q < n; ++q) {
            if (q == p) continue;
            const double factor = matrix[q * n + p];
            matrix[q * n + p] = 0;
            ROLLED for (int k = 0; k < n; ++k) matrix[q * n + k] -= factor * matrix[p * n + k];
        }
    }
    row.spread = 0;
    ROLLED for (int p = 0; p < work.fit.shifts; ++p)
        if (!(matrix[p * n + p] <= row.spread)) row.spread = matrix[p * n + p];
}

DEVICE double times_pull(const Row& row, const double* vector, int count) {
    double sum = 0;
    ROLLED for (int p = 0; p < count; ++p) sum += vector[p] * row.sums[p];
    return sum;
}

// A bound on how far a warp, less any other, moves a sample along an axis. NaN stays NaN.
DEVICE double length(const Work& work, const double* warp, const double* other) {
    double longest = 0;
    ROLLED for (int a = 0; a < work.fit.ndim; ++a) {
        double sum = 0;
        ROLLED for (int k = 0, i = a * work.fit.terms; k < work.fit.terms; ++k, ++i)
            sum += fabs(warp[i] - (other ? other[i] : 0)) * work.bound(k);
        if (isnan(sum) || sum > longest) longest = sum;
    }
    return longest;
}

// Sets `change` to what `pace` times `newton` takes off the warp, and returns its length.
DEVICE double plan_change(const Work& work, Row& row, double pace) {
    const int ndim = work.fit.ndim, terms = work.fit.terms;
    double* small = row.small;
    ROLLED for (int i = 0; i < ndim * terms; ++i) {
        small[i] = 0;
        ROLLED for (int p = 0; p < work.fit.parameters; ++p)
            small[i] += pace * row.newton[p] * work.direction(p)[i];
    }
    if (work.fit.is_similarity) {
        // A turn is made exact, so that a scale that is held stays so.
        const double turn = small[4], scale = (1 - small[1]) / sqrt(1 + turn * turn);
        small[1] = small[5] = 1 - scale;
        small[2] = -scale * turn, small[4] = scale * turn;
    }
    ROLLED for (int i = 0; i < ndim * terms; ++i) {
        const int a = i / terms, k = i % terms;
        double entry = small[i];
        ROLLED for (int b = 0; terms > 1 && b < ndim; ++b)
            entry += row.warp[a * terms + 1 + b] * small[b * terms + k];
        row.change[i] = work.slot(a) < 0 ? 0 : entry;
    }
    return length(work, row.change, nullptr);
}

// Sets `map`: a shift from the anchor, or the coefficients of a position in the patch.
DEVICE void aim(const Work& work, Row& row) {
    const int terms = work.fit.terms;
    ROLLED for (int i = 0; i < work.fit.ndim * terms; ++i) {
        const int a = i / terms, k = i % terms;
        const double shift = row.warp[i] - row.anchor[i] + (terms > 1 ? row.middle[a] : 0);
        row.map[i] = float(k ? row.warp[i] + (k == 1 + a) : shift);
    }
}

// Finds the row's patch, and whether it can be fitted.
DEVICE void begin(const Work& work, Row& row, const double* start, const Long* corner,
                  const Long* anchor) {
    const Fit& fit = work.fit;
    row.running = row.reweighs = true, row.sharp = false, row.steps = 0;
    ROLLED for (int i = 0; i < fit.ndim * fit.terms; ++i) row.warp[i] = row.anchor[i] = start[i];
    ROLLED for (int a = 0; a < 3; ++a) {
        const int axis = a - work.spare_axes();
        row.corner[a] = 0, row.shape[a] = 1;
        if (axis < 0) continue;
        double* own = row.anchor + axis * fit.terms;
        const double half = 0.5 * (along(fit.window, a) - 1);
        double span = fit.terms == 1 ? half : 0;
        if (fit.terms == 1) own[0] = anchor ? double(anchor[axis]) : floor(own[0] + 0.5);
        ROLLED for (int k = 1; k < fit.terms; ++k)
            span += fabs(own[k] + (k == 1 + axis)) * work.bound(k);
        const bool is_near = fabs(start[axis * fit.terms] - own[0]) <= 1 && fabs(own[0]) < 0x1p40;
        if (!(is_near && span <= fit.largest_span)) {
            row.running = false;
            return;
        }
        const double centre = corner[axis] + half + own[0], low = floor(centre - span);
        // No image is this long, so a patch that starts further off is as empty.
        row.corner[a] = int(fmax(fmin(low, 0x1p30), -0x1p30)) - fit.margin;
        row.shape[a] = int(ceil(centre + span) - low) + 1 + 2 * fit.margin;
        row.middle[axis] = centre - low + fit.margin;
    }
    aim(work, row);
}

// Where a row's results go. After the warp come its score, its overlap and its uncertainty.
struct Result {
    double* numbers;
    bool* converged;

    DEVICE void set(const Work& work, const Row& row, double score, bool done, double overlap,
                    double uncertainty) const {
        const int size = work.fit.ndim * work.fit.terms;
        ROLLED for (int i = 0; i < size; ++i) numbers[i] = row.warp[i];
        numbers[size] = score, numbers[size + 1] = overlap, numbers[size + 2] = uncertainty;
        *converged = done;
    }
};

DEVICE double infinity() { return __longlong_as_double(0x7ff0000000000000ll); }

// Records the row if it is better, and takes a step or stops.
DEVICE void advance(const Work& work, Row& row, Result result, double score, double total,
                    double overlap) {
    const Fit& fit = work.fit;
    const int n = fit.parameters;
    const double misfit = row.sums[n];
    const double variance = row.spread * misfit / fmax(fit.channels * total - n - 2, 1.0);
    const double uncertainty = score > 0 && variance >= 0 ? sqrt(variance) : infinity();
    if (!row.sharp && (row.steps == 0 || score > row.best)) {
        row.best = score;
        result.set(work, row, score, false, overlap, uncertainty);
    }
    // A pull that did not fall is no sign of a maximum, and says nothing of the pace.
    const double fall = row.steps ? 1 - times_pull(row, row.newton, n) / row.energy : 0;
    if (fall > 0) row.pace = fmax(fmin(row.taken / fall, MOST_PACE), LEAST_PACE);
    if (row.steps == 0) row.pace = 1;
    ROLLED for (int p = 0; p < n; ++p) row.newton[p] = times_pull(row, row.inverse + p * n, n);
    row.energy = times_pull(row, row.newton, n);
    const double wanted = plan_change(work, row, row.pace);
    row.taken = row.pace / fmax(2 * wanted / fit.reach, 1.0);
    if (row.taken < row.pace) plan_change(work, row, row.taken);
    ROLLED for (int i = 0; i < fit.ndim * fit.terms; ++i) row.warp[i] -= row.change[i];
    aim(work, row);

    row.running = row.steps < fit.max_steps && score > 0;
    if (!(length(work, row.warp, row.anchor) <= fit.reach)) row.running = false;
    // The sharp interpolant is judged by what would be left after its own first step.
    if (row.sharp && row.steps == 0 && !(misfit - row.energy < CLEARLY_LESS * row.soft_misfit))
        row.running = false;
    row.reweighs = (row.sharp && row.steps == 0) || wanted >= SHORT_STEP;
    ++row.steps;
    if (!(row.running && wanted < fit.tolerance)) return;
    result.set(work, row, score, true, overlap, uncertainty);
    row.running = fit.terms == 1 && !row.sharp;
    row.sharp = true, row.reweighs = false, row.steps = 0, row.soft_misfit = misfit;
}

KERNEL fit_warps(Fit fit, const double* tables, const void* reference_values,
                 const bool* reference_usable, Format reference_format, Stack reference_stack,
                 const void* moved_values, const bool* moved_usable, Format moved_format,
                 Stack moved_stack, const double* weights, const Long* references,
                 const Long* moved_items, const Long* corners, const double* starts,
                 const bool* held, const Long* anchors, Long first, Long end, float* scratch,
                 double* numbers, bool* converged) {
    __shared__ Row row;
    const Work work = {fit, tables, scratch + blockIdx.x * fit.scratch_size};
    const Image reference = {reference_values, reference_usable, reference_format, reference_stack};
    const Image moved = {moved_values, moved_usable, moved_format, moved_stack};
    const int ndim = fit.ndim, size = ndim * fit.terms;
    ROLLED for (Long r = first + blockIdx.x; r < end; r += gridDim.x) {
        const Result result = {numbers + r * (size + 3), converged + r};
        const Long* at = corners + r * ndim;
        __syncthreads();
        if (Block::rank() == 0) {
            begin(work, row, starts + r * size, at, anchors ? anchors + r * ndim : nullptr);
            result.set(work, row, not_a_number(), false, 0, infinity());
        }
        __syncthreads();
        if (!row.running) continue;
        const Int3 corner = {ndim > 2 ? int(at[0]) : 0, ndim > 1 ? int(at[ndim - 2]) : 0,
                             int(at[ndim - 1])};
        const Long own = fit.own_weights ? references[r] * work.samples() : 0;
        const float whole = prepare_reference(work, row.taps, reference, references[r], corner,
                                              weights ? weights + own : nullptr);
        const Int3 shape = {row.shape[0], row.shape[1], row.shape[2]};
        const bool has_holes =
            cut(work, moved, moved_items[r], {row.corner[0], row.corner[1], row.corner[2]}, shape,
                fit.margin, fit.terms == 1 ? work.weights() : nullptr, false) > 0;
        if (has_holes) fill(work, row.taps, shape);
        if (fit.terms > 1) prefilter(work, row.taps, shape);

        float total = 0, present = 0;
        for (bool is_first = true; row.running; is_first = false) {
            // The holes are read like one more channel.
            ROLLED for (int c = 0; c < fit.channels + (has_holes && row.reweighs); ++c) {
                const bool of_holes = c == fit.channels;
                float* target = of_holes ? work.trusted() : work.plane(fit.parameters + 1, c);
                if (fit.terms > 1) read_spline(work, row.map, work.patch(c), shape, target);
                else
                    read_shifted(work, row.taps, row.map, row.sharp, of_holes, work.patch(c), shape,
                                 target);
            }
            if (row.reweighs) weigh(work, has_holes, total, present);
            const float score = measure(work, row, total, is_first);
            if (is_first)
                invert_normal(work, row, total, held ? 4 * held[2 * r] + 8 * held[2 * r + 1] : 0);
            if (Block::rank() == 0)
                advance(work, row, result, score, total, whole > 0 ? present / whole : 0);
            __syncthreads();
        }
    }
}

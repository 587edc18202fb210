// The spreads of all windows of a staged plane, from sums that are exact.
//
// Samples are rounded to fixed point and summed as integers, which wrap. So running sums cannot
// drift, and float32 work needs no doubles, which most GPUs run at a small fraction of the rate.
//
// A warp marches down a strip, and each lane has RUN neighbouring columns of it. A lane holds how
// much each of its windows exceeds the one to its left, and a scan along the row gives the sums.

#if !MASKED

template <class T> struct FixedPoint;

template <> struct FixedPoint<float> {
    typedef int Sample;
    typedef Bits Square;

    static DEVICE Sample round(float x) { return __float2int_rn(x); }
    static DEVICE Square product(Sample a, Sample b) { return Long(a) * b; }
    static DEVICE Square product(Long a, Sample b) { return Bits(a) * b; }
    static DEVICE float value(Square x) { return float(x); }
    // The bits of a sample that leave room for the sums of 2^doublings of them.
    static DEVICE int bits(int doublings) { return min(29, (61 - doublings) / 2); }
};

template <> struct FixedPoint<double> {
    typedef Long Sample;
    struct Square {
        Bits low, high;

        DEVICE Square operator+(Square b) const {
            return {low + b.low, high + b.high + (low + b.low < low)};
        }
        DEVICE Square operator-(Square b) const {
            return {low - b.low, high - b.high - (low < b.low)};
        }
    };

    static DEVICE Sample round(double x) { return __double2ll_rn(x); }
    static DEVICE Square product(Long a, Long b) { return {Bits(a) * b, Bits(__mul64hi(a, b))}; }
    static DEVICE double value(Square x) { return x.high * 0x1p64 + x.low; }
    static DEVICE int bits(int doublings) { return min(52, 60 - doublings); }
};

typedef FixedPoint<Real> Fixed;

DEVICE Long from_lane(Long value, int lane) { return __shfl_sync(ALL_LANES, value, lane); }
DEVICE Bits from_lane(Bits value, int lane) { return __shfl_sync(ALL_LANES, value, lane); }
DEVICE FixedPoint<double>::Square from_lane(FixedPoint<double>::Square value, int lane) {
    return {from_lane(value.low, lane), from_lane(value.high, lane)};
}

struct Moments {
    Long total[PARTS];
    Fixed::Square energy;

    template <int SIGN> DEVICE void add(Moments other) {
        for (int p = 0; p < PARTS; ++p) total[p] += SIGN * other.total[p];
        energy = SIGN > 0 ? energy + other.energy : energy - other.energy;
    }
    DEVICE Moments of_lane(int lane) const {
        Moments other;
        for (int p = 0; p < PARTS; ++p) other.total[p] = from_lane(total[p], lane);
        other.energy = from_lane(energy, lane);
        return other;
    }
};

// The fixed point of one tile: staged samples count in steps of `quantum`.
struct Grid {
    Real per_unit, quantum, share;
    int size;

    DEVICE Grid(const Task& task, Real peak) : size(volume(task.window)) {
        per_unit = scalbn(scale_for(fmax(peak, Real(0x1p-30))), Fixed::bits(32 - __clz(size)) - 1);
        quantum = 1 / per_unit, share = task.demean ? Real(1) / size : 0;
    }

    DEVICE Moments of(Value<Real> v) const {
        Moments moments = {};
        for (int p = 0; p < PARTS; ++p) {
            const Fixed::Sample sample = Fixed::round(v.part[p] * per_unit);
            moments.total[p] = sample;
            moments.energy = moments.energy + Fixed::product(sample, sample);
        }
        return moments;
    }

    // The sums are first moved, exactly, to a pivot near the mean, so that little cancels.
    DEVICE Real spread(Moments sums) const {
        Real of_means = 0;
        for (int p = 0; p < PARTS; ++p) {
            const Fixed::Sample pivot = Fixed::round(Real(sums.total[p]) * share);
            const Long rest = sums.total[p] - Long(pivot) * size;
            sums.energy = sums.energy - Fixed::product(sums.total[p] + rest, pivot);
            of_means += Real(rest) * Real(rest) * share;
        }
        return (Fixed::value(sums.energy) - of_means) * quantum * quantum;
    }
};

// The errors of a tile's estimates.
struct Bounds {
    Loudness tile;
    Real of_samples, of_spread, most_if_flat;

    DEVICE Bounds(const Task& task, Loudness tile, Grid grid) : tile(tile) {
        // Staging rounds each sample, and the fixed point does again.
        const Real root = sqrt(Real(grid.size) * task.channels * PARTS);
        of_samples = Limits<Real>::roundoff * fmin(tile.peak * root, tile.norm) +
                     grid.quantum / 2 * root;
        most_if_flat = grid.quantum * root * (grid.quantum * root);
        of_spread = 2 * (task.channels + 8) * Limits<Real>::roundoff;
    }

    // Stores a window's score or its mark, and returns its flags.
    DEVICE int judge_window(const Task& task, Real* maps, unsigned window, Value<Real> numerator,
                            Real spread, Real l1_norm) const {
        const Real of_transforms = Limits<Real>::roundoff * transform_roundoffs(tile, l1_norm, 1);
        const Real error = of_samples + of_transforms;
        const Estimate estimate = {numerator, error, spread, of_spread * spread};
        if (judge(task, maps, window, estimate, l1_norm)) return 0;
        return spread > most_if_flat ? HAS_MARKS : HAS_MARKS | HAS_FLATS;
    }
};

template <class Team> DEVICE int flags_over(int flags) {
    return Team::reduce(flags, [](int a, int b) { return a | b; });
}

// Adds or removes one row of the windows from `first` on. `lead` gathers this lane's share of what
// the first window holds but for its last column, unless the strip `continues` another.
template <int SIGN>
DEVICE void take_row(const Value<Real>* row, Grid grid, int m, int first, int end, bool continues,
                     Moments& lead, Moments* gains) {
    if (!continues)
        ROLLED for (int x = first + Warp::rank(); x < first + m - 1; x += 32)
            lead.add<SIGN>(grid.of(row[x]));
    UNROLLED for (int v = 0; v < RUN; ++v) {
        const int x = first + RUN * Warp::rank() + v;
        if (x < end) gains[v].add<SIGN>(grid.of(row[x + m - 1]));
        if (x < end && (continues || x > first)) gains[v].add<-SIGN>(grid.of(row[x - 1]));
    }
}

DEVICE Int3 strip_counts(const Task& task, Int3 shape) {
    return {shape.z, pieces(shape.y, task.strip.y), pieces(shape.x, task.strip.x)};
}

// The sum of all lanes' `lead`, and of `own` in the lanes before this one.
DEVICE Moments sum_before(Moments lead, Moments own) {
    UNROLLED for (int distance = 1; distance < 32; distance *= 2)
        lead.add<1>(lead.of_lane(Warp::rank() ^ distance));
    lead.add<-1>(own);
    UNROLLED for (int distance = 1; distance < 32; distance *= 2) {
        const Moments earlier = own.of_lane(max(Warp::rank() - distance, 0));
        if (Warp::rank() >= distance) own.add<1>(earlier);
    }
    lead.add<1>(own);
    return lead;
}

// Sums one strip's windows over y and x, within `shape`. For each 32 RUN windows of a row, from
// `at` on, it calls visit(at, offset, sums) on each, and then finish(at, their number).
// A strip is that wide, or else one row high.
template <class Visit, class Finish>
DEVICE void sum_strip(const Task& task, const Value<Real>* plane, Grid grid, Int3 strip, Int3 shape,
                      Visit visit, Finish finish) {
    const int top = strip.y * task.strip.y, bottom = min(top + task.strip.y, shape.y);
    const int left = strip.x * task.strip.x, end = min(left + task.strip.x, shape.x);
    const Int3 m = task.window;
    if (top >= bottom) return;
    Moments lead = {};
    ROLLED for (int first = left; first < end; first += 32 * RUN) {
        Moments gains[RUN] = {};
        ROLLED for (int y = top - m.y + 1; y < bottom; ++y) {
            const Value<Real>* row = plane + ravel({strip.z, y + m.y - 1, 0}, task.padded);
            take_row<1>(row, grid, m.x, first, end, first > left, lead, gains);
            if (y < top) continue;
            if (y > top)
                take_row<-1>(row - m.y * task.padded.x, grid, m.x, first, end, false, lead, gains);
            Moments sums = {};
            UNROLLED for (int v = 0; v < RUN; ++v) sums.add<1>(gains[v]);
            sums = sum_before(lead, sums);
            UNROLLED for (int v = 0; v < RUN; ++v) {
                sums.add<1>(gains[v]);
                const int offset = RUN * Warp::rank() + v;
                if (first + offset < end) visit(Int3{strip.z, y, first}, offset, sums);
            }
            if (first + 32 * RUN < end) lead = Warp::rank() == 31 ? sums : Moments{};
            finish(Int3{strip.z, y, first}, min(32 * RUN, end - first));
        }
    }
}

// Calls visit(at, spread) for one strip of a tile whose windows are one sample deep. Neighbouring
// lanes get neighbouring windows, so that their reads and writes coalesce.
template <class Visit>
DEVICE void visit_strip(const Task& task, const Value<Real>* plane, Grid grid, Int3 strip,
                        Int3 windows, Visit visit) {
    __shared__ Real rows[BLOCK * RUN];
    Real* spreads = rows + threadIdx.x / 32 * 32 * RUN;
    const auto keep = [&](Int3, int offset, Moments sums) { spreads[offset] = grid.spread(sums); };
    sum_strip(task, plane, grid, strip, windows, keep, [&](Int3 at, int count) {
        __syncwarp();
        ROLLED for (int x = Warp::rank(); x < count; x += 32)
            visit(Int3{at.z, at.y, at.x + x}, spreads[x]);
        __syncwarp();
    });
}

// Deeper windows take two steps, by way of `sheets`: the sums over y and x, at every z.
DEVICE Int3 sheet_shape(const Task& task) { return {task.padded.z, task.step.y, task.step.x}; }

DEVICE void store_sheets(const Task& task, const Value<Real>* plane, Grid grid, Int3 strip,
                         Int3 windows, Moments* sheets) {
    const auto keep = [&](Int3 at, int offset, Moments sums) {
        sheets[ravel(at, sheet_shape(task)) + offset] = sums;
    };
    sum_strip(task, plane, grid, strip, windows, keep, [](Int3, int) {});
}

// Calls visit(at, spread) for the windows of one column, which is numbered within `step`.
template <class Visit>
DEVICE void visit_column(const Task& task, const Moments* sheets, Grid grid, int column,
                         Int3 windows, Visit visit) {
    const int area = task.step.y * task.step.x, m = task.window.z;
    const Int3 at = {0, column / task.step.x, column % task.step.x};
    if (!inside(at, windows)) return;
    Moments sums = {};
    ROLLED for (int z = 1 - m; z < windows.z; ++z) {
        sums.add<1>(sheets[(z + m - 1) * area + column]);
        if (z > 0) sums.add<-1>(sheets[(z - 1) * area + column]);
        if (z >= 0) visit(Int3{z, at.y, at.x}, grid.spread(sums));
    }
}
#endif

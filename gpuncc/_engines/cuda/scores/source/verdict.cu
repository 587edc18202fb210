// What becomes of an estimated score: it is stored, or its window is marked for another try.

// Of the tolerance, a tenth is left for rounding in the last few steps.
constexpr Real ALLOWED_ERROR = Real(0.9 * TOLERANCE);

// Marks that stand in a map until the score is known. An UNDECIDED window may lack overlap, too.
constexpr int DOUBTFUL = 2, UNDECIDED = 3;

DEVICE unsigned window_index(const Task& task, int frame, int k, Int3 corner) {
    return (frame * task.bank + k) * volume(task.map) + ravel(corner, task.map);
}

// The reverse: a window's frame, its template among all G K, and its place in the map.
struct Window {
    int frame, which;
    Int3 corner;
};

DEVICE Window window_at(const Task& task, int index) {
    const int map = index / volume(task.map), frame = map / task.bank;
    return {frame, template_of(task, frame, map % task.bank),
            unravel(index % volume(task.map), task.map)};
}

DEVICE void store_parts(const Task& task, Real* maps, unsigned window, Real real, Real imag) {
    if (task.part == PART_COMPLEX)
        maps[2 * Long(window)] = real, maps[2 * Long(window) + 1] = imag;
    else
        maps[window] = real;
}

DEVICE void store_value(const Task& task, Real* maps, unsigned window, Real value) {
    store_parts(task, maps, window, value, value);
}

// A score, or its real part, or a mark.
DEVICE Real stored(const Task& task, const Real* maps, unsigned window) {
    return maps[Long(window) << (task.part == PART_COMPLEX)];
}

DEVICE Real modulus_of(Value<Real> v) { return PARTS == 1 ? fabs(v.part[0]) : sqrt(power(v)); }

DEVICE void store(const Task& task, Real* maps, unsigned window, Value<Real> score) {
    const Real modulus = modulus_of(score);
    if (task.part == PART_COMPLEX) {
        // Room for rounding the modulus and both parts, so that the modulus stays within 1.
        constexpr Real limit = 1 - 8 * Limits<Real>::roundoff;
        if (modulus > limit) score = times<Real>(score, limit / modulus);
    } else {
        const Real chosen = task.part == PART_ABS ? modulus : score.part[0];
        score.part[0] = fmax(Real(-1), fmin(chosen, Real(1)));
    }
    store_parts(task, maps, window, score.part[0], PARTS == 1 ? 0 : score.part[PARTS - 1]);
}

// One window against a template of norm 1. Errors are bounds.
struct Estimate {
    Value<Real> numerator;
    Real numerator_error;
    Real spread, spread_error;  // the sum of |f - mean|^2
};

DEVICE bool store_if_sure(const Task& task, Real* maps, unsigned window, Estimate e) {
    const Real inverse = rsqrt(e.spread), relative = e.spread_error * inverse * inverse;
    const Value<Real> score = times<Real>(e.numerator, inverse);
    const Real error = e.numerator_error * inverse + modulus_of(score) * relative / 2;
    // A spread known to a part in a hundred makes this first-order bound sound. A spread of 0 or
    // less gives NaN or infinity, and fails.
    const bool sure = relative < Real(0.01) && error < ALLOWED_ERROR;
    if (sure) store(task, maps, window, score);
    return sure;
}

// Stores a score or the mark of doubt, and returns whether it was a score. The template's `l1_norm`
// is 0 if it is flat, NaN if it is broken.
DEVICE bool judge(const Task& task, Real* maps, unsigned window, Estimate estimate, Real l1_norm) {
    if (l1_norm > 0 && store_if_sure(task, maps, window, estimate)) return true;
    store_value(task, maps, window, l1_norm > 0 ? Real(DOUBTFUL) : l1_norm);
    return !(l1_norm > 0);
}

// How loud a tile is once it is staged: the largest modulus, and the 2-norm of all its samples.
struct Loudness {
    Real peak, norm;
};

// The error of a correlation by transforms, in roundoffs, from its kernel's 1-norm and 2-norm.
DEVICE Real transform_roundoffs(Loudness signal, Real l1_norm, Real norm) {
    return fmin(FFT_PEAK_ROUNDOFFS * signal.peak * l1_norm,
                FFT_NORM_ROUNDOFFS * signal.norm * norm);
}

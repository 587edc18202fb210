// One block follows one target through all the frames of a launch, by _math/following.
//
// This file is what the rule asks of the samples. A patch is cut to float, about the mean and the
// range of the target's own window, with NaN for samples that are missing or not finite. Patch and
// maps lie in global memory, so any size will do, and are small enough to stay in the first cache.
// All threads of the block call each function here, and get the same result.

struct Following {
    Int3 frame, window, step, lead, last, overhang, reach;
    int ndim, channels, row, targets, patch_size, map_size, weights_stride;
    int demean, jumps, omits, raises;
    Long frame_stride;
    double chance, min_score, adapt, min_overlap;
};

DEVICE Int3 operator-(Int3 a, Int3 b) { return {a.z - b.z, a.y - b.y, a.x - b.x}; }
DEVICE Int3 lesser(Int3 a, Int3 b) { return {min(a.z, b.z), min(a.y, b.y), min(a.x, b.x)}; }
DEVICE Int3 greater(Int3 a, Int3 b) { return {max(a.z, b.z), max(a.y, b.y), max(a.x, b.x)}; }
DEVICE Int3 clamped(Int3 at, Int3 low, Int3 high) { return lesser(greater(at, low), high); }
DEVICE int apart(Int3 a, Int3 b) { return abs(a.z - b.z) + abs(a.y - b.y) + abs(a.x - b.x); }
DEVICE Int3 along(int axis, int n) {
    return {axis == 0 ? n : 0, axis == 1 ? n : 0, axis == 2 ? n : 0};
}
DEVICE int item(Int3 v, int axis) { return axis == 0 ? v.z : axis == 1 ? v.y : v.x; }

// It lies in shared memory, which spares the registers.
struct Target {
    Following of;
    Format format;
    const void* samples;
    const unsigned char* present;
    Long start;  // of this frame's flags; its samples start `channels` times as far in
    const double *exact, *weights, *tapered;
    double *notes, total;
    float *looks, *patch, *maps;
    Key* origins;
    Int3 centre, low, high, origin, shape, size;
    int is_spoilt;

    DEVICE Int3 padded() const { return {of.window.z, of.window.y, of.row}; }
    DEVICE float* look(int which) const { return looks + which * of.channels * volume(padded()); }
    DEVICE float* map(int which) const { return maps + min(which, KEYS) * of.map_size; }
    DEVICE Int3 each(int n) const { return {of.ndim > 2 ? n : 0, of.ndim > 1 ? n : 0, n}; }
    DEVICE Key key(int channel, Int3 at) const {
        const Long plane = Long(of.frame.z) * of.frame.y * of.frame.x;
        return fetch(samples, format, start * of.channels + channel * plane + flat(at), 0);
    }
    DEVICE Long flat(Int3 at) const { return (Long(at.z) * of.frame.y + at.y) * of.frame.x + at.x; }
};

enum Sample { USABLE, MISSING, SPOILT };

DEVICE Sample state_of(const Target& t, Int3 at) {
    if (apart(at, clamped(at, {0, 0, 0}, t.of.frame - Int3{1, 1, 1}))) return MISSING;
    if (t.present && !t.present[t.start + t.flat(at)]) return MISSING;
    ROLLED for (int c = 0; c < t.of.channels; ++c)
        if (!is_finite(t.key(c, at), t.format)) return SPOILT;
    return USABLE;
}

// Sets each channel's origin from the window at `corner`, and gives the scale of all.
DEVICE double measure(const Target& t, Int3 corner) {
    double reach = 0;
    ROLLED for (int c = 0; c < t.of.channels; ++c) {
        Key least = Key(~TOP_BIT), most = Key(TOP_BIT);
        walk(threadIdx.x, volume(t.of.window), blockDim.x, t.of.window, [&](int, Int3 at) {
            if (t.weights[ravel(at, t.padded())] > 0 && state_of(t, corner + at) == USABLE) {
                const Key key = t.key(c, corner + at);
                least = key < least ? key : least, most = key > most ? key : most;
            }
        });
        least = min_over<Block>(least), most = max_over<Block>(most);
        const Key origin = t.of.demean && least <= most ? least : zero_key(t.format);
        if (least <= most)
            reach = fmax(reach, fmax(fabs(deviation(most, origin, t.format, 1.0)),
                                     fabs(deviation(least, origin, t.format, 1.0))));
        if (threadIdx.x == 0) t.origins[c] = origin;
    }
    __syncthreads();
    return reach > 0 ? scale_for(reach) : 1;
}

// The mean of a window's samples that count, by sample(at), or 0 if means are left in.
template <class Read> DEVICE float mean_of(const Target& t, Read sample) {
    float total = 0, count = 0;
    walk(threadIdx.x, volume(t.of.window), blockDim.x, t.of.window, [&](int, Int3 at) {
        const float value = sample(at);
        if (t.weights[ravel(at, t.padded())] > 0 && !isnan(value)) total += value, ++count;
    });
    total = sum_over<Block>(total), count = sum_over<Block>(count);
    return t.of.demean && count > 0 ? total / count : 0;
}

DEVICE void cut(Target& t) {
    const Int3 own = clamped(t.centre, t.low, t.high);
    const double scale = measure(t, own);
    ROLLED for (int c = 0; c < t.of.channels; ++c) {
        float* patch = t.patch + c * volume(t.size);
        walk(threadIdx.x, volume(t.size), blockDim.x, t.size, [&](int i, Int3 at) {
            const Sample state = state_of(t, t.origin + at);
            if (state == SPOILT && t.of.raises) atomicOr(&t.is_spoilt, 1);
            patch[i] = not_a_number();
            if (state != USABLE) return;
            const double value = deviation(t.key(c, t.origin + at), t.origins[c], t.format, scale);
            patch[i] = fmax(-LOUDEST, fmin(value, LOUDEST));
        });
        __syncthreads();
        const float mean =
            mean_of(t, [&](Int3 at) { return patch[ravel(own - t.origin + at, t.size)]; });
        ROLLED for (int i = threadIdx.x; i < volume(t.size); i += blockDim.x) patch[i] -= mean;
    }
    __syncthreads();
}

// The definition, by one warp, on the `shape` samples of a window from `first`. They need `share`
// of the usual overlap. sample(channel, at) and tap(index in a look) are NaN where missing.
template <class T, class Read, class Tap>
DEVICE T weighted(const Target& t, const double* weights, Int3 first, Int3 shape, T share,
                  Read sample, Tap tap) {
    T cross = 0, spread = 0, own_spread = 0, power = 0, own_power = 0, n = 0;
    ROLLED for (int c = 0; c < t.of.channels; ++c) {
        T f = 0, g = 0, ff = 0, gg = 0, fg = 0;
        n = 0;
        walk(Warp::rank(), volume(shape), 32, shape, [&](int, Int3 at) {
            const int i = ravel(first + at, t.padded());
            const T w = weights[i], a = sample(c, first + at),
                    b = tap(c * volume(t.padded()) + i);
            if (w > 0 && !isnan(a) && !isnan(b))
                n += w, f += w * a, g += w * b, ff += w * a * a, gg += w * b * b, fg += w * a * b;
        });
        n = sum_over<Warp>(n), f = sum_over<Warp>(f), g = sum_over<Warp>(g);
        ff = sum_over<Warp>(ff), gg = sum_over<Warp>(gg), fg = sum_over<Warp>(fg);
        const T inverse = t.of.demean && n > 0 ? 1 / n : 0;
        cross += fg - f * g * inverse, spread += ff - f * f * inverse;
        own_spread += gg - g * g * inverse, power += ff, own_power += gg;
    }
    constexpr T flat = sizeof(T) == 4 ? 1e-6 : 1e-14;
    if (!(n > 0 && n >= share * T(t.of.min_overlap * t.total) * (1 - flat))) return not_a_number();
    if (!(spread > flat * power && own_spread > flat * own_power)) return 0;
    return fmax(T(-1), fmin(cross / (sqrt(spread) * sqrt(own_spread)), T(1)));
}

constexpr int CORE = LOOKS;

// Fills the map of a look, from window `low` to `high`. Keys share one map, which the template's
// CORE and halves use too: `half` is twice the axis, plus 1 for the far half.
DEVICE void score_box(const Target& t, int look, Int3 low, Int3 high, int half = -1) {
    const Int3 box = high - low + Int3{1, 1, 1}, size = t.size;
    const int m = half < 0 ? 0 : item(t.of.window, half / 2);
    const Int3 first = along(half / 2, half % 2 * (m / 2));
    const Int3 shape = t.of.window - along(half / 2, half % 2 ? m / 2 : m - m / 2);
    const float* taps = t.look(half < 0 && look != CORE ? look : FIRST);
    const double* weights = look == CORE ? t.tapered : t.weights;
    __syncthreads();
    walk(threadIdx.x / 32, volume(box), blockDim.x / 32, box, [&](int, Int3 index) {
        const float* window = t.patch + ravel(low + index - t.origin, size);
        const auto sample = [&](int c, Int3 at) {
            return window[c * volume(size) + ravel(at, size)];
        };
        const float share = half < 0 ? 1 : 0.5f;
        const float score =
            weighted(t, weights, first, shape, share, sample, [&](int i) { return taps[i]; });
        if (Warp::rank() == 0) t.map(look)[ravel(low + index - t.origin, t.shape)] = score;
    });
    __syncthreads();
}

// The score to report, in double and from the frame itself.
DEVICE double exact_score(const Target& t, Int3 index) {
    const double scale = measure(t, index);
    double score = 0;
    int poisoned = 0;
    if (threadIdx.x < 32)
        score = weighted(
            t, t.weights, {0, 0, 0}, t.of.window, 1.0,
            [&](int c, Int3 at) {
                const Sample state = state_of(t, index + at);
                poisoned |= state == SPOILT && !t.of.omits && t.weights[ravel(at, t.padded())] > 0;
                if (state != USABLE) return double(not_a_number());
                return deviation(t.key(c, index + at), t.origins[c], t.format, scale);
            },
            [&](int i) { return t.of.adapt > 0 ? double(t.look(ADAPTED)[i]) : t.exact[i]; });
    score = sum_over<Block>(threadIdx.x == 0 ? score : 0);
    return max_over<Block>(poisoned) ? not_a_number() : score;
}

// Standardises a window of `size`-shaped channels into a look, which may be the same. True if it
// has holes.
DEVICE bool keep(const Target& t, const float* window, Int3 size, float* look) {
    float power = 0;
    int holes = 0;
    ROLLED for (int c = 0; c < t.of.channels; ++c) {
        const float* samples = window + c * volume(size);
        const float mean = mean_of(t, [&](Int3 at) { return samples[ravel(at, size)]; });
        walk(threadIdx.x, volume(t.of.window), blockDim.x, t.of.window, [&](int, Int3 at) {
            const int i = ravel(at, t.padded());
            const float value = t.weights[i] > 0 ? samples[ravel(at, size)] - mean : 0;
            look[c * volume(t.padded()) + i] = value;
            holes |= isnan(value), power += isnan(value) ? 0 : value * value;
        });
    }
    power = sum_over<Block>(power);
    const float scale = power > 0 ? 1 / sqrt(power) : 0;
    ROLLED for (int i = threadIdx.x; i < t.of.channels * volume(t.padded()); i += blockDim.x)
        look[i] *= scale;
    return max_over<Block>(holes);
}

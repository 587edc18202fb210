// The warp fit's samples. A block takes one row at a time, in scratch of its own in global memory.
//
// A complex channel is two real ones. A patch is a box of an image for each channel, and a plane
// has a value for each sample of the window. Both are float32, with no gaps. Boxes have three axes,
// of which the last `ndim` are the problem's.

// Strides count samples: the item's, the channel's, then each axis's.
struct Stack {
    Int3 shape;
    Long strides[5], flag_strides[5];
};

// `patch_size` is the most samples in a patch, and `scratch_size` the floats of one block.
struct Fit {
    Int3 window;
    int ndim, channels, parts, terms, parameters, shifts, is_similarity, demean, modulus;
    int reach, margin, max_steps, patch_size, own_weights;
    Long scratch_size;
    double tolerance, largest_span;
};

struct Image {
    const void* values;
    const bool* usable;
    Format format;
    Stack stack;
};

// Offsets in the tables. After these come each term's bound, its two axes (3 for a factor of 1),
// each axis's parameter (-1 if it is held), and the directions.
constexpr int SINC_TAPS = 2 * SINC_REACH, FILTER_TAPS = 2 * FILTER_REACH + 1;
constexpr int PREFILTER = 2 * SINC_POWERS * SINC_TAPS, FILLER = PREFILTER + FILTER_TAPS;
constexpr int SPLINE = FILLER + FILTER_TAPS, BOUNDS = SPLINE + 16;

DEVICE int along(Int3 at, int axis) { return axis == 0 ? at.z : axis == 1 ? at.y : at.x; }

struct Work {
    Fit fit;
    const double* tables;
    float* scratch;

    DEVICE int samples() const { return volume(fit.window); }
    DEVICE int spare_axes() const { return 3 - fit.ndim; }
    DEVICE Int3 all_axes(int n) const { return {fit.ndim > 2 ? n : 0, fit.ndim > 1 ? n : 0, n}; }
    DEVICE double bound(int k) const { return tables[BOUNDS + k]; }
    DEVICE int slot(int axis) const { return int(tables[BOUNDS + 3 * fit.terms + axis]); }
    DEVICE const double* direction(int p) const {
        return tables + BOUNDS + 3 * fit.terms + fit.ndim * (1 + p * fit.terms);
    }

    // After the channels come the holes, two patches for the filters, and one for the filling.
    DEVICE float* patch(int c) const { return scratch + Long(c) * fit.patch_size; }
    DEVICE float* holes() const { return patch(fit.channels); }
    // After each parameter's slopes come the window, the moved window and the residual.
    DEVICE float* plane(int p, int c) const {
        return patch(fit.channels + 4) + Long(p * fit.channels + c) * samples();
    }
    DEVICE float* weights() const { return plane(fit.parameters + 3, 0); }
    DEVICE float* trusted() const { return plane(fit.parameters + 3, 1); }
    // Of a shift's parameter: 1 where the next sample is lacking, less 1 where the one before is.
    DEVICE float* edges(int p) const { return plane(fit.parameters + 3, 2 + p); }
    DEVICE float& mean(int p, int c) const {
        return edges(fit.terms == 1 ? fit.parameters : 0)[p * fit.channels + c];
    }

    DEVICE float term(int k, Int3 at) const {
        float product = 1;
        UNROLLED for (int i = 0; i < 2; ++i) {
            const int a = int(tables[BOUNDS + fit.terms + 2 * k + i]);
            if (a < 3) product *= along(at, a) - 0.5f * (along(fit.window, a) - 1);
        }
        return product;
    }
};

template <class Visit> DEVICE void each(Int3 shape, Visit visit) {
    walk(Block::rank(), volume(shape), Block::size(), shape, visit);
}

DEVICE bool is_within(Int3 at, Int3 shape) {
    return unsigned(at.z) < unsigned(shape.z) && unsigned(at.y) < unsigned(shape.y) &&
           unsigned(at.x) < unsigned(shape.x);
}

// Sets `patch` and `holes` from a box. The samples that are `margin` from its sides set the level
// and the scale, if they have `weights`. Those of the reference that have none are holes too.
// Returns how many there are.
DEVICE int cut(const Work& work, const Image& image, Long item, Int3 corner, Int3 shape,
               int margin, const float* weights, bool is_reference) {
    const Fit& fit = work.fit;
    const Int3 inner = shape + work.all_axes(-2 * margin), inward = work.all_axes(-margin);
    const auto offset = [&](const Long* strides, Int3 at) {
        const Int3 x = at + corner;
        return item * strides[0] + x.z * strides[2] + x.y * strides[3] + x.x * strides[4];
    };
    // Halved, so that no difference overflows.
    const auto sample = [&](int c, Int3 at) {
        const Long i = offset(image.stack.strides, at) + c / fit.parts * image.stack.strides[1];
        return 0.5 * sample_as<double>(image.values, image.format, i, c % fit.parts);
    };
    const auto is_counted = [&](Int3 at) {
        const Int3 x = at + inward;
        return is_within(x, inner) && (!weights || weights[ravel(x, inner)] > 0);
    };
    float* holes = work.holes();
    int first = volume(shape);
    each(shape, [&](int i, Int3 at) {
        bool usable = is_within(at + corner, image.stack.shape);
        if (usable && image.usable) usable = image.usable[offset(image.stack.flag_strides, at)];
        ROLLED for (int c = 0; usable && c < fit.channels; ++c) usable = isfinite(sample(c, at));
        if (is_reference && is_within(at + inward, inner)) usable = usable && is_counted(at);
        holes[i] = !usable;
        if (usable && is_counted(at)) first = min(first, i);
    });
    first = min_over<Block>(first);
    const bool has_level = fit.demean && first < volume(shape);
    const auto level = [&](int c) { return has_level ? sample(c, unravel(first, shape)) : 0.0; };
    double scale = 0;
    ROLLED for (int c = 0; c < fit.channels; ++c) {
        const double pivot = level(c);
        each(shape, [&](int i, Int3 at) {
            if (!holes[i] && is_counted(at)) scale = fmax(scale, fabs(sample(c, at) - pivot));
        });
    }
    scale = max_over<Block>(scale);
    // The reciprocal of a scale that is all but 0 would overflow.
    const double lift = scale < 1e-200 ? 1e200 : 1, factor = scale > 0 ? 1 / (scale * lift) : 0;
    int count = 0;
    ROLLED for (int c = 0; c < fit.channels; ++c) {
        const double pivot = level(c);
        each(shape, [&](int i, Int3 at) {
            const float value = holes[i] ? 0 : float((sample(c, at) - pivot) * lift * factor);
            if (!(fabs(value) <= OUTLIER)) holes[i] = 1;
            work.patch(c)[i] = holes[i] ? 0 : value;
            count += holes[i] && c == fit.channels - 1;
        });
    }
    return sum_over<Block>(count);
}

// For each of the three axes: taps, how many, and where the first is.
struct Taps {
    float weights[3][SINC_TAPS];
    int count[3], first[3];
};

// Samples beyond the patch are 0. The target may be the source.
DEVICE void filter(const Work& work, const Taps& taps, const float* source, Int3 from,
                   float* target, Int3 to) {
    ROLLED for (int a = work.fit.ndim == 3 ? 0 : 1; a < 3; ++a) {
        const Int3 shape = {to.z, a > 0 ? to.y : from.y, a > 1 ? to.x : from.x};
        const int length = along(from, a), step = along({from.y * from.x, from.x, 1}, a);
        float* out = a == 2 ? target : work.patch(work.fit.channels + 1 + a);
        each(shape, [&](int i, Int3 at) {
            const int first = along(at, a) + taps.first[a];
            const int start = ravel(at, from) + taps.first[a] * step;
            float sum = 0;
            ROLLED for (int k = max(-first, 0); k < min(taps.count[a], length - first); ++k)
                sum += taps.weights[a][k] * source[start + k * step];
            out[i] = sum;
        });
        __syncthreads();
        source = out, from = shape;
    }
}

// `weight(axis, k)` gives the problem's axes their taps. A spare axis is only copied.
template <class Weight, class First>
DEVICE void set_taps(const Work& work, Taps& taps, int count, Weight weight, First first) {
    const int a = Block::rank() / SINC_TAPS, k = Block::rank() % SINC_TAPS;
    const int axis = a - work.spare_axes();
    if (a < 3 && k < count) taps.weights[a][k] = axis < 0 ? 1 : weight(axis, k);
    if (a < 3 && k == 0) {
        taps.count[a] = axis < 0 ? 1 : count;
        taps.first[a] = axis < 0 ? 0 : first(axis);
    }
    __syncthreads();
}

DEVICE void use_table(const Work& work, Taps& taps, int table) {
    const auto weight = [&](int, int k) { return float(work.tables[table + k]); };
    set_taps(work, taps, FILTER_TAPS, weight, [](int) { return -FILTER_REACH; });
}

// Gives each hole the mean of the samples around it, weighted steeply towards the nearest.
DEVICE void fill(const Work& work, Taps& taps, Int3 shape) {
    const float* holes = work.holes();
    float* sums = work.patch(work.fit.channels + 3);
    use_table(work, taps, FILLER);
    // For each channel a round that sums the samples, and then one that sums their weights.
    ROLLED for (int round = 0; round < 2 * work.fit.channels; ++round) {
        float* samples = work.patch(round / 2);
        each(shape, [&](int i, Int3) { sums[i] = holes[i] ? 0 : round % 2 ? 1 : samples[i]; });
        __syncthreads();
        filter(work, taps, sums, shape, sums, shape);
        each(shape, [&](int i, Int3) {
            if (holes[i]) samples[i] = round % 2 && sums[i] > 0 ? samples[i] / sums[i] : sums[i];
        });
        __syncthreads();
    }
}

// Turns the patch into a spline's coefficients.
DEVICE void prefilter(const Work& work, Taps& taps, Int3 shape) {
    use_table(work, taps, PREFILTER);
    ROLLED for (int c = 0; c < work.fit.channels; ++c)
        filter(work, taps, work.patch(c), shape, work.patch(c), shape);
}

// Sets the weights, the window and its slopes. Returns the weight if no sample were missing.
DEVICE float prepare_reference(const Work& work, Taps& taps, const Image& image, Long item,
                               Int3 corner, const double* given) {
    const Fit& fit = work.fit;
    float *weights = work.weights(), *holes = work.holes(), total = 0;
    each(fit.window, [&](int i, Int3) { total += weights[i] = given ? float(given[i]) : 1; });
    total = sum_over<Block>(total);
    const Int3 shape = fit.window + work.all_axes(2);
    const int count = cut(work, image, item, corner + work.all_axes(-1), shape, 1, weights, true);
    const bool filled = fit.terms == 1 && count > volume(shape) - work.samples();
    if (filled) fill(work, taps, shape);
    each(fit.window, [&](int i, Int3 at) {
        const int here = ravel(at + work.all_axes(1), shape);
        if (holes[here]) weights[i] = 0;
        ROLLED for (int c = 0; c < fit.channels; ++c) {
            const float* t = work.patch(c);
            work.plane(fit.parameters, c)[i] = t[here];
            ROLLED for (int p = 0; p < fit.parameters; ++p) work.plane(p, c)[i] = 0;
            ROLLED for (int a = 0; a < fit.ndim; ++a) {
                const int step = along({shape.y * shape.x, shape.x, 1}, a + work.spare_axes());
                if (fit.terms == 1 && work.slot(a) >= 0)
                    work.edges(work.slot(a))[i] = holes[here + step] - holes[here - step];
                const int before = holes[here - step] && !filled ? here : here - step;
                const int after = holes[here + step] && !filled ? here : here + step;
                if (fit.terms > 1 && (before == here || after == here)) continue;
                const float slope = 0.5f * (t[after] - t[before]);
                ROLLED for (int p = 0; p < fit.parameters; ++p)
                    ROLLED for (int k = 0; k < fit.terms; ++k)
                        if (const float share = float(work.direction(p)[a * fit.terms + k]))
                            work.plane(p, c)[i] += share * slope * work.term(k, at);
            }
        }
    });
    __syncthreads();
    return total;
}

DEVICE float polynomial(const double* coefficients, int count, int step, float x) {
    float value = 0;
    ROLLED for (int n = count - 1; n >= 0; --n) value = value * x + float(coefficients[n * step]);
    return value;
}

// The patch at `shift` (ndim) from the anchor, or the holes' share of the taps' energy.
DEVICE void read_shifted(const Work& work, Taps& taps, const float* shift, bool sharp,
                         bool of_holes, const float* source, Int3 shape, float* target) {
    const auto weight = [&](int axis, int k) {
        const double* table = work.tables + sharp * SINC_POWERS * SINC_TAPS;
        const float fraction = shift[axis] + (shift[axis] < 0);
        const float tap = polynomial(table + k, SINC_POWERS, SINC_TAPS, fraction);
        float energy = 0;
        ROLLED for (int j = 0; of_holes && j < SINC_TAPS; ++j) {
            const float other = polynomial(table + j, SINC_POWERS, SINC_TAPS, fraction);
            energy += other * other;
        }
        return of_holes ? tap * tap / energy : tap;
    };
    set_taps(work, taps, SINC_TAPS, weight, [&](int axis) { return int(shift[axis] >= 0); });
    filter(work, taps, source, shape, target, work.fit.window);
}

// `map` (ndim, terms) gives each sample's position in the patch.
DEVICE void read_spline(const Work& work, const float* map, const float* source, Int3 shape,
                        float* target) {
    const Fit& fit = work.fit;
    float powers[4][4];
    UNROLLED for (int i = 0; i < 16; ++i) powers[i / 4][i % 4] = float(work.tables[SPLINE + i]);
    each(fit.window, [&](int i, Int3 at) {
        float taps[3][4];
        int first[3];
        UNROLLED for (int a = 0; a < 3; ++a) {
            const int axis = a - work.spare_axes();
            float x = 0;
            ROLLED for (int k = 0; axis >= 0 && k < fit.terms; ++k)
                x += map[axis * fit.terms + k] * work.term(k, at);
            const float f = x - int(x);
            first[a] = axis < 0 ? 0 : int(x) - 1;
            UNROLLED for (int k = 0; k < 4; ++k) {
                const float tap = ((powers[3][k] * f + powers[2][k]) * f + powers[1][k]) * f;
                taps[a][k] = axis < 0 ? float(k == 0) : tap + powers[0][k];
            }
        }
        float sum = 0;
        UNROLLED for (int z = 0; z < 4; ++z)
            UNROLLED for (int y = 0; y < 4; ++y) {
                if ((z && fit.ndim < 3) || (y && fit.ndim < 2)) continue;
                const float* line = source + ravel({first[0] + z, first[1] + y, first[2]}, shape);
                float part = 0;
                UNROLLED for (int x = 0; x < 4; ++x) part += taps[2][x] * line[x];
                sum += taps[0][z] * taps[1][y] * part;
            }
        target[i] = sum;
    });
    __syncthreads();
}

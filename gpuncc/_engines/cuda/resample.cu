// Resampling: a thread for each result. A filter takes one launch an axis, and a warp one in all.

// What becomes of a sum. `low` and `high` clip integers, and `fill` has a sample's parts.
struct Output {
    int extend;
    double low, high, fill[2];
};

DEVICE bool read_sample(const void* frames, Format format, Long i, Value<Real>& value) {
    bool finite = true;
    for (int p = 0; p < PARTS; ++p) {
        finite &= is_finite(fetch(frames, format, i, p), format);
        value.part[p] = sample_as<Real>(frames, format, i, p);
    }
    return finite;
}

DEVICE void write_result(void* out, Format format, Output output, Long i, Value<Real> sum,
                         bool kept) {
    for (int p = 0; p < PARTS; ++p) {
        const Real x = kept ? sum.part[p] : Real(output.fill[p ? 1 : 0]);
        const Long at = i * PARTS + p;
        if (format.kind == FLOATING) {
            if (format.bytes == 4) ((float*)out)[at] = float(x);
            else ((double*)out)[at] = x;
            continue;
        }
        const Real whole = fmin(fmax(rint(x), Real(output.low)), Real(output.high));
        const Bits bits = whole < 0 ? Bits(Long(whole)) : Bits(whole);
        if (format.bytes == 1) ((unsigned char*)out)[at] = (unsigned char)bits;
        else if (format.bytes == 2) ((unsigned short*)out)[at] = (unsigned short)bits;
        else if (format.bytes == 4) ((unsigned*)out)[at] = unsigned(bits);
        else ((Bits*)out)[at] = bits;
    }
}

DEVICE void add_scaled(Value<Real>& sum, Real weight, Value<Real> value) {
    for (int p = 0; p < PARTS; ++p) sum.part[p] += weight * value.part[p];
}

DEVICE int clamp_index(Long index, int length) {
    return index < 0 ? 0 : index < length ? int(index) : length - 1;
}

// One axis of planes of shape `from` is filtered, which gives shape `to`. A row of `table` has the
// first taps and the nearest samples on the three axes, and then the weights, this axis's from
// `start`.
struct FilterPass {
    Int3 frame, from, to;
    int axis, taps, start, row_length, step, channels;
};

// A partial sum is a value, and then the weight of the missing samples that it has left out.
// The first pass has no `before`, and the last no `after`.
KERNEL filter_axis(const void* frames, Format format, const double* table, FilterPass pass,
                   const Real* before, Real* after, void* out, Format out_format, Output output,
                   Long first, Long end) {
    const Long i = first + Long(blockIdx.x) * blockDim.x + threadIdx.x;
    if (i >= end) return;
    const Long plane = i / volume(pass.to);
    const Int3 at = unravel(int(i - plane * volume(pass.to)), pass.to);
    const double* row = table + plane / pass.channels * pass.row_length;
    const int axis = pass.axis, length = axis == 0   ? pass.from.z
                                         : axis == 1 ? pass.from.y
                                                     : pass.from.x;
    const Long tap = Long(row[axis]) + Long(pass.step) * (axis == 0   ? at.z
                                                          : axis == 1 ? at.y
                                                                      : at.x);
    Value<Real> sum = {}, value;
    Real lacking = 0;
    ROLLED for (int k = 0; k < pass.taps; ++k) {
        const int n = clamp_index(tap + k, length);
        const Int3 spot = {axis == 0 ? n : at.z, axis == 1 ? n : at.y, axis == 2 ? n : at.x};
        const Long j = plane * volume(pass.from) + ravel(spot, pass.from);
        const Real weight = Real(row[pass.start + k]);
        if (before) {
            for (int p = 0; p < PARTS; ++p) sum.part[p] += weight * before[j * (PARTS + 1) + p];
            lacking += weight * before[j * (PARTS + 1) + PARTS];
        } else if (read_sample(frames, format, j, value)) add_scaled(sum, weight, value);
        else lacking += weight;
    }
    if (after) {
        for (int p = 0; p < PARTS; ++p) after[i * (PARTS + 1) + p] = sum.part[p];
        after[i * (PARTS + 1) + PARTS] = lacking;
        return;
    }
    const Long step = pass.step, z = Long(row[3]) + step * at.z, y = Long(row[4]) + step * at.y,
               x = Long(row[5]) + step * at.x;
    const Int3 frame = pass.frame;
    const Int3 nearest = {clamp_index(z, frame.z), clamp_index(y, frame.y),
                          clamp_index(x, frame.x)};
    const bool inside = output.extend || (nearest.z == z && nearest.y == y && nearest.x == x);
    const bool present =
        read_sample(frames, format, plane * volume(frame) + ravel(nearest, frame), value);
    add_scaled(sum, lacking, value);
    write_result(out, out_format, output, i, sum, inside && present);
}

// `polynomials` is the interpolant's table, with MOST_TAPS columns.
struct WarpShape {
    Int3 frame, shape;
    int ndim, channels, taps, degree;
};

// Where one axis is read. An axis that the frames lack has one tap, of weight 1.
struct Reading {
    int first, nearest, taps;
    Real fraction;
};

DEVICE Real weight_of(const Real* polynomials, int degree, Reading reading, int tap) {
    if (reading.taps == 1) return 1;
    Real weight = 0;
    ROLLED for (int power = degree; power >= 0; --power)
        weight = weight * reading.fraction + polynomials[power * MOST_TAPS + tap];
    return weight;
}

// `maps` is (R, 3, 4), with the offset last. `field` may be null.
KERNEL warp_samples(const void* frames, Format format, const double* maps, const Long* frame_of,
                    const void* field, Format field_format, const Real* polynomials, WarpShape w,
                    void* out, Format out_format, Output output, Long first, Long end) {
    const Long i = first + Long(blockIdx.x) * blockDim.x + threadIdx.x;
    if (i >= end) return;
    const int size = volume(w.shape);
    const Long row = i / size;
    const int sample = int(i - row * size);
    const Int3 at = unravel(sample, w.shape);
    bool inside = true;
    auto locate = [&](int axis, int length) -> Reading {
        if (axis < 3 - w.ndim) return {0, 0, 1, 0};
        const double* m = maps + (row * 3 + axis) * 4;
        double position = m[0] * at.z + m[1] * at.y + m[2] * at.x + m[3];
        const Long j = (row * w.ndim + axis + w.ndim - 3) * size + sample;
        if (field) position += sample_as<double>(field, field_format, j);
        inside &=
            output.extend ? position == position : position >= -0.5 && position < length - 0.5;
        position = fmin(fmax(position, double(-w.taps)), double(length + w.taps));
        const double whole = floor(position);
        const int nearest = clamp_index(Long(whole) + (position - whole >= 0.5), length);
        return {int(whole) + 1 - w.taps / 2, nearest, w.taps, Real(position - whole)};
    };
    const Reading z = locate(0, w.frame.z), y = locate(1, w.frame.y), x = locate(2, w.frame.x);
    // Each thread keeps its own column of weights.
    __shared__ Real along[MOST_TAPS][BLOCK];
    ROLLED for (int k = 0; k < x.taps; ++k)
        along[k][threadIdx.x] = weight_of(polynomials, w.degree, x, k);
    ROLLED for (int c = 0; c < w.channels; ++c) {
        const Long plane = (frame_of[row] * w.channels + c) * volume(w.frame);
        Value<Real> sum = {}, middle, value;
        const Long nearest = plane + ravel({z.nearest, y.nearest, x.nearest}, w.frame);
        const bool kept = read_sample(frames, format, nearest, middle) && inside;
        ROLLED for (int n = 0; kept && n < z.taps * y.taps; ++n) {
            const int a = n / y.taps, b = n % y.taps;
            const Int3 line = {clamp_index(z.first + a, w.frame.z),
                               clamp_index(y.first + b, w.frame.y), 0};
            const Real weight =
                weight_of(polynomials, w.degree, z, a) * weight_of(polynomials, w.degree, y, b);
            ROLLED for (int k = 0; k < x.taps; ++k) {
                const Long j = plane + ravel(line, w.frame) + clamp_index(x.first + k, w.frame.x);
                if (!read_sample(frames, format, j, value)) value = middle;
                add_scaled(sum, weight * along[k][threadIdx.x], value);
            }
        }
        write_result(out, out_format, output, (row * w.channels + c) * size + sample, sum, kept);
    }
}

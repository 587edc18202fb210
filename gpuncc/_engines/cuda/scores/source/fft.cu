// Correlation by transforms within one block, in place in shared or global memory.
//
// The forward passes split by frequency and leave the bins in digit-reversed order. The inverse
// passes undo them one by one, so nothing is ever reordered. Real samples are transformed as they
// lie, each even and odd pair as one complex number, and are told apart only in the product.

DEVICE Complex operator+(Complex a, Complex b) { return {a.real + b.real, a.imag + b.imag}; }
DEVICE Complex operator-(Complex a, Complex b) { return {a.real - b.real, a.imag - b.imag}; }
DEVICE Complex operator*(Complex a, Real b) { return {a.real * b, a.imag * b}; }
DEVICE Complex operator*(Complex a, Complex b) {
    return {a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real};
}
DEVICE Complex conjugate(Complex a) { return {a.real, -a.imag}; }
DEVICE Complex times_i(Complex a) { return {-a.imag, a.real}; }

#if !MASKED

// Divides numbers under MOST_BINS by one divisor, in three instructions in place of twenty.
struct Divisor {
    float inverse;

    DEVICE explicit Divisor(int divisor) : inverse(1.0f / divisor) {}
    DEVICE int operator()(int number) const { return int((number + 0.5f) * inverse); }
};

// The forward transform of RADIX values.
template <int RADIX> DEVICE void butterfly(Complex* v) {
    if constexpr (RADIX == 2) {
        const Complex sum = v[0] + v[1];
        v[1] = v[0] - v[1], v[0] = sum;
    } else if constexpr (RADIX == 4) {
        const Complex a = v[0] + v[2], b = v[0] - v[2], c = v[1] + v[3], d = times_i(v[1] - v[3]);
        v[0] = a + c, v[1] = b - d, v[2] = a - c, v[3] = b + d;
    } else if constexpr (RADIX == 3) {
        const Complex sum = v[1] + v[2], even = v[0] - sum * Real(0.5);
        const Complex odd = times_i(v[1] - v[2]) * Real(0.86602540378443865);  // sin(2 pi / 3)
        v[0] = v[0] + sum, v[1] = even - odd, v[2] = even + odd;
    } else {
        // The cosines and sines of 2 pi / 5 and 4 pi / 5.
        constexpr Real c1 = Real(0.30901699437494742), c2 = Real(-0.80901699437494742);
        constexpr Real s1 = Real(0.95105651629515357), s2 = Real(0.58778525229247313);
        const Complex a = v[1] + v[4], b = v[2] + v[3], c = v[1] - v[4], d = v[2] - v[3];
        const Complex even1 = v[0] + a * c1 + b * c2, odd1 = times_i(c * s1 + d * s2);
        const Complex even2 = v[0] + a * c2 + b * c1, odd2 = times_i(c * s2 - d * s1);
        v[0] = v[0] + a + b;
        v[1] = even1 - odd1, v[2] = even2 - odd2, v[3] = even2 + odd2, v[4] = even1 + odd1;
    }
}

// One axis of an array of `bins`, and its `length` roots of unity.
struct Axis {
    int bins, length, stride;
    const Complex* roots;
};

// Splits runs of RADIX * `rest` along the axis into RADIX runs of `rest`, or joins them. Joining
// is the transpose of splitting, so it too makes a forward transform.
template <int RADIX, bool JOINS> DEVICE void run_pass(Complex* data, Axis axis, int rest) {
    const int gap = rest * axis.stride, turn = axis.length / (rest * RADIX);
    const Divisor by_gap(gap), by_stride(axis.stride);
    ROLLED for (int i = Block::rank(); i < axis.bins / RADIX; i += Block::size()) {
        const int run = by_gap(i), within = i - run * gap, root = by_stride(within) * turn;
        Complex* first = data + (run * gap * RADIX + within);
        Complex v[RADIX];
        UNROLLED for (int q = 0; q < RADIX; ++q) v[q] = first[q * gap];
        if (!JOINS) butterfly<RADIX>(v);
        if (rest > 1) UNROLLED for (int q = 1; q < RADIX; ++q) v[q] = v[q] * axis.roots[q * root];
        if (JOINS) butterfly<RADIX>(v);
        UNROLLED for (int q = 0; q < RADIX; ++q) first[q * gap] = v[q];
    }
    __syncthreads();
}

// The radices of a length come in this order: fours, a two, threes, fives. See tables.py.
DEVICE int first_radix(int n) { return n % 4 == 0 ? 4 : n % 2 == 0 ? 2 : n % 3 == 0 ? 3 : 5; }
DEVICE int last_radix(int n) { return n % 5 == 0 ? 5 : n % 3 == 0 ? 3 : __clz(n) % 2 ? 4 : 2; }

DEVICE Int3 bin_shape(const Task& task) {
    return {task.padded.z, task.padded.y, task.padded.x * PARTS / 2};
}

// `roots` holds each axis's in turn. All threads must have finished with `data`, and will have.
template <bool JOINS> DEVICE void transform(Complex* data, Int3 shape, const Complex* roots) {
    int stride = volume(shape);
    ROLLED for (int a = 0; a < 3; ++a) {
        const int length = a == 0 ? shape.z : a == 1 ? shape.y : shape.x;
        const Axis axis = {volume(shape), length, stride /= length, roots};
        ROLLED for (int left = length; left > 1;) {
            const int radix = JOINS ? last_radix(left) : first_radix(left);
            const int rest = JOINS ? length / left : left / radix;
            if (radix == 4) run_pass<4, JOINS>(data, axis, rest);
            if (radix == 2) run_pass<2, JOINS>(data, axis, rest);
            if (radix == 3) run_pass<3, JOINS>(data, axis, rest);
            if (radix == 5) run_pass<5, JOINS>(data, axis, rest);
            left /= radix;
        }
        roots += length;
    }
}

// After the roots come the last axis's `delays`: what a shift by one pair does to each bin.
// `opposites` gives, for each axis in turn, where the bin of the negated frequency lies.
struct Tables {
    const Complex* roots;
    const int* opposites;
};

// Multiplies by the conjugate of `kernel`. The result is stored with its two parts exchanged,
// which turns the joining passes into the inverse transform, with its parts exchanged too.
DEVICE void multiply_in_place(Complex* data, const Complex* kernel, Int3 shape, Tables tables) {
    const auto put = [&](int i, Complex value) { data[i] = {value.imag, value.real}; };
    const Real factor = Real(PARTS == 1 ? 0.25 : 1) / volume(shape);
    const Complex* delays = tables.roots + shape.z + shape.y + shape.x;
    const int *z = tables.opposites, *y = z + shape.z, *x = y + shape.y;
    walk(Block::rank(), volume(shape), Block::size(), shape, [&](int i, Int3 at) {
        if (PARTS == 2) return put(i, data[i] * conjugate(kernel[i]) * factor);
        const int j = ravel({z[at.z], y[at.y], x[at.x]}, shape);
        if (j < i) return;
        // Twice the spectra of the even and the odd samples, and the conjugates of the kernel's.
        const Complex a = data[i], b = conjugate(data[j]), c = conjugate(kernel[i]), d = kernel[j];
        const Complex even = a + b, odd = times_i(b - a), taps0 = c + d, taps1 = times_i(c - d);
        const Complex at_even = (taps0 * even + taps1 * odd) * factor;
        const Complex at_odd = (taps0 * odd + taps1 * (delays[at.x] * even)) * factor;
        put(j, conjugate(at_even) + times_i(conjugate(at_odd)));
        put(i, at_even + times_i(at_odd));
    });
    __syncthreads();
}

// Replaces `padded` samples by their correlation with the template whose spectrum is `kernel`.
DEVICE void correlate(const Task& task, Complex* data, const Complex* kernel, Tables tables) {
    transform<false>(data, bin_shape(task), tables.roots);
    multiply_in_place(data, kernel, bin_shape(task), tables);
    transform<true>(data, bin_shape(task), tables.roots);
}

// What `correlate` left for the window at sample `i`.
DEVICE Value<Real> correlation_at(const Complex* data, int i) {
    Value<Real> v;
    for (int p = 0; p < PARTS; ++p) v.part[p] = ((const Real*)data)[(i * PARTS + p) ^ 1];
    return v;
}

// A block for each channel of each template: `units` padded into `planes` (G, K, C, *padded),
// and transformed there if `roots` is given.
KERNEL pad_templates(Task task, const Value<Real>* units, const Complex* roots,
                     Value<Real>* planes) {
    const Value<Real>* unit = units + Long(blockIdx.x) * volume(task.window);
    Value<Real>* plane = planes + Long(blockIdx.x) * volume(task.padded);
    walk(Block::rank(), volume(task.padded), Block::size(), task.padded, [&](int i, Int3 at) {
        plane[i] = inside(at, task.window) ? unit[ravel(at, task.window)] : Value<Real>{};
    });
    __syncthreads();
    if (roots) transform<false>((Complex*)plane, bin_shape(task), roots);
}
#endif

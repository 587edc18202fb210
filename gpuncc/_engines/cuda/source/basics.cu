// Shapes, values and teamwork. Every program starts with the files of this folder, and is compiled
// with REAL (float or double), PARTS (1, or 2 if complex), BLOCK and its own constants.
//
// No lambda may take `auto`: CUDA 12's NVRTC would make it a host function.

#define DEVICE __device__ __forceinline__
// 512 threads to a multiprocessor allow 128 registers. Left to aim higher, the compiler spills.
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, (511 + BLOCK) / BLOCK)

// For loops of unknown length, whose unrolling would cost registers and seconds of compilation.
#define ROLLED _Pragma("unroll 1")
// For loops over small arrays, which stay in registers only if every index is a constant.
#define UNROLLED _Pragma("unroll")

typedef REAL Real;
typedef long long Long;
typedef unsigned long long Bits;

template <class T> struct alignas(PARTS * sizeof(T)) Value {
    T part[PARTS];
};

// For spectra, which are complex whatever PARTS is.
struct alignas(2 * sizeof(Real)) Complex {
    Real real, imag;
};

template <class T> DEVICE T power(Value<T> v) {
    return PARTS == 1 ? v.part[0] * v.part[0]
                      : v.part[0] * v.part[0] + v.part[PARTS - 1] * v.part[PARTS - 1];
}

// sum += a conj(b)
template <class T, class U> DEVICE void add_product(Value<T>& sum, Value<T> a, Value<U> b) {
    sum.part[0] += a.part[0] * b.part[0];
    if constexpr (PARTS == 2) {
        sum.part[0] += a.part[PARTS - 1] * b.part[PARTS - 1];
        sum.part[PARTS - 1] += a.part[PARTS - 1] * b.part[0] - a.part[0] * b.part[PARTS - 1];
    }
}

template <class To, class T> DEVICE Value<To> times(Value<T> v, T factor) {
    Value<To> product;
    for (int p = 0; p < PARTS; ++p) product.part[p] = To(v.part[p] * factor);
    return product;
}

template <class T> struct Limits;
template <> struct Limits<float> {
    static constexpr float roundoff = 0x1p-24f, largest = 0x1.fffffep127f;
    static constexpr int top_exponent = 127;
};
template <> struct Limits<double> {
    static constexpr double roundoff = 0x1p-53, largest = 0x1.fffffffffffffp1023;
    static constexpr int top_exponent = 1023;
};

DEVICE Real not_a_number() { return Real(__int_as_float(0x7fc00000)); }

struct Int3 {
    int z, y, x;
};

DEVICE Int3 operator+(Int3 a, Int3 b) { return {a.z + b.z, a.y + b.y, a.x + b.x}; }
DEVICE int volume(Int3 shape) { return shape.z * shape.y * shape.x; }
DEVICE int ravel(Int3 at, Int3 shape) { return (at.z * shape.y + at.y) * shape.x + at.x; }
DEVICE Int3 unravel(int i, Int3 shape) {
    return {i / shape.x / shape.y, i / shape.x % shape.y, i % shape.x};
}

// Calls visit(i, at) for i = first, first + stride, ... below end, where `at` is i unravelled.
// It carries from axis to axis, since a division costs more than most visits do.
template <class Visit> DEVICE void walk(int first, int end, int stride, Int3 shape, Visit visit) {
    const Int3 step = unravel(stride, shape);
    Int3 at = unravel(first, shape);
    ROLLED for (int i = first; i < end; i += stride) {
        visit(i, at);
        at = at + step;
        if (at.x >= shape.x) at.x -= shape.x, ++at.y;
        if (at.y >= shape.y) at.y -= shape.y, ++at.z;
    }
}

// Teams: the threads that share one piece of work. All of a team must call its reductions, and
// all get the same result.

constexpr unsigned ALL_LANES = 0xffffffffu;

struct Warp {
    static DEVICE int index() { return blockIdx.x * (blockDim.x / 32) + threadIdx.x / 32; }
    static DEVICE int rank() { return threadIdx.x % 32; }
    static DEVICE int size() { return 32; }

    template <class T, class Combine> static DEVICE T reduce(T value, Combine combine) {
        for (int distance = 16; distance > 0; distance /= 2)
            value = combine(value, __shfl_xor_sync(ALL_LANES, value, distance));
        return value;
    }
};

struct Block {
    static DEVICE int rank() { return threadIdx.x; }
    static DEVICE int size() { return blockDim.x; }

    template <class T, class Combine> static DEVICE T reduce(T value, Combine combine) {
        __shared__ T partial[BLOCK / 32];
        value = Warp::reduce(value, combine);
        if (Warp::rank() == 0) partial[threadIdx.x / 32] = value;
        __syncthreads();
        value = partial[0];
        ROLLED for (int warp = 1; warp < size() / 32; ++warp) value = combine(value, partial[warp]);
        __syncthreads();  // before the next reduction overwrites `partial`
        return value;
    }
};

template <class Team, class T> DEVICE T sum_over(T value) {
    return Team::reduce(value, [](T a, T b) { return a + b; });
}
template <class Team, class T> DEVICE T max_over(T value) {
    return Team::reduce(value, [](T a, T b) { return a < b ? b : a; });
}
template <class Team, class T> DEVICE T min_over(T value) {
    return Team::reduce(value, [](T a, T b) { return b < a ? b : a; });
}

DEVICE int pieces(int count, int length) { return (count + length - 1) / length; }

// The memory that a launch asked for with `shared_bytes`.
template <class T> DEVICE T* dynamic_shared() {
    extern __shared__ double2 dynamic_memory[];
    return (T*)dynamic_memory;
}

// Kahan's sum, whose error does not grow with the number of terms.
template <class T> struct Sum {
    T total = 0, lost = 0;

    DEVICE void add(T term) {
        const T corrected = term - lost, next = total + corrected;
        lost = (next - total) - corrected;
        total = next;
    }
};

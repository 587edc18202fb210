// CUDA's vocabulary on a CPU. The threads of a block are fibers.
//
// A warp runs as far as it can before the next one starts, and its lanes run one after another
// between shuffles. With the order of both reversed on request, a missing barrier shows.
#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>

#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define UNCHECKED __attribute__((noinline, no_sanitize("address", "undefined")))

using std::atan2, std::ceil, std::copysign, std::cos, std::exp, std::fabs, std::floor, std::fma,
    std::fmax, std::fmin, std::hypot, std::ilogb, std::isfinite, std::isinf, std::isnan, std::log,
    std::max, std::min, std::rint, std::scalbn, std::sin, std::sqrt;

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;

namespace stand_in {

enum State { READY, AT_SHUFFLE, AT_BARRIER, DONE };
// An odd number of cache lines, so that the stacks do not all fall on one cache set.
constexpr int MOST_THREADS = 1024, STACK_BYTES = 64 * 1021;

struct Fiber {
    void* resume[5];
    State state;
    int round, votes;
    bool born;
};

static Fiber fibers[MOST_THREADS], scheduler;
static std::function<void()> kernel_body;
// Two rounds, since a fast lane posts its next value before a slow one has read the last.
static unsigned long long posted[2][MOST_THREADS];

// The launch's shared memory: the dynamic part, and the size of all that it has reached.
static void* dynamic;
static size_t shared_bytes;
static int launches;

inline void hold(int& seen, size_t bytes) {
    if (std::exchange(seen, launches) != launches) shared_bytes += bytes;
}

// swapcontext makes a system call each time, so it only gives birth; these switch in nanoseconds.
UNCHECKED static void jump(Fiber& to) { __builtin_longjmp(to.resume, 1); }
UNCHECKED static void pass(Fiber& from, Fiber& to) {
    if (!__builtin_setjmp(from.resume)) jump(to);
}

static void pause(State state) {
    fibers[threadIdx.x].state = state;
    pass(fibers[threadIdx.x], scheduler);
}

static void live() {
    for (;;) kernel_body(), pause(DONE);
}

UNCHECKED static void give_birth(Fiber& fiber) {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {malloc(STACK_BYTES), 0, STACK_BYTES};
    makecontext(&context, live, 0);
    fiber.born = true;
    setcontext(&context);
}

UNCHECKED static void run_thread(int thread) {
    threadIdx.x = thread;
    if (__builtin_setjmp(scheduler.resume)) return;
    fibers[thread].born ? jump(fibers[thread]) : give_birth(fibers[thread]);
}

static bool all_alike(int first, int count) {
    return std::all_of(fibers + first, fibers + first + count,
                       [&](Fiber& fiber) { return fiber.state == fibers[first].state; });
}

static const char* run_block(bool reversed) {
    const int warps = blockDim.x / 32;
    for (unsigned thread = 0; thread < blockDim.x; ++thread)
        fibers[thread].round = fibers[thread].votes = 0;
    do {
        for (int w = 0; w < warps; ++w) {
            const int first = 32 * (reversed ? warps - 1 - w : w);
            do {
                for (int lane = 0; lane < 32; ++lane)
                    run_thread(first + (reversed ? 31 - lane : lane));
                if (!all_alike(first, 32)) return "only some lanes of a warp reach a shuffle";
            } while (fibers[first].state == AT_SHUFFLE);
        }
        if (!all_alike(0, blockDim.x)) return "only some threads of a block reach a barrier";
    } while (fibers[0].state == AT_BARRIER);
    return nullptr;
}

// Every thread's `value`, once all of the warp or block have posted theirs.
template <class T> const unsigned long long* exchange(T value, State where) {
    unsigned long long* all = posted[fibers[threadIdx.x].round++ % 2];
    all[threadIdx.x] = 0;
    memcpy(all + threadIdx.x, &value, sizeof value);
    pause(where);
    return all;
}

template <class To, class From> To same_bits(From from) {
    To to;
    memcpy(&to, &from, sizeof to);
    return to;
}

// How Python must pass each type of parameter.
template <class T> struct Name;
template <class T> struct Name<T*> {
    static std::string text() {
        return (std::is_const_v<T> ? "reads:" : "writes:") + Name<std::remove_const_t<T>>::text();
    }
};
#define NAMED(type, name) \
    template <> struct stand_in::Name<type> { static std::string text() { return name; } };

template <class... Parameters> const char* signature(void (*)(Parameters...)) {
    static const std::string text = ((Name<Parameters>::text() + " ") + ...);
    return text.c_str();
}

template <class... Parameters, size_t... I>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
    kernel(*(Parameters*)arguments[I]...);
}

template <class... Parameters>
const char* launch(void (*kernel)(Parameters...), unsigned grid, unsigned block, void** arguments,
                   bool reversed, size_t dynamic_bytes, size_t most_bytes) {
    ++launches, shared_bytes = dynamic_bytes;
    free(dynamic), dynamic = malloc(dynamic_bytes);
    kernel_body = [=] { call(kernel, arguments, std::index_sequence_for<Parameters...>()); };
    gridDim.x = grid, blockDim.x = block;
    for (unsigned b = 0; b < grid; ++b) {
        blockIdx.x = reversed ? grid - 1 - b : b;
        memset(dynamic, 0x7B, dynamic_bytes);
        if (const char* fault = run_block(reversed)) {
            for (Fiber& fiber : fibers) fiber.born = false;
            return fault;
        }
    }
    return shared_bytes > most_bytes ? "too much shared memory" : nullptr;
}

}  // namespace stand_in

NAMED(void, "any")
NAMED(bool, "bool")
NAMED(unsigned char, "uint8")
NAMED(signed char, "int8")
NAMED(short, "int16")
NAMED(unsigned short, "uint16")
NAMED(int, "int32")
NAMED(unsigned, "uint32")
NAMED(long long, "int64")
NAMED(unsigned long long, "uint64")
NAMED(float, "float32")
NAMED(double, "float64")

#define EXPORT(kernel)                                                                      \
    extern "C" const char* signature_##kernel() { return stand_in::signature(kernel); }     \
    extern "C" const char* launch_##kernel(unsigned grid, unsigned block, void** arguments, \
                                           int reversed, int bytes, int most) {             \
        return stand_in::launch(kernel, grid, block, arguments, reversed, bytes, most);     \
    }

#define __noinline__ __attribute__((noinline))

inline void __syncthreads() { stand_in::pause(stand_in::AT_BARRIER); }

inline void __syncwarp() { stand_in::pause(stand_in::AT_SHUFFLE); }
inline void __threadfence() {}

inline int __syncthreads_count(int flag) {
    static int counts[2];
    const int round = stand_in::fibers[threadIdx.x].votes++ % 2;
    counts[round] += flag != 0;
    __syncthreads();
    const int count = counts[round];
    __syncthreads();
    counts[round] = 0;
    return count;
}
inline int __syncthreads_or(int flag) { return __syncthreads_count(flag) > 0; }
inline int __syncthreads_and(int flag) { return __syncthreads_count(!flag) == 0; }

template <class T> T __shfl_sync(unsigned, T value, int lane) {
    const auto* all = stand_in::exchange(value, stand_in::AT_SHUFFLE);
    return stand_in::same_bits<T>(all[threadIdx.x / 32 * 32 + lane]);
}
template <class T> T __shfl_xor_sync(unsigned mask, T value, int distance) {
    return __shfl_sync(mask, value, threadIdx.x % 32 ^ distance);
}
template <class T> T __shfl_up_sync(unsigned mask, T value, int distance) {
    const int lane = threadIdx.x % 32;
    return __shfl_sync(mask, value, lane < distance ? lane : lane - distance);
}

template <class T> T __shfl_down_sync(unsigned mask, T value, int distance) {
    const int lane = threadIdx.x % 32;
    return __shfl_sync(mask, value, lane + distance > 31 ? lane : lane + distance);
}

inline unsigned __ballot_sync(unsigned, int flag) {
    const auto* warp = stand_in::exchange(flag != 0, stand_in::AT_SHUFFLE) + threadIdx.x / 32 * 32;
    unsigned votes = 0;
    for (int lane = 0; lane < 32; ++lane) votes |= unsigned(warp[lane]) << lane;
    return votes;
}

inline int __any_sync(unsigned mask, int flag) { return __ballot_sync(mask, flag) != 0; }
inline int __all_sync(unsigned mask, int flag) { return __ballot_sync(mask, !flag) == 0; }

template <class T> T atomicOr(T* bits, T more) { return std::exchange(*bits, *bits | more); }
template <class T> T atomicMin(T* low, T other) { return std::exchange(*low, min(*low, other)); }
template <class T> T atomicAdd(T* sum, T term) { return std::exchange(*sum, *sum + term); }
template <class T> T atomicMax(T* most, T other) { return std::exchange(*most, max(*most, other)); }

inline int __clz(unsigned bits) { return bits ? __builtin_clz(bits) : 32; }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline unsigned __umulhi(unsigned a, unsigned b) { return (unsigned long long)a * b >> 32; }
inline int __float_as_int(float x) { return stand_in::same_bits<int>(x); }
inline long long __double_as_longlong(double x) { return stand_in::same_bits<long long>(x); }
inline int __float2int_rn(float x) { return int(rint(x)); }
inline long long __double2ll_rn(double x) { return (long long)rint(x); }
inline long long __mul64hi(long long a, long long b) { return __int128(a) * b >> 64; }
inline float __int_as_float(int bits) { return stand_in::same_bits<float>(bits); }
inline double __longlong_as_double(long long bits) { return stand_in::same_bits<double>(bits); }
template <class T> T rsqrt(T x) { return 1 / sqrt(x); }

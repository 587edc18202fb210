// What translated PTX needs: registers of 64 bits, shared memory, and counters.
#include <limits>
#include <unordered_set>

typedef unsigned long long u64, b64;
typedef unsigned u32, b32;
typedef unsigned short u16, b16;
typedef unsigned char u8, b8;
typedef long long s64;
typedef int s32;
typedef short s16;
typedef signed char s8;
typedef float f32;
typedef double f64;
typedef bool pred;

template <class T> inline T as(u64 bits) { return stand_in::same_bits<T>(bits); }
template <class T> inline u64 bits_of(T value) {
    if constexpr (std::is_integral_v<T>) return u64(value);
    return stand_in::same_bits<std::conditional_t<sizeof(T) == 4, u32, u64>>(
        std::conditional_t<sizeof(T) == 4, f32, f64>(value));
}

alignas(16) static char shared[1 << 17];
static void** parameters;
// Instructions, and those of them in float64. Sectors are the 32 bytes that a GPU moves at once.
static u64 instructions, doubles;
static std::unordered_set<u64> sectors[2];

inline u64 global(u64 address, bool written) {
    static u64 recent[2][4096], launch;
    if (std::exchange(launch, stand_in::launches) != u64(stand_in::launches))
        memset(recent, 0, sizeof recent);
    if (std::exchange(recent[written][address / 32 % 4096], address / 32) != address / 32)
        sectors[written].insert(address / 32);
    return address;
}

template <class T> inline T saturated(f64 x) {
    constexpr T low = std::numeric_limits<T>::min(), high = std::numeric_limits<T>::max();
    return x != x ? 0 : x <= f64(low) ? low : x >= f64(high) ? high : T(x);
}

inline u64 inserted(u64 field, u64 into, u32 start, u32 length) {
    const u64 mask = (length < 64 ? (1ull << length) - 1 : ~0ull) << start;
    return (into & ~mask) | (field << start & mask);
}

inline u32 reversed(u32 bits) {
    u32 result = 0;
    for (int i = 0; i < 32; ++i) result |= (bits >> i & 1) << (31 - i);
    return result;
}

static void body();

extern "C" const char* launch(unsigned grid, unsigned block, void** arguments, int reverse,
                              int bytes, int most) {
    parameters = arguments, instructions = doubles = 0, sectors[0].clear(), sectors[1].clear();
    return stand_in::launch(body, grid, block, arguments, reverse, bytes, most);
}

extern "C" void counts(u64* out) {
    out[0] = instructions, out[1] = doubles, out[2] = 32 * (sectors[0].size() + sectors[1].size());
}

// Samples of any dtype, read without loss.
//
// A sample is fetched as a key: an integer that is ordered like the values, and equal only for
// equal values. Ranges and flat windows are found from keys, so they are exact. That would not
// hold for floats, since CuPy compiles with -ftz=true, under which float32 subnormals equal 0.
// The dtype is a branch that all threads take alike, so one compilation serves every dtype.

typedef Long Key;

constexpr Bits TOP_BIT = 1ull << 63;

// `bytes` is the size of one of a sample's `parts`.
struct Format {
    int kind, bytes, parts;
};

DEVICE Key zero_key(Format format) {
    return format.kind == UNSIGNED && format.bytes == 8 ? Key(TOP_BIT) : 0;
}

DEVICE Key fetch(const void* data, Format format, Long sample, int part) {
    if (part >= format.parts) return zero_key(format);
    const Long i = sample * format.parts + part;
    Key key = format.bytes == 4   ? ((const int*)data)[i]
              : format.bytes == 1 ? ((const signed char*)data)[i]
              : format.bytes == 2 ? ((const short*)data)[i]
                                  : ((const Long*)data)[i];
    const Bits mask = ~0ull >> (64 - 8 * format.bytes);
    if (format.kind == UNSIGNED) return Key(key & mask) ^ zero_key(format);
    return format.kind == FLOATING && key < 0 ? -Key(key & mask >> 1) : key;
}

DEVICE bool is_finite(Key key, Format format) {
    const Key infinity = format.bytes == 4 ? 0x7f800000ll : 0x7ff0000000000000ll;
    return format.kind != FLOATING || (-infinity < key && key < infinity);
}

DEVICE bool is_float32_subnormal(Key key, Format format) {
    return format.kind == FLOATING && format.bytes == 4 && key != 0 && llabs(key) < 0x800000;
}

// A floating key's value. As a double it is exact.
template <class T> DEVICE T decode(Key key, Format format) {
    if constexpr (sizeof(T) == 8)
        if (is_float32_subnormal(key, format)) return int(key) * 0x1p-149;
    const T size = format.bytes == 4 ? T(__int_as_float(int(llabs(key))))
                                     : T(__longlong_as_double(llabs(key)));
    return key < 0 ? -size : size;
}

// (sample - origin) * scale, for a power of two `scale`, rounded relative to its own size.
template <class T> DEVICE T deviation(Key sample, Key origin, Format format, T scale) {
    if (format.kind == FLOATING) {
        // Shrinking comes before the subtraction, and growing after, so that neither overflows.
        const T x = decode<T>(sample, format), o = decode<T>(origin, format);
        return scale < 1 ? x * scale - o * scale : (x - o) * scale;
    }
    if (format.bytes <= 2) return T(int(sample - origin)) * scale;
    return sample < origin ? -T(Bits(origin) - Bits(sample)) * scale
                           : T(Bits(sample) - Bits(origin)) * scale;
}

// One part of a sample as a number, rounded if T cannot hold it. Real samples have a part 1 of 0.
template <class T> DEVICE T sample_as(const void* data, Format format, Long sample, int part = 0) {
    return deviation(fetch(data, format, sample, part), zero_key(format), format, T(1));
}

// The power of two that brings `reach`, which may have overflowed, nearest to [1, 2).
template <class T> DEVICE T scale_for(T reach) {
    constexpr int top = Limits<T>::top_exponent;
    const int exponent = reach > 0 ? -ilogb(fmin(reach, Limits<T>::largest)) : top;
    return scalbn(T(1), max(1 - top, min(exponent, top)));
}

// A box within one frame or template.
struct Samples {
    const void* data;
    Format format;
    Long first;  // of channel 0
    Int3 whole;

    DEVICE Long index(int channel, Int3 at) const {
        return first + Long(channel) * volume(whole) + ravel(at, whole);
    }
    DEVICE Key operator()(int channel, Int3 at, int part) const {
        return fetch(data, format, index(channel, at), part);
    }
};

// A tile's centre and scale. Its samples are staged less the one and times the other, so that
// offsets and extreme scales cost no digits, and a loud stretch spoils one tile's estimates only.

// The highest and lowest of some keys.
struct Range {
    Key high = Key(TOP_BIT), low = Key(~TOP_BIT);

    DEVICE void add(Key key) { high = max(high, key), low = min(low, key); }
    template <class Team> DEVICE Range over() const {
        return {max_over<Team>(high), min_over<Team>(low)};
    }
    DEVICE Range or_zero(Format format) const {
        return low <= high ? *this : Range{zero_key(format), zero_key(format)};
    }
    DEVICE double reach_from(Key origin, Format format) const {
        return fmax(fabs(deviation(high, origin, format, 1.0)),
                    fabs(deviation(low, origin, format, 1.0)));
    }
};

// A centre need only be near the mean, so it comes from about this many samples.
constexpr int CENTRE_SAMPLES = 256;

// Calls visit(key, its scaled height above the lowest) on this thread's share of those samples.
// The odd stride keeps clear of the commonest periods.
template <class Team, class Counts, class Visit>
DEVICE void visit_heights(Samples box, Int3 shape, int channel, int part, Range range,
                          Counts counts, Visit visit) {
    const double scale = scale_for(range.reach_from(range.low, box.format));
    const Long stride = volume(shape) / CENTRE_SAMPLES | 1;
    ROLLED for (Long i = Team::rank() * stride; i < volume(shape); i += Team::size() * stride) {
        const Int3 at = unravel(int(i), shape);
        const Key key = box(channel, at, part);
        if (is_finite(key, box.format) && counts(at))
            visit(key, float(deviation(key, range.low, box.format, scale)));
    }
}

// Of some finite samples for which counts(at) holds, the one nearest their mean.
template <class Team, class Counts>
DEVICE Key central_key(Samples box, Int3 shape, int channel, int part, Range range, Counts counts) {
    float total = 0, count = 0, nearest = Limits<float>::largest;
    visit_heights<Team>(box, shape, channel, part, range, counts,
                        [&](Key, float height) { total += height, count += 1; });
    const float mean = sum_over<Team>(total) / fmax(sum_over<Team>(count), 1.0f);
    Key centre = range.low;
    visit_heights<Team>(box, shape, channel, part, range, counts, [&](Key key, float height) {
        if (fabs(height - mean) < nearest) nearest = fabs(height - mean), centre = key;
    });
    return min_over<Team>(nearest == min_over<Team>(nearest) ? centre : range.high);
}

// The largest modulus of a staged sample, where the farthest lies `reach` from its centre.
DEVICE Real staged_peak(double reach) {
    // A reach that overflowed is under twice the largest double.
    const double scale = scale_for(reach);
    const double peak = isfinite(reach) ? reach * scale : 2 * (Limits<double>::largest * scale);
    return Real(peak * sqrt(double(PARTS)));
}

// Stages samples in floats where that is sound: where flushed subnormals are negligible.
template <class T> struct Stager {
    Format format;
    double scale;
    float narrow;

    DEVICE Stager(Format format, double scale) : format(format), scale(scale) {
        const bool fits = format.kind != FLOATING || format.bytes == 4;
        narrow = sizeof(T) == 4 && fits && 0x1p-100 < scale && scale < 0x1p80 ? float(scale) : 0;
    }
    DEVICE T operator()(Key key, Key centre) const {
        return narrow ? T(deviation(key, centre, format, narrow))
                      : T(deviation(key, centre, format, scale));
    }
};

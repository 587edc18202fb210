// From raw frames to the input of the transforms, and the product of the spectra.
//
// A plane is one channel of one tile; planes are (G, B, tiles, C, *padded). Each tile gets its own
// centre and scale, so that a loud stretch spoils the estimates of one tile only. Planes are shared
// out a SLICE of samples to a warp, which suits a long batch of short frames and one large frame
// alike. All atomics are on integers, so results do not depend on the order of the warps.

// What `stage` notes about each sample. STEP << axis: it differs from the one before it.
constexpr int POISON = 1, VARIES = 2, STEP = 4;

// Energies are summed in units of this, rounded up. Staged samples reach 1, so it is negligible.
constexpr double ENERGY_UNIT = 0x1p-16;

// A centre need only be near the mean, so it comes from about this many samples.
constexpr int CENTRE_SAMPLES = 1024;

struct Slice {
    int plane, channel, first;
    Tile tile;
};

// False for the spare warps of the last block.
DEVICE bool take_slice(const Task& task, Slice& slice) {
    const int slices = pieces(volume(task.padded), SLICE), plane = Warp::index() / slices;
    slice = {plane, plane % task.channels, Warp::index() % slices * SLICE,
             tile_at(task, plane / task.channels)};
    return plane < tile_count(task) * task.channels;
}

// The highest and lowest finite key of each part of each plane, into `ranges` (planes, PARTS, 2).
// Both are coded so that they grow from the zeros that `ranges` starts with.
KERNEL survey(Task task, const void* frames, Format format, Bits* ranges) {
    Slice slice;
    if (!take_slice(task, slice)) return;
    const Tile tile = slice.tile;
    const Samples box = frame_samples(frames, format, task, tile.frame, tile.corner);
    const int end = min(slice.first + SLICE, volume(tile.samples));
    Bits high[PARTS] = {}, low[PARTS] = {};
    walk(slice.first + Warp::rank(), end, 32, tile.samples, [&](int, Int3 at) {
        for (int p = 0; p < PARTS; ++p) {
            const Key key = box(slice.channel, at, p);
            if (!is_finite(key, format)) continue;
            high[p] = max(high[p], key ^ TOP_BIT);
            low[p] = max(low[p], ~(key ^ TOP_BIT));
        }
    });
    for (int p = 0; p < PARTS; ++p) {
        const Bits highest = max_over<Warp>(high[p]), lowest = max_over<Warp>(low[p]);
        Bits* range = ranges + 2 * (Long(slice.plane) * PARTS + p);
        if (Warp::rank() == 0) atomicMax(range, highest), atomicMax(range + 1, lowest);
    }
}

struct Range {
    Key high, low;
};

DEVICE Range range_at(const Bits* ranges, Long index, Format format) {
    const Range range = {Key(ranges[2 * index] ^ TOP_BIT), Key(~ranges[2 * index + 1] ^ TOP_BIT)};
    return range.low <= range.high ? range : Range{zero_key(format), zero_key(format)};
}

DEVICE double reach_from(Key origin, Range range, Format format, double scale) {
    return fmax(fabs(deviation(range.high, origin, format, scale)),
                fabs(deviation(range.low, origin, format, scale)));
}

// Calls visit(key, its scaled height above the lowest) on this lane's share of some finite samples.
// The odd stride keeps clear of the commonest periods.
template <class Visit>
DEVICE void visit_heights(Samples box, Int3 shape, int channel, int part, Range range,
                          Visit visit) {
    const double scale = scale_for(reach_from(range.low, range, box.format, 1));
    const int stride = volume(shape) / CENTRE_SAMPLES | 1;
    ROLLED for (Long i = Warp::rank() * Long(stride); i < volume(shape); i += 32 * stride) {
        const Key key = box(channel, unravel(int(i), shape), part);
        if (is_finite(key, box.format))
            visit(key, float(deviation(key, range.low, box.format, scale)));
    }
}

// Of those samples, the one nearest their mean.
DEVICE Key central_key(Samples box, Int3 shape, int channel, int part, Range range) {
    float total = 0, count = 0, nearest = Limits<float>::largest;
    visit_heights(box, shape, channel, part, range,
                  [&](Key, float height) { total += height, count += 1; });
    const float mean = sum_over<Warp>(total) / fmax(sum_over<Warp>(count), 1.0f);
    Key centre = range.low;
    visit_heights(box, shape, channel, part, range, [&](Key key, float height) {
        if (fabs(height - mean) < nearest) nearest = fabs(height - mean), centre = key;
    });
    return min_over<Warp>(nearest == min_over<Warp>(nearest) ? centre : range.high);
}

// A warp for each tile: `centres` (planes, PARTS), its scale, and the largest modulus that a
// sample can have once it is staged.
KERNEL settle(Task task, const void* frames, Format format, const Bits* ranges, Key* centres,
              double* scales, double* peaks) {
    if (Warp::index() >= tile_count(task)) return;
    const Tile tile = tile_at(task, Warp::index());
    const Samples box = frame_samples(frames, format, task, tile.frame, tile.corner);
    const int parts = task.channels * PARTS;
    const Long first = Long(Warp::index()) * parts;
    double reach = 0;
    ROLLED for (int i = 0; i < parts; ++i) {
        const Range range = range_at(ranges, first + i, format);
        const Key centre = task.demean ? central_key(box, tile.samples, i / PARTS, i % PARTS, range)
                                       : zero_key(format);
        if (Warp::rank() == 0) centres[first + i] = centre;
        reach = fmax(reach, reach_from(centre, range, format, 1));
    }
    // A reach that overflowed is under twice the largest double.
    const double scale = scale_for(reach);
    const double peak = isfinite(reach) ? reach * scale : 2 * (Limits<double>::largest * scale);
    if (Warp::rank() == 0) {
        scales[Warp::index()] = scale;
        peaks[Warp::index()] = peak * sqrt(double(PARTS));
    }
}

DEVICE int flags_of(const Task& task, Samples box, int channel, Int3 at, int part, Key key) {
    if (!is_finite(key, box.format)) return POISON;
    if (!task.demean) return key != zero_key(box.format) ? VARIES : 0;
    const auto step = [&](int axis, int length, int index, Int3 back) {
        return length > 1 && index > 0 && box(channel, at + back, part) != key ? STEP << axis : 0;
    };
    return step(0, task.window.z, at.z, {-1, 0, 0}) | step(1, task.window.y, at.y, {0, -1, 0}) |
           step(2, task.window.x, at.x, {0, 0, -1});
}

// Casts, centres, scales and pads into `planes`, with 0 for what is not finite. `energies`, which
// starts as zeros, gathers each tile's sum of squares.
KERNEL stage(Task task, const void* frames, Format format, const Key* centres,
             const double* scales, Value<Real>* planes, unsigned char* flags, Bits* energies) {
    Slice slice;
    if (!take_slice(task, slice)) return;
    const Tile tile = slice.tile;
    const Samples box = frame_samples(frames, format, task, tile.frame, tile.corner);
    const double scale = scales[slice.plane / task.channels];
    const Key* centre = centres + Long(slice.plane) * PARTS;
    const Long first = Long(slice.plane) * volume(task.padded);
    const int end = min(slice.first + SLICE, volume(task.padded));
    Real energy = 0;
    walk(slice.first + Warp::rank(), end, 32, task.padded, [&](int i, Int3 at) {
        Value<Real> v = {};
        int noted = 0;
        if (at.z < tile.samples.z && at.y < tile.samples.y && at.x < tile.samples.x)
            for (int p = 0; p < PARTS; ++p) {
                const Key key = box(slice.channel, at, p);
                noted |= flags_of(task, box, slice.channel, at, p, key);
                if (!(noted & POISON)) v.part[p] = Real(deviation(key, centre[p], format, scale));
            }
        planes[first + i] = v;
        flags[first + i] = noted;
        energy += power(v);
    });
    energy = sum_over<Warp>(energy);
    if (Warp::rank() == 0)
        atomicAdd(energies + slice.plane / task.channels, Bits(energy / ENERGY_UNIT) + 1);
}

// products (G, B, tiles, K, bins) = the sum over channels of spectra * conj(kernels), over the
// transform's length, which cuFFT leaves out. A thread has one bin of one tile, for all the bank.
KERNEL multiply(Task task, int bins, const Complex* spectra, const Complex* kernels, Complex* products) {
    const unsigned index = blockIdx.x * blockDim.x + threadIdx.x;
    const int tile = index / bins, bin = index % bins;
    if (tile >= tile_count(task)) return;
    const Real factor = Real(1) / volume(task.padded);
    const Complex* spectrum = spectra + Long(tile) * task.channels * bins + bin;
    ROLLED for (int k = 0; k < task.bank; ++k) {
        const Long which = template_of(task, tile / volume(task.tiles), k);
        const Complex* kernel = kernels + which * task.channels * bins + bin;
        Complex sum = {};
        ROLLED for (Long channel = 0; channel < task.channels; ++channel) {
            const Complex f = spectrum[channel * bins], t = kernel[channel * bins];
            sum.real += f.real * t.real + f.imag * t.imag;
            sum.imag += f.imag * t.real - f.real * t.imag;
        }
        products[(Long(tile) * task.bank + k) * bins + bin] =
            {sum.real * factor, sum.imag * factor};
    }
}

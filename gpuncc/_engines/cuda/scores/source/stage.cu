// From raw frames to the input of cuFFT, and the product of the spectra.
//
// A plane is one channel of one tile; planes are (G, B, tiles, C, *padded). They are shared out a
// SLICE of samples to a warp, which suits a long batch of short frames and one large frame alike.
// All atomics are on integers, so results do not depend on the order of the warps.

// Energies are summed in units of this, rounded up. Staged samples reach 1, so it is negligible.
constexpr float ENERGY_UNIT = 0x1p-16f;

struct Slice {
    int tile_index, channel, first;
    Tile tile;
};

// Each tile has `planes`. False for the spare warps of the last block.
DEVICE bool take_slice(const Task& task, int planes, Slice& slice) {
    const int slices = pieces(volume(task.padded), SLICE), plane = Warp::index() / slices;
    slice = {plane / planes, plane % planes, Warp::index() % slices * SLICE,
             tile_at(task, plane / planes)};
    return slice.tile_index < tile_count(task);
}

DEVICE void add_energy(Bits* total, float energy) {
    energy = sum_over<Warp>(energy);
    if (Warp::rank() == 0) atomicAdd(total, Bits(energy / ENERGY_UNIT) + 1);
}

DEVICE Loudness loudness_of(const Real* peaks, const Bits* energies, int tile) {
    return {peaks[tile], sqrt(Real(energies[tile]) * ENERGY_UNIT)};
}

// The highest and lowest finite key of each part of each plane, into `ranges` (planes, PARTS, 2).
// Both are coded so that they grow from the zeros that `ranges` starts with.
KERNEL find_ranges(Task task, const void* frames, Format format, const bool* present, Bits* ranges,
                   unsigned* flags) {
    Slice slice;
    if (!take_slice(task, task.channels, slice)) return;
    const Tile tile = slice.tile;
    const Box box = frame_box(task, frames, format, present, tile.frame, tile.corner);
    const int end = min(slice.first + SLICE, volume(tile.samples));
    Range own[PARTS];
    bool poisoned = false;
    walk(slice.first + Warp::rank(), end, 32, tile.samples, [&](int, Int3 at) {
        if (!box.counts(task, at)) return;
        for (int p = 0; p < PARTS; ++p) {
            const Key key = box(slice.channel, at, p);
            if (is_finite(key, box.format))
                own[p].add(key);
            else
                poisoned = true;
        }
    });
    if (poisoned) atomicOr(flags + tile.frame, unsigned(HAS_POISON));
    const Long plane = Long(slice.tile_index) * task.channels + slice.channel;
    for (int p = 0; p < PARTS; ++p) {
        const Range range = own[p].over<Warp>();
        Bits* coded = ranges + 2 * (plane * PARTS + p);
        if (Warp::rank() == 0)
            atomicMax(coded, range.high ^ TOP_BIT), atomicMax(coded + 1, ~(range.low ^ TOP_BIT));
    }
}

// A warp for each tile: `centres` (planes, PARTS), its scale, and its staged peak.
KERNEL centre_tiles(Task task, const void* frames, Format format, const bool* present,
                    const Bits* ranges, Key* centres, double* scales, Real* peaks) {
    if (Warp::index() >= tile_count(task)) return;
    const Tile tile = tile_at(task, Warp::index());
    const Box box = frame_box(task, frames, format, present, tile.frame, tile.corner);
    const int parts = task.channels * PARTS;
    const Long first = Long(Warp::index()) * parts;
    double reach = 0;
    ROLLED for (int i = 0; i < parts; ++i) {
        const Bits* coded = ranges + 2 * (first + i);
        const Range range =
            Range{Key(coded[0] ^ TOP_BIT), Key(~coded[1] ^ TOP_BIT)}.or_zero(box.format);
        Key centre = zero_key(box.format);
        if (task.demean)
            centre = central_key<Warp>(box, tile.samples, i / PARTS, i % PARTS, range,
                                       [&](Int3 at) { return box.counts(task, at); });
        if (Warp::rank() == 0) centres[first + i] = centre;
        reach = fmax(reach, range.reach_from(centre, box.format));
    }
    if (Warp::rank() == 0)
        scales[Warp::index()] = scale_for(reach), peaks[Warp::index()] = staged_peak(reach);
}

// A sample less its centre and scaled, with 0 for what is not finite.
template <class T>
DEVICE Value<T> staged(Samples box, int channel, Int3 at, Stager<T> stager, const Key* centre) {
    Value<T> v;
    for (int p = 0; p < PARTS; ++p) {
        const Key key = box(channel, at, p);
        v.part[p] = is_finite(key, box.format) ? stager(key, centre[p]) : 0;
    }
    return v;
}

#if !MASKED

// Casts, centres, scales and pads into `planes`. `energies`, which starts as zeros, gathers each
// tile's sum of squares.
KERNEL stage(Task task, const void* frames, Format format, const Key* centres,
             const double* scales, Value<Real>* planes, Bits* energies) {
    Slice slice;
    if (!take_slice(task, task.channels, slice)) return;
    const Tile tile = slice.tile;
    const Box box = frame_box(task, frames, format, nullptr, tile.frame, tile.corner);
    const Stager<Real> stager(box.format, scales[slice.tile_index]);
    const Long index = Long(slice.tile_index) * task.channels + slice.channel;
    Key centre[PARTS];
    for (int p = 0; p < PARTS; ++p) centre[p] = centres[index * PARTS + p];
    Value<Real>* plane = planes + index * volume(task.padded);
    const int end = min(slice.first + SLICE, volume(task.padded));
    Real energy = 0;
    walk(slice.first + Warp::rank(), end, 32, task.padded, [&](int i, Int3 at) {
        Value<Real> v = {};
        if (inside(at, tile.samples)) v = staged(box, slice.channel, at, stager, centre);
        plane[i] = v;
        energy += power(v);
    });
    add_energy(energies + slice.tile_index, float(energy));
}

// products (G, B, tiles, K, bins) = the sum over channels of spectra * conj(kernels), over the
// transform's length, which cuFFT leaves out. A warp has a SLICE of one tile, for all the bank.
KERNEL multiply(Task task, int bins, const Complex* spectra, const Complex* kernels,
                Complex* products) {
    const int slices = pieces(bins, SLICE), tile = Warp::index() / slices;
    if (tile >= tile_count(task)) return;
    const int first = Warp::index() % slices * SLICE, end = min(first + SLICE, bins);
    const Real factor = Real(1) / volume(task.padded);
    spectra += Long(tile) * task.channels * bins;
    kernels += Long(template_of(task, tile / volume(task.tiles), 0)) * task.channels * bins;
    products += Long(tile) * task.bank * bins;
    ROLLED for (int bin = first + Warp::rank(); bin < end; bin += 32) {
        const Complex* kernel = kernels + bin;
        ROLLED for (Long k = 0; k < task.bank; ++k) {
            Complex sum = {};
            ROLLED for (Long channel = 0; channel < task.channels; ++channel, kernel += bins)
                sum = sum + spectra[channel * bins + bin] * conjugate(*kernel);
            products[k * bins + bin] = sum * factor;
        }
    }
}
#endif

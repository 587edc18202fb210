// After cuFFT: window sums, scores and their error bounds, in one pass over planes and numerators.

#if !MASKED

// Pools a window's spread over channels in `pooled` (tiles, *step), and after the last channel
// scores it with `numerators` (tiles, K, *padded).
struct Normaliser {
    const Task& task;
    int index;
    unsigned first_window;
    int first_template;
    Bounds bounds;
    Real* pooled;
    const Value<Real>* numerators;
    const Real* l1_norms;
    Real* maps;
    int noted = 0;

    DEVICE void operator()(int channel, Int3 at, Real spread) {
        if (task.channels > 1) {
            Real& pool = pooled[Long(index) * volume(task.step) + ravel(at, task.step)];
            if (channel > 0) spread += pool;
            if (channel + 1 < task.channels) return void(pool = spread);
        }
        const Value<Real>* numerator =
            numerators + Long(index) * task.bank * volume(task.padded) + ravel(at, task.padded);
        unsigned window = first_window + ravel(at, task.map);
        ROLLED for (int k = 0; k < task.bank; ++k) {
            const Real l1_norm = l1_norms[first_template + k];
            noted |= bounds.judge_window(task, maps, window, *numerator, spread, l1_norm);
            numerator += volume(task.padded), window += volume(task.map);
        }
    }

    DEVICE void report(unsigned* flags) const {
        const unsigned all = flags_over<Warp>(noted);
        if (all && Warp::rank() == 0) atomicOr(flags + index / volume(task.tiles), all);
    }
};

// A warp for each strip of each plane.
KERNEL sum_sheets(Task task, const Value<Real>* planes, const Real* peaks, void* sheets) {
    const Int3 strips = strip_counts(task, sheet_shape(task));
    const int plane = Warp::index() / volume(strips), index = plane / task.channels;
    if (index >= tile_count(task)) return;
    store_sheets(task, planes + Long(plane) * volume(task.padded), Grid(task, peaks[index]),
                 unravel(Warp::index() % volume(strips), strips), tile_at(task, index).windows,
                 (Moments*)sheets + Long(plane) * volume(sheet_shape(task)));
}

DEVICE Normaliser normaliser(const Task& task, int index, const Real* peaks, const Bits* energies,
                             const Value<Real>* numerators, const Real* l1_norms, Real* pooled,
                             Real* maps) {
    const Tile tile = tile_at(task, index);
    return {task,
            index,
            window_index(task, tile.frame, 0, tile.corner),
            template_of(task, tile.frame, 0),
            Bounds(task, loudness_of(peaks, energies, index), Grid(task, peaks[index])),
            pooled,
            numerators,
            l1_norms,
            maps};
}

// A warp for each strip of each tile, where windows are one sample deep.
KERNEL normalise(Task task, const Value<Real>* planes, const Real* peaks, const Bits* energies,
                 const Value<Real>* numerators, const Real* l1_norms, Real* pooled, Real* maps,
                 unsigned* flags) {
    const Int3 strips = strip_counts(task, task.step);
    const int index = Warp::index() / volume(strips);
    if (index >= tile_count(task)) return;
    const Int3 strip = unravel(Warp::index() % volume(strips), strips);
    const Int3 windows = tile_at(task, index).windows;
    if (strip.z >= windows.z) return;
    Normaliser score = normaliser(task, index, peaks, energies, numerators, l1_norms, pooled, maps);
    ROLLED for (int channel = 0; channel < task.channels; ++channel)
        visit_strip(task, planes + (Long(index) * task.channels + channel) * volume(task.padded),
                    Grid(task, peaks[index]), strip, windows,
                    [&](Int3 at, Real spread) { score(channel, at, spread); });
    score.report(flags);
}

// The same from `sheets`, with a warp for each 32 columns of each tile.
KERNEL normalise_deep(Task task, const void* sheets, const Real* peaks, const Bits* energies,
                      const Value<Real>* numerators, const Real* l1_norms, Real* pooled, Real* maps,
                      unsigned* flags) {
    const int warps = pieces(task.step.y * task.step.x, 32), index = Warp::index() / warps;
    if (index >= tile_count(task)) return;
    Normaliser score = normaliser(task, index, peaks, energies, numerators, l1_norms, pooled, maps);
    ROLLED for (int channel = 0; channel < task.channels; ++channel) {
        const Long plane = Long(index) * task.channels + channel;
        visit_column(task, (const Moments*)sheets + plane * volume(sheet_shape(task)),
                     Grid(task, peaks[index]), Warp::index() % warps * 32 + Warp::rank(),
                     tile_at(task, index).windows,
                     [&](Int3 at, Real spread) { score(channel, at, spread); });
    }
    score.report(flags);
}
#endif

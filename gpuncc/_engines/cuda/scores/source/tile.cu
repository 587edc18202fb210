// One block scores one tile: from raw samples, through transforms, to scores and their peak.
//
// A window is doubtful where it is far quieter than its tile. While many are, the tile is done
// again with only the samples under them, so without whatever was loud. If that settles few, they
// lie on different levels, and are split by level. So the time does not grow with the template.

#if !MASKED

// A block's own memory but for its bits. `numerators` is needed only for several channels, and
// `sheets` only for windows more than one sample deep.
struct Workspace {
    Key* centres;
    Real* spreads;
    Value<Real>* numerators;
    Moments* sheets;
};

DEVICE const Workspace& own_workspace(const Task& task, Key* centres, Real* spreads,
                                      Value<Real>* numerators, void* sheets) {
    const Long block = blockIdx.x;
    return in_shared(Workspace{
        centres + block * task.channels * PARTS, spreads + block * volume(task.step),
        numerators ? numerators + block * volume(task.step) : nullptr,
        sheets ? (Moments*)sheets + block * volume(sheet_shape(task)) : nullptr});
}

struct Template {
    const Complex* spectra;
    Tables tables;
    Real l1_norm;
};

// Finds the centres of the covered samples, and returns how far those reach.
DEVICE double find_centres(const Part& part, const unsigned* covered, Key* centres, int& flags) {
    const auto counts = [&](Int3 at) { return part.covers(covered, at); };
    const Box box = part.box();
    const Int3 shape = part.tile.samples;
    double reach = 0;
    ROLLED for (int i = 0; i < part.task.channels * PARTS; ++i) {
        Range range;
        walk(Block::rank(), volume(shape), Block::size(), shape, [&](int, Int3 at) {
            const Key key = box(i / PARTS, at, i % PARTS);
            if (!is_finite(key, box.format))
                flags = HAS_POISON;
            else if (counts(at))
                range.add(key);
        });
        range = range.over<Block>().or_zero(box.format);
        Key centre = zero_key(box.format);
        if (part.task.demean)
            centre = central_key<Block>(box, shape, i / PARTS, i % PARTS, range, counts);
        if (Block::rank() == 0) centres[i] = centre;
        reach = fmax(reach, range.reach_from(centre, box.format));
    }
    return reach;
}

// Adds the spreads of the staged channel to `space.spreads`.
DEVICE void pool_spreads(const Part& part, const Workspace& space, const Complex* data, Grid grid,
                         int channel) {
    const Task& task = part.task;
    const Value<Real>* plane = (const Value<Real>*)data;
    const Int3 windows = part.tile.windows;
    const Int3 strips = strip_counts(task, {part.tile.samples.z, windows.y, windows.x});
    const auto pool = [&](Int3 at, Real spread) {
        Real& pooled = space.spreads[ravel(at, task.step)];
        pooled = channel > 0 ? pooled + spread : spread;
    };
    ROLLED for (int i = threadIdx.x / 32; i < volume(strips); i += Block::size() / 32) {
        if (space.sheets)
            store_sheets(task, plane, grid, unravel(i, strips), windows, space.sheets);
        else
            visit_strip(task, plane, grid, unravel(i, strips), windows, pool);
    }
    __syncthreads();
    if (space.sheets)
        ROLLED for (int i = Block::rank(); i < task.step.y * task.step.x; i += Block::size())
            visit_column(task, space.sheets, grid, i, windows, pool);
}

struct Scaling {
    const unsigned* covered;
    double scale;
    Real peak;
};

// Estimates every window or, if `covered` gives the samples to use, those in the third set.
// Returns the tile's flags.
DEVICE int estimate_part(const Part& part, const Workspace& space, Complex* const& data,
                         const Template& target, const unsigned* covered) {
    const Task& task = part.task;
    int flags = 0;
    const double reach = find_centres(part, covered, space.centres, flags);
    const Scaling& scaling = in_shared(Scaling{covered, scale_for(reach), staged_peak(reach)});
    Real energy = 0;
    ROLLED for (int channel = 0; channel < task.channels; ++channel) {
        Key centre[PARTS];
        for (int p = 0; p < PARTS; ++p) centre[p] = space.centres[channel * PARTS + p];
        const Stager<Real> stager(part.format, scaling.scale);
        Real own = 0;
        walk(Block::rank(), volume(task.padded), Block::size(), task.padded, [&](int i, Int3 at) {
            Value<Real> v = {};
            if (inside(at, part.tile.samples) && part.covers(scaling.covered, at))
                v = staged(part.box(), channel, at, stager, centre);
            ((Value<Real>*)data)[i] = v;
            own += power(v);
        });
        energy += sum_over<Block>(own);
        pool_spreads(part, space, data, Grid(task, scaling.peak), channel);
        correlate(task, data, target.spectra + Long(channel) * volume(bin_shape(task)),
                  target.tables);
        const Bounds bounds(task, {scaling.peak, sqrt(energy)}, Grid(task, scaling.peak));
        part.each_window([&](Int3 at) {
            if (scaling.covered && !part.has(part.set(2), at)) return;
            const int slot = ravel(at, task.step);
            Value<Real> numerator = correlation_at(data, ravel(at, task.padded));
            if (channel > 0)
                for (int p = 0; p < PARTS; ++p) numerator.part[p] += space.numerators[slot].part[p];
            if (channel + 1 < task.channels) return void(space.numerators[slot] = numerator);
            flags |= bounds.judge_window(task, part.maps, part.window(at), numerator,
                                            space.spreads[slot], target.l1_norm);
        });
        flags = flags_over<Block>(flags);
    }
    return flags;
}

DEVICE Real infinity() { return Real(__int_as_float(0x7f800000)); }

// Which doubtful windows the next round takes: those whose first sample is in (floor, ceiling].
struct Levels {
    Real floor, ceiling;
    int tried;

    DEVICE bool takes(const Part& part, Int3 at, Real& level) const {
        if (part.at(at) != DOUBTFUL) return false;
        level = sample_as<Real>(part.frames, part.format, part.box().index(0, at));
        return floor < level && level <= ceiling;
    }

    // False once no round would cost less than repairs.
    DEVICE bool advance(const Part& part) {
        for (;;) {
            int count = 0;
            Real level, low = infinity(), high = -infinity();
            part.each_window([&](Int3 at) {
                if (takes(part, at, level))
                    ++count, low = fmin(low, level), high = fmax(high, level);
            });
            count = sum_over<Block>(count);
            low = min_over<Block>(low), high = max_over<Block>(high);
            const bool pays = Long(count) * (volume(part.task.window) + REPAIR_OVERHEAD) >
                              Long(ROUND_TAPS) * volume(part.task.padded);
            const bool stuck = tried > 0 && count > tried - tried / 8 - 1;
            tried = pays && !stuck ? count : 0;
            if (tried) return true;
            if (pays && low < high)
                ceiling = low / 2 + high / 2;
            else if (ceiling == infinity())
                return false;
            else
                floor = ceiling, ceiling = infinity();
        }
    }
};

// Settles all that it pays to, and returns whether marks may remain. It starts from what cuFFT
// left, or else with the first estimate. Without spectra there are no rounds.
DEVICE bool score_part(const Part& part, const Workspace& space, Complex* const& data,
                       const Template& target, bool estimated, int flags) {
    const Levels& last = in_shared(Levels{-infinity(), infinity(), 0});
    ROLLED for (int round = estimated; round <= ROUNDS; ++round) {
        const unsigned* covered = nullptr;
        if (round == 1) {
            if (flags & HAS_POISON) settle_poisoned(part);
            if (!(flags & HAS_MARKS) || !has_marks(part)) return false;
            if (flags & HAS_FLATS) settle_flat(part);
        }
        if (round > 0) {
            Levels levels = last;
            if (!target.spectra || !levels.advance(part)) break;
            in_shared(levels);
            Real level;
            part.mark(part.tile.windows, [&](Int3 at) { return levels.takes(part, at, level); });
            ROLLED for (int w = Block::rank(); w < part.words(); w += Block::size())
                part.set(2)[w] = part.set(0)[w];
            covered = part.spread(part.task.window, -1);
            __syncthreads();
        }
        flags = estimate_part(part, space, data, target, covered);
    }
    return true;
}

DEVICE const Template& template_at(const Part& part, int k, const Complex* spectra, Tables tables,
                                   const Real* l1_norms) {
    const Long which = template_of(part.task, part.tile.frame, k);
    const Long bins = Long(part.task.channels) * volume(bin_shape(part.task));
    return in_shared(Template{spectra ? spectra + which * bins : nullptr, tables, l1_norms[which]});
}

// A block for each tile and template from `first` on, with the tile in shared memory. If `index`
// is given, each frame is one tile, and its peak is fitted too.
KERNEL score_tiles(Task task, int first, const void* frames, Format format,
                   const Value<Real>* units, const Real* l1_norms, const Complex* spectra,
                   const Complex* roots, const int* opposites, unsigned* bits, Key* centres,
                   Real* spreads, Value<Real>* numerators, void* sheets, Real* maps, Search search,
                   Long* index, double* position, Real* score) {
    const int number = first + blockIdx.x, k = number % task.bank;
    const Part part = part_at(task, frames, format, nullptr, number / task.bank, k, maps, bits);
    const Workspace& space = own_workspace(task, centres, spreads, numerators, sheets);
    const Template& target = template_at(part, k, spectra, {roots, opposites}, l1_norms);
    if (score_part(part, space, dynamic_shared<Complex>(), target, false, 0)) {
        // Neighbours go to different warps, since doubtful windows lie together.
        part.mark(part.tile.windows, [&](Int3 at) { return part.at(at) == DOUBTFUL; });
        int turn = 0;
        ROLLED for (int w = 0; w < part.words(); ++w)
            ROLLED for (unsigned word = part.set(0)[w]; word; word &= word - 1)
                if (turn++ % (Block::size() / 32) == threadIdx.x / 32)
                    repair_window(task, frames, format, units, maps,
                                  part.window(unravel(32 * w + __ffs(word) - 1, task.padded)));
    }
    if (!index) return;
    __syncthreads();
    const Real* map = maps + Long(number) * volume(task.map);
    const Best best = best_of<Block>(search, map, 0, volume(search.core)).over<Block>();
    if (threadIdx.x < 32) fit_peak(search, maps, number, best.index, index, position, score);
}

// After cuFFT, on smaller tiles in global memory. Each has `copies` blocks, which share the bank.
// The windows that remain doubtful are listed for `repair`.
KERNEL rescore(Task task, int copies, const void* frames, Format format, const unsigned* flags,
               const Real* l1_norms, const Complex* spectra, const Complex* roots,
               const int* opposites, Complex* data, unsigned* bits, Key* centres, Real* spreads,
               Value<Real>* numerators, void* sheets, Real* maps, unsigned* doubtful,
               unsigned* count) {
    const int index = blockIdx.x / copies, noted = flags[index / volume(task.tiles)];
    if (!noted) return;
    Complex* const& own =
        in_shared(data ? data + Long(blockIdx.x) * volume(bin_shape(task)) : data);
    const Workspace& space = own_workspace(task, centres, spreads, numerators, sheets);
    ROLLED for (int k = blockIdx.x % copies; k < task.bank; k += copies) {
        const Part part = part_at(task, frames, format, nullptr, index, k, maps, bits);
        const Template& target = template_at(part, k, spectra, {roots, opposites}, l1_norms);
        if (score_part(part, space, own, target, true, noted)) list_marks(part, doubtful, count);
    }
}
#endif

// Weights and missing samples, after Padfield (2012): every window sum is a correlation.
//
// A spread is then a difference of two correlations, which floats would resolve only in the loudest
// windows. So this work is in doubles, whatever the result's precision. For a tile and a template:
//
//     signals    f (C)          |f|^2    present    poison
//     kernels    w t (C)        w        w |t|^2    w > 0
//
// where f is staged, and 0 where it is missing, and t is less its mean with sum w |t|^2 = 1.

// How many planes there are, and where each kind of correlation starts, or -1 if it is not needed.
// The first is f with w t, and the second |f|^2 with w.
struct Planes {
    int signals, sums;
    int present, poison;
    int totals, counts, template_energies, template_totals, poisons;
    double least_overlap;
};

#if MASKED

typedef Value<double> Wide;

// One window's samples, a template's, and their weights. `first` is the heaviest tap.
struct Overlap {
    const Task& task;
    Box box;
    const double* weights;
    Int3 first;

    // Calls visit(tap, at, weight) on this thread's share of the taps that have any.
    template <class Team, class Visit> DEVICE void each(Visit visit) const {
        walk(Team::rank(), volume(task.window), Team::size(), task.window, [&](int tap, Int3 at) {
            const double weight = weights ? weights[tap] : 1;
            if (weight > 0 && (!box.data || box.counts(task, at))) visit(tap, at, weight);
        });
    }

    // Finds `first`, and returns the total weight.
    template <class Team> DEVICE double weigh() {
        Sum<double> total;
        double heaviest = 0;
        int which = 0;
        each<Team>([&](int tap, Int3, double weight) {
            total.add(weight);
            if (weight > heaviest) heaviest = weight, which = tap;
        });
        which = min_over<Team>(heaviest == max_over<Team>(heaviest) ? which : 0x7fffffff);
        first = unravel(which, task.window);
        return sum_over<Team>(total.total);
    }
};

// One side of an overlap, less its heaviest sample and scaled by its own reach.
struct Side {
    Samples samples;
    double scale = 1;
    Key origin[PARTS];
    Wide mean;

    DEVICE Wide operator()(int channel, Int3 at) const {
        Wide v;
        for (int p = 0; p < PARTS; ++p)
            v.part[p] = deviation(samples(channel, at, p), origin[p], samples.format, scale) -
                        mean.part[p];
        return v;
    }

    DEVICE void open(const Overlap& overlap, int channel) {
        mean = {};
        for (int p = 0; p < PARTS; ++p)
            origin[p] = overlap.task.demean ? samples(channel, overlap.first, p)
                                            : zero_key(samples.format);
    }

    // False if it is flat.
    template <class Team> DEVICE bool find_scale(const Overlap& overlap) {
        double reach = 0;
        ROLLED for (int channel = 0; channel < overlap.task.channels; ++channel) {
            open(overlap, channel);
            overlap.each<Team>([&](int, Int3 at, double) {
                const Wide v = (*this)(channel, at);
                for (int p = 0; p < PARTS; ++p) reach = fmax(reach, fabs(v.part[p]));
            });
        }
        reach = max_over<Team>(reach), scale = scale_for(reach);
        return reach > 0;
    }

    // From here on, this channel's samples come less their weighted mean.
    template <class Team> DEVICE void demean(const Overlap& overlap, int channel, double total) {
        open(overlap, channel);
        if (!overlap.task.demean) return;
        Sum<double> sums[PARTS];
        overlap.each<Team>([&](int, Int3 at, double weight) {
            const Wide v = (*this)(channel, at);
            for (int p = 0; p < PARTS; ++p) sums[p].add(weight * v.part[p]);
        });
        for (int p = 0; p < PARTS; ++p) mean.part[p] = sum_over<Team>(sums[p].total) / total;
    }
};

DEVICE Samples template_samples(const Task& task, const void* templates, Format format,
                                Long which) {
    return {templates, format, which * task.channels * volume(task.window), task.window};
}

// A block for each template, into `kernels` (G, K, signals, *padded), which starts as zeros.
// `facts` (G, K, 3) receives its total weight, its least, and 1, or 0 if it is flat, NaN if broken.
KERNEL weigh_templates(Task task, Planes planes, const void* templates, Format format,
                       const double* weights, const bool* broken, Wide* kernels, double* facts) {
    const Long which = blockIdx.x, size = volume(task.padded);
    Overlap overlap = {task, {}, weights ? weights + which * volume(task.window) : nullptr};
    Side side = {template_samples(task, templates, format, which)};
    const double total = overlap.weigh<Block>();
    const bool varies = side.find_scale<Block>(overlap);
    Wide* own = kernels + which * planes.signals * size;
    Sum<double> energy;
    ROLLED for (int channel = 0; channel < task.channels; ++channel) {
        side.demean<Block>(overlap, channel, total);
        overlap.each<Block>([&](int, Int3 at, double weight) {
            const Wide v = own[channel * size + ravel(at, task.padded)] = side(channel, at);
            energy.add(weight * power(v));
        });
    }
    const double norm = sqrt(sum_over<Block>(energy.total)), inverse = norm > 0 ? 1 / norm : 0;
    double least = 1;
    overlap.each<Block>([&](int, Int3 at, double weight) {
        Wide* tap = own + ravel(at, task.padded);
        double powers = 0;
        ROLLED for (int channel = 0; channel < task.channels; ++channel, tap += size) {
            powers += power(times<double>(*tap, sqrt(weight) * inverse));
            *tap = times<double>(*tap, weight * inverse);
        }
        tap[0] = {weight}, least = fmin(least, weight);
        if (planes.present >= 0) tap[size] = {powers};
        if (planes.poison >= 0) tap[(planes.poison - task.channels) * size] = {1};
    });
    least = min_over<Block>(least);
    if (Block::rank() != 0) return;
    facts[3 * which] = total, facts[3 * which + 1] = least;
    facts[3 * which + 2] = broken && broken[which] ? double(not_a_number()) : varies;
}

// A warp for each SLICE of each tile, into `signals` (tiles, signals, *padded).
KERNEL stage_signals(Task task, Planes planes, const void* frames, Format format,
                     const bool* present, const Key* centres, const double* scales, Wide* signals,
                     Bits* energies) {
    Slice slice;
    if (!take_slice(task, 1, slice)) return;
    const Tile tile = slice.tile;
    const Box box = frame_box(task, frames, format, present, tile.frame, tile.corner);
    const Stager<double> stager(box.format, scales[slice.tile_index]);
    const Key* centre = centres + Long(slice.tile_index) * task.channels * PARTS;
    const Long size = volume(task.padded);
    const int end = min(slice.first + SLICE, int(size));
    float energy = 0;
    walk(slice.first + Warp::rank(), end, 32, task.padded, [&](int i, Int3 at) {
        Wide* own = signals + slice.tile_index * size * planes.signals + i;
        const bool counts = inside(at, tile.samples) && box.counts(task, at);
        double powers = 0;
        ROLLED for (int channel = 0; channel < task.channels; ++channel) {
            const Wide v =
                counts ? staged(box, channel, at, stager, centre + channel * PARTS) : Wide{};
            own[channel * size] = v, powers += power(v);
        }
        own[task.channels * size] = {powers}, energy += float(powers);
        if (planes.present >= 0) own[planes.present * size] = {double(counts)};
        if (planes.poison >= 0)
            own[planes.poison * size] = {double(counts && !box.finite(task, at))};
    });
    add_energy(energies + slice.tile_index, energy);
}

struct alignas(16) WideBin {
    double real, imag;
};

// `products` (tiles, K, sums, bins), over the transform's length. A thread has one bin of one tile.
KERNEL multiply_signals(Task task, Planes planes, int bins, const void* spectra,
                        const void* kernels, void* products) {
    const unsigned index = blockIdx.x * blockDim.x + threadIdx.x;
    const Long tile = index / bins, bin = index % bins;
    if (tile >= tile_count(task)) return;
    const double factor = 1.0 / volume(task.padded);
    const int channels = task.channels;
    const WideBin* spectrum = (const WideBin*)spectra + tile * planes.signals * bins + bin;
    ROLLED for (int k = 0; k < task.bank; ++k) {
        const Long which = template_of(task, int(tile) / volume(task.tiles), k);
        const WideBin* kernel = (const WideBin*)kernels + which * planes.signals * bins + bin;
        WideBin* product = (WideBin*)products + (tile * task.bank + k) * planes.sums * bins + bin;
        const auto correlate = [&](Long sum, Long signal, Long taps, int terms) {
            WideBin total = {};
            ROLLED for (int i = 0; i < terms; ++i) {
                const WideBin f = spectrum[(signal + i) * bins], t = kernel[(taps + i) * bins];
                total.real += f.real * t.real + f.imag * t.imag;
                total.imag += f.imag * t.real - f.real * t.imag;
            }
            product[sum * bins] = {total.real * factor, total.imag * factor};
        };
        correlate(0, 0, 0, channels);
        correlate(1, channels, channels, 1);
        ROLLED for (int c = 0; c < channels; ++c) {
            if (planes.totals >= 0) correlate(planes.totals + c, c, channels, 1);
            if (planes.template_totals >= 0)
                correlate(planes.template_totals + c, planes.present, c, 1);
        }
        if (planes.counts >= 0) correlate(planes.counts, planes.present, channels, 1);
        if (planes.counts >= 0)
            correlate(planes.template_energies, planes.present, channels + 1, 1);
        if (planes.poisons >= 0) correlate(planes.poisons, planes.poison, planes.poison, 1);
    }
}

// The errors of a tile's correlations with one template. The kernels' norms follow from w <= 1.
struct SumErrors {
    double cross, total, energy, count = 0, template_total = 0, template_energy = 0;

    DEVICE SumErrors(const Task& task, const Planes& planes, Loudness f, double weight) {
        // The rounding of staged samples and of the kernels is within half as much again.
        const auto error = [](Loudness signal, Real l1_norm, Real norm) {
            return 1.5 * Limits<double>::roundoff * transform_roundoffs(signal, l1_norm, norm);
        };
        const Real w = Real(fmax(weight, 1.0)), root = sqrt(w), l1_norm = sqrt(w * task.channels);
        const Real peak = f.peak * sqrt(Real(task.channels));
        // The template's mean is rounded too, which lets in a little of the window's.
        cross = error(f, l1_norm, 1) + Limits<double>::roundoff * w * peak;
        total = error(f, w, root);
        energy = error({peak * peak, peak * f.norm}, w, root);
        if (planes.counts < 0) return;
        const Loudness ones = {1, sqrt(Real(volume(task.padded)))};
        count = error(ones, w, root), template_total = error(ones, root, 1);
        template_energy = error(ones, 1, 1);
    }
};

// Scores or marks one window from its correlations, `size` apart. Returns whether it scored.
DEVICE bool judge_sums(const Task& task, const Planes& planes, const Wide* sums, Long size,
                       const double* facts, const SumErrors& errors, Real* maps, unsigned window) {
    const auto real = [&](int plane) { return sums[plane * size].part[0]; };
    const double count = planes.counts >= 0 ? real(planes.counts) : facts[0];
    const double least = fmax(planes.least_overlap * facts[0], facts[1] / 2);
    const bool poisoned = planes.poisons >= 0 && real(planes.poisons) > 0.5;
    if (poisoned || isnan(facts[2]) || count + errors.count < least)
        return store_value(task, maps, window, not_a_number()), true;
    if (count - errors.count < least || count <= 100 * errors.count)
        return store_value(task, maps, window, UNDECIDED), false;

    constexpr double roundoff = Limits<double>::roundoff;
    Wide cross = sums[0];
    double spread = real(1);
    double template_spread = planes.counts >= 0 ? real(planes.template_energies) : 1;
    // A correlation also errs by a few roundoffs of its own value.
    double cross_error = errors.cross, spread_error = errors.energy + 32 * roundoff * fabs(spread);
    double template_error = errors.template_energy + 32 * roundoff * fabs(template_spread);
    const double inverse = 1 / count, relative = 2 * errors.count * inverse + 64 * roundoff;
    // The error of a b / count, from the sizes and errors of a and b.
    const auto error = [&](double a, double da, double b, double db) {
        return (a * db + b * da + da * db + a * b * relative) * inverse;
    };
    ROLLED for (int c = 0; c < (task.demean ? task.channels : 0); ++c) {
        const Wide f = sums[(planes.totals + c) * size];
        const double a = fabs(f.part[0]) + (PARTS - 1) * fabs(f.part[PARTS - 1]);
        spread -= power(f) * inverse, spread_error += error(a, errors.total, a, errors.total);
        if (planes.counts < 0) continue;
        Wide t = sums[(planes.template_totals + c) * size];
        const double b = fabs(t.part[0]) + (PARTS - 1) * fabs(t.part[PARTS - 1]);
        template_spread -= power(t) * inverse;
        template_error += error(b, errors.template_total, b, errors.template_total);
        // `t` is a conjugate already.
        if (PARTS == 2) t.part[PARTS - 1] *= -1;
        add_product(cross, times<double>(f, -inverse), t);
        cross_error += error(a, errors.total, b, errors.template_total);
    }
    const Real root = rsqrt(Real(template_spread));
    const Estimate estimate = {
        times<Real>(times<Real>(cross, 1.0), root), Real(cross_error) * root, Real(spread),
        Real(spread_error) + fabs(Real(spread)) * Real(template_error) * root * root};
    return judge(task, maps, window, estimate, Real(facts[2]));
}

// A warp for each SLICE of each tile's windows, for each template.
KERNEL normalise_sums(Task task, Planes planes, const Wide* sums, const Real* peaks,
                      const Bits* energies, const double* facts, Real* maps, unsigned* flags) {
    Slice slice;
    if (!take_slice(task, task.bank, slice)) return;
    const Tile tile = slice.tile;
    const int k = slice.channel, end = min(slice.first + SLICE, volume(tile.windows));
    const Long size = volume(task.padded);
    const double* own = facts + 3 * Long(template_of(task, tile.frame, k));
    const SumErrors errors(task, planes, loudness_of(peaks, energies, slice.tile_index), own[0]);
    sums += (Long(slice.tile_index) * task.bank + k) * planes.sums * size;
    bool marked = false;
    walk(slice.first + Warp::rank(), end, 32, tile.windows, [&](int, Int3 at) {
        marked |= !judge_sums(task, planes, sums + ravel(at, task.padded), size, own, errors, maps,
                              window_index(task, tile.frame, k, tile.corner + at));
    });
    if (__any_sync(ALL_LANES, marked) && Warp::rank() == 0)
        atomicOr(flags + tile.frame, unsigned(HAS_MARKS));
}

// A block for each smaller tile and template: settles flat windows, and lists the other marks.
KERNEL list_doubtful(Task task, const void* frames, Format format, const bool* present,
                     const unsigned* flags, unsigned* bits, Real* maps, unsigned* doubtful,
                     unsigned* count) {
    const Part part = part_at(task, frames, format, present, blockIdx.x / task.bank,
                              blockIdx.x % task.bank, maps, bits);
    if (!(flags[part.tile.frame] & HAS_MARKS) || !has_marks(part)) return;
    settle_flat(part);
    list_marks(part, doubtful, count);
}

// `repair` with weights. No listed window is poisoned, and none has a broken template.
KERNEL repair_weighted(Task task, Planes planes, const void* frames, Format format,
                       const bool* present, const void* templates, Format template_format,
                       const double* weights, const double* facts, Real* maps,
                       const unsigned* doubtful, const unsigned* count, unsigned first,
                       unsigned end) {
    const unsigned warps = gridDim.x * (blockDim.x / 32);
    ROLLED for (unsigned i = first + Warp::index(); i < min(*count, end); i += warps) {
        const Window window = window_at(task, doubtful[i]);
        const Long which = window.which;
        Overlap overlap = {task,
                           frame_box(task, frames, format, present, window.frame, window.corner),
                           weights ? weights + which * volume(task.window) : nullptr};
        const double total = overlap.weigh<Warp>();
        const bool enough = total > 0 && total >= planes.least_overlap * facts[3 * which];
        Side f = {overlap.box}, t = {template_samples(task, templates, template_format, which)};
        if (!enough || !f.find_scale<Warp>(overlap) || !t.find_scale<Warp>(overlap)) {
            if (Warp::rank() == 0)
                store_value(task, maps, doubtful[i], enough ? 0 : not_a_number());
            continue;
        }
        // A lane's plain sums err by a roundoff a term: 1e-9 only past 2^28 taps.
        Wide cross = {};
        double f_spread = 0, t_spread = 0;
        ROLLED for (int channel = 0; channel < task.channels; ++channel) {
            f.demean<Warp>(overlap, channel, total), t.demean<Warp>(overlap, channel, total);
            overlap.each<Warp>([&](int, Int3 at, double weight) {
                const Wide a = f(channel, at), b = t(channel, at);
                add_product(cross, times<double>(a, weight), b);
                f_spread += weight * power(a), t_spread += weight * power(b);
            });
        }
        for (int p = 0; p < PARTS; ++p) cross.part[p] = sum_over<Warp>(cross.part[p]);
        const double norm = sqrt(sum_over<Warp>(f_spread)) * sqrt(sum_over<Warp>(t_spread));
        if (Warp::rank() == 0)
            store(task, maps, doubtful[i], times<Real>(cross, norm > 0 ? 1 / norm : 0));
    }
}
#endif

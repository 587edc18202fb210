// The definition itself, on raw samples: for templates, and for windows whose estimate failed.
//
// Samples are taken less the box's own first one, which is exact where it matters, and scaled by
// the box's own reach, so nothing outside the box has any effect.

#if !MASKED

// Calls visit(tap, at, scaled deviation from the first sample) on the team's share of one channel.
template <class Team, class T, class Visit>
DEVICE void visit_channel(const Task& task, Samples box, int channel, T scale, Visit visit) {
    Key origin[PARTS];
    for (int p = 0; p < PARTS; ++p)
        origin[p] = task.demean ? box(channel, {}, p) : zero_key(box.format);
    walk(Team::rank(), volume(task.window), Team::size(), task.window, [&](int tap, Int3 at) {
        Value<T> v;
        for (int p = 0; p < PARTS; ++p)
            v.part[p] = deviation(box(channel, at, p), origin[p], box.format, scale);
        visit(tap, at, v);
    });
}

template <class Team, class T> DEVICE T reach_of(const Task& task, Samples box) {
    T reach = 0;
    ROLLED for (int channel = 0; channel < task.channels; ++channel)
        visit_channel<Team>(task, box, channel, T(1), [&](int, Int3, Value<T> v) {
            for (int p = 0; p < PARTS; ++p) reach = fmax(reach, fabs(v.part[p]));
        });
    return max_over<Team>(reach);
}

// Calls visit(channel, tap, at, scaled deviation from the channel's mean) on the team's share.
template <class Team, class T, class Visit>
DEVICE void visit_demeaned(const Task& task, Samples box, T scale, Visit visit) {
    ROLLED for (int channel = 0; channel < task.channels; ++channel) {
        Value<T> mean = {};
        if (task.demean) {
            Sum<T> sums[PARTS];
            visit_channel<Team>(task, box, channel, scale, [&](int, Int3, Value<T> v) {
                for (int p = 0; p < PARTS; ++p) sums[p].add(v.part[p]);
            });
            for (int p = 0; p < PARTS; ++p)
                mean.part[p] = sum_over<Team>(sums[p].total) / volume(task.window);
        }
        visit_channel<Team>(task, box, channel, scale, [&](int tap, Int3 at, Value<T> v) {
            for (int p = 0; p < PARTS; ++p) v.part[p] -= mean.part[p];
            visit(channel, tap, at, v);
        });
    }
}

// A block for each template: less its mean and scaled to a norm of 1, into `units`.
KERNEL standardise(Task task, const void* templates, Format format, const bool* broken,
                   Value<Real>* units, Real* l1_norms) {
    const Long first = Long(blockIdx.x) * task.channels;
    const Samples box = {templates, format, first * volume(task.window), task.window};
    const double scale = scale_for(reach_of<Block, double>(task, box));
    Sum<double> energy;
    visit_demeaned<Block>(task, box, scale,
                          [&](int, int, Int3, Value<double> v) { energy.add(power(v)); });
    const double norm = sqrt(sum_over<Block>(energy.total)), inverse = norm > 0 ? 1 / norm : 0;
    double l1_norm = 0;
    visit_demeaned<Block>(task, box, scale, [&](int channel, int tap, Int3, Value<double> v) {
        const Value<Real> unit = times<Real>(v, inverse);
        units[(first + channel) * volume(task.window) + tap] = unit;
        l1_norm += sqrt(power(unit));
    });
    l1_norm = sum_over<Block>(l1_norm);
    if (Block::rank() == 0)
        l1_norms[blockIdx.x] = broken && broken[blockIdx.x] ? not_a_number() : Real(l1_norm);
}

template <class T>
DEVICE Value<Real> score_of(const Task& task, Samples box, T reach, const Value<Real>* unit) {
    Sum<T> energy, sums[PARTS];
    visit_demeaned<Warp>(task, box, scale_for(reach), [&](int channel, int tap, Int3, Value<T> v) {
        Value<T> term = {};
        add_product(term, v, unit[Long(channel) * volume(task.window) + tap]);
        for (int p = 0; p < PARTS; ++p) sums[p].add(term.part[p]);
        energy.add(power(v));
    });
    Value<T> numerator;
    for (int p = 0; p < PARTS; ++p) numerator.part[p] = sum_over<Warp>(sums[p].total);
    const T spread = sum_over<Warp>(energy.total);
    return times<Real>(numerator, spread > 0 ? rsqrt(spread) : T(0));
}

// Most GPUs run doubles at a small fraction of the rate of floats, so a float32 score is repaired
// in floats where that is sound. Rounding n differences errs by at most sqrt(2 n) roundoffs of the
// norm, 4e-5 for n = 2^18, and flushed subnormals are nothing beside a reach of 2^-80.
DEVICE Value<Real> exact_score(const Task& task, Samples box, const Value<Real>* unit) {
    if constexpr (sizeof(Real) == 4) {
        const bool is_float64 = box.format.kind == FLOATING && box.format.bytes == 8;
        if (!is_float64 && Long(task.channels) * volume(task.window) * PARTS <= 1 << 18) {
            const float reach = reach_of<Warp, float>(task, box);
            if (reach > 0x1p-80f) return score_of(task, box, reach, unit);
        }
    }
    return score_of(task, box, reach_of<Warp, double>(task, box), unit);
}

DEVICE void repair_window(const Task& task, const void* frames, Format format,
                          const Value<Real>* units, Real* maps, unsigned index) {
    const Window window = window_at(task, index);
    const Value<Real> score =
        exact_score(task, frame_box(task, frames, format, nullptr, window.frame, window.corner),
                    units + Long(window.which) * task.channels * volume(task.window));
    if (Warp::rank() == 0) store(task, maps, index, score);
}

// A warp for each doubtful window from `first` to `end` in the list. The host never learns their
// number: the grid is fixed, and its warps take turns.
KERNEL repair(Task task, const void* frames, Format format, const Value<Real>* units, Real* maps,
              const unsigned* doubtful, const unsigned* count, unsigned first, unsigned end) {
    const unsigned warps = gridDim.x * (blockDim.x / 32);
    ROLLED for (unsigned i = first + Warp::index(); i < min(*count, end); i += warps)
        repair_window(task, frames, format, units, maps, doubtful[i]);
}
#endif

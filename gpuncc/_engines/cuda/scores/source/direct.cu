// Small templates: from raw samples to scores in one kernel, with nothing else in global memory.
//
// A block takes one tile and one template into shared memory. Each window is summed less its own
// middle sample, so its error depends on its own samples alone. The frames' dtype must fit Real.

#if !MASKED

// Scaled samples of at least this size differ by 0 or by enough that the square is no subnormal:
// 2^-36 has steps of 2^-59. An energy of 0 then proves a window flat.
constexpr Real SAFE_SAMPLE = Real(0x1p-36);
// Where samples may be smaller, only energies that dwarf any underflow are believed.
constexpr Real SAFE_ENERGY = Real(0x1p-80);

// Calls visit(key, its slot in `patch`) on this thread's share of a box of `shape`.
template <class Visit>
DEVICE void visit_keys(int channels, Samples box, Int3 shape, Value<Real>* patch, Visit visit) {
    ROLLED for (int channel = 0; channel < channels; ++channel)
        walk(Block::rank(), volume(shape), Block::size(), shape, [&](int i, Int3 at) {
            for (int p = 0; p < PARTS; ++p)
                visit(box(channel, at, p), patch[channel * volume(shape) + i].part[p]);
        });
}

// Fills `patch` (C, *shape) with samples scaled by a power of two. Returns whether any is tiny.
DEVICE bool load_patch(const Task& task, Samples box, Int3 shape, Value<Real>* patch) {
    const Format format = box.format;
    const Key zero = zero_key(format);
    Real reach = 0;
    visit_keys(task.channels, box, shape, patch, [&](Key key, Real&) {
        const Real size = fabs(deviation(key, zero, format, Real(1)));
        if (is_finite(key, format)) reach = fmax(reach, size);
    });
    const Real scale = scale_for(max_over<Block>(reach));
    bool has_tiny = false;
    visit_keys(task.channels, box, shape, patch, [&](Key key, Real& slot) {
        slot = is_float32_subnormal(key, format) ? Real(decode<double>(key, format) * scale)
                                                 : deviation(key, zero, format, scale);
        has_tiny |= key != zero && fabs(slot) < SAFE_SAMPLE;
    });
    return __syncthreads_or(has_tiny);
}

// Sums over some of a window's samples, less a pivot.
struct WindowSums {
    Value<Real> numerator, total;
    Real energy;

    DEVICE void add(Value<Real> sample, Value<Real> pivot, Value<Real> tap) {
        for (int p = 0; p < PARTS; ++p) {
            sample.part[p] -= pivot.part[p];
            total.part[p] += sample.part[p];
        }
        add_product(numerator, sample, tap);
        energy += power(sample);
    }
};

// How far a window's middle sample is from its first, in an array of `shape`.
DEVICE int middle(const Task& task, Int3 shape) {
    return ravel({task.window.z / 2, task.window.y / 2, task.window.x / 2}, shape);
}

// Each thread sums DIRECT_WINDOWS windows at once, which share their reads of the template.
DEVICE void sum_channel(const Task& task, const Value<Real>* patch, Int3 shape,
                        const Value<Real>* unit, const int* corners, WindowSums* sums) {
    const Int3 window = task.window;
    Value<Real> pivots[DIRECT_WINDOWS] = {};
    for (int w = 0; w < DIRECT_WINDOWS; ++w) {
        if (task.demean) pivots[w] = patch[corners[w] + middle(task, shape)];
        sums[w].total = {};
    }
    walk(0, window.z * window.y, 1, {window.z, window.y, 1}, [&](int row, Int3 at) {
        const Value<Real>* line = patch + ravel(at, shape);
#pragma unroll 2
        for (int x = 0; x < window.x; ++x)
            for (int w = 0; w < DIRECT_WINDOWS; ++w)
                sums[w].add(line[corners[w] + x], pivots[w], unit[row * window.x + x]);
    });
}

KERNEL direct(Task task, const void* frames, Format format, const Value<Real>* units,
              const Real* l1_norms, Real* maps, unsigned* doubtful, unsigned* count) {
    __shared__ Value<Real> patch[DIRECT_PATCH], unit[DIRECT_TAPS];
    const Tile tile = tile_at(task, blockIdx.x / task.bank);
    const int k = blockIdx.x % task.bank, which = template_of(task, tile.frame, k);
    const int size = volume(task.window), taps = task.channels * size;
    ROLLED for (int i = Block::rank(); i < taps; i += Block::size())
        unit[i] = units[Long(which) * taps + i];
    const Samples box = frame_box(task, frames, format, nullptr, tile.frame, tile.corner);
    const bool has_tiny = load_patch(task, box, tile.samples, patch);

    const int windows = volume(tile.windows);
    int corners[DIRECT_WINDOWS];
    for (int w = 0; w < DIRECT_WINDOWS; ++w) {
        const int i = min(Block::rank() + w * Block::size(), windows - 1);
        corners[w] = ravel(unravel(i, tile.windows), tile.samples);
    }
    WindowSums sums[DIRECT_WINDOWS] = {};
    Real squared_totals[DIRECT_WINDOWS] = {};
    ROLLED for (int channel = 0; channel < task.channels; ++channel) {
        sum_channel(task, patch + channel * volume(tile.samples), tile.samples,
                      unit + channel * size, corners, sums);
        for (int w = 0; w < DIRECT_WINDOWS; ++w)
            if (task.demean) squared_totals[w] += power(sums[w].total);
    }

    const Real roundoff = (PARTS * taps + 4) * Limits<Real>::roundoff;
    UNROLLED for (int w = 0; w < DIRECT_WINDOWS; ++w) {
        const int i = Block::rank() + w * Block::size();
        if (i >= windows) break;
        const Real energy = sums[w].energy;
        const bool safe = !has_tiny || energy > SAFE_ENERGY;
        // Each sum errs by `roundoff` times the sum of its terms' sizes, which Cauchy-Schwarz
        // bounds through the energy. The energy of the means, a square, errs twice as much.
        const Real spread = safe ? energy - squared_totals[w] / size : 0;
        const Estimate estimate = {sums[w].numerator, roundoff * sqrt(energy), spread,
                                   3 * roundoff * energy};
        const Int3 corner = tile.corner + unravel(i, tile.windows);
        const unsigned window = window_index(task, tile.frame, k, corner);
        if (!isfinite(energy))
            store_value(task, maps, window, not_a_number());
        else if (safe && energy == 0)
            store_value(task, maps, window, 0 * l1_norms[which]);
        else if (!judge(task, maps, window, estimate, l1_norms[which]))
            doubtful[atomicAdd(count, 1u)] = window;
    }
}
#endif

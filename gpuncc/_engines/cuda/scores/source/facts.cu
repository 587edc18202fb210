// What is known exactly about windows, from raw samples: that they are flat, or hold one that is
// not finite. A block keeps one bit for each sample of `padded`, so that spreading a bit over a
// window takes a few shifts of words, whatever the window's size.

// Where a block works: its tile, that tile's first sample and window, and room for 3 sets of bits.
struct Site {
    Tile tile;
    Long first_sample;
    const bool* present;
    unsigned first_window;
    unsigned* bits;
};

// One block's work: a tile, and the map of one template.
struct Part {
    const Task& task;
    const Site& site;
    const Tile& tile;
    const void* frames;
    Format format;
    Real* maps;

    DEVICE Box box() const {
        return {{frames, format, site.first_sample, task.frame}, site.present};
    }
    DEVICE int words() const { return pieces(volume(task.padded), 32); }
    DEVICE unsigned* set(int which) const { return site.bits + which * words(); }
    DEVICE unsigned window(Int3 at) const { return site.first_window + ravel(at, task.map); }
    DEVICE Real at(Int3 at) const { return stored(task, maps, window(at)); }
    DEVICE bool has(const unsigned* set, Int3 at) const {
        const int i = ravel(at, task.padded);
        return set[i >> 5] >> (i & 31) & 1;
    }
    DEVICE bool covers(const unsigned* set, Int3 at) const { return !set || has(set, at); }

    template <class Visit> DEVICE void each_window(Visit visit) const {
        walk(Block::rank(), volume(tile.windows), Block::size(), tile.windows,
             [&](int, Int3 at) { visit(at); });
    }

    // Fills the first set with test(at) within `shape`.
    template <class Test> DEVICE void mark(Int3 shape, Test test) const {
        __syncthreads();
        walk(Block::rank(), 32 * words(), Block::size(), task.padded, [&](int i, Int3 at) {
            const unsigned word = __ballot_sync(ALL_LANES, inside(at, shape) && test(at));
            if (Warp::rank() == 0) set(0)[i >> 5] = word;
        });
        __syncthreads();
    }

    // Each bit of the first set joined with those in a box of `lengths` after it, if `direction` is
    // 1, or before it, if -1. The result is one of the first two sets.
    DEVICE const unsigned* spread(Int3 lengths, int direction) const {
        unsigned *from = set(0), *to = set(1);
        int stride = volume(task.padded);
        ROLLED for (int a = 0; a < 3; ++a) {
            const int length = a == 0 ? lengths.z : a == 1 ? lengths.y : lengths.x;
            stride /= a == 0 ? task.padded.z : a == 1 ? task.padded.y : task.padded.x;
            ROLLED for (int done = 1; done < length; done *= 2) {
                const int shift = direction * min(done, length - done) * stride;
                const auto word = [&](int w) { return Bits(0 <= w && w < words() ? from[w] : 0); };
                ROLLED for (int w = Block::rank(); w < words(); w += Block::size()) {
                    const int low = w + (shift >> 5);
                    to[w] = from[w] | unsigned((word(low) | word(low + 1) << 32) >> (shift & 31));
                }
                __syncthreads();
                unsigned* const spare = from;
                from = to, to = spare;
            }
        }
        return from;
    }
};

DEVICE Part part_at(const Task& task, const void* frames, Format format, const bool* present,
                    int index, int k, Real* maps, unsigned* bits) {
    const Tile tile = tile_at(task, index);
    const Box box = frame_box(task, frames, format, present, tile.frame, tile.corner);
    const Site& site = in_shared(Site{tile, box.first, box.present,
                                 window_index(task, tile.frame, k, tile.corner),
                                 bits + Long(blockIdx.x) * 3 * pieces(volume(task.padded), 32)});
    return {task, site, site.tile, frames, box.format, maps};
}

DEVICE void settle_poisoned(const Part& part) {
    part.mark(part.tile.samples, [&](Int3 at) { return !part.box().finite(part.task, at); });
    const unsigned* poisoned = part.spread(part.task.window, 1);
    part.each_window([&](Int3 at) {
        if (part.has(poisoned, at))
            store_value(part.task, part.maps, part.window(at), not_a_number());
    });
}

// A window that is still doubtful gives no weight to any sample that is not finite.
DEVICE bool is_usable(const Part& part, Int3 at) {
    return !MASKED || (part.box().counts(part.task, at) && part.box().finite(part.task, at));
}

// A sample that stands for the one at `at`: itself if it counts, and else one nearby that does.
// Whichever it is, a window that is flat with these is flat without its missing samples.
DEVICE Int3 substitute(const Part& part, Int3 at) {
    if (is_usable(part, at)) return at;
    const Int3 window = part.task.window;
    const int farthest = 2 * max(window.z, max(window.y, window.x));
    ROLLED for (int distance = 1; distance < farthest; distance *= 2)
        ROLLED for (int way = 0; way < 6; ++way) {
            const int move = way % 2 ? distance : -distance, a = way / 2;
            const Int3 other = at + Int3{move * (a == 2), move * (a == 1), move * (a == 0)};
            if (min(other.z, min(other.y, other.x)) >= 0 && inside(other, part.tile.samples) &&
                is_usable(part, other))
                return other;
        }
    return at;
}

// Whether a sample differs from the next one by `step` or, without demeaning, from zero.
DEVICE bool varies(const Part& part, Int3 at, Int3 step) {
    const Task& task = part.task;
    if (!task.demean && !is_usable(part, at)) return false;
    const Int3 own = substitute(part, at), next = substitute(part, at + step);
    bool differs = false;
    ROLLED for (int channel = 0; channel < task.channels; ++channel)
        for (int p = 0; p < PARTS; ++p)
            differs |= part.box()(channel, own, p) !=
                       (task.demean ? part.box()(channel, next, p) : zero_key(part.box().format));
    return differs;
}

// A box is flat if each of its rows is, and its first column in each sheet, and its first pillar.
DEVICE void settle_flat(const Part& part) {
    const Task& task = part.task;
    unsigned* varied = part.set(2);
    ROLLED for (int w = Block::rank(); w < part.words(); w += Block::size()) varied[w] = 0;
    ROLLED for (int a = 2; a >= (task.demean ? 0 : 2); --a) {
        const Int3 step = {a == 0, a == 1, a == 2 && task.demean};
        const Int3 back = {-step.z, -step.y, -step.x}, m = task.window + back;
        const Int3 lengths = {m.z, a > 0 ? m.y : 1, a > 1 ? m.x : 1};
        if (volume(lengths) == 0) continue;
        part.mark(part.tile.samples + back, [&](Int3 at) { return varies(part, at, step); });
        const unsigned* found = part.spread(lengths, 1);
        ROLLED for (int w = Block::rank(); w < part.words(); w += Block::size())
            varied[w] |= found[w];
    }
    __syncthreads();
    part.each_window([&](Int3 at) {
        if (!part.has(varied, at) && part.at(at) == DOUBTFUL)
            store_value(task, part.maps, part.window(at), 0);
    });
    __syncthreads();
}

DEVICE bool has_marks(const Part& part) {
    bool any = false;
    part.each_window([&](Int3 at) { any |= part.at(at) >= DOUBTFUL; });
    return __syncthreads_or(any);
}

DEVICE void list_marks(const Part& part, unsigned* doubtful, unsigned* count) {
    part.each_window([&](Int3 at) {
        if (part.at(at) >= DOUBTFUL) doubtful[atomicAdd(count, 1u)] = part.window(at);
    });
}

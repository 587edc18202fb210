// How a chunk is laid out. Every search has three axes here, the leading ones of length 1. Arrays
// are C-contiguous:
//
//     frames (G, B, C, *frame)    units (G, K, C, *window)    maps (G, B, K, *map)
//
// A chunk has under 2^31 windows, so only offsets into whole arrays need 64 bits.

// The window sums fit the usual 128 registers only for real floats of a dtype that is compiled in.
#undef KERNEL
#define KERNEL                 \
    extern "C" __global__ void \
    __launch_bounds__(BLOCK, MASKED || (FRAME_BYTES && sizeof(Value<Real>) == 4) ? 2 : 1)

// A chunk's shapes and options. Frames are cut into `tiles`, each with `step` windows (fewer at the
// far edges), whose samples fit in `padded`. A warp sums a `strip` of windows at a time.
struct Task {
    Int3 frame, window, map, tiles, step, padded, strip;
    int groups, frames, bank, channels, demean, part, omits;
};

// A value that is the same in all of a block's threads, moved to shared memory so that it takes no
// registers. There is one place for each type, so the last value must be out of use.
template <class T> DEVICE const T& in_shared(T value) {
    __shared__ T place;
    __syncthreads();
    if (Block::rank() == 0) place = value;
    __syncthreads();
    return place;
}

struct Tile {
    int frame;  // among all G B
    Int3 corner, windows, samples;
};

DEVICE bool inside(Int3 at, Int3 shape) {
    return at.z < shape.z && at.y < shape.y && at.x < shape.x;
}

DEVICE int tile_count(const Task& task) { return task.groups * task.frames * volume(task.tiles); }

DEVICE Tile tile_at(const Task& task, int index) {
    const Int3 at = unravel(index % volume(task.tiles), task.tiles), step = task.step;
    const Int3 corner = {at.z * step.z, at.y * step.y, at.x * step.x};
    const Int3 windows = {min(step.z, task.map.z - corner.z), min(step.y, task.map.y - corner.y),
                          min(step.x, task.map.x - corner.x)};
    return {index / volume(task.tiles), corner, windows, windows + task.window + Int3{-1, -1, -1}};
}

// The index among all G K of a frame's k-th template.
DEVICE int template_of(const Task& task, int frame, int k) {
    return frame / task.frames * task.bank + k;
}

// A box within a frame. `present` (G, B, *frame) is null unless the chunk came with it.
struct Box : Samples {
    const bool* present;

    // Whether a sample counts. Where `omits` is set, one that is not finite does not.
    DEVICE bool counts(const Task& task, Int3 at) const {
        if (!MASKED) return true;
        if (present && !present[ravel(at, whole)]) return false;
        return !task.omits || finite(task, at);
    }

    DEVICE bool finite(const Task& task, Int3 at) const {
        bool all = true;
        if (format.kind == FLOATING)
            ROLLED for (int channel = 0; channel < task.channels; ++channel)
                for (int p = 0; p < PARTS; ++p) all &= is_finite((*this)(channel, at, p), format);
        return all;
    }
};

// The commonest dtypes are compiled in, which removes every branch on the format.
DEVICE Box frame_box(const Task& task, const void* frames, Format format, const bool* present,
                     int frame, Int3 corner) {
    if (FRAME_BYTES) format = {FRAME_KIND, FRAME_BYTES, PARTS};
    const Long first = Long(frame) * volume(task.frame), offset = ravel(corner, task.frame);
    return {{frames, format, first * task.channels + offset, task.frame},
            present ? present + first + offset : nullptr};
}

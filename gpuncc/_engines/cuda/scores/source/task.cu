// How a chunk is laid out. Every search has three axes here, the leading ones of length 1. Arrays
// are C-contiguous:
//
//     frames (G, B, C, *frame)    units (G, K, C, *window)    maps (G, B, K, *map)
//
// A chunk has under 2^31 windows, so only offsets into whole arrays need 64 bits.

// A chunk's shapes and options. Frames are cut into `tiles`, each
// with `step` windows (fewer at the far edges), whose samples fit in `padded`.
struct Task {
    Int3 frame, window, map, tiles, step, padded;
    int groups, frames, bank, channels, demean, part;
};

struct Tile {
    int frame;  // among all G B
    Int3 corner, windows, samples;
};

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

DEVICE Samples frame_samples(const void* frames, Format format, const Task& task, int frame,
                             Int3 corner) {
    const Long first = Long(frame) * task.channels * volume(task.frame);
    return {frames, format, first + ravel(corner, task.frame), task.frame};
}

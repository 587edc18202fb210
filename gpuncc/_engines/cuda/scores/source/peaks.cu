// The first highest score of each map, and the top of the quadric through it and its neighbours.

// The peak is sought among `core` windows from `corner` on.
struct Search {
    Int3 map, corner, core;
    int maps, ndim;
};

// A warp for each SLICE of each map's core: its best rank, and where in the core that is.
KERNEL rank_slices(Search search, const Real* maps, Real* ranks, int* indices) {
    const int slices = pieces(volume(search.core), SLICE), map = Warp::index() / slices;
    if (map >= search.maps) return;
    const int first = Warp::index() % slices * SLICE, end = min(first + SLICE, volume(search.core));
    const Real* scores = maps + Long(map) * volume(search.map);
    Best best;
    walk(first + Warp::rank(), end, 32, search.core, [&](int i, Int3 at) {
        best.offer(rank_of(scores[ravel(search.corner + at, search.map)]), i);
    });
    best = best.over<Warp>();
    if (Warp::rank() == 0) ranks[Warp::index()] = best.rank, indices[Warp::index()] = best.index;
}

// A warp for each map. `index` and `position` are (maps, ndim).
KERNEL fit_peaks(Search search, const Real* maps, const Real* ranks, const int* indices,
                 Long* index, double* position, Real* score) {
    const int slices = pieces(volume(search.core), SLICE);
    const Long map = Warp::index();
    if (map >= search.maps) return;
    Best best;
    ROLLED for (int i = Warp::rank(); i < slices; i += 32)
        best.offer(ranks[map * slices + i], indices[map * slices + i]);
    const Int3 at = search.corner + unravel(best.over<Warp>().index, search.core);

    // The first 27 lanes each hold one score of the peak's neighbourhood.
    const Int3 shape = search.map, own = at + unravel(Warp::rank(), {3, 3, 3}) + Int3{-1, -1, -1};
    const bool inside = min(own.z, min(own.y, own.x)) >= 0 && own.z < shape.z && own.y < shape.y &&
                        own.x < shape.x;
    const Real held = inside ? maps[map * volume(shape) + ravel(own, shape)] : not_a_number();
    const auto around = [&](int a, int i, int b, int j) {
        const int strides[] = {9, 3, 1};
        return double(__shfl_sync(ALL_LANES, held, 13 + i * strides[a] + j * strides[b]));
    };
    double offsets[3];
    quadric_vertex(around, offsets);
    if (Warp::rank() != 13) return;
    score[map] = held;
    const int corner[] = {at.z, at.y, at.x};
    UNROLLED for (int a = 0; a < 3; ++a) {
        const Long slot = (map + 1) * search.ndim + a - 3;
        if (a >= 3 - search.ndim) index[slot] = corner[a], position[slot] = corner[a] + offsets[a];
    }
}

// The first highest score of each map, and lists of the windows that may be local peaks.

// The peak is sought among `core` windows from `corner` on.
struct Search {
    Int3 map, corner, core;
    int maps, ndim;
};

// This thread's best among the windows from `first` to `end` of a map's core.
template <class Team>
DEVICE Best best_of(const Search& search, const Real* map, int first, int end) {
    Best best;
    walk(first + Team::rank(), end, Team::size(), search.core, [&](int i, Int3 at) {
        best.offer(rank_of(map[ravel(search.corner + at, search.map)]), i);
    });
    return best;
}

DEVICE Real score_or_nan(const Search& search, const Real* map, Int3 at) {
    const bool exists = min(at.z, min(at.y, at.x)) >= 0 && inside(at, search.map);
    return exists ? map[ravel(at, search.map)] : not_a_number();
}

// A warp fits the peak of map `number`, which is `best` in the core. `index` and `position` are
// (maps, ndim).
DEVICE void fit_peak(const Search& search, const Real* maps, Long number, int best, Long* index,
                     double* position, Real* score) {
    // The first 27 lanes each hold one score of the peak's neighbourhood.
    const Int3 at = search.corner + unravel(best, search.core);
    const Real held = score_or_nan(search, maps + number * volume(search.map),
                                   at + unravel(Warp::rank(), {3, 3, 3}) + Int3{-1, -1, -1});
    const auto around = [&](int a, int i, int b, int j) {
        const int strides[] = {9, 3, 1};
        return double(__shfl_sync(ALL_LANES, held, 13 + i * strides[a] + j * strides[b]));
    };
    double offsets[3];
    quadric_vertex(around, offsets);
    if (Warp::rank() != 13) return;
    score[number] = held;
    const int corner[] = {at.z, at.y, at.x};
    UNROLLED for (int a = 0; a < 3; ++a) {
        const Long slot = (number + 1) * search.ndim + a - 3;
        if (a >= 3 - search.ndim) index[slot] = corner[a], position[slot] = corner[a] + offsets[a];
    }
}

// A warp for each SLICE of each map's core: its best rank, and where in the core that is.
KERNEL rank_slices(Search search, const Real* maps, Real* ranks, int* indices) {
    const int slices = pieces(volume(search.core), SLICE), map = Warp::index() / slices;
    if (map >= search.maps) return;
    const int first = Warp::index() % slices * SLICE, end = min(first + SLICE, volume(search.core));
    const Best best =
        best_of<Warp>(search, maps + Long(map) * volume(search.map), first, end).over<Warp>();
    if (Warp::rank() == 0) ranks[Warp::index()] = best.rank, indices[Warp::index()] = best.index;
}

// A warp for each map.
KERNEL fit_peaks(Search search, const Real* maps, const Real* ranks, const int* indices,
                 Long* index, double* position, Real* score) {
    const int slices = pieces(volume(search.core), SLICE);
    const Long map = Warp::index();
    if (map >= search.maps) return;
    Best best;
    ROLLED for (int i = Warp::rank(); i < slices; i += 32)
        best.offer(ranks[map * slices + i], indices[map * slices + i]);
    fit_peak(search, maps, map, best.over<Warp>().index, index, position, score);
}

DEVICE int neighbourhood(const Search& search) {
    return search.ndim == 1 ? 3 : search.ndim == 2 ? 9 : 27;
}

// The n-th of the 3^ndim scores around a window, in array order.
DEVICE Real neighbour(const Search& search, const Real* map, Int3 at, int n) {
    const Int3 move = unravel(n + (27 - neighbourhood(search)) / 2, {3, 3, 3});
    return score_or_nan(search, map, at + move + Int3{-1, -1, -1});
}

// A warp for each SLICE of each core. It lists, by index into `maps`, the windows that reach the
// threshold and that no neighbour beats by more than the margin.
KERNEL list_peaks(Search search, const Real* maps, Real threshold, Real margin, unsigned* listed,
                  unsigned* count) {
    const int slices = pieces(volume(search.core), SLICE), number = Warp::index() / slices;
    if (number >= search.maps) return;
    const int first = Warp::index() % slices * SLICE, end = min(first + SLICE, volume(search.core));
    const Real* map = maps + Long(number) * volume(search.map);
    walk(first + Warp::rank(), end, 32, search.core, [&](int, Int3 within) {
        const Int3 at = search.corner + within;
        const Real score = map[ravel(at, search.map)];
        if (!(score >= threshold)) return;
        ROLLED for (int n = 0; n < neighbourhood(search); ++n)
            if (neighbour(search, map, at, n) > score + margin) return;
        listed[atomicAdd(count, 1u)] = number * volume(search.map) + ravel(at, search.map);
    });
}

// A thread for each of `count` listed windows. `around` is (count, 3^ndim).
KERNEL surround(Search search, const Real* maps, const unsigned* listed, unsigned count,
                Real* around) {
    const unsigned row = blockIdx.x * blockDim.x + threadIdx.x;
    if (row >= count) return;
    const int within = listed[row] % volume(search.map);
    ROLLED for (int n = 0; n < neighbourhood(search); ++n)
        around[Long(row) * neighbourhood(search) + n] =
            neighbour(search, maps + (listed[row] - within), unravel(within, search.map), n);
}

// Window sums of the staged planes, one axis at a time, and the scores that follow from them.
//
// Sums are doubles that run along an axis, and restart every `segment` windows to bound their
// drift. On a leading axis a thread takes a column, and on the last a warp takes a row, so
// neighbouring threads always read neighbouring addresses.
//
// Flags travel with the sums. A box is flat if each of its lines is, and their first samples are
// equal; so a pass turns its own axis's steps into VARIES, and hands on its first sample's others.

struct Moments {
    Value<double> total;
    double energy;

    template <class Combine> DEVICE void combine(Moments other, Combine with) {
        for (int p = 0; p < PARTS; ++p) total.part[p] = with(total.part[p], other.total.part[p]);
        energy = with(energy, other.energy);
    }
    DEVICE void add(Moments other) { combine(other, [](double a, double b) { return a + b; }); }
};

// The sums so far: those of the last pass or, where `totals` is null, the planes themselves.
struct Summed {
    const Value<Real>* planes;
    const Value<double>* totals;
    const double* energies;

    DEVICE Moments operator[](Long i) const {
        if (totals) return {totals[i], energies[i]};
        Value<double> v;
        for (int p = 0; p < PARTS; ++p) v.part[p] = planes[i].part[p];
        return {v, power(v)};
    }

    // What a running sum gains as sample `i` enters and, if `full`, the one `back` before leaves.
    DEVICE Moments change(Long i, Long back, bool full) const {
        Moments gain = (*this)[i];
        if (full) gain.combine((*this)[i - back], [](double a, double b) { return a - b; });
        return gain;
    }
};

// (outer, length, inner) becomes (outer, windows, inner).
struct Pass {
    int axis, outer, length, inner, window, windows, segment;
};

KERNEL slide(Pass pass, const Value<Real>* planes, const Value<double>* totals,
             const double* energies, const unsigned char* flags, Value<double>* new_totals,
             double* new_energies, unsigned char* new_flags) {
    const unsigned index = blockIdx.x * blockDim.x + threadIdx.x;
    const int segments = pieces(pass.windows, pass.segment), m = pass.window;
    const int inner = index % pass.inner, outer = index / pass.inner / segments;
    if (outer >= pass.outer) return;
    const int start = index / pass.inner % segments * pass.segment;
    const int end = min(start + pass.segment, pass.windows) + m - 1;
    const Summed summed = {planes, totals, energies};
    const Long back = Long(m) * pass.inner;
    Moments sums = {};
    int varies = -1, poison = -1;  // windows that start at or before these have the flag
    ROLLED for (int i = start; i < end; ++i) {
        const Long at = (Long(outer) * pass.length + i) * pass.inner + inner;
        sums.add(summed.change(at, back, i - m >= start));
        const int noted = flags[at], window = i - m + 1;
        varies = noted & VARIES ? i : noted & STEP << pass.axis ? i - 1 : varies;
        poison = noted & POISON ? i : poison;
        if (window < start) continue;
        const Long to = (Long(outer) * pass.windows + window) * pass.inner + inner;
        new_totals[to] = sums.total;
        new_energies[to] = sums.energy;
        new_flags[to] = (flags[at - back + pass.inner] & -(2 * STEP << pass.axis)) |
                        (varies >= window ? VARIES : 0) | (poison >= window ? POISON : 0);
    }
}

// Each lane's `gain` plus those of the lanes before it, on top of `carried`, which is then updated.
DEVICE Moments running_sum(Moments gain, Moments& carried) {
    for (int distance = 1; distance < 32; distance *= 2)
        gain.combine(gain, [&](double own, double) {
            const double earlier = __shfl_up_sync(ALL_LANES, own, distance);
            return Warp::rank() >= distance ? own + earlier : own;
        });
    gain.add(carried);
    carried.combine(gain, [](double, double sum) { return __shfl_sync(ALL_LANES, sum, 31); });
    return gain;
}

// The last index up to each lane's own at which `flag` held. Lane 0 is at index `first`.
DEVICE int last_flagged(bool flag, int first, int& carried) {
    const unsigned all = __ballot_sync(ALL_LANES, flag);
    const unsigned so_far = all & ALL_LANES >> (31 - Warp::rank());
    const int last = so_far ? first + 31 - __clz(so_far) : carried;
    if (all) carried = first + 31 - __clz(all);
    return last;
}

// Calls visit(window, spread) for the windows [start, end) of the row at `row`. The spread is NaN
// if the window is poisoned, 0 if it is flat, and otherwise positive.
template <class Visit>
DEVICE void visit_spreads(const Task& task, Summed summed, const unsigned char* flags, Long row,
                          int start, int end, Visit visit) {
    const int m = task.window.x;
    const double share = task.demean ? 1.0 / volume(task.window) : 0;
    Moments carried = {};
    int last_varies = -1, last_step = -1, last_poison = -1;
    ROLLED for (int first = start; first < end + m - 1; first += 32) {
        const int i = first + Warp::rank(), window = i - m + 1;
        const bool inside = window < end;
        const Moments gain = inside ? summed.change(row + i, m, i - m >= start) : Moments{};
        const Moments sums = running_sum(gain, carried);
        const int noted = inside ? flags[row + i] : 0;
        const int varies = last_flagged(noted & VARIES, first, last_varies);
        const int step = last_flagged(noted & STEP << 2, first, last_step);
        const int poison = last_flagged(noted & POISON, first, last_poison);
        if (!inside || window < start) continue;
        const double spread = fmax(sums.energy - power(sums.total) * share, 0x1p-1000);
        const bool flat = varies < window && step <= window;
        visit(window, poison >= window ? double(not_a_number()) : flat ? 0 : spread);
    }
}

// The sums so far have planes of shape `held`. A running sum errs
// by at most `drift` times the largest that it can be.
struct Rows {
    Int3 held;
    int segment;
    double drift;
};

// The last pass, a warp for each segment of a row of windows: their spreads, pooled over channels
// in `pooled` (tiles, *step), and with `numerators` (tiles, K, *padded) their scores.
KERNEL normalise(Task task, Rows rows, const Value<Real>* planes, const Value<double>* totals,
                 const double* energies, const unsigned char* flags, double* pooled,
                 const double* peaks, const Bits* tile_energies, const Value<Real>* numerators,
                 const Real* masses, Real* maps, unsigned* doubtful, unsigned* count) {
    const Int3 shares = {task.step.z, task.step.y, pieces(task.step.x, rows.segment)};
    const int index = Warp::index() / volume(shares);
    if (index >= tile_count(task)) return;
    const Tile tile = tile_at(task, index);
    const Int3 share = unravel(Warp::index() % volume(shares), shares);
    const int start = share.x * rows.segment, end = min(start + rows.segment, tile.windows.x);
    if (share.z >= tile.windows.z || share.y >= tile.windows.y || start >= end) return;

    // No window has more energy than `loudest`. Staging moved it by a roundoff of its root.
    constexpr Real roundoff = Limits<Real>::roundoff;
    const double peak = peaks[index], energy = tile_energies[index] * ENERGY_UNIT;
    const double loudest = fmin(peak * peak * volume(task.window) * task.channels, energy);
    const Real staging_error = roundoff * sqrt(Real(loudest));
    const Real error_by_mass = roundoff * FFT_PEAK_ROUNDOFFS * Real(peak);
    const Real error_by_norm = roundoff * FFT_NORM_ROUNDOFFS * sqrt(Real(energy));
    // The square of the total errs twice as much as the energy does.
    const Real spread_error = Real(3 * rows.drift * loudest);
    const int first_template = template_of(task, tile.frame, 0);

    ROLLED for (int channel = 0; channel < task.channels; ++channel) {
        const Long row = (Long(index) * task.channels + channel) * volume(rows.held) +
                         ravel({share.z, share.y, 0}, rows.held);
        const auto finish = [&](int x, double spread) {
            const Int3 at = {share.z, share.y, x};
            const Long slot = Long(index) * volume(task.step) + ravel(at, task.step);
            if (channel > 0) spread += pooled[slot];
            if (channel + 1 < task.channels) return void(pooled[slot] = spread);
            ROLLED for (int k = 0; k < task.bank; ++k) {
                const Long plane = Long(index) * task.bank + k;
                const Real mass = masses[first_template + k];
                const Estimate estimate = {
                    numerators[plane * volume(task.padded) + ravel(at, task.padded)],
                    staging_error + fmin(error_by_mass * mass, error_by_norm), Real(spread),
                    spread_error};
                judge(task, {maps, doubtful, count},
                      window_index(task, tile.frame, k, tile.corner + at), estimate,
                      {spread == 0, bool(isnan(spread))}, mass);
            }
        };
        visit_spreads(task, {planes, totals, energies}, flags, row, start, end, finish);
    }
}

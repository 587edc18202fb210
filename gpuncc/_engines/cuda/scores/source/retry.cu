// A second estimate, for windows that are too quiet for the transforms of their tile.
//
// In a photograph they can be one in ten, so this must be far cheaper than `repair`. A thread sums
// one window of the staged planes less its middle sample, in one pass and with no branch on the
// dtype. Neighbours in the list are mostly neighbours in the map, so reads coalesce.

// Taps are summed plainly in runs of this many, and the runs by Kahan's method.
constexpr int RUN = 32;

// `staging` is the relative error of a staged sample: 0 for integers that Real holds.
KERNEL retry(Task task, const Value<Real>* planes, Real staging, const Value<Real>* units,
             Real* maps, unsigned* doubtful, const unsigned* count) {
    const Int3 window = task.window, step = task.step;
    const int size = volume(window), stride = gridDim.x * blockDim.x;
    ROLLED for (unsigned i = blockIdx.x * blockDim.x + threadIdx.x; i < *count; i += stride) {
        const Window doubted = window_at(task, doubtful[i]);
        const Int3 corner = doubted.corner;
        const Int3 tile = {corner.z / step.z, corner.y / step.y, corner.x / step.x};
        const Int3 within = {corner.z % step.z, corner.y % step.y, corner.x % step.x};
        const Long first = doubted.frame * volume(task.tiles) + ravel(tile, task.tiles);
        const Value<Real>* box =
            planes + first * task.channels * volume(task.padded) + ravel(within, task.padded);
        const Value<Real>* unit = units + Long(doubted.which) * task.channels * size;

        Sum<Real> numerator[PARTS], energy;
        Real squared_totals = 0, squared_pivots = 0;
        ROLLED for (int channel = 0; channel < task.channels; ++channel) {
            const Value<Real> pivot = task.demean ? box[middle(task, task.padded)] : Value<Real>{};
            Sum<Real> totals[PARTS];
            walk(0, window.z * window.y, 1, {window.z, window.y, 1}, [&](int, Int3 row) {
                const Value<Real>* line = box + ravel(row, task.padded);
                ROLLED for (int start = 0; start < window.x; start += RUN) {
                    Tally run = {};
#pragma unroll 4
                    for (int x = start; x < min(start + RUN, window.x); ++x)
                        run.add(line[x], pivot, unit[x]);
                    energy.add(run.energy);
                    for (int p = 0; p < PARTS; ++p)
                        numerator[p].add(run.numerator.part[p]), totals[p].add(run.total.part[p]);
                }
                unit += window.x;
            });
            if (task.demean) squared_totals += power(totals_of(totals));
            squared_pivots += power(pivot);
            box += volume(task.padded);
        }

        const Real roundoff = (PARTS * RUN + task.channels + 6) * Limits<Real>::roundoff;
        Estimate estimate =
            estimate_from(totals_of(numerator), energy.total, squared_totals / size, roundoff);
        estimate.numerator_error += staging * (sqrt(energy.total) + sqrt(size * squared_pivots));
        if (energy.total > STURDY_ENERGY && store_if_sure(task, maps, doubtful[i], estimate))
            doubtful[i] = SETTLED;
    }
}

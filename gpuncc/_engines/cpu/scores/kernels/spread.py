"""The spreads Σ w (f − f̄)² of masked windows, from transforms, and the inverse of any spread."""

from collections.abc import Iterator

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import backward, work_row
from gpuncc._engines.cpu.scores.kernels.holes import Holes
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._engines.cpu.scores.kernels.taps import Taps, mask_summary
from gpuncc._jit import Pointer, Value, Variable, loop, maximum, select, when

# Tiles are scaled to a peak of 1. Smaller spreads have no digits left, and leave float32's range.
LEAST_SPREAD = 1e-36


@jit.subroutine(results=1)
def masked_spreads(c: Context, size: Axes, holes: Holes, taps: Taps) -> Value:
    """From `spectra`, whose last channel is that of the squares. Returns the largest inverse."""
    g, lanes, largest_inverse = c.geometry, c.lanes, Variable(c.vector(0))

    def sums_of(channel: Value) -> Iterator[tuple[Value, Value]]:
        mask = c.spectrum(c.settings.filters.first_mask + taps.mask)
        backward(c, c.spectra + channel * g.spectrum, mask, 1, c.work)
        for z, y, count in c.window_rows(size):
            sums = work_row(c, c.work, z, y)
            for x in loop(0, count, lanes):
                yield c.row(z, y) + x, sums.load(x // lanes * g.strip, lanes)

    for at, squares in sums_of(g.channels):
        c.inverse[at] = squares
    share = 1 / mask_summary(c, taps).total
    for channel in loop(select(c.settings.demean > 0, g.channels, 0)):
        for at, total in sums_of(channel):
            mean = Variable(total * share)
            if c.variant.holes:
                with when(holes.reach(at)):
                    mean.set(total / c.overlaps.load(at, lanes))
                    c.means[channel * g.plane + at] = mean
            c.inverse[at] = c.inverse.load(at, lanes) - total * mean
    for z, y, count in c.window_rows(size):
        invert_row(c, c.inverse + c.row(z, y), count, largest_inverse)
    return largest_inverse.reduce(maximum)


def invert_row(
    c: Context, row: Pointer, count: Value, largest_inverse: Variable, *, exact: bool = False
) -> None:
    """Spreads to inverse norms, with zeros after the last window. NaN stays NaN.

    A spread of 0 that is `exact` is a flat window's, and gives 0.
    A loop of its own, since as the tail of the sweep's long chain it would stall that.
    """

    def inverse_at(x: Value) -> Value:
        spread = row.load(x, c.lanes)
        if exact:
            return select(spread > 0, spread.rsqrt(), 0)
        return maximum(LEAST_SPREAD, spread).rsqrt()

    last = (count - 1) // c.lanes * c.lanes
    for x in loop(0, last, c.lanes):
        row[x] = inverse = inverse_at(x)
        largest_inverse.set(maximum(inverse, largest_inverse))
    row[last] = inverse = select(jit.lane_numbers(c.lanes) < count - last, inverse_at(last), 0)
    largest_inverse.set(maximum(inverse, largest_inverse))

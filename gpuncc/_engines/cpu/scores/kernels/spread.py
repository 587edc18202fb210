"""The spreads Σ w (f − f̄)² of masked windows, from transforms, and the inverse of any spread."""

from collections.abc import Iterator

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import backward, work_row
from gpuncc._engines.cpu.scores.kernels.holes import Holes
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._engines.cpu.scores.kernels.taps import Taps, mask_summary
from gpuncc._jit import Value, Variable, loop, maximum, select, when

# Tiles are scaled to a peak of 1. Smaller spreads have no digits left, and leave float32's range.
LEAST_SPREAD = 1e-36


@jit.subroutine(results=1)
def masked_spreads(c: Context, size: Axes, holes: Holes, taps: Taps, flat: Value) -> Value:
    """From `spectra`, whose last channel is that of the squares. Returns the largest inverse."""
    g, lanes, largest_inverse = c.geometry, c.lanes, Variable(c.vector(0))

    def sums_of(channel: Value) -> Iterator[tuple[Value, Value]]:
        mask = c.spectrum(c.settings.filters.first_mask + taps.mask)
        backward(c, c.spectra + channel * g.spectrum, mask, 1, c.work)
        for z, y, count in c.window_rows(size):
            sums = work_row(c, c.work, z, y)
            for x in loop(0, count, lanes):
                yield c.row(z, y) + x, sums.load(c.strip_at(x), lanes)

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
        for _ in inverted_row(c, z, y, count, flat, largest_inverse):
            pass
    return largest_inverse.reduce(maximum)


def inverted_row(
    c: Context, z: Value, y: Value, count: Value, flat: Value | float, largest_inverse: Variable
) -> Iterator[tuple[Value, Value, Value]]:
    """Loop that turns a row's spreads into inverse norms: x, the lanes within the row, and these.

    Only a flat window has a spread under `flat`, if that is positive. NaN stays NaN, and zeros
    follow the last window. As the tail of the sums' long chain, this would stall it.
    """
    row, largest = c.inverse + c.row(z, y), Variable(c.vector(0))
    least = maximum(flat, LEAST_SPREAD)
    of_least = select(least > LEAST_SPREAD, 0.0, LEAST_SPREAD**-0.5).to(c.real)
    for x, inside in c.vectors(count):
        spread = row.load(x, c.lanes)
        row[x] = inverse = select(inside, select(spread < least, of_least, spread.rsqrt()), 0)
        largest.set(maximum(inverse, largest))
        yield x, inside, inverse
    c.largest_inverses(z, y)[0] = largest
    largest_inverse.set(maximum(largest, largest_inverse))

"""The spreads Σ w (f − f̄)² of masked windows, from transforms, and the inverse of any spread."""

from collections.abc import Callable

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import backward, work_row
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._jit import Pointer, Value, Variable, loop, maximum, select

# Tiles are scaled to a peak of 1. Smaller spreads have no digits left, and leave float32's range.
LEAST_SPREAD = 1e-36


@jit.subroutine(results=1)
def masked_spreads(c: Context, size: Axes, mask: Pointer, weight: Value) -> Value:
    """From `spectra`, whose last channel is that of the squares. Returns the largest inverse."""
    g, lanes, largest_inverse = c.geometry, c.lanes, Variable(c.vector(0))

    def absorb(channel: Value, update: Callable[[Value, Value], Value]) -> None:
        backward(c, c.spectra + channel * g.spectrum, mask, 1, c.work)
        for z, y, count in c.window_rows(size):
            sums, row = work_row(c, c.work, z, y), c.inverse + c.row(z, y)
            for x in loop(0, count, lanes):
                row[x] = update(row.load(x, lanes), sums.load(x // lanes * g.strip, lanes))

    absorb(g.channels, lambda _, squares: squares)
    share = 1 / weight
    for channel in loop(select(c.settings.demean > 0, g.channels, 0)):
        absorb(channel, lambda spread, total: spread - total * total * share)
    for z, y, count in c.window_rows(size):
        invert_row(c, c.inverse + c.row(z, y), count, largest_inverse)
    return largest_inverse.reduce(maximum)


def invert_row(c: Context, row: Pointer, count: Value, largest_inverse: Variable) -> None:
    """Spreads to inverse norms, with zeros after the last window.

    A loop of its own, since as the tail of the sweep's long chain it would stall that.
    """

    def inverse_at(x: Value) -> Value:
        return maximum(row.load(x, c.lanes), LEAST_SPREAD).rsqrt()

    last = (count - 1) // c.lanes * c.lanes
    for x in loop(0, last, c.lanes):
        row[x] = inverse = inverse_at(x)
        largest_inverse.set(maximum(inverse, largest_inverse))
    row[last] = inverse = select(jit.lane_numbers(c.lanes) < count - last, inverse_at(last), 0)
    largest_inverse.set(maximum(inverse, largest_inverse))

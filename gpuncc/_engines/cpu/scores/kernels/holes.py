"""Missing samples, after Padfield (2012): what the holes take from each window's sums.

Holes are filled with the tile's centre, so they add nothing to the window's own sums. With h = 1 at
a hole, u a template's taps, q their squares and w its mask, three more correlations give::

    overlap   = Σ w − Σ h w
    numerator = Σ f u + f̄ · Σ h u
    the template's spread = 1 − Σ h q − |Σ h u|² / overlap

A few holes are summed one by one, and many by transforms. Only the rows of the map that a hole can
reach are touched. These buffers are valid there:

hole_list
    The holes' offsets in `samples`, if they are few.
overlaps, means : [z][y][x], the latter for each channel
    The overlap is NaN if it is too small for a score. The means are centred and scaled.
frame_inverse : [z][y][x]
    `inverse` before a template's spread went into it, for the next template of a bank.
hole_sums : Σ h q, then Σ h u as [part][channel], each laid out as `work` is
"""

from collections.abc import Iterator
from math import nan
from typing import NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import (
    PEAK_ROUNDOFFS,
    SPIKE_ROUNDOFFS,
    TONE_ROUNDOFFS,
    backward,
    forward,
    measures_peak,
    work_row,
)
from gpuncc._engines.cpu.scores.kernels.marks import WORD, flip, set_all
from gpuncc._engines.cpu.scores.kernels.records import MOST_LISTED_HOLES, PRESENT, Axes
from gpuncc._engines.cpu.scores.kernels.taps import Taps, mask_summary
from gpuncc._jit import F64, I64, Pointer, Value, Variable, loop, maximum, minimum, select, when

# A transform of the tile takes about as long as adding this many vectors of taps for each of its.
_ADDITIONS_PER_VECTOR = 5


class Holes(NamedTuple):
    """They reach the windows from offset `start` to `stop`, which are whole rows.

    `listed` is their number if they are few, and otherwise 0.
    """

    start: Value
    stop: Value
    listed: Value

    def any(self) -> Value:
        return self.start < self.stop

    def reach(self, at: Value) -> Value:
        return (at >= self.start) & (at < self.stop)


class Overlaps(NamedTuple):
    """A bound on their errors, the least that gives a score, and the most weight that is lost."""

    error: Value
    least: Value
    most_lost: Value


@jit.subroutine()
def load_present(c: Context, size: Axes, source: Pointer) -> None:
    marks, strides = c.marks(PRESENT), c.call.present_strides
    set_all(c, marks)
    with when(c.call.has_present > 0):
        for z, y in c.sample_rows(size):
            row = source + (z * strides.z + y * strides.y)
            for x, inside in c.vectors(size.x):
                bits = ((row.load_where(x, inside) == 0) & inside).bits()
                with when(bits != 0):
                    flip(marks, c.row(z, y) + x, bits)


def find_holes(c: Context, size: Axes) -> Holes:
    """Those that PRESENT shows. It lists them if they are few."""
    return Holes._make(value.to(I64) for value in _find_holes(c, size))


@jit.subroutine(results=3)
def _find_holes(c: Context, size: Axes) -> Holes:
    g, count, last = c.geometry, Variable(0), Variable(0)
    for word in loop((c.end(size) + WORD - 1) // WORD):
        bits = ~c.marks(PRESENT)[word]
        last.set(select(bits != 0, (word + 1) * WORD - 1, last))
        for bit in jit.each_bit(select(count > MOST_LISTED_HOLES, 0, bits)):
            c.hole_list[minimum(count, MOST_LISTED_HOLES)] = word * WORD + bit
            count.add(1)
    z, y, x = (minimum(m, n - m + 1) for n, m in zip(size, g.window, strict=True))
    additions = count * z * y * (x // c.lanes + 1)
    few = (count <= MOST_LISTED_HOLES) & (additions * c.lanes < _ADDITIONS_PER_VECTOR * g.plane)
    start = maximum(c.hole_list[0] + 1 - c.end(g.window), 0) // g.pitch * g.pitch
    stop = (last // g.pitch + 1) * g.pitch
    return Holes(select(count > 0, start, 0), select(count > 0, stop, 0), select(few, count, 0))


def transform_holes(c: Context, holes: Holes) -> None:
    with when(holes.any() & (holes.listed == 0)):
        forward(c, PRESENT, 1.0, _hole_spectrum(c), "unmarked")


def reached_vectors(c: Context, size: Axes, holes: Holes) -> Iterator[tuple[Axes, Value]]:
    """Loop over the vectors of windows that a hole may reach, with the lanes that are windows."""
    for z, y, count in c.window_rows(size):
        for x in loop(0, select(holes.reach(c.row(z, y)), count, 0), c.lanes):
            yield Axes(z, y, x), c.first_lanes(count - x)


def in_work(c: Context, work: Pointer, first: Axes) -> Pointer:
    return work_row(c, work, first.z, first.y) + c.strip_at(first.x)


@jit.subroutine(results=3)
def weigh_overlaps(c: Context, size: Axes, holes: Holes, taps: Taps) -> Overlaps:
    """Fill `overlaps`, by way of `work`."""
    mask, number = mask_summary(c, taps), c.settings.filters.first_mask + taps.mask
    bound = sum_at_holes(c, size, holes, number, 1.0, c.work)
    # The sums of a binary mask are integers, so rounding them leaves no error.
    binary = mask.lightest == 1
    error = select(binary, 0.0, bound + c.roundoff * mask.total)
    most = Variable(c.vector(0))
    for first, inside in reached_vectors(c, size, holes):
        lost = in_work(c, c.work, first).load(0, c.lanes)
        lost = select(binary, (lost + 0.5).floor(), lost)
        # No sum of weights lies between 0 and the lightest.
        lost = select(inside & (lost + error >= mask.lightest), lost, 0)
        scarce = (lost - error > mask.spare) | (mask.total - lost + error < mask.lightest)
        overlap = select(scarce, nan, maximum(mask.total - lost, error))
        c.overlaps[c.row(first.z, first.y) + first.x] = overlap
        most.set(maximum(lost, most))
    most_lost = most.reduce(maximum).to(F64)
    return Overlaps(error, maximum(mask.total - minimum(most_lost, mask.spare), 1.0), most_lost)


@jit.subroutine(results=1)
def sum_at_holes(
    c: Context, size: Axes, holes: Holes, number: Value, rms: Value, work: Pointer
) -> Value:
    """Σ h · filter for each window, into `work`. Returns a bound on its errors.

    `rms` bounds that of h in any window.
    """
    roundoffs, l1_norm, norm = Variable(0.0), c.norm(number, 1), c.norm(number, 2)
    with jit.branch(holes.listed > 0) as (few, many):
        with few:
            for first, _ in reached_vectors(c, size, holes):
                in_work(c, work, first)[0] = c.vector(0)
            for k in loop(holes.listed):
                _add_taps(c, size, c.hole_list[k], c.taps(number), work)
            terms = minimum(holes.listed.to(F64), rms * rms * c.window_size() + 1)
            roundoffs.set((terms + c.geometry.channels) * minimum(l1_norm, terms.sqrt() * norm))
        with many:
            peak = backward(c, _hole_spectrum(c), c.spectrum(number), 1, work)
            roundoffs.set(PEAK_ROUNDOFFS * (peak if measures_peak(c) else l1_norm))
            roundoffs.add(TONE_ROUNDOFFS * l1_norm * rms + SPIKE_ROUNDOFFS * norm)
    return c.roundoff * roundoffs


def _add_taps(c: Context, size: Axes, hole: Value, taps: Pointer, work: Pointer) -> None:
    """Add to each window that holds the hole the tap that falls on it."""
    g, lanes = c.geometry, c.lanes
    row = select(g.four_step > 0, 0, hole // g.pitch)
    place = Axes(row // g.tile.y, row % g.tile.y, hole - row * g.pitch)
    axes = list(zip(place, size, g.window, strict=True))
    start = Axes(*(maximum(i - m + 1, 0) for i, _, m in axes))
    stop = Axes(*(minimum(i, n - m) + 1 for i, n, m in axes))
    for x in loop(start.x // lanes * lanes, stop.x, lanes):
        column, wraps = place.x - x - jit.lane_numbers(lanes), g.four_step * (x // g.width)
        inside = (column >= 0) & (column < g.window.x)
        for z in loop(start.z, stop.z):
            for y in loop(start.y, stop.y):
                last = ((place.z - z) * g.window.y + place.y - y) * g.tap_pitch + place.x - x
                values = taps.load(last - lanes + 1, lanes)
                values = select(inside, jit.shuffle(values, values, range(lanes)[::-1]), 0)
                sums = in_work(c, work, Axes(z, y + wraps, x - wraps * g.width))
                sums[0] = sums.load(0, lanes) + values


def _hole_spectrum(c: Context) -> Pointer:
    return c.spectra + (c.geometry.channels + c.variant.masked) * c.geometry.spectrum

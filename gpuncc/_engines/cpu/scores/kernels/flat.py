"""Exact tests of whole windows: which are flat, and which hold a sample that is set apart.

They work on `marks`, so their cost hardly depends on how much of the tile is flat.
"""

from collections.abc import Callable
from math import nan

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import correlate_at_once, work_row
from gpuncc._engines.cpu.scores.kernels.marks import (
    WORD,
    copy_marks,
    erode,
    flip,
    marks_at,
    set_all,
    strides,
    unmark_distant,
)
from gpuncc._engines.cpu.scores.kernels.partial import measure_window
from gpuncc._engines.cpu.scores.kernels.records import USABLE, WINDOWS, Axes, Span
from gpuncc._engines.cpu.scores.kernels.taps import Taps, whole_window
from gpuncc._engines.cpu.scores.kernels.window import window_work
from gpuncc._jit import I64, Pointer, Value, Variable, loop, select, when

# The measured work of testing a tile for one level, in tiles: under a box, and under a mask.
_LEVEL_WORK = {False: 0.1, True: 1.0}


@jit.subroutine()
def zero_flat_windows(c: Context, size: Axes) -> None:
    """Set the inverse norms of flat boxes to 0."""
    g, marks, end = c.geometry, c.marks(WINDOWS), c.end(size)
    set_all(c, marks)
    # Where the means stay in, only zeros have no score.
    with when(c.settings.demean == 0):
        _keep(c, marks, end, lambda here: here.load(0, WORD) == 0)
    # A box is flat if it is a stack of flat slices whose first samples are equal.
    for length, stride in reversed(list(zip(g.window, strides(c), strict=True))):
        with when(length > 1):
            erode(c, marks, end, stride, 2)
            _keep(c, marks, end - stride, lambda at: at.load(0, WORD) == at.load(stride, WORD))
            erode(c, marks, end, stride, length - 1)
    _zero_marked(c, size)


@jit.subroutine()
def zero_level_windows(c: Context, size: Axes, taps: Taps, lost: Value) -> None:
    """The same for windows that are flat only where a mask or their holes let samples count.

    Those have inverse norms above `lost`. Now and then one of these is read, and if it is flat, so
    is every window whose samples are all at its level.
    """
    work = _LEVEL_WORK[c.variant.masked] * c.geometry.plane / (c.lanes * window_work(c))
    patience, seen = Variable(work.to(I64) + 1), Variable(0)
    for z, y, count in c.window_rows(size):
        for at in loop(c.row(z, y), c.row(z, y) + count, c.lanes):
            lanes = (c.inverse.load(at, c.lanes) > lost).bits()
            with when(lanes != 0):
                seen.add(1)
                with when(seen >= patience):
                    seen.set(0)
                    peak = measure_window(c, at + lanes.lowest_bit(), taps)
                    with jit.branch(peak == 0) as (flat, uneven):
                        with flat:
                            set_all(c, c.marks(WINDOWS))
                            unmark_distant(c, size, c.marks(WINDOWS), 0.0)
                            _mark_windows(c, size, taps)
                            _zero_marked(c, size)
                        with uneven:
                            patience.add(patience)


@jit.subroutine()
def void_unusable_windows(c: Context, size: Axes, taps: Taps) -> None:
    """Set the inverse norm to NaN wherever a sample that is set apart has weight."""
    copy_marks(c, c.marks(USABLE), c.marks(WINDOWS))
    _mark_windows(c, size, taps)
    for z, y, count in c.window_rows(size):
        for at in loop(c.row(z, y), c.row(z, y) + count, c.lanes):
            marked = marks_at(c.marks(WINDOWS), at).flags(c.lanes)
            c.inverse[at] = select(marked, c.inverse.load(at, c.lanes), nan)


def uneven_part(c: Context, size: Axes, corner: Axes) -> Span:
    """A box outside which all of a window's samples equal its middle one. It has no holes.

    The quietest windows mostly lie just beside flat ones, and share all but an edge with them.
    """
    if c.variant.masked:
        return whole_window(c)
    window, at = c.geometry.window, c.row(corner.z, corner.y) + corner.x
    box = Span(Axes(*(Variable(0) for _ in window)), Axes(*map(Variable, window)))
    for i, n, m, stride, start, stop in zip(corner, size, window, strides(c), *box, strict=True):
        step = Variable(4)
        with jit.repeat(lambda: (2 * step < m) & (stop - start == m)):
            for move, end, value in ((-step, start, m - step), (step, stop, step)):
                inside = (i + move >= 0) & (i + move <= n - m)
                with when(c.inverse[at + select(inside, move, 0) * stride] == 0):
                    end.set(value)
            step.set(4 * step)
    return box


@jit.subroutine()
def _mark_windows(c: Context, size: Axes, taps: Taps) -> None:
    """WINDOWS marks samples. Leave it marking the windows in which no other sample has weight."""
    g, marks = c.geometry, c.marks(WINDOWS)
    if not c.variant.masked:
        for length, stride in zip(g.window, strides(c), strict=True):
            erode(c, marks, c.end(size), stride, length)
        return
    # The counts of unmarked samples are integers, and float64 errs by far less than a half.
    support = c.spectrum(c.settings.filters.first_support + taps.mask)
    correlate_at_once(c, WINDOWS, 1.0, support, "unmarked")
    set_all(c, marks, False)
    for z, y, count in c.window_rows(size):
        for x in loop(0, count, c.lanes):
            counts = work_row(c, c.work, z, y).load(c.strip_at(x), c.lanes)
            flip(marks, c.row(z, y) + x, (counts < 0.5).bits())


@jit.subroutine()
def _zero_marked(c: Context, size: Axes) -> None:
    for word in loop((c.end(size) - c.end(c.geometry.window)) // WORD + 1):
        flat = c.marks(WINDOWS)[word]
        with when(flat != 0):
            for k in range(0, WORD, c.lanes):
                at = word * WORD + k
                inverse = c.inverse.load(at, c.lanes)
                # A product, so that NaN stays.
                c.inverse[at] = select((flat >> k).flags(c.lanes), inverse * 0, inverse)


def _keep(c: Context, marks: Pointer, end: Value, test: Callable[[Pointer], Value]) -> None:
    """Unmark the samples that fail a test in any channel. Only those near a mark are read."""
    for channel in loop(c.geometry.channels):
        samples = c.samples + channel * c.geometry.plane
        for word in loop((end + WORD - 1) // WORD):
            kept = marks[word]
            with when(kept != 0):
                marks[word] = kept & test(samples + word * WORD).bits()

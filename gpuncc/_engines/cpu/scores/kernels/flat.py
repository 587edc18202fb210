"""Exact tests of whole windows, on a bit for each sample: which are flat, and which hold a NaN.

"All the bits in a box are set" takes log₂ m passes an axis, each over 512 samples at a time, so
the cost hardly depends on how much of the tile is flat.
"""

from collections.abc import Callable
from math import inf, nan
from typing import NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._jit import I64, U8, Pointer, Value, Variable, loop, select, when

_WORD = 64


class WindowPart(NamedTuple):
    """A part of a window."""

    start: Axes
    stop: Axes


@jit.subroutine()
def zero_flat_windows(c: Context, size: Axes) -> None:
    """Set their inverse norms to 0."""
    g, marks, end = c.geometry, c.flat_marks, c.end(size)
    _mark_all(c, marks, end)
    # Where the means stay in, only zeros have no score.
    with when(c.settings.demean == 0):
        _keep(c, marks, end, lambda here: here.load(0, _WORD) == 0)
    # A box is flat if it is a stack of flat slices whose first samples are equal.
    for length, stride in reversed(list(zip(g.window, _strides(c), strict=True))):
        with when(length > 1):
            _erode(c, marks, end, stride, 2)
            _keep(c, marks, end - stride, lambda at: at.load(0, _WORD) == at.load(stride, _WORD))
            _erode(c, marks, end, stride, length - 1)
    for word in loop((end - c.end(g.window)) // _WORD + 1):
        flat = marks[word]
        with when(flat != 0):
            for k in range(0, _WORD, c.lanes):
                at = word * _WORD + k
                inverse = c.inverse.load(at, c.lanes)
                # A product, so that NaN stays.
                c.inverse[at] = select((flat >> k).flags(c.lanes), inverse * 0, inverse)


def uneven_part(c: Context, size: Axes, corner: Axes) -> WindowPart:
    """A box outside which all of a window's samples equal its middle one.

    The quietest windows mostly lie just beside flat ones, and share all but an edge with them.
    """
    window, at = c.geometry.window, c.row(corner.z, corner.y) + corner.x
    box = WindowPart(Axes(*(Variable(0) for _ in window)), Axes(*map(Variable, window)))
    for i, n, m, stride, start, stop in zip(corner, size, window, _strides(c), *box, strict=True):
        step = Variable(2)
        with jit.repeat(lambda: (2 * step < m) & (stop - start == m)):
            for move, end, value in ((-step, start, m - step), (step, stop, step)):
                inside = (i + move >= 0) & (i + move <= n - m)
                with when(c.inverse[at + select(inside, move, 0) * stride] == 0):
                    end.set(value)
            step.add(step)
    return box


@jit.subroutine()
def mark_finite_windows(c: Context, size: Axes) -> None:
    marks, end = c.finite_marks, c.end(size)
    _mark_all(c, marks, end)
    _keep(c, marks, end, lambda here: abs(here.load(0, _WORD)) < inf)
    for length, stride in zip(c.geometry.window, _strides(c), strict=True):
        _erode(c, marks, end, stride, length)


@jit.subroutine()
def poison_unmarked_windows(c: Context, size: Axes) -> None:
    for z, y, count in c.window_rows(size):
        for at in loop(c.row(z, y), c.row(z, y) + count, c.lanes):
            marked = (c.finite_marks.viewed_as(U8) + at // 8).viewed_as(I64)[0] >> (at % 8)
            c.inverse[at] = select(marked.flags(c.lanes), c.inverse.load(at, c.lanes), nan)


def _strides(c: Context) -> Axes:
    return Axes(c.row(1, 0), c.row(0, 1), jit.constant(1, I64))


def _mark_all(c: Context, marks: Pointer, end: Value) -> None:
    for word in loop(0, end // _WORD + 1, c.wide_lanes):
        marks[word] = jit.constant(-1, I64, c.wide_lanes)


def _keep(c: Context, marks: Pointer, end: Value, test: Callable[[Pointer], Value]) -> None:
    """Unmark the samples that fail a test in any channel. Only those near a mark are read."""
    for channel in loop(c.geometry.channels):
        samples = c.samples + channel * c.geometry.plane
        for word in loop((end + _WORD - 1) // _WORD):
            kept = marks[word]
            with when(kept != 0):
                marks[word] = kept & test(samples + word * _WORD).bits()


@jit.subroutine()
def _erode(c: Context, marks: Pointer, end: Value, stride: Value, length: Value) -> None:
    """Leave a mark only at the start of a run of `length` marks."""
    lanes, covered = c.wide_lanes, Variable(1)
    with jit.repeat(lambda: covered < length):
        step = jit.minimum(covered, length - covered)
        skip, shift = step * stride // _WORD, step * stride % _WORD
        for word in loop(0, end // _WORD + 1 - skip, lanes):
            low, high = (marks.load(word + skip + k, lanes) for k in (0, 1))
            # In two steps, since a shift by 64 is undefined.
            marks[word] = marks.load(word, lanes) & ((low >> shift) | (high << 1 << 63 - shift))
        covered.add(step)

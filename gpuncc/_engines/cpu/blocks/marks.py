"""Which windows are flat, and which hold a hole, exactly: from comparisons of the raw samples.

A sample is *marked* if it differs from its next neighbour on some axis, or is a hole. For each kind
of mark and each place in a slab, `latest` has the last slab with such a mark, so one comparison
tells whether a window's length of the outer axis has any. Slabs are scanned only on demand.
"""

from collections.abc import Callable
from math import inf, nan
from typing import Any

from gpuncc import _jit as jit
from gpuncc._engines.cpu.blocks.passes import CallWords, call_of, fold_slab, vector
from gpuncc._engines.cpu.blocks.records import LANES, MARKS, BlockLayout, Side
from gpuncc._engines.cpu.blocks.samples import TileSource, copy_slab
from gpuncc._jit import I64, Pointer, Value, loop, maximum, select, when

_OUTER, _MIDDLE, _LAST, _HOLE = range(MARKS)


@jit.subroutine()
def zero_flat(
    words: CallWords, memory: Pointer, source: TileSource, side: Side, first: Any, inverse: Pointer
) -> None:
    """Zero the inverses of the flat windows that start at slab `first`.

    One is flat if all its rows are, and its first column on each other axis. Without `demean`,
    only a window of zeros is.
    """
    plan = call_of(words).layout
    lines, width, marks = plan.middle.window, plan.last.window - plan.demean, memory + plan.marks
    _scan(words, memory, source, side, first)
    _count(words, memory, side, _LAST, first, marks, (lines, width))
    with when(lines > 1):
        more = memory + plan.more_marks
        _count(words, memory, side, _MIDDLE, first, more, (lines - 1, 1))
        for at in loop(0, side.slab, LANES):
            marks[at] = marks.load(at, LANES) + more.load(at, LANES)
    latest = _latest(memory, side, _OUTER)
    _restate(
        plan,
        memory,
        side,
        inverse,
        lambda at, count, x: select((count == 0) & (latest.load(at, LANES) < first), 0.0, x),
    )


@jit.subroutine()
def void_holed(
    words: CallWords, memory: Pointer, source: TileSource, side: Side, first: Any, inverse: Pointer
) -> None:
    """Make the windows that start at slab `first` doubtful, or NaN, if they hold a hole."""
    plan = call_of(words).layout
    box, state = (
        (plan.middle.window, plan.last.window),
        select(plan.holes_are_missing != 0, inf, nan),
    )
    _scan(words, memory, source, side, first)
    _count(words, memory, side, _HOLE, first, memory + plan.marks, box)
    _restate(plan, memory, side, inverse, lambda _, count, x: select(count > 0, state, x))


def _latest(memory: Pointer, side: Side, mark: Any) -> Pointer:
    return memory + (side.latest + mark * side.slab)


def _restate(
    plan: BlockLayout, memory: Pointer, side: Side, inverse: Pointer, state: Callable[..., Value]
) -> None:
    for at in loop(0, side.slab, LANES):
        inverse[at] = state(at, memory.load(plan.marks + at, LANES), inverse.load(at, LANES))


@jit.subroutine()
def _scan(words: CallWords, memory: Pointer, source: TileSource, side: Side, first: Any) -> None:
    """Bring `latest` up to the end of the windows that start at slab `first`."""
    plan, scanned = call_of(words).layout, (memory + side.scanned).viewed_as(I64)
    raw, stop = memory + plan.raw, first + plan.outer.window
    with when(scanned[0] == 0):
        for at in loop(0, MARKS * side.slab, LANES):
            memory[side.latest + at] = vector(-1)
    for z in loop(maximum(scanned[0], first), stop):
        for c in loop(plan.channels):
            # What `previous` holds after a gap can only mark the slab before `first`.
            previous = memory + (side.previous + c * side.slab)
            copy_slab(raw, source, side, c, z)
            for at in loop(0, side.slab, LANES):
                x = raw.load(at, LANES)
                beside = select(plan.demean != 0, raw.load(at + 1, LANES), 0.0)
                for mark, slab, is_marked in (
                    (_OUTER, z - 1, x != previous.load(at, LANES)),
                    (_MIDDLE, z, x != raw.load(at + side.pitch, LANES)),
                    (_LAST, z, x != beside),
                    (_HOLE, z, ~(abs(x) < inf)),
                ):
                    if mark != _MIDDLE or words.ndim == 3:
                        _latest(memory, side, mark).store_where(at, vector(0) + slab, is_marked)
                previous[at] = x
    scanned[0] = stop


@jit.subroutine()
def _count(
    words: CallWords,
    memory: Pointer,
    side: Side,
    mark: Any,
    first: Any,
    out: Pointer,
    box: tuple[Any, Any],
) -> None:
    """How many places in a `box` of lines and columns are marked, from slab `first` on."""
    flags, latest = memory + call_of(words).layout.raw, _latest(memory, side, mark)
    # An empty box holds no mark.
    weight = (box[1] > 0).to(jit.F64)
    for at in loop(0, side.slab, LANES):
        flags[at] = select(latest.load(at, LANES) >= first, weight, 0.0)
    fold_slab(words, memory, side, out, flags, (box[0], maximum(box[1], 1)))

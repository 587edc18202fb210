"""The kernels that search contiguous maps: for the first best window, and for local peaks."""

from collections.abc import Iterator
from functools import reduce
from itertools import product
from math import inf, nan
from operator import and_, or_
from typing import Any, NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.fit import vertex
from gpuncc._engines.cpu.scores.kernels.records import Axes, Span
from gpuncc._jit import F64, I64, Pointer, Region, Value, Variable, loop, maximum, select, when

# A long row is searched in pieces, so that finding its maximum again reads only one of them.
_PIECE = 1024


class PeakCall(NamedTuple):
    """A position is on the last `ndim` axes. Only the core's windows may be peaks.

    `scores` has one score for each map, or 3 ** ndim for each local peak.
    """

    next_map: Any
    found: Any  # local peaks, of which those past `capacity` are only counted
    map_count: Any
    maps_at_once: Any
    shape: Axes
    core: Span
    maps: Region
    corners: Region
    positions: Region
    scores: Region
    boxes: Region  # [map][box], the `Span`s to search, or with no `box_count` the core
    box_count: Any
    numbers: Region
    capacity: Any
    threshold: Any  # a float, as is the next
    margin: Any


def best_windows(precision: str, ndim: int, words: Pointer, _scratch: Value) -> Value:
    """Returns 1 if there may be maps left."""
    call, kind, more = jit.unpack(PeakCall, words), jit.kind_of(precision), Variable(0)
    for item, scores in _claimed_maps(call, words, kind, more):
        best, corner = Variable(jit.constant(-inf, kind)), Axes(*map(Variable, call.core.start))
        for box in _boxes(call, item):
            top, here = _best_window(call, scores, box)
            earlier = _offset(call, here) < _offset(call, corner)
            with when((top > best) | ((top == best) & earlier)):
                jit.assign((best, *corner), (top, *here))
        # The first window may not have been written, if no window has a score.
        around = _around(call, scores, corner, ndim)
        Pointer.to(call.scores, kind)[item] = around[(0,) * ndim] = select(best > -inf, best, nan)
        _place(call, item, corner, around)
    return more


def local_peaks(precision: str, ndim: int, words: Pointer, _scratch: Value) -> Value:
    """The windows that `candidates_in` gives. Returns 1 if there may be maps left."""
    call, kind, more = jit.unpack(PeakCall, words), jit.kind_of(precision), Variable(0)
    lanes, (start, stop), width = jit.vector_bytes() // kind.size, call.core, call.shape.x
    threshold, margin = (x.reinterpret(F64).to(kind) for x in (call.threshold, call.margin))

    def sift(item: Value, scores: Pointer, first: Axes, values: Value) -> None:
        row, x, limit = scores + _offset(call, first._replace(x=0)), first.x, values + margin
        standing = Variable((values >= threshold) & (jit.lane_numbers(lanes) < stop.x - x))
        # Most fall at the nearest neighbours. At an edge of the map, windows stand in for those.
        above, below = select(first.y > 0, -width, 0), select(first.y + 1 < call.shape.y, width, 0)
        for at, skipped in ((maximum(x - 1, 0), 0), (x + 1, 1), (x + above, 0), (x + below, 0)):
            count = width - x - skipped
            beaten = (row.load_first(at, lanes, count) > limit) & (jit.lane_numbers(lanes) < count)
            standing.set(standing & ~beaten)
        for lane in jit.each_bit(standing.bits()):
            corner = first._replace(x=x + lane)
            around = _around(call, scores, corner, ndim)
            highest = around[(0,) * ndim] + margin
            with when(reduce(and_, (~(score > highest) for score in around.values()))):
                slot = words.fetch_add(jit.words_of(PeakCall, "found").start, 1)
                with when(slot < call.capacity):
                    Pointer.to(call.numbers, I64)[slot] = item
                    for i, score in enumerate(around.values()):
                        Pointer.to(call.scores, kind)[slot * len(around) + i] = score
                    _place(call, slot, corner, around)

    for item, scores in _claimed_maps(call, words, kind, more):
        for z in loop(start.z, stop.z):
            for y in loop(start.y, stop.y):
                row = scores + _offset(call, Axes(z, y, 0))
                for piece in loop(start.x, stop.x, 4 * lanes):
                    end = jit.minimum(piece + 4 * lanes, stop.x)
                    # Most pieces fall whole. The last of a row overlaps the one before.
                    hits = Variable(1)
                    with when(end >= 4 * lanes):
                        vectors = (row.load(end - k * lanes, lanes) for k in range(1, 5))
                        hits.set(reduce(or_, (values >= threshold for values in vectors)).bits())
                    for x in loop(piece, select(hits != 0, end, 0), lanes):
                        values = row.load_first(x, lanes, end - x)
                        with when((values >= threshold).bits() != 0):
                            sift(item, scores, Axes(z, y, x), values)
    return more


def _claimed_maps(
    call: PeakCall, words: Pointer, kind: jit.Kind, more: Variable
) -> Iterator[tuple[Value, Pointer]]:
    first = words.fetch_add(0, call.maps_at_once)
    more.set(first + call.maps_at_once < call.map_count)
    for item in loop(first, jit.minimum(first + call.maps_at_once, call.map_count)):
        yield item, Pointer.to(call.maps, kind) + _offset(call, Axes(item * call.shape.z, 0, 0))


def _boxes(call: PeakCall, item: Value) -> Iterator[Span]:
    ends = [Variable(end) for end in (*call.core.start, *call.core.stop)]
    for k in loop(maximum(call.box_count, 1)):
        with when(call.box_count > 0):
            for i, end in enumerate(ends):
                end.set(Pointer.to(call.boxes, I64)[(item * call.box_count + k) * len(ends) + i])
        yield Span(Axes(*ends[:3]), Axes(*ends[3:]))


def _offset(call: PeakCall, corner: Axes) -> Value:
    return (corner.z * call.shape.y + corner.y) * call.shape.x + corner.x


def _around(
    call: PeakCall, scores: Pointer, corner: Axes, ndim: int
) -> dict[tuple[int, ...], Value]:
    """The scores at each step on the last axes, in array order. NaN is beyond the map."""
    peak, around = scores + _offset(call, corner), {}
    for steps in product((-1, 0, 1), repeat=ndim):
        moves = zip(steps, corner[-ndim:], call.shape[-ndim:], strict=True)
        inside = reduce(and_, ((i + step >= 0) & (i + step < n) for step, i, n in moves))
        at = select(inside, _offset(call, Axes(*(0, 0, *steps)[-3:])), 0)
        around[steps] = select(inside, peak[at], nan)
    return around


def _place(call: PeakCall, slot: Value, corner: Axes, around: dict[tuple[int, ...], Value]) -> None:
    offsets = vertex(around)
    for axis, (i, offset) in enumerate(zip(corner[-len(offsets) :], offsets, strict=True)):
        at = slot * len(offsets) + axis
        Pointer.to(call.corners, I64)[at], Pointer.to(call.positions, F64)[at] = i, i + offset


def _best_window(call: PeakCall, scores: Pointer, box: Span) -> tuple[Value, Axes]:
    lanes, (start, stop) = jit.vector_bytes() // scores.kind.size, box
    best, corner = Variable(jit.constant(-inf, scores.kind)), Axes(*map(Variable, start))
    for z in loop(start.z, stop.z):
        for y in loop(start.y, stop.y):
            row = scores + _offset(call, Axes(z, y, 0))
            for x in loop(start.x, stop.x, _PIECE):
                end, top = jit.minimum(x + _PIECE, stop.x), Variable(best.splat(lanes))
                with jit.branch(end - x >= 2 * lanes) as (vectors, scalars):
                    with vectors:
                        for at in loop(x, end, 2 * lanes):
                            pair = row + jit.minimum(at, end - 2 * lanes)
                            either = maximum(
                                pair.load(0, lanes), maximum(pair.load(lanes, lanes), -inf)
                            )
                            top.set(maximum(either, top))
                    with scalars:
                        for at in loop(x, end):
                            top.set(maximum(row[at], top))
                with when((top > best).bits() > 0):
                    best.set(top.reduce(maximum))
                    jit.assign(corner, (z, y, x))
    row = scores + _offset(call, corner._replace(x=0))
    with when(best > -inf), jit.repeat(lambda: row[corner.x] != best):
        corner.x.add(1)
    return best, corner

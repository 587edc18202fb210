"""The peak kernel: the first best window of each contiguous map, and its sub-pixel fit."""

from functools import reduce
from itertools import product
from math import inf, nan
from operator import and_
from typing import Any, NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.fit import vertex
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._jit import F64, I64, Pointer, Region, Value, Variable, loop, maximum, when

# A long row is searched in pieces, so that finding its maximum again reads only one of them.
_PIECE = 1024


class PeakCall(NamedTuple):
    """Results have `ndim` entries a map, for its last axes. Only the core's windows may win."""

    next_map: Any
    map_count: Any
    maps_at_once: Any
    ndim: Any
    maps: Region
    corner: Region
    position: Region
    score: Region
    shape: Axes
    core_start: Axes
    core_stop: Axes


def find_peaks(precision: str, words: Pointer, _scratch: Value) -> Value:
    """Returns 1 if there may be maps left."""
    call, kind = jit.unpack(PeakCall, words), jit.kind_of(precision)
    first, shape = words.fetch_add(0, call.maps_at_once), call.shape
    strides = (shape.y * shape.x, shape.x, 1)
    for item in loop(first, jit.minimum(first + call.maps_at_once, call.map_count)):
        scores = Pointer.to(call.maps, kind) + item * shape.z * strides[0]
        corner = _best_window(call, scores)
        peak = scores + sum(i * stride for i, stride in zip(corner, strides, strict=True))
        Pointer.to(call.score, kind)[item] = peak[0]
        around = {}
        # The fit has no use for the corners of the cube.
        for steps in (steps for steps in product((-1, 0, 1), repeat=3) if 0 in steps):
            moves = list(zip(steps, corner, shape, strides, strict=True))
            inside = reduce(and_, ((i + step >= 0) & (i + step < n) for step, i, n, _ in moves))
            at = jit.select(inside, sum(step * stride for step, _, _, stride in moves), 0)
            around[steps] = jit.select(inside, peak[at], nan)
        for axis, (i, offset) in enumerate(zip(corner, vertex(around), strict=True)):
            with when(axis + call.ndim >= 3):
                at = (item + 1) * call.ndim + axis - 3
                Pointer.to(call.corner, I64)[at], Pointer.to(call.position, F64)[at] = i, i + offset
    return first + call.maps_at_once < call.map_count


def _best_window(call: PeakCall, scores: Pointer) -> Axes:
    lanes, start, stop = jit.vector_bytes() // scores.kind.size, call.core_start, call.core_stop
    best, corner = Variable(jit.constant(-inf, scores.kind)), Axes(*map(Variable, start))
    for z in loop(start.z, stop.z):
        for y in loop(start.y, stop.y):
            row = scores + (z * call.shape.y + y) * call.shape.x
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
                    for cell, value in zip(corner, (z, y, x), strict=True):
                        cell.set(value)
    row = scores + (corner.z * call.shape.y + corner.y) * call.shape.x
    with when(best > -inf), jit.repeat(lambda: row[corner.x] != best):
        corner.x.add(1)
    return corner

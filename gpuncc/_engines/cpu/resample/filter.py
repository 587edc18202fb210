"""The kernel for separable filters.

For each run, the lines under its taps are summed into one, whose ends are then padded with their
edge values. The taps of the last axis are unaligned loads from that line.
"""

from math import inf
from typing import Any, NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.resample.lines import (
    RUN,
    AxisTaps,
    ResampleDtypes,
    Run,
    Runs,
    Triple,
    careful_sum,
    claimed,
    clamped,
    store,
)
from gpuncc._jit import F64, I64, Pointer, Region, Value, Variable, loop, minimum, select, when

# Vectors that share a tap's weight and its loop's overhead.
_UNROLL = 4


class FilterCall(NamedTuple):
    """`weights` has each row's taps, axis after axis. `starts` is (R, 2, 3): first and nearest.

    The last axis has a multiple of `step` taps.
    """

    runs: Runs
    taps: Triple
    weights: Region
    starts: Region


def filter_scratch(variant: ResampleDtypes, step: int, taps: int) -> int:
    return 8 * (step * (RUN + (_UNROLL + 3) * variant.lanes) + taps)


def filter_runs(variant: ResampleDtypes, step: int, words: Pointer, address: Value) -> Value:
    call, (source, real, result) = jit.unpack(FilterCall, words), map(jit.kind_of, variant)
    runs, lanes, more = call.runs, variant.lanes, Variable(0)
    held = Pointer.to(Region(0, 0, runs.scratch), real, address)
    for run in claimed(words, runs, more):
        weights = Pointer.to(call.weights, real) + run.row * sum(call.taps)
        starts, axes = Pointer.to(call.starts, I64) + 6 * run.row, []
        for a, (number, index) in enumerate(zip(call.taps, run.start, strict=True)):
            axes.append(AxisTaps(weights, number, *(starts[k] + step * index for k in (a, a + 3))))
            weights = weights + number
        for channel in loop(runs.channels):
            plane = runs.frames.line(source, run.row, channel)
            out = runs.out.line(result, run.row, channel, *run.start[:2]) + run.start.x
            _sum_lines(runs, plane, axes, held + 2 * lanes, run.length, step, lanes)
            _filter_line(runs, run, plane, axes, held, out, step, lanes)
    return more


def _sum_lines(
    runs: Runs,
    plane: Pointer,
    axes: list[AxisTaps],
    line: Pointer,
    length: Value,
    step: int,
    lanes: int,
) -> None:
    """Make `line` start at the first tap of a run of `length` results."""
    (z, y, x), shape, strides = axes, runs.frames.shape, runs.frames.strides
    span = step * (length - 1) + x.number
    low = clamped(x.first, 1 - span, shape.x - 1)
    start, stop, line = jit.maximum(low, 0), minimum(low + span, shape.x), line + (0 - low)
    for left in loop(start, stop, _UNROLL * lanes):
        # No vector leaves the frame's row, which its caller has made at least one vector long.
        spots = [minimum(left + j * lanes, jit.maximum(shape.x - lanes, 0)) for j in range(_UNROLL)]
        totals = [Variable(jit.constant(0, line.kind, lanes)) for _ in spots]
        for i in loop(z.number):
            slab = plane + clamped(z.first + i, 0, shape.z - 1) * strides.z
            for k in loop(y.number):
                row = slab + clamped(y.first + k, 0, shape.y - 1) * strides.y
                # With a step, no line is read twice, and so none is in cache yet.
                for ahead in range(0, _UNROLL * lanes * (step > 1), 64 // plane.kind.size):
                    row.prefetch(spots[0] + ahead + step * strides.y, 2)
                weight = z.weights[i] * y.weights[k]
                for total, spot in zip(totals, spots, strict=True):
                    total.add(weight * row.load(spot, lanes).to(line.kind))
        for total, spot in zip(totals, spots, strict=True):
            line[spot] = total
    for k in loop(low, start):
        line[k] = line[start]
    for k in loop(stop, low + span):
        line[k] = line[stop - 1]


def _filter_line(
    runs: Runs,
    run: Run,
    plane: Pointer,
    axes: list[AxisTaps],
    held: Pointer,
    out: Pointer,
    step: int,
    lanes: int,
) -> None:
    (z, y, x), shape, line = axes, runs.frames.shape, held + 2 * lanes
    fill = runs.fill.reinterpret(F64)
    # The results whose nearest sample is in the frame.
    is_in = (z.nearest >= 0) & (z.nearest < shape.z) & (y.nearest >= 0) & (y.nearest < shape.y)
    low, high = (
        minimum((jit.maximum(edge - x.nearest, 0) + (step - 1)) // step, run.length)
        for edge in (0, shape.x)
    )
    extend = runs.extend != 0
    low, high = select(extend, 0, low), select(extend, run.length, select(is_in, high, 0))

    def finish(at: Any, values: Variable) -> None:
        numbers = jit.lane_numbers(lanes) + at
        inside = (numbers >= low) & (numbers < high)
        if plane.kind.letter == "f":
            broken = inside & ~(abs(values) < inf)
            with when(broken.bits() != 0):
                held[0] = values
                for lane in jit.each_bit(broken.bits()):
                    by = step * (at + lane)
                    own = x._replace(first=x.first + by, nearest=x.nearest + by)
                    held[lane] = careful_sum(plane, runs.frames, (z, y, own), fill)
                values.set(held.load(0, lanes))
        store(out + at, select(inside, values, fill), run.length - at)

    unroll = max(_UNROLL // step, 1)
    for left in loop(0, run.length, unroll * lanes):
        # A result's `step` phases stay side by side until all its taps are in.
        totals = [Variable(jit.constant(0, line.kind, lanes)) for _ in range(unroll * step)]
        for k in loop(0, x.number, step):
            weights = x.weights.load(k, step)
            for j, total in enumerate(totals):
                own = jit.shuffle(weights, weights, [(j * lanes + i) % step for i in range(lanes)])
                total.add(own * line.load(step * left + k + j * lanes, lanes))
        for j, values in enumerate(_group_sums([total.get() for total in totals], step)):
            finish(left + j * lanes, Variable(values))


def _group_sums(vectors: list[Value], size: int) -> list[Value]:
    """The sum of each `size` neighbouring lanes, taken a prime factor at a time."""
    if size == 1:
        return vectors
    p, sums = next(p for p in range(2, size + 1) if size % p == 0), []
    for start in range(0, len(vectors), p):
        first, *others = (_every(vectors[start : start + p], k) for k in range(p))
        sums.append(sum(others, first))
    return _group_sums(sums, size // p)


def _every(vectors: list[Value], first: int) -> Value:
    """Every n-th lane of n vectors. LLVM lowers one wide shuffle badly unless n is a power of 2."""
    picked, lanes = vectors[0], vectors[0].lanes
    wanted = held = [first + len(vectors) * i for i in range(lanes)]
    for j, vector in enumerate(vectors[1:], 1):
        choice = [
            lanes + w % lanes if w // lanes == j else h % lanes
            for w, h in zip(wanted, held, strict=True)
        ]
        picked, held = jit.shuffle(picked, vector, choice), list(range(lanes))
    return picked

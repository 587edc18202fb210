"""A tile of one frame, centred and scaled, and the sums over its window at every position.

The table of inverses also holds each window's state: 0 if it is flat, NaN if its scores are NaN,
and infinity if they are doubtful.
"""

from collections.abc import Callable, Iterator
from math import inf, nan
from typing import Any, NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.blocks.holes import index_holes
from gpuncc._engines.cpu.blocks.passes import (
    any_lane,
    call_of,
    combine,
    fold,
    lanes_under,
    vector,
    window_sum,
)
from gpuncc._engines.cpu.blocks.records import DTYPES, LANES, SLACK, BlockLayout, Side, Strides
from gpuncc._jit import F32, F64, I64, Pointer, Value, Variable, loop, select, when

# Samples are scaled by a power of two to about this peak. A difference of one part in 10¹⁶ then
# still has a square that float32 holds, and so has the sum of any window's squares.
_PEAK = 2.0**40
# Spreads under this, at that scale, are doubtful: their products may have underflowed.
_UNDERFLOW = 1e-20
# Keeps the scale finite.
_LEAST_UNIT = 2.0**-980
_EXPONENT_BITS = 0x7FF << 52
# Adding this to a smaller number rounds it to a whole one.
_WHOLE = 2.0**52
# The processor's own prefetcher starts too late on rows as short as a tile's.
_ROWS_AHEAD = 4


class TableSource(NamedTuple):
    """A tile in the caller's array. `dtype` is an index into `DTYPES`."""

    start: Pointer
    strides: Strides
    dtype: Any


def prepare(words: Pointer, memory: Pointer, source: Pointer, which: str, spectral: bool) -> Value:
    """Fill the arrays of "reference" or "moved", from the tile whose first byte is at `source`.

    Returns the largest centred sample, unscaled, if all are whole numbers, and else infinity.
    """
    call = call_of(words)
    side, frame = getattr(call.layout, which), getattr(call, which)
    return _prepare(words, memory, TableSource(source, frame.strides, frame.dtype), side, spectral)


@jit.subroutine(results=1)
def _prepare(
    words: Pointer, memory: Pointer, source: TableSource, side: Side, spectral: bool
) -> Value:
    plan = call_of(words).layout
    window = (plan.outer.window, plan.middle.window, plan.last.window)
    reach, has_holes = _load(plan, memory, source, side)
    _box_sums(words, memory, side, side.inverse, plan.spare, window)
    for c in loop(plan.channels):
        table, plane = side.sums + c * side.table, side.wide + c * side.plane
        _box_sums(words, memory, side, table, plane, window)

    def count_holes() -> None:
        _flag(plan, memory, source, side, lambda x: ~(abs(x.load(0, LANES)) < inf))
        _box_sums(words, memory, side, plan.marks, plan.spare, window)

    omits = plan.most_holes > 0
    with when(omits):
        memory.viewed_as(I64)[side.holes_before + side.plane // LANES] = 0
        with when(has_holes):
            index_holes(memory, side)
            count_holes()
    has_doubts = _invert(plan, memory, side, omits & has_holes, spectral)

    def restate(state: Any, where: Callable[[Value], Value]) -> None:
        for at, _, _ in _positions(plan, side):
            chosen = where(memory.load(plan.marks + at, LANES))
            memory[side.inverse + at] = select(chosen, state, memory.load(side.inverse + at, LANES))

    with when(has_doubts):
        _count_changes(words, memory, source, side)
        restate(vector(0), lambda changes: changes == 0)
    with when(has_holes & ~omits):
        count_holes()
        restate(select(plan.holes_are_missing != 0, inf, nan), lambda holes: holes > 0)
    return reach


@jit.subroutine()
def _copy(plane: Pointer, source: TableSource, side: Side, channel: Any) -> None:
    """One channel's raw samples as float64, with zeros after each row."""
    strides, whole = source.strides, side.width - side.width % LANES
    ahead = jit.maximum(select(side.lines > 1, strides.line, strides.slab), 0)
    for number, dtype in enumerate(DTYPES):
        with when(source.dtype == number):
            for z in loop(side.slabs):
                for y in loop(side.lines):
                    first = channel * strides.channel + z * strides.slab + y * strides.line
                    row = (source.start + first).viewed_as(jit.kind_of(dtype))
                    out = plane + (z * side.slab + y * side.pitch)
                    for x in loop(0, whole, LANES):
                        row.prefetch(x + _ROWS_AHEAD * ahead // row.kind.size)
                        out[x] = row.load(x, LANES)
                    for x in loop(whole, side.pitch, LANES):
                        out[x] = vector(0)
                    for x in loop(whole, side.width):
                        out[x] = row[x]


def _positions(plan: BlockLayout, side: Side) -> Iterator[tuple[Value, Value, Value]]:
    """For every vector of a table: its offset, the lanes that are windows, and its band's."""
    count = side.width - plan.last.window + 1
    for z in loop(side.table_slabs):
        band = z * side.table_step // plan.outer.step * side.pitch
        for y in loop(side.lines - plan.middle.window + 1):
            for x in loop(0, count, LANES):
                yield z * side.slab + y * side.pitch + x, lanes_under(count - x), band + x


def _load(
    plan: BlockLayout, memory: Pointer, source: TableSource, side: Side
) -> tuple[Value, Value]:
    """Fill the planes, with −0 in the holes, and `spare` with the sum of their squares."""
    samples = (side.slabs * side.lines * side.width).to(F64)
    peak, fraction, reach = (Variable(vector(0)) for _ in range(3))
    has_holes = Variable(samples < 0)
    for c in loop(plan.channels):
        plane = memory + (side.wide + c * side.plane)
        _copy(plane, source, side, c)
        mean, holes, share = Variable(vector(0)), Variable(vector(0)), 1 / samples
        for at in loop(0, side.plane, LANES):
            x = plane.load(at, LANES)
            usable = abs(x) < inf
            x = select(usable, x, 0.0)
            mean.add(x * share)
            holes.set(select(usable, holes, holes + 1))
            peak.set(jit.maximum(peak, abs(x)))
            fraction.set(jit.maximum(fraction, abs(abs(x) + _WHOLE - _WHOLE - abs(x))))
        counted = samples - holes.sum()
        has_holes.set(has_holes | (counted < samples))
        memory[plan.pivots + c] = mean.sum() * (samples / jit.maximum(counted, 1))

    largest = peak.reduce(jit.maximum)
    is_whole = ~any_lane(fraction > 0) & (largest < _WHOLE)
    unit = (largest.reinterpret(I64) & _EXPONENT_BITS).reinterpret(F64)
    scale, narrow = _PEAK / jit.maximum(unit, _LEAST_UNIT), (memory + side.narrow).viewed_as(F32)
    for c in loop(plan.channels):
        # Rounding may have carried the mean of the largest numbers past them.
        pivot = jit.maximum(jit.minimum(memory[plan.pivots + c], largest), -largest)
        pivot = select(is_whole, select(is_whole, pivot, 0.0).to(I64).to(F64), pivot)
        pivot = select(plan.demean != 0, pivot * scale, 0.0)
        plane = memory + (side.wide + c * side.plane)
        for line in loop(0, side.plane, side.pitch):
            for column in loop(0, side.pitch, LANES):
                at = line + column
                x = plane.load(at, LANES)
                x = select(abs(x) < inf, x * scale - pivot + 0.0, -0.0)
                x = select(lanes_under(side.width - column), x, 0.0)
                plane[at] = narrow[c * side.plane + at] = x
                reach.set(jit.maximum(reach, abs(x)))
                _accumulate(memory + (plan.spare + at), x * x, c)
    return select(is_whole, reach.reduce(jit.maximum) / scale, inf), has_holes.get()


def _accumulate(out: Pointer, value: Value, turn: Value) -> None:
    total = Variable(value)
    with when(turn > 0):
        total.add(out.load(0, LANES))
    out[0] = total


@jit.subroutine()
def _box_sums(
    words: Pointer, memory: Pointer, side: Side, table: Any, plane: Any, box: tuple[Any, ...]
) -> None:
    running = call_of(words).layout.folds
    spare, lines = (memory + (running + k * (side.slab + SLACK)) for k in (1, 2))
    # Starting afresh once in every window's length bounds the rounding that a sum has gathered.
    period = jit.maximum(box[0] // side.table_step, 1)
    for z in loop(side.table_slabs):
        first = plane + z * side.table_step * side.slab
        sums = window_sum(
            memory, running, first, side.slab, box[0], side.table_step, z % period == 0
        )
        out, size = memory + (table + z * side.slab), side.slab - (box[1] - 1) * side.pitch
        with jit.branch(box[1] > 1) as (thick, thin):
            with thick:
                fold(lines, memory + sums, spare, side.slab, box[1], side.pitch)
                fold(out, lines, spare, size, box[2], 1)
            with thin:
                fold(out, memory + sums, spare, size, box[2], 1)


def _invert(
    plan: BlockLayout, memory: Pointer, side: Side, less_marks: Value, spectral: bool
) -> Value:
    """Turn the table of energies into that of inverses, and say whether any is doubtful.

    With `less_marks`, `marks` has the samples that each window lacks, summed over channels.
    """
    table, largest = memory + side.inverse, Variable(vector(0))
    for at, own, band in _positions(plan, side):
        memory[side.ratios + band] = vector(0 if spectral else 1)
        if spectral:
            memory[side.peak_energies + band] = vector(0)
        largest.set(jit.maximum(largest, select(own, table.load(at, LANES), 0.0)))
    least = largest.reduce(jit.maximum) * plan.least_spread.reinterpret(F64) + _UNDERFLOW
    size = (plan.outer.window * plan.middle.window * plan.last.window).to(F64)
    doubts, share = Variable(vector(0)), Variable((plan.demean.to(F64) / size).splat(LANES))
    for at, own, band in _positions(plan, side):
        energy = table.load(at, LANES)
        spread = Variable(energy)
        with when(plan.most_holes > 0):
            memory[side.energies + at] = energy
            with when(less_marks):
                lacking = memory.load(plan.marks + at, LANES) / plan.channels
                present = select(own, size - lacking, 1.0)
                share.set(plan.demean.to(F64) / jit.maximum(present, 1))
        for c in loop(plan.channels):
            sums = select(own, memory.load(side.sums + c * side.table + at, LANES), 0.0)
            spread.add(-(sums * share) * sums)
        trusted = own & (spread > least)
        inverse = select(trusted, spread, 1.0).rsqrt()
        peaks = [
            (
                side.ratios,
                select(trusted, 1.0 if spectral else energy, vector(0)) * inverse * inverse,
            )
        ]
        for start, value in peaks + [(side.peak_energies, select(own, energy, 0.0))] * spectral:
            memory[start + band] = jit.maximum(value, memory.load(start + band, LANES))
        doubts.set(select(own & ~trusted, 1.0, doubts))
        table[at] = select(trusted, inverse, inf)
    return any_lane(doubts > 0)


def _flag(
    plan: BlockLayout,
    memory: Pointer,
    source: TableSource,
    side: Side,
    test: Callable[[Pointer], Value],
) -> None:
    """Fill `spare` with the number of channels whose raw sample passes `test`."""
    for c in loop(plan.channels):
        _copy(memory + plan.raw, source, side, c)
        for at in loop(0, side.plane, LANES):
            flags = select(test(memory + (plan.raw + at)), vector(1), 0.0)
            _accumulate(memory + (plan.spare + at), flags, c)


def _count_changes(words: Pointer, memory: Pointer, source: TableSource, side: Side) -> None:
    """Fill `marks` with a count that is 0 just where a window is flat. It compares raw samples.

    With `demean` it counts the neighbours that differ on each axis, else the nonzero samples.
    """
    plan = call_of(words).layout
    window = (plan.outer.window, plan.middle.window, plan.last.window)
    marks, demean = memory + plan.marks, plan.demean != 0

    def of_axis(axis: Value, values: tuple[Any, ...]) -> Value:
        return select(axis == 0, values[0], select(axis == 1, values[1], values[2]))

    for at in loop(0, side.table, LANES):
        marks[at] = vector(0)
    for axis in loop(select(demean, jit.constant(3, I64), 1)):
        with when(~demean | (of_axis(axis, window) > 1)):
            stride = of_axis(axis, (side.slab, side.pitch, 1))

            def differs(x: Pointer, stride: Value = stride) -> Value:
                return x.load(0, LANES) != select(demean, x.load(stride, LANES), 0.0)

            _flag(plan, memory, source, side, differs)
            box = tuple(m - (demean & (axis == a)).to(I64) for a, m in enumerate(window))
            _box_sums(words, memory, side, plan.more_marks, plan.spare, box)
            combine(marks, marks, memory + plan.more_marks, marks, side.table, False)

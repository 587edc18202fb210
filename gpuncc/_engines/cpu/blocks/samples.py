"""A tile of one frame, read from the caller's array a slab at a time, and centred and scaled."""

from math import inf
from typing import Any, NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.blocks.passes import any_lane, lanes_under, vector
from gpuncc._engines.cpu.blocks.records import DTYPES, LANES, BlockLayout, Side, Strides
from gpuncc._jit import (
    F32,
    F64,
    I64,
    Pointer,
    Value,
    Variable,
    loop,
    maximum,
    minimum,
    select,
    when,
)

# Samples are scaled by a power of two to about this peak. A difference of one part in 10¹⁶ then
# still has a square that float32 holds, and so has the sum of any window's squares.
_PEAK = 2.0**40
# Keeps the scale finite.
_LEAST_UNIT = 2.0**-980
_EXPONENT_BITS = 0x7FF << 52
# Larger numbers are all whole, but their differences need not be exact.
_WHOLE = 2.0**52
# The processor's own prefetcher starts too late on rows as short as a tile's.
_ROWS_AHEAD = 4


class TableSource(NamedTuple):
    """A tile in the caller's array. `dtype` is an index into `DTYPES`."""

    start: Pointer
    strides: Strides
    dtype: Any


class TileSurvey(NamedTuple):
    """`reach` is the largest centred sample, unscaled, if all are whole, and else infinity."""

    scale: Value
    reach: Value
    has_holes: Value


@jit.subroutine()
def copy_slab(out: Pointer, source: TableSource, side: Side, channel: Any, z: Any) -> None:
    """Raw samples as float64. Each row is padded with its last one."""
    strides, whole = source.strides, side.width - side.width % LANES
    ahead = maximum(select(side.lines > 1, strides.line, strides.slab), 0)
    for number, dtype in enumerate(DTYPES):
        with when(source.dtype == number):
            for y in loop(side.lines):
                first = channel * strides.channel + z * strides.slab + y * strides.line
                row, line = (
                    (source.start + first).viewed_as(jit.kind_of(dtype)),
                    out + y * side.pitch,
                )
                for x in loop(0, whole, LANES):
                    row.prefetch(x + _ROWS_AHEAD * ahead // row.kind.size)
                    line[x] = row.load(x, LANES)
                for x in loop(whole, side.pitch, LANES):
                    line[x] = row[side.width - 1].to(F64).splat(LANES)
                for x in loop(whole, side.width):
                    line[x] = row[x]


def survey(plan: BlockLayout, memory: Pointer, source: TableSource, side: Side) -> TileSurvey:
    """It also sets `pivots` to a value near each channel's mean, unscaled."""
    raw, share = memory + plan.raw, 1 / side.plane.to(F64)
    fraction, has_holes, largest, reach = (
        Variable(vector(0)),
        Variable(share < 0),
        Variable(0.0),
        Variable(0.0),
    )
    for c in loop(plan.channels):
        mean, counted, low, high = (Variable(vector(start)) for start in (0, 0, inf, -inf))
        for z in loop(side.slabs):
            copy_slab(raw, source, side, c, z)
            for at in loop(0, side.slab, LANES):
                x = raw.load(at, LANES)
                usable = abs(x) < inf
                mean.set(select(usable, mean + x * share, mean))
                counted.set(select(usable, counted + 1, counted))
                low.set(select(usable, minimum(low, x), low))
                high.set(select(usable, maximum(high, x), high))
                fraction.set(maximum(abs(x - x.floor()), fraction))
        count = counted.sum()
        has_holes.set(has_holes | (count < side.plane))
        least, most = (
            select(count > 0, x, 0.0) for x in (low.reduce(minimum), high.reduce(maximum))
        )
        pivot = mean.sum() * (side.plane / maximum(count, 1))
        pivot = select(any_lane(fraction > 0), pivot, (pivot + 0.5).floor())
        # Rounding may have carried the mean of the largest numbers past them.
        pivot = select(plan.demean != 0, maximum(minimum(pivot, most), least), 0.0)
        memory[plan.pivots + c] = pivot
        largest.set(maximum(largest, maximum(most, -least)))
        reach.set(maximum(reach, maximum(most - pivot, pivot - least)))
    is_whole = ~any_lane(fraction > 0) & (largest < _WHOLE)
    unit = (largest.reinterpret(I64) & _EXPONENT_BITS).reinterpret(F64)
    return TileSurvey(
        _PEAK / maximum(unit, _LEAST_UNIT), select(is_whole, reach, inf), has_holes.get()
    )


def load_slab(
    plan: BlockLayout, memory: Pointer, source: TableSource, side: Side, z: Value, scale: Value
) -> None:
    """Fill a slab of the planes, with −0 in the holes and 0 after each row."""
    raw, narrow = memory + plan.raw, (memory + side.narrow).viewed_as(F32)
    for c in loop(plan.channels):
        copy_slab(raw, source, side, c, z)
        pivot, start = memory[plan.pivots + c] * scale, c * side.plane + z * side.slab
        for line in loop(0, side.slab, side.pitch):
            for column in loop(0, side.pitch, LANES):
                x = raw.load(line + column, LANES)
                x = select(abs(x) < inf, x * scale - pivot + 0.0, -0.0)
                x, at = select(lanes_under(side.width - column), x, 0.0), start + line + column
                memory[side.wide + at] = narrow[at] = x

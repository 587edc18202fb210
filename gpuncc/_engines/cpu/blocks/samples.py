"""A tile of one frame, read from the caller's array a slab at a time, and centred and scaled."""

from collections.abc import Callable, Iterator
from math import inf
from typing import Any, NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.blocks.passes import any_lane, lanes_under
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
_LINE_BYTES = 64


class TileSource(NamedTuple):
    """A tile in the caller's array. `dtype` is an index into `DTYPES`."""

    start: Pointer
    strides: Strides
    dtype: Any


def _kinds(source: TileSource) -> Iterator[jit.Kind]:
    """Emits the loop's body for each dtype, of which the source's own is run."""
    for number, dtype in enumerate(DTYPES):
        with when(source.dtype == number):
            yield jit.kind_of(dtype)


def _read(
    row: Pointer, side: Side, x: Value, lanes: int, plain: bool
) -> tuple[Value, Value | None, Value | None]:
    """Samples as float64, the lanes in the row, and those that are usable too.

    A `plain` vector is known to lie in the row and to have no hole, and None stands for all lanes.
    """
    if plain:
        return row.load(x, lanes).to(F64), None, None
    left = maximum(side.width - x, 0)
    values, own = row.load_first(side.width - left, lanes, left).to(F64), lanes_under(left, lanes)
    return values, own, own & (abs(values) < inf)


def _plain_width(memory: Pointer, side: Side) -> Value:
    return select(memory.viewed_as(I64)[side.has_holes] != 0, 0, side.width)


def _vectors(
    source: TileSource,
    side: Side,
    channel: Any,
    slabs: tuple[Any, Any],
    lanes: int,
    columns: tuple[Any, Any],
) -> Iterator[tuple[Value, Value, Value | None, Value | None, jit.Kind]]:
    """Each vector of some slabs' rows: its offset, then as `_read`, and the source's kind.

    `columns` is how far the samples are plain, and how far to go.
    """
    strides, plain = source.strides, columns[0] - columns[0] % lanes
    ahead = _ROWS_AHEAD * maximum(select(side.lines > 1, strides.line, strides.slab), 0)
    for kind in _kinds(source):
        for z in loop(*slabs):
            for y in loop(side.lines):
                first = channel * strides.channel + z * strides.slab + y * strides.line
                row = (source.start + first).viewed_as(kind)
                line = (z - slabs[0]) * side.slab + y * side.pitch
                for x in loop(0, plain, lanes):
                    row.prefetch(x + ahead // kind.size)
                    yield line + x, *_read(row, side, x, lanes, True), kind
                for x in loop(plain, columns[1], lanes):
                    yield line + x, *_read(row, side, x, lanes, False), kind


def _where(flags: Value | None, yes: Value, no: Any) -> Value:
    return yes if flags is None else select(flags, yes, no)


@jit.subroutine()
def copy_slab(out: Pointer, source: TileSource, side: Side, channel: Any, z: Any) -> None:
    """Raw samples as float64, with 0 after each row."""
    for at, x, *_ in _vectors(source, side, channel, (z, z + 1), LANES, (side.width, side.pitch)):
        out[at] = x


def survey(
    plan: BlockLayout, memory: Pointer, source: TileSource, side: Side
) -> tuple[Value, Value]:
    """The tile's reach, and whether it has holes. It sets `pivots` near the channels' means.

    The reach is the largest centred sample, unscaled, if all are whole, and else infinity.
    """
    # Two vectors at once, so that no sum waits for the one before.
    size, lanes = (side.slabs * side.lines * side.width).to(F64), 2 * LANES
    share, largest, reach = 1 / size, Variable(0.0), Variable(0.0)
    fraction, has_holes = Variable(jit.constant(0, F64, lanes)), Variable(size < 0)
    for c in loop(plan.channels):
        mean, holes, low, high = (Variable(jit.constant(x, F64, lanes)) for x in (0, 0, inf, -inf))
        columns = (side.width, side.width)
        for _, x, own, usable, kind in _vectors(source, side, c, (0, side.slabs), lanes, columns):
            if usable is None and kind.letter == "f":
                usable = abs(x) < inf
            mean.set(_where(usable, mean + x * share, mean))
            low.set(_where(usable, minimum(low, x), low))
            high.set(_where(usable, maximum(high, x), high))
            if usable is not None:
                holes.set(select(usable, holes, _where(own, holes + 1, holes)))
                fraction.set(maximum(abs(x - x.floor()), fraction))
        count = size - holes.sum()
        has_holes.set(has_holes | (count < size))
        least, most = (
            select(count > 0, x, 0.0) for x in (low.reduce(minimum), high.reduce(maximum))
        )
        pivot = mean.sum() * (size / maximum(count, 1))
        pivot = select(any_lane(fraction > 0), pivot, (pivot + 0.5).floor())
        # Rounding may have carried the mean of the largest numbers past them.
        pivot = select(plan.demean != 0, maximum(minimum(pivot, most), least), 0.0)
        memory[side.pivots + c] = pivot
        largest.set(maximum(largest, maximum(most, -least)))
        reach.set(maximum(reach, maximum(most - pivot, pivot - least)))
    is_whole = ~any_lane(fraction > 0) & (largest < _WHOLE)
    unit = (largest.reinterpret(I64) & _EXPONENT_BITS).reinterpret(F64)
    memory[side.pivots + plan.channels] = _PEAK / maximum(unit, _LEAST_UNIT)
    return select(is_whole, reach, inf), has_holes.get()


def _centring(
    plan: BlockLayout, memory: Pointer, side: Side, channel: Value
) -> Callable[[Value, Value | None, Value | None], Value]:
    """Centres and scales what `_read` gives, with −0 in the holes and 0 after each row."""
    scale = memory[side.pivots + plan.channels]
    pivot = memory[side.pivots + channel] * scale
    return lambda x, own, usable: _where(own, _where(usable, x * scale - pivot + 0.0, -0.0), 0.0)


def load_slab(
    plan: BlockLayout, memory: Pointer, source: TileSource, side: Side, z: Value, spectral: bool
) -> None:
    """Fill a slab of the planes."""
    narrow = (memory + side.narrow).viewed_as(F32)
    for c in loop(plan.channels):
        centred = _centring(plan, memory, side, c)
        start = (c * side.kept + z % side.kept) * side.slab
        columns = (_plain_width(memory, side), side.pitch)
        for at, raw, own, usable, _ in _vectors(source, side, c, (z, z + 1), LANES, columns):
            x = memory[side.wide + start + at] = centred(raw, own, usable)
            if not spectral:
                narrow[start + at] = x


def load_strip(
    plan: BlockLayout,
    memory: Pointer,
    source: TileSource,
    side: Side,
    out: Pointer,
    corner: tuple[Value, Value, Value, Value],
    slabs: Value,
) -> None:
    """One vector from each of `slabs`, from `corner` (channel, z, y, x), into a spectrum."""
    (c, z, y, x), strides, lanes = corner, source.strides, LANES * 8 // out.kind.size
    centred = _centring(plan, memory, side, c)
    first = source.start + (c * strides.channel + z * strides.slab + y * strides.line)
    for kind in _kinds(source):
        with jit.branch(x + lanes <= _plain_width(memory, side)) as ways:
            for way, plain in zip(ways, (True, False), strict=True):
                with way:
                    for k in loop(slabs):
                        row = (first + k * strides.slab).viewed_as(kind)
                        row.prefetch(x + _LINE_BYTES // kind.size)
                        out[k * side.spectrum_pitch] = centred(*_read(row, side, x, lanes, plain))

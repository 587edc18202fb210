"""Cutting a patch out of a frame.

A patch is (channels, *shape), with rows padded to whole vectors. It is read as float64, which holds
every sample, and then taken to the mean and the range of the target's own window, so that float32
loses nothing that matters. NaN marks a missing sample, and infinity one that is not finite.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from math import inf, nan
from operator import and_
from typing import Any, NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.follow.records import DTYPES, POLICIES, FollowCall, FrameLayout
from gpuncc._engines.interface.follow import LOUDEST, ROW
from gpuncc._jit import F32, F64, I64, U8, Pointer, Value, Variable, loop, maximum, minimum, select

# What `cut` may report, as bits.
HOLES, DECLINED = 1, 2
# Beyond these, sums of float64 samples overflow, scales do, and int64 samples are rounded.
_LARGEST, _LEAST_RANGE, _LARGEST_INTEGER = 1e290, 1e-290, 2.0**53


class Strided(NamedTuple):
    """Samples, with the stride of a channel and then of each axis."""

    data: Pointer
    strides: tuple[Any, ...]

    def moved(self, by: Sequence[Any]) -> "Strided":
        return Strided(self.data + dot(by, self.strides[1:]), self.strides)

    def row(self, channel: Any, at: Sequence[Any]) -> Pointer:
        return self.data + dot([channel, *at], self.strides)


def dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    return sum(x * y for x, y in zip(a, b, strict=False))


def strides_of(shape: Sequence[Any]) -> tuple[Any, ...]:
    """Of a whole array of `shape`, and then of each of its axes."""
    strides = [1]
    for n in reversed(shape):
        strides.insert(0, strides[0] * n)
    return tuple(strides)


def patch_strides(shape: Sequence[Any]) -> tuple[Any, ...]:
    return strides_of([*shape[:-1], (shape[-1] + ROW - 1) // ROW * ROW])


def points(low: Sequence[Any], stop: Sequence[Any] | None = None) -> Iterator[tuple[Value, ...]]:
    """Nested loops over a box, or from 0 over a shape."""
    if stop is None:
        low, stop = [0] * len(low), low
    if not low:
        yield ()
        return
    for i in loop(low[0], stop[0]):
        for rest in points(low[1:], stop[1:]):
            yield (i, *rest)


def filled(value: float, kind: jit.Kind) -> Value:
    return jit.constant(value, kind, jit.vector_bytes() // kind.size)


def look_grid(call: FollowCall, data: Pointer, ndim: int) -> Strided:
    return Strided(data, strides_of([*call.window[: ndim - 1], call.row]))


@jit.subroutine(results=1)
def cut(
    words: Pointer,
    target: Value,
    frame: Value,
    corner: tuple[Value, ...],
    shape: tuple[Value, ...],
    centre: tuple[Value, ...],
    wide: Pointer,
    narrow: Pointer,
    exact: Value,
) -> Value:
    """Fill `narrow`, or if `exact` `wide`, with the patch whose target's window is at `centre`."""
    call, ndim, lanes = jit.unpack(FollowCall, words), len(shape), jit.vector_bytes() // 8
    patch = Strided(wide, patch_strides(shape))
    _read(call, target, frame, corner, shape, patch)

    weights = look_grid(call, Pointer.to(call.weights, F64) + target * call.weights_stride, ndim)
    pivots, window = wide + call.patch_size, patch.moved(centre)
    reach, loudest = Variable(0.0), Variable(0.0)
    for c in loop(call.channels):
        total, count, low, high = (Variable(filled(x, F64)) for x in (0, 0, inf, -inf))
        for at in points(call.window[: ndim - 1]):
            for x in loop(0, call.window[ndim - 1], lanes):
                value = window.row(c, at).load(x, lanes)
                counts = (weights.row(0, at).load(x, lanes) > 0) & (abs(value) < inf)
                total.add(select(counts, value, 0))
                count.add(select(counts, filled(1, F64), 0))
                low.set(minimum(select(counts, value, inf), low))
                high.set(maximum(select(counts, value, -inf), high))
        least, most = low.reduce(minimum), high.reduce(maximum)
        # The mean of equal samples must be theirs exactly.
        mean = minimum(maximum(total.sum() / count.sum(), least), most)
        size = maximum(maximum(most, -least), 0)
        pivots[c] = select((call.demean != 0) & (most >= least), mean, 0)
        reach.set(maximum(select(call.demean != 0, most - least, size), reach))
        loudest.set(maximum(size, loudest))
    scale = 1 / select(reach > 0, reach, select(loudest > 0, loudest, 1))

    everywhere = filled(0, F64) == 0
    whole, unspoilt = Variable(everywhere), Variable(everywhere)
    poison = select(call.policy == POLICIES.index("omit"), jit.constant(nan, F64), inf)
    for c in loop(call.channels):
        pivot = pivots[c]
        for at in points(shape[:-1]):
            start = dot([c, *at], patch.strides)
            for x in loop(0, patch.strides[-2], lanes):
                value = select(
                    jit.lane_numbers(lanes) < shape[-1] - x, wide.load(start + x, lanes), pivot
                )
                finite, sound = abs(value) < inf, abs(value) != inf
                whole.set(whole & finite)
                unspoilt.set(unspoilt & sound)
                value = (value - pivot) * scale
                with jit.branch(exact != 0) as (then, otherwise):
                    with then:
                        wide[start + x] = select(sound, value, poison)
                    with otherwise:
                        clipped = minimum(maximum(value, -LOUDEST), LOUDEST)
                        narrow[start + x] = select(finite, clipped, nan)
    with jit.when(exact == 0):
        # The last window's padded row ends beyond the patch.
        for beyond in range(0, ROW, 2 * lanes):
            narrow[call.channels * patch.strides[0] + beyond] = filled(0, F32)
    largest = select(call.dtype == DTYPES.index("int64"), _LARGEST_INTEGER, _LARGEST)
    extreme = (loudest >= largest) | (scale > 1 / _LEAST_RANGE)
    refused = ((~unspoilt).bits() != 0) & (call.policy == POLICIES.index("raise"))
    return select((~whole).bits() != 0, HOLES, 0) | select(extreme | refused, DECLINED, 0)


def _read(
    call: FollowCall,
    target: Value,
    frame: Value,
    corner: tuple[Value, ...],
    shape: tuple[Value, ...],
    patch: Strided,
) -> None:
    ndim, lanes = len(shape), jit.vector_bytes() // 8
    low = [maximum(-c, 0) for c in corner]
    axes = list(zip(shape, corner, call.last, call.window, strict=False))
    stop = [minimum(n, last + m - c) for n, c, last, m in axes]
    within = reduce(and_, [(a == 0) & (b == n) for a, b, n in zip(low, stop, shape, strict=True)])
    with jit.when(~within):
        for i in loop(0, call.channels * patch.strides[0], lanes):
            patch.data[i] = filled(nan, F64)

    def start_of(stack: FrameLayout, at: tuple[Value, ...]) -> Pointer:
        where = [i + c for i, c in zip((*at, low[-1]), corner, strict=True)]
        start = Pointer.to(stack.starts, I64)[target] + frame * stack.frame
        return Pointer.to(stack.data, U8) + (start + dot(where, stack.strides))

    count, stride = stop[-1] - low[-1], call.samples.strides[ndim - 1]
    for at in points(low[:-1], stop[:-1]):
        for c in loop(call.channels):
            own = select(c < call.own_channels, c, c - call.own_channels)
            source = start_of(call.samples, at) + own * call.samples.channel
            source = source + select(c == own, 0, call.part_bytes)
            row = patch.row(c, at) + low[-1]
            for ahead in (0, (count - 1) * stride):
                source.prefetch(call.samples.frame + ahead, 2)
            _convert(call.dtype, source, stride, count, row, DTYPES)
        with jit.when((call.has_present != 0) | (call.channels > 1)):
            # A sample that is missing or spoilt in one channel is so in all.
            flags, row = start_of(call.present, at), patch.row(0, at) + low[-1]
            for x in loop(count):
                mark = Variable(0.0)
                for c in loop(call.channels):
                    mark.set(select(row[c * patch.strides[0] + x] == inf, inf, mark))
                mark.set(select(flags[x * call.present.strides[ndim - 1]] == 0, nan, mark))
                with jit.when(mark != 0):
                    for c in loop(call.channels):
                        row[c * patch.strides[0] + x] = mark.get()


def _convert(
    number: Value, source: Pointer, stride: Value, count: Value, row: Pointer, dtypes: Sequence[str]
) -> None:
    """One row, whose dtype is among `dtypes`."""
    kind, lanes = jit.kind_of(dtypes[0]), jit.vector_bytes() // 8

    def wide(value: Value) -> Value:
        value = value.to(F64)
        return select(abs(value) < inf, value, inf) if kind.letter == "f" else value

    with jit.branch(number == DTYPES.index(dtypes[0])) as (this, others):
        with this, jit.branch((stride == kind.size) & (count >= lanes)) as (vectors, scalars):
            with vectors:
                for x in loop(0, count, lanes):
                    x = minimum(x, count - lanes)
                    row[x] = wide(source.viewed_as(kind).load(x, lanes))
            with scalars:
                for x in loop(count):
                    row[x] = wide((source + x * stride).viewed_as(kind)[0])
        with others:
            if dtypes[1:]:
                _convert(number, source, stride, count, row, dtypes[1:])

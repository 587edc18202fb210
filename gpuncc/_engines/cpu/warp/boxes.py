"""A box of an image of any dtype, as a patch of levelled float32 samples and one of its holes."""

from collections.abc import Callable
from functools import reduce
from operator import and_
from typing import Any

import numpy as np

from gpuncc._engines.cpu.warp.records import (
    DTYPES,
    LANES,
    FitContext,
    FitImages,
    Lengths,
    StridedStack,
    fetch_ahead,
    lines,
    offset_of,
    strides_of,
    whole_vectors,
)
from gpuncc._jit import (
    F32,
    F64,
    I32,
    I64,
    U8,
    Pointer,
    Value,
    Variable,
    branch,
    constant,
    kind_of,
    lane_numbers,
    loop,
    maximum,
    minimum,
    repeat,
    select,
    subroutine,
    when,
)
from gpuncc._math.warp_fit import OUTLIER


@subroutine()
def cut(
    wide: Pointer,
    images: FitImages,
    item: Value,
    corner: Lengths,
    shape: Lengths,
    channels: Value,
    parts: Value,
) -> None:
    """Halved, so that no difference overflows. The first channel is NaN where any is unusable."""
    size, *strides = strides_of(shape, padded=True)
    axes = list(zip(corner, shape, images.shape, strict=False))
    lows = [maximum(c, 0) for c, _, _ in axes]
    counts = [minimum(c + m, n) - low for (c, m, n), low in zip(axes, lows, strict=True)]
    nothing = constant(np.nan, F64, LANES)
    insets = [low - c for low, c in zip(lows, corner, strict=True)]
    for line in lines(shape):
        spans = zip(line, insets, counts, strict=False)
        is_read = reduce(and_, ((i >= k) & (i < k + n) for i, k, n in spans), counts[-1] > 0)
        # Of a line that is read, only the vectors that it does not fill.
        before, after = (select(is_read, x, 0) for x in (insets[-1], insets[-1] + counts[-1]))
        for channel in loop(channels):
            for low, high in ((0, before), (after // LANES * LANES, whole_vectors(shape[-1]))):
                for i in loop(low, high, LANES):
                    wide[channel * size + offset_of(line, strides) + i] = nothing
    first = wide + offset_of(insets, strides)

    def start(stack: StridedStack) -> Pointer:
        return (
            Pointer.to(stack.region, U8) + item * stack.item_stride + offset_of(lows, stack.strides)
        )

    def copy(
        stack: StridedStack, source: Pointer, target: Pointer, convert: Callable[..., Value]
    ) -> None:
        is_dense = (stack.strides[len(shape) - 1] == source.kind.size) & (counts[-1] >= LANES)
        with branch(is_dense) as ways:
            for way, lanes in zip(ways, (LANES, 0), strict=True):
                with way:
                    for line in lines(counts):
                        here = target + offset_of(line, strides)
                        there = source.viewed_as(U8) + offset_of(line, stack.strides)
                        for i in loop(0, counts[-1], max(lanes, 1)):
                            # The last vector overlaps the one before, so nothing else is read.
                            x = minimum(i, counts[-1] - lanes) if lanes else i
                            sample = there + x * stack.strides[len(shape) - 1]
                            value = sample.viewed_as(source.kind).load(0, lanes)
                            if lanes:
                                fetch_ahead(x, here)
                            here[x] = convert(value, here.load(x, lanes))

    stack = images.values
    for channel in loop(channels):
        part = channel % parts
        # A real image has an imaginary part of 0.
        factor = select(part < stack.parts, 0.5, 0.0)
        source = start(stack) + channel // parts * stack.channel_stride
        for number, dtype in enumerate(DTYPES):
            with when(stack.dtype == number):
                samples = source.viewed_as(kind_of(dtype)) + part % stack.parts
                copy(stack, samples, first + channel * size, lambda x, _, f=factor: x.to(F64) * f)
    with when(images.usable.parts > 0):
        copy(images.usable, start(images.usable), first, lambda x, old: select(x != 0, old, np.nan))
    for channel in loop(1, channels):
        for i in loop(0, size, LANES):
            wide[i] = wide.load(i, LANES) + 0 * wide.load(channel * size + i, LANES)


def is_finite(value: Value) -> Value:
    return abs(value) < np.inf


@subroutine(results=1)
def level(
    words: Pointer, origin: Value, axes: str, shape: Lengths, margin: Value, weighted: bool
) -> Any:
    """Turn the box that was cut into `patch` and `holes`, and return how many holes it has.

    The samples that are `margin` from its sides set the level and the scale: all that are usable,
    or if they are the window's, those with weight.
    """
    fit = FitContext(words, origin, axes)
    planes, channels, levels = fit.planes, fit.settings.channels, fit.numbers.levels
    size, *strides = strides_of(shape, padded=True)
    inner, wide = [n - 2 * margin for n in shape], planes.work.viewed_as(F64)
    box, tight = wide + margin * sum(strides), strides_of(inner, padded=False)[1:]

    def counted(line: Any, x: Value, lanes: int) -> Value:
        flags = is_finite(box.load(offset_of(line, strides) + x, lanes))
        return (
            flags & (planes.weights.load(offset_of(line, tight) + x, lanes) > 0)
            if weighted
            else flags
        )

    first = Variable(-1)
    for line in lines(inner):
        x = Variable(0)
        with repeat(lambda x=x: (first < 0) & (x < inner[-1])):  # type: ignore[misc]
            first.set(select(counted(line, x, 0), offset_of(line, strides) + x, -1))
            x.add(1)
    extent = Variable(constant(0, F64, LANES))
    for channel in loop(channels):
        own = box + channel * size
        pivot = select(fit.settings.demean > 0, own[maximum(first, 0)], 0.0)
        levels[channel] = pivot
        for line in lines(inner):
            for i in loop(0, inner[-1], LANES):
                fetch_ahead(i, own + offset_of(line, strides))
                wanted = counted(line, i, LANES) & (lane_numbers(LANES) < inner[-1] - i)
                distance = abs(own.load(offset_of(line, strides) + i, LANES) - pivot)
                extent.set(maximum(select(wanted, distance, 0), extent))
    scale = extent.reduce(maximum)
    # The reciprocal of a scale that is all but 0 would overflow.
    lift = select(scale < 1e-200, 1e200, 1.0)
    factor = select(scale > 0, 1 / (scale * lift), 0.0)
    holes = Variable(constant(0, I32, LANES))
    for channel in loop(channels):
        pivot = levels[channel]
        holes.set(0)
        for i in loop(0, size, LANES):
            fetch_ahead(i, wide + channel * size, planes.patch + channel * size, planes.holes)
            value = ((wide.load(channel * size + i, LANES) - pivot) * lift * factor).to(F32)
            good = abs(value) <= OUTLIER
            planes.patch[channel * size + i] = select(good, value, 0)
            hole = select(good, select(channel > 0, planes.holes.load(i, LANES), 0), 1)
            planes.holes[i] = hole
            holes.add(hole.to(I32))
    return holes.to(I64).sum() - (size - strides_of(shape, padded=False)[0])

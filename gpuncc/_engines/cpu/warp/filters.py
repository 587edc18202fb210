"""Separable filters on patches."""

from functools import reduce
from operator import add, mul

from gpuncc._engines.cpu.warp.records import (
    FILL_TILE,
    FILTER_BLOCK,
    LANES,
    SLABS_AT_ONCE,
    FitContext,
    Lengths,
    fetch_ahead,
    lines,
    offset_of,
    strides_of,
)
from gpuncc._jit import (
    F32,
    Pointer,
    Value,
    Variable,
    constant,
    lane_numbers,
    loop,
    maximum,
    minimum,
    select,
    shuffle,
    subroutine,
    when,
)
from gpuncc._math.warp_fit import FILTER_REACH, SINC_REACH

_TAPS = {"sinc": 2 * SINC_REACH, "short": 2 * FILTER_REACH + 1}


@subroutine()
def filter_patch(
    slabs: Pointer,
    source: Pointer,
    shape: Lengths,
    target: Pointer,
    target_strides: Lengths,
    counts: Lengths,
    taps: tuple[Pointer, ...],
    firsts: Lengths,
    kind: str,
) -> None:
    """`counts` results, each of which has its first tap `firsts` further on than itself.

    A few `slabs` at a time go through all the axes, so that they stay in cache. Those that follow
    read nothing before themselves, so the target may be the source.
    """
    strides, last = strides_of(shape, padded=True)[1:], len(shape) - 1
    groups = FILTER_BLOCK // (SLABS_AT_ONCE * strides[0]) + 1
    at_once = SLABS_AT_ONCE * groups if last else counts[0]
    for first in loop(0, counts[0], at_once):
        here, done = source + first * strides[0], (minimum(counts[0] - first, at_once), *counts[1:])
        for axis, stride in enumerate(strides):
            to = (target + first * target_strides[0], target_strides)
            start, extent = here + firsts[axis] * stride, done[: axis + 1] + shape[axis + 1 :]
            if axis == last:
                _along(start, strides, *to, extent, stride, taps[axis], kind, True)
            elif axis == 0:
                _down(start, slabs, done[0], stride, taps[axis], kind)
            else:
                _along(start, strides, slabs, strides, extent, stride, taps[axis], kind, False)
            here = slabs


def filter_in_place(fit: FitContext, patch: Pointer, shape: Lengths, taps: Pointer) -> None:
    """By the prefilter or the filler. Each result stands where its first tap did."""
    counts, strides = tuple(n - 2 * FILTER_REACH for n in shape), strides_of(shape, padded=True)[1:]
    alike = (taps,) * fit.ndim, (0,) * fit.ndim
    filter_patch(fit.planes.slabs, patch, shape, patch, strides, counts, *alike, "short")


@subroutine()
def fill(words: Pointer, origin: Value, axes: str, shape: Lengths) -> None:
    """Give each hole the mean of the samples around it, weighted steeply towards the nearest."""
    fit, strides = FitContext(words, origin, axes), strides_of(shape, padded=True)[1:]
    # A large patch mostly has holes only where it leaves the frame.
    for tile in lines([*((n + FILL_TILE - 1) // FILL_TILE for n in shape), 1]):
        corner = [number * FILL_TILE for number in tile]
        counts = tuple(minimum(n - c, FILL_TILE) for n, c in zip(shape, corner, strict=True))
        holes = fit.planes.holes + offset_of(corner, strides)
        found = Variable(constant(0, F32, LANES))
        for i in loop(0, counts[-1], LANES):
            for line in lines(counts):
                flags = holes.load(offset_of(line, strides) + i, LANES)
                found.add(select(lane_numbers(LANES) < counts[-1] - i, flags, 0))
        with when((found > 0).bits() != 0):
            _fill_tile(fit, shape, corner, counts)


def _fill_tile(fit: FitContext, shape: Lengths, corner: list[Value], counts: Lengths) -> None:
    planes, wider = fit.planes, tuple(n + 2 * FILTER_REACH for n in counts)
    (size, *strides), (room, *far) = (strides_of(box, padded=True) for box in (shape, wider))
    lows = [maximum(c - FILTER_REACH, 0) for c in corner]
    axes = list(zip(corner, counts, shape, lows, strict=True))
    around = [minimum(c + m + FILTER_REACH, n) - low for c, m, n, low in axes]
    inset = offset_of([low + FILTER_REACH - c for c, _, _, low in axes], far)
    # The round before the first channel's sums the weights.
    for number in loop(fit.settings.channels + 1):
        sums = planes.work + select(number > 0, room + LANES, 0)
        samples = planes.patch + select(number > 0, number - 1, 0) * size
        for i in loop(0, room, LANES):
            sums[i] = constant(0, F32, LANES)
        for line in lines(around):
            here = offset_of(lows, strides) + offset_of(line, strides)
            for i in loop(0, around[-1], LANES):
                is_out = lane_numbers(LANES) >= around[-1] - i
                is_out = is_out | (planes.holes.load(here + i, LANES) > 0)
                value = select(number > 0, samples.load(here + i, LANES), 1)
                sums[inset + offset_of(line, far) + i] = select(is_out, 0, value)
        filter_in_place(fit, sums, wider, Pointer.to(fit.tables.filler, F32))
        with when(number > 0):
            for line in lines(counts):
                here = offset_of(corner, strides) + offset_of(line, strides)
                for i in loop(0, counts[-1], LANES):
                    weight, total = (
                        x.load(offset_of(line, far) + i, LANES) for x in (planes.work, sums)
                    )
                    is_hole = planes.holes.load(here + i, LANES) > 0
                    mean = select(weight > 0, total / weight, 0)
                    samples[here + i] = select(is_hole, mean, samples.load(here + i, LANES))


@subroutine()
def _along(
    source: Pointer,
    strides: Lengths,
    target: Pointer,
    target_strides: Lengths,
    counts: Lengths,
    step: Value,
    taps: Pointer,
    kind: str,
    is_last: bool,
) -> None:
    weights = [taps[k].splat(LANES) for k in range(_TAPS[kind])]
    for line in lines(counts):
        here, there = source + offset_of(line, strides), target + offset_of(line, target_strides)
        for i in loop(0, counts[-1], LANES):
            if is_last:
                fetch_ahead(i, there)
            if is_last and len(weights) <= LANES:
                # Loads this wide nearly all straddle two cache lines, and shuffles are quicker.
                pair = here.load(i, LANES), here.load(i + LANES, LANES)
                samples = [shuffle(*pair, range(k, k + LANES)) for k in range(len(weights))]
            else:
                samples = [(here + i).load(k * step, LANES) for k in range(len(weights))]
            terms = list(map(mul, samples, weights))
            there[i] = sum(terms[2::2], terms[0]) + sum(terms[3::2], terms[1])


@subroutine()
def _down(
    source: Pointer, target: Pointer, count: Value, size: Value, taps: Pointer, kind: str
) -> None:
    """`count` slabs of `size`, filtered along the first axis. Neighbours share their loads."""
    weights, grouped = [taps[k] for k in range(_TAPS[kind])], count - count % SLABS_AT_ONCE
    for start, stop, together in ((0, grouped, SLABS_AT_ONCE), (grouped, count, 1)):
        for first in loop(start * size, stop * size, together * size):
            for i in loop(first, first + size, LANES):
                samples = [
                    source.load(i + k * size, LANES) for k in range(len(weights) + together - 1)
                ]
                for j in range(together):
                    source.prefetch(i + (len(samples) + j) * size, 2)
                    target[i + j * size] = reduce(add, map(mul, samples[j:], weights))

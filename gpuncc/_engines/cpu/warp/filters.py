"""Separable filters on patches."""

from gpuncc._engines.cpu.warp.records import (
    FILTER_BLOCK,
    LANES,
    FitContext,
    Lengths,
    lines,
    offset_of,
    strides_of,
)
from gpuncc._jit import (
    F32,
    Pointer,
    Value,
    constant,
    loop,
    minimum,
    select,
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
    at_once = FILTER_BLOCK // strides[0] + 1 if last else counts[0]
    for first in loop(0, counts[0], at_once):
        here, done = source + first * strides[0], (minimum(counts[0] - first, at_once), *counts[1:])
        for axis, stride in enumerate(strides):
            to = (target + first * target_strides[0], target_strides)
            start, extent = here + firsts[axis] * stride, done[: axis + 1] + shape[axis + 1 :]
            sides = start, strides, *(to if axis == last else (slabs, strides))
            _along(*sides, extent, stride, taps[axis], kind)
            here = slabs


def filter_in_place(fit: FitContext, patch: Pointer, shape: Lengths, taps: Pointer) -> None:
    """By the prefilter or the filler. Each result stands where its first tap did."""
    counts, strides = tuple(n - 2 * FILTER_REACH for n in shape), strides_of(shape, padded=True)[1:]
    alike = (taps,) * fit.ndim, (0,) * fit.ndim
    filter_patch(fit.planes.slabs, patch, shape, patch, strides, counts, *alike, "short")


@subroutine()
def fill(words: Pointer, origin: Value, axes: str, shape: Lengths) -> None:
    """Give each hole the mean of the samples around it, weighted steeply towards the nearest."""
    fit = FitContext(words, origin, axes)
    planes, wider = fit.planes, tuple(n + 2 * FILTER_REACH for n in shape)
    (size, *strides), (room, *far) = (strides_of(box, padded=True) for box in (shape, wider))
    # The round before the first channel's sums the weights.
    for number in loop(fit.settings.channels + 1):
        sums = planes.work + select(number > 0, room + LANES, 0)
        samples = planes.patch + select(number > 0, number - 1, 0) * size
        for i in loop(0, room, LANES):
            sums[i] = constant(0, F32, LANES)
        for line in lines(shape):
            here, there = offset_of(line, strides), offset_of(line, far) + FILTER_REACH * sum(far)
            for i in loop(0, shape[-1], LANES):
                value = select(number > 0, samples.load(here + i, LANES), 1)
                sums[there + i] = select(planes.holes.load(here + i, LANES) > 0, 0, value)
        filter_in_place(fit, sums, wider, Pointer.to(fit.tables.filler, F32))
        with when(number > 0):
            for line in lines(shape):
                here, there = offset_of(line, strides), offset_of(line, far)
                for i in loop(0, shape[-1], LANES):
                    is_hole = planes.holes.load(here + i, LANES) > 0
                    with when(is_hole.bits() != 0):
                        weight = planes.work.load(there + i, LANES)
                        mean = select(weight > 0, sums.load(there + i, LANES) / weight, 0)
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
) -> None:
    weights = [taps[k].splat(LANES) for k in range(_TAPS[kind])]
    for line in lines(counts):
        here, there = source + offset_of(line, strides), target + offset_of(line, target_strides)
        for i in loop(0, counts[-1], LANES):
            terms = [(here + i).load(k * step, LANES) * weight for k, weight in enumerate(weights)]
            there[i] = sum(terms[2::2], terms[0]) + sum(terms[3::2], terms[1])

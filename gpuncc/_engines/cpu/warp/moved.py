"""The moved side of a row: its patch, and that patch read at a warp."""

from typing import Any

from gpuncc._engines.cpu.interpolate import interpolate
from gpuncc._engines.cpu.warp.boxes import Lengths, cut, level
from gpuncc._engines.cpu.warp.records import (
    LANES,
    SPLINE_BLOCK,
    TAP_LANES,
    FitContext,
    lines,
    offset_of,
    strides_of,
)
from gpuncc._jit import (
    F32,
    F64,
    I32,
    I64,
    Pointer,
    Value,
    Variable,
    constant,
    loop,
    minimum,
    select,
    subroutine,
    when,
)
from gpuncc._math.interpolate import tap_weights
from gpuncc._math.warp_fit import FILTER_REACH, SINC_POWERS, SINC_REACH

_TAPS = {"sinc": 2 * SINC_REACH, "filter": 2 * FILTER_REACH + 1}


@subroutine(results=1)
def prepare_patch(
    words: Pointer, origin: Value, axes: str, item: Value, corner: Lengths, shape: Lengths
) -> Any:
    """Returns how many holes it has. A spline's coefficients start at the patch's first sample."""
    fit = FitContext(words, origin, axes)
    settings, planes = fit.settings, fit.planes
    wide = planes.work.viewed_as(F64)
    cut(wide, fit.call.moved, item, corner, shape, settings.channels, settings.parts)
    holes = level(*fit.passed, shape, settings.margin, fit.is_shift)
    with when(holes > 0):
        _fill(fit, shape)
    if not fit.is_shift:
        size, taps = strides_of(shape, padded=True)[0], Pointer.to(fit.tables.prefilter, F32)
        for channel in loop(settings.channels):
            _filter_in_place(planes.patch + channel * size, shape, taps)
    return holes


def read_patch(
    fit: FitContext, source: Pointer, target: Pointer, shape: Lengths, holes: bool
) -> None:
    """One channel's plane at the warp that `aim` was given, or the share of each sample that
    the holes give.
    """
    strides = strides_of(shape, padded=True)[1:]
    if fit.is_shift:
        _read_shifted(*fit.passed, source, target, shape, 2 * TAP_LANES * fit.ndim * holes)
    else:
        _read_spline(*fit.passed, source + FILTER_REACH * sum(strides) * holes, target, shape)


def aim(fit: FitContext, middle: Lengths, sharp: Value) -> None:
    """Put into `taps` what reads the patch at the row's warp.

    For a shift that is each axis's taps and its first sample, then the same with the taps' shares
    of their energy. For a spline it is the coefficients of a sample's position. `middle` is where
    in the patch the anchor has the window's centre.
    """
    warp, anchor, taps, terms = (
        fit.numbers.warp,
        fit.numbers.anchor,
        fit.planes.taps,
        fit.settings.terms,
    )
    for axis in range(fit.ndim):
        shift = warp[axis * terms] - anchor[axis * terms]
        if not fit.is_shift:
            for k in loop(1, terms):
                taps[axis * terms + k] = warp[axis * terms + k] + select(k == 1 + axis, 1.0, 0.0)
            # The first of the four taps is one sample back.
            taps[axis * terms] = middle[axis] + shift - (FILTER_REACH + 1)
            continue
        table = Pointer.to(fit.tables.sincs, F32) + sharp * (SINC_POWERS * TAP_LANES)
        fraction, weights = select(shift < 0, shift + 1, shift).to(F32), constant(0, F32, TAP_LANES)
        for power in reversed(range(SINC_POWERS)):
            weights = weights * fraction + table.load(power * TAP_LANES, TAP_LANES)
        squares = weights * weights
        for number, vector in enumerate((weights, squares / squares.sum())):
            own = taps + 2 * TAP_LANES * (number * fit.ndim + axis)
            own[0], own[TAP_LANES] = vector, select(shift < 0, 0, 1)


@subroutine()
def _read_shifted(
    words: Pointer,
    origin: Value,
    axes: str,
    source: Pointer,
    target: Pointer,
    shape: Lengths,
    first_tap: Value,
) -> None:
    fit = FitContext(words, origin, axes)
    window, strides = fit.window, strides_of(shape, padded=True)[1:]
    for axis, stride in enumerate(strides):
        taps = fit.planes.taps + first_tap + 2 * TAP_LANES * axis
        is_last, counts = axis == fit.ndim - 1, window[: axis + 1] + shape[axis + 1 :]
        to = (
            (target, strides_of(window, padded=False)[1:])
            if is_last
            else (fit.planes.work, strides)
        )
        first = source + taps[TAP_LANES].to(I64) * stride
        _filter(first, strides, *to, counts, stride, taps, "sinc")
        source = fit.planes.work
    target[fit.settings.samples] = constant(0, F32, LANES)


@subroutine()
def _read_spline(
    words: Pointer, origin: Value, axes: str, source: Pointer, target: Pointer, shape: Lengths
) -> None:
    fit = FitContext(words, origin, axes)
    settings, coefficients, fractions = (
        fit.settings,
        fit.planes.taps,
        fit.planes.spots + SPLINE_BLOCK,
    )
    strides, spots = strides_of(shape, padded=True)[1:], fit.planes.spots.viewed_as(I32)
    for first in loop(0, settings.samples, SPLINE_BLOCK):
        count = minimum(settings.samples - first, SPLINE_BLOCK)
        basis = Pointer.to(fit.tables.basis, F32) + first
        for i in loop(0, count, LANES):
            rows = [coefficients + axis * settings.terms for axis in range(fit.ndim)]
            at = [Variable(row[0].splat(LANES)) for row in rows]
            for k in loop(1, settings.terms):
                for x, row in zip(at, rows, strict=True):
                    x.add(basis.load(k * settings.plane + i, LANES) * row[k])
            wholes = [x.to(I32) for x in at]
            spots[i] = offset_of(wholes, strides)
            for axis, (x, whole) in enumerate(zip(at, wholes, strict=True)):
                fractions[axis * SPLINE_BLOCK + i] = x - whole.to(F32)
        # The indices come back from memory, which is quicker than taking a vector apart.
        for i in loop(0, count, LANES):
            corners = [source + spots[i + lane].to(I64) for lane in range(LANES)]
            shares = (fractions.load(axis * SPLINE_BLOCK + i, LANES) for axis in range(fit.ndim))
            weights = [tap_weights("spline", share) for share in shares]
            target[first + i] = interpolate(corners, strides[:-1], weights)


def _fill(fit: FitContext, shape: Lengths) -> None:
    """Give each hole the mean of the samples around it, weighted steeply towards the nearest."""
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
        _filter_in_place(sums, wider, Pointer.to(fit.tables.filler, F32))
        with when(number > 0):
            for line in lines(shape):
                here, there = offset_of(line, strides), offset_of(line, far)
                for i in loop(0, shape[-1], LANES):
                    weight = planes.work.load(there + i, LANES)
                    mean = select(weight > 0, sums.load(there + i, LANES) / weight, 0)
                    is_hole = planes.holes.load(here + i, LANES) > 0
                    samples[here + i] = select(is_hole, mean, samples.load(here + i, LANES))


def _filter_in_place(patch: Pointer, shape: Lengths, taps: Pointer) -> None:
    strides = strides_of(shape, padded=True)[1:]
    for axis, stride in enumerate(strides):
        counts = tuple(n - 2 * FILTER_REACH * (a <= axis) for a, n in enumerate(shape))
        _filter(patch, strides, patch, strides, counts, stride, taps, "filter")


@subroutine()
def _filter(
    source: Pointer,
    strides: Lengths,
    target: Pointer,
    target_strides: Lengths,
    counts: Lengths,
    step: Value,
    taps: Pointer,
    kind: str,
) -> None:
    """Each result stands where its first tap does, so the target may be the source."""
    weights = [taps[k].splat(LANES) for k in range(_TAPS[kind])]
    for line in lines(counts):
        here, there = source + offset_of(line, strides), target + offset_of(line, target_strides)
        for i in loop(0, counts[-1], LANES):
            terms = [(here + i).load(k * step, LANES) * weight for k, weight in enumerate(weights)]
            there[i] = sum(terms[2::2], terms[0]) + sum(terms[3::2], terms[1])

"""The moved side of a row: its patch, and that patch read at a warp."""

from typing import Any

from gpuncc._engines.cpu.interpolate import interpolate
from gpuncc._engines.cpu.warp.boxes import cut, level
from gpuncc._engines.cpu.warp.filters import fill, filter_in_place, filter_patch
from gpuncc._engines.cpu.warp.records import (
    LANES,
    SPLINE_BLOCK,
    TAP_LANES,
    FitContext,
    Lengths,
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
from gpuncc._math.warp_fit import FILTER_REACH, SINC_POWERS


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
        fill(*fit.passed, shape)
    if not fit.is_shift:
        size, taps = strides_of(shape, padded=True)[0], Pointer.to(fit.tables.prefilter, F32)
        for channel in loop(settings.channels):
            filter_in_place(fit, planes.patch + channel * size, shape, taps)
    return holes


def read_patch(fit: FitContext, channel: Value, shape: Lengths) -> None:
    """Set a channel of `moved` at the warp of the last `aim`. After the last channel come the
    holes, whose share of each sample goes to `trusted`.
    """
    planes, (size, *strides) = fit.planes, strides_of(shape, padded=True)
    is_holes = channel == fit.settings.channels
    target = fit.moved(channel)
    if fit.is_shift:
        first = planes.taps + select(is_holes, 2 * TAP_LANES * fit.ndim, 0)
        taps = tuple(first + 2 * TAP_LANES * axis for axis in range(fit.ndim))
        firsts, tight = (
            tuple(own[TAP_LANES].to(I64) for own in taps),
            strides_of(fit.window, padded=False)[1:],
        )
        source = planes.patch + select(is_holes, fit.holes_offset, channel * size)
        filter_patch(planes.slabs, source, shape, target, tight, fit.window, taps, firsts, "sinc")
        target[fit.settings.samples] = constant(0, F32, LANES)
    else:
        # The holes were not filtered, and so have not moved.
        holes = fit.holes_offset + FILTER_REACH * sum(strides)
        _read_spline(
            *fit.passed, planes.patch + select(is_holes, holes, channel * size), target, shape
        )


def aim(fit: FitContext, middle: Lengths, sharp: Value) -> None:
    """Put into `taps` what reads the patch at the row's warp.

    For a shift that is each axis's taps and its first sample, then the same with the taps' shares
    of their energy. For a spline it is the coefficients of a sample's position. `middle` is where
    in the patch the anchor has the window's centre.
    """
    warp, anchor = fit.numbers.warp, fit.numbers.anchor
    taps, terms = fit.planes.taps, fit.settings.terms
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
def _read_spline(
    words: Pointer, origin: Value, axes: str, source: Pointer, target: Pointer, shape: Lengths
) -> None:
    fit = FitContext(words, origin, axes)
    settings, coefficients = fit.settings, fit.planes.taps
    fractions = fit.planes.spots + SPLINE_BLOCK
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

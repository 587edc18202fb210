"""The reference's side of a row: its weights, its samples and their slopes."""

from typing import Any

import numpy as np

from gpuncc._engines.cpu.warp.boxes import cut, is_finite, level
from gpuncc._engines.cpu.warp.filters import fill
from gpuncc._engines.cpu.warp.records import (
    LANES,
    FitContext,
    Lengths,
    fetch_ahead,
    lines,
    offset_of,
    strides_of,
)
from gpuncc._engines.cpu.warp.sums import summed
from gpuncc._jit import (
    F32,
    F64,
    Pointer,
    Value,
    Variable,
    constant,
    lane_numbers,
    loop,
    select,
    subroutine,
    when,
)


@subroutine(results=2)
def prepare_reference(
    words: Pointer, origin: Value, axes: str, item: Value, corner: Lengths
) -> Any:
    """Returns the window's weight if no sample were missing, and what it has."""
    fit = FitContext(words, origin, axes)
    settings, planes, window = fit.settings, fit.planes, fit.window
    # The slopes need one more sample on every side.
    shape, wide = tuple(m + 2 for m in window), planes.work.viewed_as(F64)
    corner = tuple(c - 1 for c in corner)
    cut(wide, fit.call.reference, item, corner, shape, settings.channels, settings.parts)
    strides, tight = strides_of(shape, padded=True)[1:], strides_of(window, padded=False)[1:]
    given = Pointer.to(fit.call.weights, F32) + item * fit.call.weights_stride
    for line in lines(window):
        samples, at = wide + offset_of(line, strides) + sum(strides), offset_of(line, tight)
        for i in loop(0, window[-1], LANES):
            fetch_ahead(i, samples, given + at, planes.weights + at)
            x, weight = samples.load(i, LANES), given.load(at + i, LANES)
            planes.weights[at + i] = select(is_finite(x), weight, 0)
            samples[i] = select((weight > 0) | (lane_numbers(LANES) >= window[-1] - i), x, np.nan)
    planes.weights[settings.samples] = constant(0, F32, LANES)
    holes = level(*fit.passed, shape, 1, False)
    is_sparse = holes > strides_of(shape, padded=False)[0] - settings.samples
    if fit.is_shift:
        with when(is_sparse):
            fill(*fit.passed, shape)
    for channel in loop(settings.channels):
        _differences(fit, channel, shape, select(is_sparse, float(fit.is_shift), 0.0))
        if not fit.is_shift:
            _steepest_descent(fit, fit.slopes(channel))
    return summed(
        settings.samples, 2, lambda i: [p.load(i, LANES) for p in (given, planes.weights)]
    )


def _differences(fit: FitContext, channel: Value, shape: Lengths, filled: Value) -> None:
    """The window's plane, and its slope along each axis that moves. `filled` is 1 or 0."""
    settings, planes, window = fit.settings, fit.planes, fit.window
    (size, *strides), tight = strides_of(shape, padded=True), strides_of(window, padded=False)[1:]
    slots = fit.tables.slots[: fit.ndim]
    targets = [fit.slopes(channel) + slot * settings.plane for slot in slots]
    for line in lines(window):
        middle, at = offset_of(line, strides) + sum(strides), offset_of(line, tight)
        samples, holes = planes.patch + channel * size + middle, planes.holes + middle
        for i in loop(0, window[-1], LANES):
            fetch_ahead(i, samples, holes, *(x + at for x in (fit.template(channel), *targets)))
            here = samples.load(i, LANES)
            fit.template(channel)[at + i] = here
            for axis, (slot, target, stride) in enumerate(
                zip(slots, targets, strides, strict=True)
            ):
                if fit.is_shift:
                    edge = holes.load(i + stride, LANES) - holes.load(i - stride, LANES)
                    fit.edges[axis * settings.plane + at + i] = edge
                with when(slot >= 0):
                    sides = (i - stride, i + stride)
                    gaps = [holes.load(side, LANES) > filled for side in sides]
                    before, after = (
                        select(gap, here, samples.load(side, LANES))
                        for gap, side in zip(gaps, sides, strict=True)
                    )
                    slope = 0.5 * (after - before)
                    target[at + i] = slope if fit.is_shift else select(gaps[0] | gaps[1], 0, slope)
    for axis in range(fit.ndim * fit.is_shift):
        fit.edges[axis * settings.plane + settings.samples] = constant(0, F32, LANES)
    for p in loop(settings.parameters + 1):
        fit.slopes(channel)[p * settings.plane + settings.samples] = constant(0, F32, LANES)


def _steepest_descent(fit: FitContext, slopes: Pointer) -> None:
    """The other parameters' slopes, from those of the shifts."""
    settings, tables = fit.settings, fit.tables
    basis, directions = Pointer.to(tables.basis, F32), Pointer.to(tables.directions, F64)
    for p in loop(settings.shifts, settings.parameters):
        target, parts = slopes + p * settings.plane, Variable(0)
        for axis, slot in enumerate(tables.slots[: fit.ndim]):
            for k in loop(1, settings.terms):
                factor = directions[(p * fit.ndim + axis) * settings.terms + k].to(F32)
                with when(factor != 0):
                    along, term = slopes + slot * settings.plane, basis + k * settings.plane
                    for i in loop(0, settings.samples, LANES):
                        part = along.load(i, LANES) * term.load(i, LANES) * factor
                        target[i] = part + select(parts > 0, target.load(i, LANES), 0)
                    parts.add(1)

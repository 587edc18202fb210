"""Preparing templates and masks: their taps, spectra and norms."""

from collections.abc import Iterator

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import forward_columns, forward_rows
from gpuncc._engines.cpu.scores.kernels.load import pad
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._engines.cpu.scores.kernels.taps import (
    Stretch,
    Taps,
    mask_summary,
    scaled_difference,
    stretches,
    taps_of,
    whole_window,
)
from gpuncc._jit import F64, I64, Value, Variable, loop, maximum, select, when


@jit.subroutine()
def prepare_filters(c: Context, index: Value) -> None:
    """Those of one template, or past the last template one mask."""
    g, settings = c.geometry, c.settings
    with jit.branch(index < settings.templates) as (template, mask):
        with template:
            taps = taps_of(c, index)
            for part in loop(c.variant.parts):
                _standardise(c, taps, part)
            for number in loop(taps.first, taps.first + c.variant.parts * g.channels):
                _transform(c, number)
            if c.variant.holes:
                _transform(c, settings.filters.first_squares + index)
        with mask:
            _transform(c, settings.filters.first_mask + index - settings.templates)


def _standardise(c: Context, taps: Taps, part: Value) -> None:
    """Raw samples to w (t − t̄) / ‖t‖, in float64, by way of differences from the heaviest one.

    A float64 mean is rounded as coarsely as the taps are, so what it leaves is taken out too.
    `levels` holds each channel's two means.
    """
    g, lanes, demean, mask = c.geometry, c.wide_lanes, c.settings.demean > 0, mask_summary(c, taps)
    first, difference = taps.first + part * g.channels, scaled_difference(None)

    def deviations(channel: Value) -> Iterator[tuple[Stretch, Value]]:
        values = c.taps(first + channel)
        pivot = select(demean, values[mask.heaviest_tap.to(I64)].to(F64), 0.0)
        mean, rest = c.levels[2 * channel], c.levels[2 * channel + 1]
        for at in stretches(c, taps, whole_window(c)):
            yield at, at.kept(difference(values.load(at.tap, lanes).to(F64), pivot) - mean - rest)

    for k in loop(2 * g.channels):
        c.levels[k] = 0
    if c.real == F64:
        peak = Variable(c.wide(0))
        for channel in loop(g.channels):
            for _, d in deviations(channel):
                peak.set(maximum(abs(d), peak))
        difference = scaled_difference(peak.reduce(maximum))
    energy = Variable(c.wide(0))
    for channel in loop(g.channels):
        for k in loop(select(demean, 1 + (c.real == F64), 0)):
            total = Variable(c.wide(0))
            for at, d in deviations(channel):
                total.add(at.weighted(d))
            c.levels[2 * channel + k] = total.sum() / mask.total
        for at, d in deviations(channel):
            energy.add(at.weighted(d) * d)
    norm = energy.sum().sqrt()
    factor = select(norm > 0, 1 / norm, 0.0)
    for channel in loop(g.channels):
        for at, d in deviations(channel):
            c.taps(first + channel)[at.tap] = tap = at.weighted(d) * factor
            if c.variant.holes:
                with when(part == 0):
                    squares = c.taps(c.settings.filters.first_squares + taps.template)
                    squares[at.tap] = squares.load(at.tap, lanes).to(F64) + tap * d * factor


@jit.subroutine()
def _transform(c: Context, number: Value) -> None:
    g, lanes, taps = c.geometry, c.lanes, c.taps(number)
    with when(c.settings.direct == 0):
        # Under a window one row high, rows are not transformed together, so each needs a copy.
        one_row = (g.window.y == 1) & (g.four_step == 0)
        filled = Axes(g.window.z, select(one_row, g.half, g.window.y), g.window.x)
        for z, y in c.sample_rows(filled):
            row = taps + (z * g.window.y + select(one_row, 0, y)) * g.tap_pitch
            for x in loop(0, g.window.x, lanes):
                c.samples[c.row(z, y) + x] = row.load(x, lanes)
        pad(c, filled, c.samples, 0.0)
        c.centres[0] = 0

        # The inverse transform's factor is folded in here.
        length = (g.tile.z * select(one_row, 1, g.half) * g.width).to(F64)
        forward_columns(c, 0, 1 / length, "samples", g.window.x)
        forward_rows(c, c.spectrum(number))
        total, squares = Variable(c.vector(0)), Variable(c.vector(0))
        for at in loop(0, c.channel_taps(), lanes):
            values = taps.load(at, lanes)
            total.add(abs(values))
            squares.add(values * values)
        norms = c.reals(c.settings.filters.norms) + 2 * number
        norms[0], norms[1] = total.sum(), squares.sum().sqrt()

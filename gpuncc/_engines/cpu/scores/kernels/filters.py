"""Preparing templates and masks: their taps, spectra and l1_norms."""

from collections.abc import Iterator

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import forward
from gpuncc._engines.cpu.scores.kernels.load import pad
from gpuncc._engines.cpu.scores.kernels.records import Axes, Filters
from gpuncc._jit import F64, Pointer, Value, Variable, loop, select, when


@jit.subroutine()
def prepare_filter(c: Context, index: Value) -> None:
    """One channel of a template, or past the last of those a mask."""
    templates = c.settings.template_filters
    is_mask = index >= templates
    regions = zip(c.settings.masks, c.settings.templates, strict=True)
    filters = Filters._make(
        jit.Region._make(select(is_mask, a, b) for a, b in zip(*pair, strict=True))
        for pair in regions
    )
    index = select(is_mask, index - templates, index)
    taps = c.reals(filters.taps) + index * c.channel_taps()
    if c.real != F64:
        with when(c.settings.raw_taps > 0):
            _standardise(c, taps)
    with when(c.settings.direct == 0):
        spectrum = c.reals(filters.spectra) + index * c.geometry.spectrum
        _transform(c, taps, spectrum)
        mass = Variable(c.vector(0))
        for at in loop(0, c.channel_taps(), c.lanes):
            mass.add(abs(taps.load(at, c.lanes)))
        c.reals(filters.l1_norms)[index] = mass.sum()


def _standardise(c: Context, taps: Pointer) -> None:
    """Raw float32 samples to (t − t̄) / ‖t‖, in float64, whose range holds all their squares."""
    g, lanes, demean = c.geometry, c.wide_lanes, c.settings.demean > 0
    pivot, mean = select(demean, taps[0].to(F64), 0.0), Variable(0.0)

    def deviations() -> Iterator[tuple[Value, Value]]:
        for row in loop(0, c.channel_taps(), g.tap_pitch):
            for x in loop(0, g.window.x, lanes):
                d = taps.load(row + x, lanes).to(F64) - pivot - mean
                yield row + x, select(jit.lane_numbers(lanes) < g.window.x - x, d, 0)

    total, squares = Variable(c.wide(0)), Variable(c.wide(0))
    for _, d in deviations():
        total.add(d)
    mean.set(select(demean, total.sum() / c.window_size(), 0.0))
    for _, d in deviations():
        squares.add(d * d)
    norm = squares.sum().sqrt()
    factor = select(norm > 0, 1 / norm, 0.0)
    for at, d in deviations():
        taps[at] = d * factor


def _transform(c: Context, taps: Pointer, spectrum: Pointer) -> None:
    g, lanes = c.geometry, c.lanes
    # Rows are not transformed against each other under a window one row high, so each needs a copy.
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
    forward(c, 0, 1 / length, spectrum, False)

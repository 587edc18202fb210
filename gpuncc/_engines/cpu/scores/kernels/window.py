"""One window at a time, from the definition. Lanes run along the window's rows."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context, unit_scale
from gpuncc._engines.cpu.scores.kernels.flat import WindowPart
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._jit import F64, Pointer, Value, Variable, loop, maximum, select


class Taps(NamedTuple):
    """A template in space: w (t − t̄) / ‖t‖ as [part][channel][z][y][x], and its mask."""

    values: Pointer
    weights: Pointer
    total_weight: Value
    heaviest: Value


@jit.subroutine(results=3)
def window_products(
    c: Context, corner: Value, box: WindowPart, taps: Taps, scale: Value
) -> list[Value]:
    """Both parts, from differences to a typical sample of the window, and an error bound."""
    g, lanes, scale = c.geometry, c.lanes, scale.to(c.real)
    channel_taps = c.channel_taps()
    totals = [Variable(c.vector(0)) for _ in range(1 + c.variant.parts)]  # Σ d², then the parts
    for channel in loop(g.channels):
        samples = c.samples + (channel * g.plane + corner)
        a, b, third = samples[0], samples[c.end(g.window) - 1], samples[middle(c)]
        median = maximum(jit.minimum(a, b), jit.minimum(maximum(a, b), third))
        pivot = select(c.settings.demean > 0, median * scale, 0)
        # Down each strip of columns, so that the inner loop is long and has one mask.
        for z in loop(box.start.z, box.stop.z):
            for x in loop(box.start.x // lanes * lanes, box.stop.x, lanes):
                inside = jit.lane_numbers(lanes) < box.stop.x - x
                first_tap = channel * channel_taps + z * g.window.y * g.tap_pitch + x
                sums = [Variable(c.vector(0)) for _ in totals]
                for y in loop(box.start.y, box.stop.y):
                    d = select(inside, samples.load(c.row(z, y) + x, lanes) * scale - pivot, 0)
                    sums[0].add(d * d)
                    for part, total in enumerate(sums[1:]):
                        at = part * g.channels * channel_taps + first_tap + y * g.tap_pitch
                        total.add(d * taps.values.load(at, lanes))
                for total, strip_total in zip(totals, sums, strict=True):
                    total.add(strip_total)
    # A term passes through this many roundings, and the terms' sizes add up to ‖d‖ at most.
    depth = g.window.y + g.channels * g.window.z * (g.tap_pitch // lanes) + 8
    error = c.variant.parts * 2.0**-24 * depth.to(F64) * totals[0].sum().sqrt()
    return [totals[1].sum(), totals[-1].sum(), error]


@jit.subroutine(results=2)
def exact_score(c: Context, corner: Value, box: WindowPart, taps: Taps) -> list[Value]:
    """In float64, on differences from one of the window's own samples, which lose nothing."""
    g, parts, demean = c.geometry, range(c.variant.parts), c.settings.demean > 0
    channel_taps, whole = c.channel_taps(), WindowPart(Axes(0, 0, 0), g.window)

    def window(channel: Value) -> tuple[Pointer, Value]:
        samples = c.samples + (channel * g.plane + corner)
        return samples, select(demean, samples[taps.heaviest].to(F64), 0.0)

    # Squares of float32 cannot leave float64's range, but those of float64 can.
    shrink: Value | float = 1.0
    grow: Value | float = 1.0
    if c.real == F64:
        peak = Variable(c.wide(0))
        for channel in loop(g.channels):
            samples, pivot = window(channel)
            uneven = _either(pivot == samples[middle(c)], box, whole)
            for d, _, _ in _taps(c, samples, uneven, taps, lambda x: x - pivot):
                peak.set(maximum(abs(d), peak))
        scale = unit_scale(peak.reduce(maximum))
        shrink, grow = jit.minimum(scale, 1.0), maximum(scale, 1.0)

    spread, cross = Variable(0.0), [Variable(0.0) for _ in range(2)]
    for channel in loop(g.channels):
        samples, pivot = window(channel)
        shift, passes = Variable(0.0), Variable(0)

        def deviation(x: Value) -> Value:
            return (x * shrink - pivot * shrink) * grow - shift

        with jit.repeat(lambda: passes < 2):
            total, squares = Variable(c.wide(0)), Variable(c.wide(0))
            products = [Variable(c.wide(0)) for _ in parts]
            uneven = _either((pivot == samples[middle(c)]) & (passes == 0), box, whole)
            for d, weighted, at in _taps(c, samples, uneven, taps, deviation):
                total.add(weighted)
                squares.add(weighted * d)
                for part in parts:
                    start = (part * g.channels + channel) * channel_taps
                    tap = taps.values.load(start + at, c.wide_lanes).to(F64)
                    products[part].add(d * tap)
            mean, energy = select(demean, total.sum() / taps.total_weight, 0.0), squares.sum()
            variance = energy - mean * mean * taps.total_weight
            # A pivot far from the mean costs digits, so then go again from the mean.
            with jit.branch((energy > 64 * variance) & (passes == 0)) as (again, done):
                with again:
                    shift.set(mean)
                    passes.set(1)
                with done:
                    spread.add(variance)
                    # The taps add up to 0, so a pivot this near the mean drops out.
                    for part in parts:
                        cross[part].add(products[part].sum())
                    passes.set(2)
    inverse = select(spread > 0, 1 / spread.sqrt(), 0.0)
    return [part * inverse + 0.0 for part in cross]


def middle(c: Context) -> Value:
    window = c.geometry.window
    return c.row(window.z // 2, window.y // 2) + window.x // 2


def _either(condition: Value, yes: WindowPart, no: WindowPart) -> WindowPart:
    ends = zip(yes, no, strict=True)
    return WindowPart(*(Axes(*map(partial(select, condition), *pair)) for pair in ends))


def _taps(
    c: Context, samples: Pointer, box: WindowPart, taps: Taps, deviation: Callable[[Value], Value]
) -> Iterator[tuple[Value, Value, Value]]:
    """Loop over a window: deviations, 0 where they have no weight; those times w; the tap."""
    g, lanes = c.geometry, c.wide_lanes
    for z in loop(box.start.z, box.stop.z):
        for y in loop(box.start.y, box.stop.y):
            row, first_tap = samples + c.row(z, y), (z * g.window.y + y) * g.tap_pitch
            for x in loop(box.start.x // lanes * lanes, box.stop.x, lanes):
                d = deviation(row.load(x, lanes).to(F64))
                if c.variant.masked:
                    weight = taps.weights.load(first_tap + x, lanes)
                    d = select(weight > 0, d, 0)
                    yield d, d * weight, first_tap + x
                else:
                    d = select(jit.lane_numbers(lanes) < g.window.x - x, d, 0)
                    yield d, d, first_tap + x

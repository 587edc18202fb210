"""One window at a time, from the definition. Lanes run along the window's rows."""

from collections.abc import Iterator
from functools import partial

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.records import Axes, Span
from gpuncc._engines.cpu.scores.kernels.taps import (
    Stretch,
    Taps,
    mask_summary,
    middle,
    scaled_difference,
    stretches,
    whole_window,
)
from gpuncc._jit import F64, I64, Pointer, Value, Variable, loop, maximum, select, when

# Work is counted in samples that pass through the whole kernel. These are the measured costs of a
# repaired window: for each of its samples, by each route, and for the window itself.
WORK_PRODUCTS, WORK_EXACT, WORK_HOLES, WORK_PER_WINDOW = 1 / 60, 1 / 12, 1 / 5, 12
# A pivot further from the mean than the root of this many deviations costs too many digits.
FAR = 64


def window_work(c: Context, per_sample: float = WORK_EXACT) -> Value:
    return per_sample * (c.window_size() * c.geometry.channels).to(F64) + WORK_PER_WINDOW


@jit.subroutine(results=3)
def window_products(c: Context, corner: Value, box: Span, taps: Taps, scale: Value) -> list[Value]:
    """Both parts, from differences to a typical sample of the window, and an error bound."""
    g, lanes, scale, parts = c.geometry, c.lanes, scale.to(c.real), range(c.variant.parts)
    totals = [Variable(c.vector(0)) for _ in range(1 + len(parts))]  # Σ d², then the parts
    for channel in loop(g.channels):
        samples = c.samples + (channel * g.plane + corner)
        values = [c.taps(taps.first + part * g.channels + channel) for part in parts]
        a, b, third = samples[0], samples[c.end(g.window) - 1], samples[middle(c)]
        median = maximum(jit.minimum(a, b), jit.minimum(maximum(a, b), third))
        pivot = select(c.settings.demean > 0, median * scale, 0)
        for at, sums in strips(c, box, totals):
            d = at.kept(samples.load(at.sample, lanes) * scale - pivot)
            for total, factor in zip(
                sums, (d, *(t.load(at.tap, lanes) for t in values)), strict=True
            ):
                total.add(d * factor)
    # The terms' sizes add up to ‖d‖ at most.
    error = len(parts) * strip_roundoff(c) * totals[0].sum().sqrt()
    return [totals[1].sum(), totals[-1].sum(), error]


def strips(
    c: Context, box: Span, totals: list[Variable]
) -> Iterator[tuple[Stretch, list[Variable]]]:
    """Loop over a part of a window in the working precision, with sums that go into `totals`.

    It runs down each strip of columns, so that the inner loop is long and has one mask. Odd rows
    have sums of their own, so as not to wait on the even ones.
    """
    g, lanes = c.geometry, c.lanes
    # As few strips as cover the box, none of which leaves its row of taps.
    first = jit.minimum(box.start.x, g.tap_pitch - (box.stop.x - box.start.x + lanes - 1 & -lanes))
    for z in loop(box.start.z, box.stop.z):
        for x in loop(first, box.stop.x, lanes):
            inside = jit.lane_numbers(lanes) < box.stop.x - x
            even, odd = ([Variable(c.vector(0)) for _ in totals] for _ in range(2))

            def row(y: Value) -> Stretch:
                return Stretch(
                    c.row(z, y) + x, (z * g.window.y + y) * g.tap_pitch + x, inside, None
                )

            for y in loop(box.start.y, box.stop.y - 1, 2):
                yield row(y), even
                yield row(y + 1), odd
            with when((box.stop.y - box.start.y) % 2 == 1):
                yield row(box.stop.y - 1), even
            for total, *strip_totals in zip(totals, even, odd, strict=True):
                total.add(strip_totals[0] + strip_totals[1])


def strip_roundoff(c: Context) -> Value:
    """What a term's roundings add up to on its way through the sums of `strips`."""
    g = c.geometry
    return c.roundoff * (g.window.y + g.channels * g.window.z * (g.tap_pitch // c.lanes) + 8).to(
        F64
    )


@jit.subroutine(results=2)
def exact_score(c: Context, corner: Value, box: Span, taps: Taps) -> list[Value]:
    """In float64, on differences from one of the window's own samples, which lose nothing."""
    g, parts, demean = c.geometry, range(c.variant.parts), c.settings.demean > 0
    lanes, mask = c.wide_lanes, mask_summary(c, taps)
    heaviest = mask.heaviest_sample.to(I64)

    def window(channel: Value) -> tuple[Pointer, Value]:
        samples = c.samples + (channel * g.plane + corner)
        return samples, select(demean, samples[heaviest].to(F64), 0.0)

    peak = Variable(c.wide(0))
    if c.real == F64:
        for channel in loop(g.channels):
            samples, pivot = window(channel)
            for at in stretches(c, taps, _or_whole(c, pivot == samples[middle(c)], box)):
                peak.set(maximum(abs(at.kept(samples.load(at.sample, lanes) - pivot)), peak))
    difference = scaled_difference(peak.reduce(maximum) if c.real == F64 else None)

    spread, cross = Variable(0.0), [Variable(0.0) for _ in range(2)]
    for channel in loop(g.channels):
        samples, pivot = window(channel)
        values = [c.taps(taps.first + part * g.channels + channel) for part in parts]
        shift, passes = Variable(0.0), Variable(0)
        with jit.repeat(lambda: passes < 2):
            total, squares = Variable(c.wide(0)), Variable(c.wide(0))
            products = [Variable(c.wide(0)) for _ in parts]
            uneven = _or_whole(c, (pivot == samples[middle(c)]) & (passes == 0), box)
            for at in stretches(c, taps, uneven):
                d = at.kept(difference(samples.load(at.sample, lanes).to(F64), pivot) - shift)
                total.add(at.weighted(d))
                squares.add(at.weighted(d) * d)
                for product, t in zip(products, values, strict=True):
                    product.add(d * t.load(at.tap, lanes).to(F64))
            mean, energy = select(demean, total.sum() / mask.total, 0.0), squares.sum()
            variance = energy - mean * mean * mask.total
            with jit.branch((energy > FAR * variance) & (passes == 0)) as (from_mean, done):
                with from_mean:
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


def _or_whole(c: Context, condition: Value, box: Span) -> Span:
    ends = zip(box, whole_window(c), strict=True)
    return Span(*(Axes(*map(partial(select, condition), *pair)) for pair in ends))

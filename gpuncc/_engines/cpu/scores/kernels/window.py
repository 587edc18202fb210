"""One window at a time, from the definition. Lanes run along the window's rows."""

from functools import partial, reduce
from math import nan
from operator import or_

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context, unit_scale
from gpuncc._engines.cpu.scores.kernels.marks import marks_at
from gpuncc._engines.cpu.scores.kernels.records import PRESENT, Axes, Span
from gpuncc._engines.cpu.scores.kernels.taps import (
    Stretch,
    Taps,
    is_present,
    mask_summary,
    middle,
    present_stretches,
    scaled_difference,
    stretches,
    whole_window,
)
from gpuncc._jit import F64, I64, Pointer, Value, Variable, loop, maximum, select, when

# Work is counted in samples that pass through the whole kernel. These are the measured costs of a
# repaired window: for each of its samples, by each route, and for the window itself.
WORK_PRODUCTS, WORK_EXACT, WORK_HOLES, WORK_PER_WINDOW = 1 / 60, 1 / 12, 1 / 5, 12
# A pivot further from the mean than the root of this many deviations costs too many digits.
_FAR = 64


def exact_work(c: Context) -> Value:
    return WORK_EXACT * (c.window_size() * c.geometry.channels).to(F64) + WORK_PER_WINDOW


@jit.subroutine(results=3)
def window_products(
    c: Context, corner: Value, box: Span, taps: Taps, scale: Value, holes: bool
) -> list[Value]:
    """Both parts, from differences to a typical sample of the window, and an error bound."""
    g, lanes, scale, parts = c.geometry, c.lanes, scale.to(c.real), range(c.variant.parts)
    squares, products = Variable(c.vector(0)), [Variable(c.vector(0)) for _ in parts]
    for channel in loop(g.channels):
        samples = c.samples + (channel * g.plane + corner)
        values = [c.taps(taps.first + part * g.channels + channel) for part in parts]
        if holes:
            typical = c.centres[channel] * scale + c.means[channel * g.plane + corner]
        else:
            a, b, third = samples[0], samples[c.end(g.window) - 1], samples[middle(c)]
            typical = maximum(jit.minimum(a, b), jit.minimum(maximum(a, b), third)) * scale
        pivot = select(c.settings.demean > 0, typical, 0)
        # With holes the taps no longer add up to 0, so these are Σ d and each part's Σ t.
        plain = [Variable(c.vector(0)) for _ in range((1 + len(parts)) * holes)]
        # Down each strip of columns, so that the inner loop is long and has one mask.
        for z in loop(box.start.z, box.stop.z):
            for x in loop(box.start.x // lanes * lanes, box.stop.x, lanes):
                inside = jit.lane_numbers(lanes) < box.stop.x - x
                sums = [Variable(c.vector(0)) for _ in (squares, *products, *plain)]
                for y in loop(box.start.y, box.stop.y):
                    at, counts = c.row(z, y) + x, inside
                    if holes:
                        counts &= marks_at(c.marks(PRESENT), corner + at).flags(lanes)
                    d = select(counts, samples.load(at, lanes) * scale - pivot, 0)
                    ts = [t.load((z * g.window.y + y) * g.tap_pitch + x, lanes) for t in values]
                    terms = [d * d, *(d * t for t in ts), d, *(select(counts, t, 0) for t in ts)]
                    for total, term in zip(sums, terms, strict=False):
                        total.add(term)
                for total, strip_total in zip((squares, *products, *plain), sums, strict=True):
                    total.add(strip_total)
        if holes:
            mean = select(c.settings.demean > 0, plain[0].sum() / c.overlaps[corner], 0)
            for product, total in zip(products, plain[1:], strict=True):
                product.add(-mean * total)
    # A term passes through this many roundings, and the terms' sizes add up to ‖d‖ at most.
    depth = g.window.y + g.channels * g.window.z * (g.tap_pitch // lanes) + 8
    error = (1 + 2 * holes) * len(parts) * c.roundoff * depth.to(F64) * squares.sum().sqrt()
    return [products[0].sum(), products[-1].sum(), error]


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
            with jit.branch((energy > _FAR * variance) & (passes == 0)) as (from_mean, done):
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


@jit.subroutine(results=2)
def exact_score_with_holes(c: Context, corner: Value, taps: Taps) -> list[Value]:
    """`exact_score`, with the template's own values treated as the window's are.

    What is left of a template may be far quieter than the whole, so its taps would not do.
    """
    g, lanes, demean = c.geometry, c.wide_lanes, c.settings.demean > 0
    if c.variant.masked:
        sample, tap, heaviest, overlap, lost = _weigh_present(c, corner, taps)
        # Of the two sums, the smaller is known better.
        mask, boost = mask_summary(c, taps), unit_scale(heaviest)
        enough = select(lost < overlap, lost <= mask.spare, overlap >= mask.total - mask.spare)
        enough, weight = enough & (overlap > 0), overlap * boost
    else:
        (sample, tap), weight = _first_present(c, corner, taps), c.overlaps[corner].to(F64)
        enough = weight > 0
    sides = range(1 + c.variant.parts)  # the window, then each part of the template

    def sources(channel: Value) -> tuple[list[Pointer], list[Value]]:
        first = c.settings.filters.first_original + taps.first + channel
        arrays = [c.samples + (channel * g.plane + corner)]
        arrays += [c.taps(first + part * g.channels) for part in range(c.variant.parts)]
        pivots = [array[(tap if i else sample).to(I64)].to(F64) for i, array in enumerate(arrays)]
        return arrays, [select(demean, pivot, 0.0) for pivot in pivots]

    def load(arrays: list[Pointer], side: int, at: Stretch) -> Value:
        return arrays[side].load(at.tap if side else at.sample, lanes).to(F64)

    peaks = [Variable(c.wide(0)) for _ in range(2)]
    if c.real == F64:
        for channel in loop(g.channels):
            arrays, pivots = sources(channel)
            for at in present_stretches(c, taps, corner):
                for i, peak in enumerate(peaks):
                    peak.set(maximum(abs(at.kept(load(arrays, i, at) - pivots[i])), peak))
    scaled = [scaled_difference(peak.reduce(maximum) if c.real == F64 else None) for peak in peaks]

    pairs = [*((i, i) for i in sides), *((0, i) for i in sides[1:])]
    moments = {pair: Variable(0.0) for pair in pairs}
    for channel in loop(g.channels):
        arrays, pivots = sources(channel)
        shifts, passes = [Variable(0.0) for _ in sides], Variable(0)
        with jit.repeat(lambda: passes < 2):
            totals = [Variable(c.wide(0)) for _ in sides]
            products = {pair: Variable(c.wide(0)) for pair in pairs}
            for at in present_stretches(c, taps, corner):
                ds = [
                    at.kept(scaled[i > 0](load(arrays, i, at), pivots[i]) - shifts[i])
                    for i in sides
                ]
                weighted = (
                    ds if at.weights is None else [d * at.kept(at.weights * boost) for d in ds]
                )
                for total, d in zip(totals, weighted, strict=True):
                    total.add(d)
                for (i, j), product in products.items():
                    product.add(weighted[i] * ds[j])
            means = [select(demean, total.sum() / weight, 0.0) for total in totals]
            raw = {pair: product.sum() for pair, product in products.items()}
            central = {(i, j): raw[i, j] - means[i] * means[j] * weight for i, j in pairs}
            far = reduce(or_, (raw[i, i] > _FAR * central[i, i] for i in sides))
            with jit.branch(far & (passes == 0)) as (from_means, done):
                with from_means:
                    for shift, mean in zip(shifts, means, strict=True):
                        shift.set(mean)
                    passes.set(1)
                with done:
                    for pair in pairs:
                        moments[pair].add(central[pair])
                    passes.set(2)
    a, b = (select(moments[i, i] > 0, 1 / moments[i, i].sqrt(), 0.0) for i in (0, 1))
    return [select(enough, moments[0, i] * a * b + 0.0, nan) for i in (1, sides[-1])]


@jit.subroutine(results=1)
def measure_window(c: Context, corner: Value, taps: Taps) -> Value:
    """Set `levels` to a sample of the window. Returns how far from that the others lie."""
    heaviest, peak = mask_summary(c, taps).heaviest_sample, Variable(c.wide(0))
    if c.variant.holes:
        heaviest = (_weigh_present if c.variant.masked else _first_present)(c, corner, taps)[0]
    for channel in loop(c.geometry.channels):
        samples = c.samples + (channel * c.geometry.plane + corner)
        level = select(c.settings.demean > 0, samples[heaviest.to(I64)].to(F64), 0.0)
        c.levels[channel] = level
        for at in present_stretches(c, taps, corner):
            d = samples.load(at.sample, c.wide_lanes).to(F64) - level
            peak.set(maximum(abs(at.kept(d)), peak))
    return peak.reduce(maximum)


@jit.subroutine(results=5)
def _weigh_present(c: Context, corner: Value, taps: Taps) -> list[Value]:
    """The heaviest present sample's two offsets and weight; the weight present; that missing."""
    sample, tap, heaviest = Variable(0), Variable(0), Variable(0.0)
    overlap, lost = Variable(c.wide(0)), Variable(c.wide(0))
    for at in stretches(c, taps, whole_window(c)):
        weights, present = at.weighted(at.kept(c.wide(1))), is_present(c, corner, at)
        kept = select(present, weights, 0)
        overlap.add(kept)
        lost.add(weights - kept)
        with when((kept > heaviest).bits() != 0):
            heaviest.set(kept.reduce(maximum))
            lane = (kept == heaviest).bits().lowest_bit()
            sample.set(at.sample + lane)
            tap.set(at.tap + lane)
    return [sample, tap, heaviest, overlap.sum(), lost.sum()]


@jit.subroutine(results=2)
def _first_present(c: Context, corner: Value, taps: Taps) -> list[Value]:
    """Without a mask any sample will do, so the two offsets of one in the first row with any."""
    window, sample, tap, row = c.geometry.window, Variable(0), Variable(0), Variable(0)
    with jit.repeat(lambda: row < window.z * window.y):
        z, y = row // window.y, row % window.y
        row.add(1)
        for at in stretches(c, taps, Span(Axes(z, y, 0 * z), Axes(z + 1, y + 1, window.x))):
            lanes = (at.counts & is_present(c, corner, at)).bits()
            with when(lanes != 0):
                sample.set(at.sample + lanes.lowest_bit())
                tap.set(at.tap + lanes.lowest_bit())
                row.set(window.z * window.y)
    return [sample, tap]


def _or_whole(c: Context, condition: Value, box: Span) -> Span:
    ends = zip(box, whole_window(c), strict=True)
    return Span(*(Axes(*map(partial(select, condition), *pair)) for pair in ends))

"""One window that may have holes, from the definition: the template loses the same samples."""

from functools import reduce
from math import nan
from operator import or_

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context, unit_scale
from gpuncc._engines.cpu.scores.kernels.correlate import work_plane
from gpuncc._engines.cpu.scores.kernels.marks import flags_from
from gpuncc._engines.cpu.scores.kernels.records import PRESENT, Axes, Span
from gpuncc._engines.cpu.scores.kernels.taps import (
    Stretch,
    Taps,
    is_present,
    mask_summary,
    present_stretches,
    scaled_difference,
    stretches,
    whole_window,
)
from gpuncc._engines.cpu.scores.kernels.window import FAR, strip_roundoff, strips
from gpuncc._jit import F64, I64, Pointer, Value, Variable, loop, maximum, select, when

# Far above where float32 squares underflow.
_LEAST_SQUARES = 1e-25


@jit.subroutine(results=3)
def quick_score_with_holes(
    c: Context, corner: Value, taps: Taps, scale: Value, lost: Pointer
) -> list[Value]:
    """Both parts in float32, from differences to the estimated means, and an error bound.

    `lost` is the window's place in `hole_sums`. There is no mask.
    """
    g, lanes, parts, demean = c.geometry, c.lanes, range(c.variant.parts), c.settings.demean > 0
    count, scale = c.overlaps[corner], scale.to(c.real)
    pairs = [(0, 0), (1, 1), *((0, 1 + part) for part in parts)]  # 0 is the window
    present = flags_from(c.marks(PRESENT), corner, lanes)
    raw, central = ([Variable(0.0) for _ in pairs] for _ in range(2))
    for channel in loop(g.channels):
        samples, filters = (
            c.samples + (channel * g.plane + corner),
            [part * g.channels + channel for part in parts],
        )
        means = [c.centres[channel] * scale + c.means[channel * g.plane + corner]]
        means += [-work_plane(c, lost, 1 + number)[0] / count for number in filters]
        pivots = [select(demean, mean, 0) for mean in means]
        totals = [Variable(c.vector(0)) for _ in (*pairs, *pivots)]
        for at, sums in strips(c, whole_window(c), totals):
            counts = at.counts & present(at.sample)
            xs = [samples.load(at.sample, lanes) * scale]
            xs += [c.taps(taps.first + number).load(at.tap, lanes) for number in filters]
            ds = [select(counts, x - pivot, 0) for x, pivot in zip(xs, pivots, strict=True)]
            for total, term in zip(sums, (*(ds[i] * ds[j] for i, j in pairs), *ds), strict=True):
                total.add(term)
        found = [total.sum().to(F64) for total in totals]
        plain = found[len(pairs) :]
        for k, (i, j) in enumerate(pairs):
            raw[k].add(found[k])
            central[k].add(found[k] - select(demean, plain[i] * plain[j] / count, 0))
    inverse = 1 / (central[0] * central[1]).sqrt()
    excess = maximum(raw[0] / central[0], raw[1] / central[1])
    # The sums' roundings, and those of the taps, whose norm was 1 before the holes.
    error = len(parts) * (4 * strip_roundoff(c) * excess + 2 * c.roundoff / central[1].sqrt())
    is_sound = (jit.minimum(central[0], central[1]) > _LEAST_SQUARES) & (excess < 2)
    return [central[2] * inverse, central[-1] * inverse, select(is_sound, error, 1.0)]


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
            far = reduce(or_, (raw[i, i] > FAR * central[i, i] for i in sides))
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

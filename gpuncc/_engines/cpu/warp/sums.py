"""Sums over the window: how well a warp fits, and the normal equations of the next step."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from gpuncc._engines.cpu.warp.records import LANES, SUM_BLOCK, FitContext, fetch_ahead
from gpuncc._jit import (
    F32,
    F64,
    Pointer,
    Value,
    Variable,
    constant,
    loop,
    maximum,
    minimum,
    repeat,
    select,
    subroutine,
    when,
)
from gpuncc._math.warp_fit import (
    FLAT,
    LEAST_NOISE,
    TOLERATED_LEAK,
    WEAKEST,
    WEAKEST_SHIFT,
    WORST_LEAK,
)

# Samples that are summed in float32 before the sum moves to float64.
_CHAIN = 1024 * LANES
# A mean that takes this share of a sum of squares costs it three bits.
_MOST_CANCELLED = 7 / 8
# Planes that share each load of another. Four sums hide the latency of an addition.
_AT_ONCE = 4


def summed(count: Value, number: int, terms: Callable[[Value], Sequence[Value]]) -> list[Value]:
    """The sums of the `number` vectors that `terms` gives at each offset in a plane."""
    totals = [Variable(0.0) for _ in range(number)]
    for first in loop(0, count, _CHAIN):
        sums = [Variable(constant(0, F32, LANES)) for _ in totals]
        for i in loop(first, minimum(first + _CHAIN, count), LANES):
            for vector, term in zip(sums, terms(i), strict=True):
                vector.add(term)
        for total, vector in zip(totals, sums, strict=True):
            total.add(vector.sum())
    return [total.get() for total in totals]


def trust(fit: FitContext) -> Value:
    """Turn `trusted` from the holes' shares into weights, and return how much is present."""
    planes = fit.planes

    def present(i: Value) -> list[Value]:
        fetch_ahead(i, planes.trusted, planes.weights)
        lack, weight = planes.trusted.load(i, LANES), planes.weights.load(i, LANES)
        leak, kept = lack if fit.is_shift else lack * lack, Variable(weight)
        with when((leak > 0).bits() != 0):
            share = maximum(1 - leak * (1 / WORST_LEAK), 0) / (1 + leak * (1 / TOLERATED_LEAK))
            kept.set(weight * share)
        planes.trusted[i] = kept
        return [weight * maximum(1 - lack, 0)]

    return summed(fit.settings.samples, 1, present)[0]


@subroutine(results=5)
def residual(words: Pointer, origin: Value, axes: str, weights: Pointer) -> Any:
    """Set `pull` and `edge_misfits`. Returns the score, the misfit, the weight, and the
    reference's energy and share of the noise.

    Sums are taken about the last means. A second round follows if those were far out.
    """
    fit = FitContext(words, origin, axes)
    settings, numbers, channels = fit.settings, fit.numbers, fit.settings.channels
    t_means, g_means = numbers.reference_means, numbers.moved_means

    def moments(own: Value, other: Value) -> Any:
        sides = fit.template(own), t_means[own], fit.moved(other), g_means[other]
        return _moments(weights, *sides, settings.samples, fit.is_shift)

    sums = [Variable(0.0) for _ in range(8)]
    total, t_energy, g_energy, real, imaginary, next_t, next_real, next_imaginary = sums
    rounds, is_off = Variable(0), Variable(total == 0)
    with repeat(lambda: is_off & (rounds < 2)):
        rounds.add(1)
        is_off.set(0)
        for variable in sums:
            variable.set(0)
        for c in loop(channels):
            weight, t, g, tt, gg, tg, z, zt, zg = moments(c, c)
            share = select((settings.demean > 0) & (weight > 0), 1 / weight, 0.0)
            t_means[c], g_means[c] = t_means[c] + t * share, g_means[c] + g * share
            is_off.set(is_off | (t * t * share > _MOST_CANCELLED * tt))
            is_off.set(is_off | (g * g * share > _MOST_CANCELLED * gg))
            total.set(weight)
            t_energy.add(tt - t * t * share)
            g_energy.add(gg - g * g * share)
            real.add(tg - t * g * share)
            next_t.add(zt - z * t * share)
            next_real.add(zg - z * g * share)
    for c in loop(channels * (settings.parts - 1)):
        crossed = moments(c, c ^ 1)
        imaginary.add(_sign(c) * crossed[5])
        next_imaginary.add(_sign(c) * crossed[8])
    most_excess = t_energy * g_energy / (real * real + imaginary * imaginary) - 1
    imaginary.set(imaginary * settings.rotates)
    square = real * real + imaginary * imaginary
    score = select(settings.modulus > 0, square.sqrt(), real) / (t_energy * g_energy).sqrt()
    score = select(minimum(t_energy, g_energy) > FLAT, maximum(minimum(score, 1), -1), 0.0)
    excess = (real * next_real + imaginary * next_imaginary) * t_energy / (square * next_t) - 1
    excess = minimum(maximum(excess, 0), most_excess) if fit.is_shift else constant(0, F64)
    noise_share = excess / maximum(t_energy * g_energy / square - 1, LEAST_NOISE)

    misfit, edges = Variable(0.0), [Variable(0.0) for _ in range(fit.ndim * fit.is_shift)]
    for p in loop(settings.parameters):
        numbers.pull[p] = 0
    for c in loop(channels):
        # A complex gain mixes a channel's two parts.
        other = c ^ settings.rotates
        gains = [(x * t_energy / square).to(F32) for x in (real, _sign(c) * imaginary)]
        gains.append((1 + excess).to(F32))
        planes = fit.moved(c), fit.moved(other), fit.template(c)
        means = [mean.to(F32) for mean in (g_means[c], g_means[other], t_means[c])]
        for first, count in _blocks(fit):
            own = [x + first for x in planes]
            energy, *ends = (Variable(constant(0, F32, LANES)) for _ in (misfit, *edges))
            for i in loop(0, count, LANES):
                fetch_ahead(i, own[0], own[2], weights + first)
                g, mate, t = (x.load(i, LANES) - mean for x, mean in zip(own, means, strict=True))
                error = g * gains[0] - t * gains[2] + mate * gains[1]
                fit.planes.spare[i] = weighted = error * weights.load(first + i, LANES)
                energy.add(weighted * error)
                for axis, end in enumerate(ends):
                    signs = fit.edges + (axis * settings.plane + first)
                    end.add(weighted * error * signs.load(i, LANES))
            for variable, vector in zip((misfit, *edges), (energy, *ends), strict=True):
                variable.add(vector.sum())
            _dots(*fit.passed, fit.slopes(c) + first, settings.parameters, count)
            for p in loop(settings.parameters):
                numbers.pull[p] = numbers.pull[p] + numbers.dots[p]
    for slot, edge in zip(fit.tables.slots, edges, strict=False):
        with when(slot >= 0):
            numbers.edge_misfits[slot] = edge
    return score, misfit, total, t_energy, noise_share


def pull_at_edges(fit: FitContext, noise_share: Value, misfit: Value) -> None:
    """Make a shift's `pull` that of one-sided slopes which are so far the moved image's."""
    numbers = fit.numbers
    for p in loop(fit.settings.parameters):
        share = minimum(2 * numbers.energies[p] / misfit, noise_share)
        numbers.pull[p] = numbers.pull[p] + 0.5 * share * numbers.edge_misfits[p]


@subroutine()
def normal_matrix(
    words: Pointer, origin: Value, axes: str, weights: Pointer, total: Value, energy: Value
) -> None:
    """Set `normal` from the slopes, less what the offsets and the gain can explain."""
    fit = FitContext(words, origin, axes)
    settings, numbers, count = fit.settings, fit.numbers, fit.settings.parameters
    normal, dots, sums, means = numbers.normal, numbers.dots, numbers.sums, numbers.reference_means
    shares, turned, energies = numbers.shares, numbers.turned_shares, numbers.energies
    for p in loop(count):
        shares[p] = turned[p] = energies[p] = 0
        for q in loop(count):
            normal[p * count + q] = 0
    for c in loop(settings.channels):
        for p in loop(count):
            sums[p] = 0
        for first, samples in _blocks(fit):
            for p in loop(count):
                slope = fit.slopes(c) + p * settings.plane + first
                vector = Variable(constant(0, F32, LANES))
                for i in loop(0, samples, LANES):
                    weighted = slope.load(i, LANES) * weights.load(first + i, LANES)
                    fit.planes.spare[i] = weighted
                    vector.add(weighted)
                part = vector.sum().to(F64)
                sums[p] = sums[p] + part
                _dots(*fit.passed, slope, count + 1 - p, samples)
                for q in loop(p, count):
                    normal[p * count + q] = normal[p * count + q] + dots[q - p]
                energies[p] = energies[p] + dots[0]
                shares[p] = shares[p] + dots[count - p] - part * means[c]
                with when(settings.rotates > 0):
                    _dots(*fit.passed, fit.template(c ^ 1) + first, 1, samples)
                    turned[p] = turned[p] + _sign(c) * (dots[0] - part * means[c ^ 1])
        for p in loop(count * settings.demean):
            for q in loop(p, count):
                normal[p * count + q] = normal[p * count + q] - sums[p] * sums[q] / total
    strongest, weakest = Variable(0.0), WEAKEST_SHIFT if fit.is_shift else WEAKEST
    for p in loop(count):
        strongest.set(maximum(energies[p], strongest))
    for p in loop(count):
        for q in loop(p, count):
            explained = (shares[p] * shares[q] + turned[p] * turned[q]) / energy
            entry = normal[p * count + q] - explained + select(p == q, weakest * strongest, 0.0)
            normal[p * count + q] = normal[q * count + p] = entry


def _sign(channel: Value) -> Value:
    """1 for a real part, and −1 for an imaginary one."""
    return (1 - 2 * (channel & 1)).to(F64)


@subroutine(results=9)
def _moments(
    weights: Pointer,
    first: Pointer,
    first_mean: Value,
    second: Pointer,
    mean: Value,
    count: Value,
    with_next: bool,
) -> Any:
    """Weighted sums of 1, t, g, tt, gg and tg, then with t's next sample z of z, zt and zg."""

    def terms(i: Value) -> list[Value]:
        fetch_ahead(i, weights, first, second)
        w = weights.load(i, LANES)
        t, g = first.load(i, LANES) - first_mean, second.load(i, LANES) - mean
        wt, wg, z = w * t, w * g, first.load(i + 1, LANES) - first_mean
        return [w, wt, wg, wt * t, wg * g, wt * g, w * z, wt * z, wg * z][:number]

    number = 9 if with_next else 6
    return summed(count, number, terms) + [0.0] * (9 - number)


@subroutine()
def _dots(
    words: Pointer, origin: Value, axes: str, planes: Pointer, count: Value, samples: Value
) -> None:
    """Set `dots` to the products of `spare` with a block of each of `count` planes."""
    fit = FitContext(words, origin, axes)
    for first in loop(0, count, _AT_ONCE):
        numbers = (minimum(first + k, count - 1) for k in range(_AT_ONCE))
        some = [planes + number * fit.settings.plane for number in numbers]
        sums = [Variable(constant(0, F32, LANES)) for _ in some]
        for i in loop(0, samples, LANES):
            fetch_ahead(i, *some[: fit.ndim * fit.is_shift])
            for vector, plane in zip(sums, some, strict=True):
                vector.add(fit.planes.spare.load(i, LANES) * plane.load(i, LANES))
        for k, vector in enumerate(sums):
            fit.numbers.dots[first + k] = vector.sum()


def _blocks(fit: FitContext) -> Iterator[tuple[Value, Value]]:
    for first in loop(0, fit.settings.samples, SUM_BLOCK):
        yield first, minimum(fit.settings.samples - first, SUM_BLOCK)

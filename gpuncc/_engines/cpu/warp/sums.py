"""Sums over the window: how well a warp fits, and the normal equations of the next step."""

from collections.abc import Callable, Sequence
from typing import Any

from gpuncc._engines.cpu.warp.records import LANES, FitContext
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
    select,
    subroutine,
    when,
)
from gpuncc._math.warp_fit import FLAT, TOLERATED_LEAK, WEAKEST, WORST_LEAK

# Samples that are summed in float32 before the sum moves to float64.
_CHAIN = 1024 * LANES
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
    """Set `trusted` from the holes' shares in `spare`, and return the weight that is present."""
    planes = fit.planes

    def present(i: Value) -> list[Value]:
        lack, weight = planes.spare.load(i, LANES), planes.weights.load(i, LANES)
        leak = lack if fit.is_shift else lack * lack
        kept = maximum(1 - leak * (1 / WORST_LEAK), 0) / (1 + leak * (1 / TOLERATED_LEAK))
        planes.trusted[i] = weight * kept
        return [weight * maximum(1 - lack, 0)]

    return summed(fit.settings.samples, 1, present)[0]


@subroutine(results=4)
def residual(words: Pointer, origin: Value, axes: str, weights: Pointer, rounds: Value) -> Any:
    """Set `pull`. Returns the score, the misfit, the weight and the reference's energy.

    Sums are taken about the last means. A second round makes up for a row that has none yet.
    """
    fit = FitContext(words, origin, axes)
    settings, numbers, channels = fit.settings, fit.numbers, fit.settings.channels
    t_means, g_means = numbers.reference_means, numbers.moved_means

    def moments(own: Value, other: Value) -> Any:
        sides = fit.template(own), t_means[own], fit.moved(other), g_means[other]
        return _moments(weights, *sides, settings.samples)

    total, t_energy, g_energy, real, imaginary = sums = [Variable(0.0) for _ in range(5)]
    for _ in loop(rounds):
        for variable in sums:
            variable.set(0)
        for c in loop(channels):
            weight, t, g, tt, gg, tg = moments(c, c)
            share = select((settings.demean > 0) & (weight > 0), 1 / weight, 0.0)
            t_means[c], g_means[c] = t_means[c] + t * share, g_means[c] + g * share
            total.set(weight)
            t_energy.add(tt - t * t * share)
            g_energy.add(gg - g * g * share)
            real.add(tg - t * g * share)
    for c in loop(channels * settings.rotates):
        imaginary.add(_sign(c) * moments(c, c ^ 1)[5])
    square = real * real + imaginary * imaginary
    score = select(settings.modulus > 0, square.sqrt(), real) / (t_energy * g_energy).sqrt()
    score = select(minimum(t_energy, g_energy) > FLAT, maximum(minimum(score, 1), -1), 0.0)

    misfit = Variable(0.0)
    for p in loop(settings.parameters):
        numbers.pull[p] = 0
    for c in loop(channels):
        # The moved window over the gain, which for a complex one mixes a channel's two parts.
        other = c ^ settings.rotates
        gains = [(x * t_energy / square).to(F32) for x in (real, _sign(c) * imaginary)]
        planes = fit.moved(c), fit.moved(other), fit.template(c)
        means = [mean.to(F32) for mean in (g_means[c], g_means[other], t_means[c])]

        def rest(i: Value, planes: Any = planes, means: Any = means, gains: Any = gains) -> Any:
            g, mate, t = (x.load(i, LANES) - mean for x, mean in zip(planes, means, strict=True))
            error = g * gains[0] - t + mate * gains[1]
            fit.planes.spare[i] = weighted = error * weights.load(i, LANES)
            return [weighted * error]

        misfit.add(summed(settings.samples, 1, rest)[0])
        _dots(*fit.passed, fit.slopes(c), settings.parameters)
        for p in loop(settings.parameters):
            numbers.pull[p] = numbers.pull[p] + numbers.dots[p]
    return score, misfit, total, t_energy


@subroutine()
def normal_matrix(
    words: Pointer, origin: Value, axes: str, weights: Pointer, total: Value, energy: Value
) -> None:
    """Set `normal` from the slopes, less what the offsets and the gain can explain."""
    fit = FitContext(words, origin, axes)
    settings, numbers, count = fit.settings, fit.numbers, fit.settings.parameters
    normal, dots, sums, means = numbers.normal, numbers.dots, numbers.sums, numbers.reference_means
    shares, turned, energies = numbers.shares, numbers.turned_shares, numbers.newton
    for p in loop(count):
        shares[p] = turned[p] = energies[p] = 0
        for q in loop(count):
            normal[p * count + q] = 0
    for c in loop(settings.channels):
        for p in loop(count):
            slope = fit.slopes(c) + p * settings.plane

            def weighted(i: Value, slope: Pointer = slope) -> list[Value]:
                fit.planes.spare[i] = value = slope.load(i, LANES) * weights.load(i, LANES)
                return [value]

            sums[p] = summed(settings.samples, 1, weighted)[0]
            _dots(*fit.passed, slope, count + 1 - p)
            for q in loop(p, count):
                normal[p * count + q] = normal[p * count + q] + dots[q - p]
            energies[p] = energies[p] + dots[0]
            shares[p] = shares[p] + dots[count - p] - sums[p] * means[c]
            with when(settings.rotates > 0):
                _dots(*fit.passed, fit.template(c ^ 1), 1)
                turned[p] = turned[p] + _sign(c) * (dots[0] - sums[p] * means[c ^ 1])
        for p in loop(count * settings.demean):
            for q in loop(p, count):
                normal[p * count + q] = normal[p * count + q] - sums[p] * sums[q] / total
    strongest = Variable(0.0)
    for p in loop(count):
        strongest.set(maximum(energies[p], strongest))
    for p in loop(count):
        for q in loop(p, count):
            explained = (shares[p] * shares[q] + turned[p] * turned[q]) / energy
            entry = normal[p * count + q] - explained + select(p == q, WEAKEST * strongest, 0.0)
            normal[p * count + q] = normal[q * count + p] = entry


def _sign(channel: Value) -> Value:
    """1 for a real part, and −1 for an imaginary one."""
    return (1 - 2 * (channel & 1)).to(F64)


@subroutine(results=6)
def _moments(
    weights: Pointer, first: Pointer, first_mean: Value, second: Pointer, mean: Value, count: Value
) -> Any:
    def terms(i: Value) -> list[Value]:
        w = weights.load(i, LANES)
        t, g = first.load(i, LANES) - first_mean, second.load(i, LANES) - mean
        wt, wg = w * t, w * g
        return [w, wt, wg, wt * t, wg * g, wt * g]

    return summed(count, 6, terms)


@subroutine()
def _dots(words: Pointer, origin: Value, axes: str, planes: Pointer, count: Value) -> None:
    """Set `dots` to the products of `spare` with so many planes."""
    fit = FitContext(words, origin, axes)
    for first in loop(0, count, _AT_ONCE):
        some = [
            planes + minimum(first + k, count - 1) * fit.settings.plane for k in range(_AT_ONCE)
        ]

        def terms(i: Value, some: list[Pointer] = some) -> list[Value]:
            shared = fit.planes.spare.load(i, LANES)
            return [shared * plane.load(i, LANES) for plane in some]

        for k, dot in enumerate(summed(fit.settings.samples, _AT_ONCE, terms)):
            fit.numbers.dots[first + k] = dot

"""Scores from window sums, each with a verdict on whether its rounding errors are small enough.

Arrays are (G, B, K, C, *searched), with length 1 on the axes along which they do not change.
"""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

from gpuncc._backend import Array
from gpuncc._engines.portable.scores.method import Estimate, Method, Operand
from gpuncc._math.sliding import running_sum
from gpuncc._math.standardise import ROUNDOFF, UNDERFLOW, squared_modulus


@dataclass
class PreparedTemplates:
    """Templates prepared for one method and tile shape. Each is transformed when first needed.

    `unit` is the standardised template, √w (t − t̄) with a norm of 1.
    """

    method: Method
    unit: Array
    weights: Array | None
    nbytes: int

    @cached_property
    def weighted(self) -> Operand:
        """w (t − t̄)"""
        root = 1.0 if self.weights is None else self.method.xp.sqrt(self.weights)
        return self.method.kernel(self.unit * root)

    @cached_property
    def power(self) -> Operand:
        """w |t − t̄|²"""
        return self.method.kernel(_pool(self.method.xp, squared_modulus(self.method.xp, self.unit)))

    @cached_property
    def weight(self) -> Operand:
        return self.method.kernel(self.weights)

    @cached_property
    def support(self) -> Operand:
        xp = self.method.xp
        return self.method.kernel(xp.astype(self.weights != 0, xp.float64))

    @cached_property
    def total_weight(self) -> Array:
        if self.weights is None:
            return float(prod(self.method.window))
        return self.method.xp.sum(self.weights, axis=self.method.axes, keepdims=True)


class Estimated(NamedTuple):
    """(G, B, K, 1, *map) scores; those that keep the promise; the weight that is not missing."""

    scores: Array
    trusted: Array
    overlap: Estimate | None


def estimate_scores(
    prepared: PreparedTemplates, f: Array, present: Array | None, demean: bool, tolerance: float
) -> Estimated:
    """`f` is centred, and zero where `present` is False."""
    method, xp = prepared.method, prepared.method.xp
    signal, power = method.signal(f), _pool(xp, squared_modulus(xp, f))
    cross = method.correlate(signal, prepared.weighted)
    if prepared.weights is None:
        total, energy = method.window_sums(f, power, signal)
    else:
        total = method.correlate(signal, prepared.weight)
        energy = _real(xp, method.correlate(method.signal(power), prepared.weight))

    overlap = None
    if present is None:
        count = Estimate(prepared.total_weight, 0.0)
        template_spread = Estimate(1.0, 0.0)
    else:
        # Padfield (2012): the template's sums now depend on the window too.
        ones = xp.astype(present, xp.float64)
        mask = method.signal(ones)
        if prepared.weights is None:
            overlap = Estimate(running_sum(method.place, ones, method.window), 0.0)
        else:
            overlap = _real(xp, method.correlate(mask, prepared.weight))
        count = overlap
        template_spread = _real(xp, method.correlate(mask, prepared.power))
        if demean:
            conjugate = method.correlate(mask, prepared.weighted)
            template_spread = _spread(xp, template_spread, conjugate, count)
            cross = _less_means(xp, cross, total, conjugate, count)

    spread = _spread(xp, energy, total, count) if demean else energy
    numerator = Estimate(_pool(xp, cross.value), _pool(xp, cross.error))
    return Estimated(*_normalise(xp, numerator, spread, template_spread, tolerance), overlap)


def _pool(xp: Any, array: Array) -> Array:
    """The sum over channels."""
    return array if array.shape[3] == 1 else xp.sum(array, axis=3, keepdims=True)


def _real(xp: Any, estimate: Estimate) -> Estimate:
    return Estimate(xp.real(estimate.value), estimate.error)


def _product_over(xp: Any, a: Estimate, b: Estimate, count: Estimate) -> tuple[Array, Array]:
    """1 / count, and the error of a · b / count. A count lost in its own error gives infinity."""
    size_a, size_b = xp.abs(a.value), xp.abs(b.value)
    error = size_a * b.error + size_b * a.error + a.error * b.error
    if isinstance(count.value, float):
        return 1 / count.value, (error + 4 * ROUNDOFF * size_a * size_b) / count.value
    known = count.value > 2 * count.error + UNDERFLOW
    inverse = 1 / xp.where(known, count.value, 1.0)
    error = (error + size_a * size_b * (4 * ROUNDOFF + count.error * inverse)) * inverse
    return inverse, xp.where(known, error, xp.inf)


def _spread(xp: Any, energy: Estimate, total: Estimate, count: Estimate) -> Estimate:
    """Σ w |x − x̄|² = Σ w |x|² − |Σ w x|² / Σ w, pooled over channels."""
    inverse, error = _product_over(xp, total, total, count)
    value = energy.value - _pool(xp, squared_modulus(xp, total.value)) * inverse
    return Estimate(value, energy.error + _pool(xp, error))


def _less_means(xp: Any, cross: Estimate, a: Estimate, b: Estimate, count: Estimate) -> Estimate:
    inverse, error = _product_over(xp, a, b, count)
    return Estimate(cross.value - a.value * b.value * inverse, cross.error + error)


def _normalise(
    xp: Any, numerator: Estimate, frame: Estimate, template: Estimate, tolerance: float
) -> tuple[Array, Array]:
    # Spreads known to a part in a hundred make a first-order error bound sound.
    known = frame.value > 100 * frame.error + UNDERFLOW
    known = known & (template.value > 100 * template.error + UNDERFLOW)
    frame_spread = xp.where(known, frame.value, 1.0)
    template_spread = (
        1.0 if isinstance(template.value, float) else xp.where(known, template.value, 1.0)
    )
    inverse = 1 / xp.sqrt(frame_spread)
    if not isinstance(template_spread, float):
        inverse = inverse / xp.sqrt(template_spread)
    scores = numerator.value * inverse
    relative = xp.where(known, frame.error / frame_spread + template.error / template_spread, 0.0)
    error = numerator.error * inverse + xp.abs(scores) * relative / 2
    return scores, known & (error < 0.9 * tolerance)

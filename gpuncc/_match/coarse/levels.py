"""How far a template can be reduced, and what a score on a reduced frame says of those in full.

A window at x holds the frame's blocks of f samples from number ⌈x / f⌉ on, at one of f *phases* on
each axis. Take template t and window w as unit vectors at an angle θ, whose cosine is the score.
Replacing samples by their block's mean is an orthogonal projection P. If it leaves t a length a,
then Pw is within asin(sin θ / a) of Pt. One reduced template serves every phase, and is within δ of
each phase's Pt. So the reduced window scores at least cos(asin(sin θ / a) + δ).
"""

from collections.abc import Iterator
from math import acos, asin, cos, prod, sqrt
from typing import NamedTuple

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._match.pyramid import unit_template
from gpuncc._plan.template import Template

# A reduced template with fewer samples, or that matches itself worse at some phase, has so many
# chance matches that it rules out little. Both decide only the speed.
_FEWEST_SAMPLES = 36
_LEAST_SELF_SCORE = 0.6
# More levels than this are rarely reached, and each one that fails has cost time.
_MOST_LEVELS = 3
# Covers the rounding of block means and of both scores.
_ROUNDING = 2e-3


class ReducedTemplate(NamedTuple):
    """`values` (C, *blocks) and `weights` (*blocks), with a and cos δ at their worst phases."""

    factor: int
    values: Array
    weights: Array | None
    length: float
    self_score: float

    def least_score(self, score: float) -> float:
        """The least that a window of this `score` can score once it is reduced."""
        sine = sqrt(1 - min(max(score - _ROUNDING / 8, 0), 1) ** 2) / self.length
        return cos(asin(sine) + acos(self.self_score)) - _ROUNDING if sine < 1 else -1.0


def reduced_templates(template: Template, demean: bool) -> list[ReducedTemplate]:
    """The useful levels of a template without batch axes, coarsest first."""
    levels = []
    for factor, sums, least in _sliding_blocks(*unit_template(template, demean)):
        level = _reduced(factor, sums, least, demean)
        if level is None or level.self_score < _LEAST_SELF_SCORE:
            break
        levels.append(level)
    return levels[::-1][:_MOST_LEVELS]


def _sliding_blocks(sums: Array, least: Array | None) -> Iterator[tuple[int, Array, Array | None]]:
    """For blocks of 2, 4, 8... a side: the sum, and the least weight, of one at every sample."""
    factor = 1
    while prod(max(n - factor, 0) // (2 * factor) for n in sums.shape[1:]) >= _FEWEST_SAMPLES:
        for axis in range(sums.ndim - 1):
            rest = (slice(None),) * axis
            near, far = (..., slice(-factor), *rest), (..., slice(factor, None), *rest)
            sums = sums[near] + sums[far]
            least = None if least is None else np.minimum(least[near], least[far])
        factor *= 2
        yield factor, sums, least


def _reduced(factor: int, sums: Array, least: Array | None, demean: bool) -> ReducedTemplate | None:
    blocks = tuple(n // factor for n in sums.shape[1:])
    phases = _by_phase(sums, blocks, factor)
    # A block weighs as its lightest sample at any phase. The rest of the weight is lost with P.
    weights = np.ones(prod(blocks))
    if least is not None:
        weights = _by_phase(least[None], blocks, factor).min(axis=(0, 1))
    if np.count_nonzero(weights) < _FEWEST_SAMPLES:
        return None
    if demean:
        phases = phases - np.einsum("pcx,x->pc", phases, weights)[..., None] / weights.sum()
    norms = np.sqrt(np.einsum("pcx,pcx,x->p", phases.conj(), phases, weights).real)
    length = float(norms.min()) / sqrt(len(phases))
    if length < _ROUNDING:
        return None
    values = np.einsum("pcx,p->cx", phases, 1 / norms)
    norm = sqrt((abs(values) ** 2 * weights).sum())
    if norm == 0:
        return None
    scores = np.einsum("pcx,cx->p", phases, values.conj() * weights).real / (norms * norm)
    return ReducedTemplate(
        factor,
        values.reshape(-1, *blocks) / norm,
        None if least is None else weights.reshape(blocks) / weights.max(),
        length,
        min(float(scores.min()), 1.0),
    )


def _by_phase(sliding: Array, blocks: Shape, factor: int) -> Array:
    """(C, *extent) as (phases, C, blocks)."""
    whole = sliding[(slice(None), *(slice(n * factor) for n in blocks))]
    split = whole.reshape(len(sliding), *(k for n in blocks for k in (n, factor)))
    order = (*range(2, split.ndim, 2), 0, *range(1, split.ndim, 2))
    return split.transpose(order).reshape(-1, len(sliding), prod(blocks))

"""A template at each level of a pyramid, and what its looks say about how to search for it."""

from functools import cached_property
from math import ceil, degrees, hypot, prod, sqrt
from operator import ge
from typing import NamedTuple

import numpy as np

from gpuncc._backend import HOST, Array, Shape
from gpuncc._engines import engine_for
from gpuncc._engines.interface.resample import Mapping, ResampleProblem
from gpuncc._match.pyramid import unit_template
from gpuncc._math.outlines import similarity
from gpuncc._plan.template import Template

# A block with less of its area in the template would be mostly the frame's background.
_LEAST_COVER = 0.7
# A level can start a search if it meets one row: its least samples, score against itself half a
# sample away, and share of the template's variance. Many samples make chance matches rare.
_USABLE = ((100, 0.75, 0.5), (200, 0.65, 0.35), (600, 0.5, 0.2))
_SHORTEST_SIDE = 4
# Half a step of angle or scale costs at most this much of the score...
_STEP_LOSS = 0.06
# ...and moves no sample further than this, so that the fit can make it up.
_STEP_REACH = 1.25
# Larger levels are rarely the coarsest, and slow to turn.
_MOST_TURNED = 2**12
# The angles at which a template is tried against itself, and its shifts in blocks.
_TRIAL_ANGLES = np.array([0.0, 17, 38, 64])
_TRIAL_SHIFTS = np.array([(0.5, 0.5), (0.5, -0.5), (-0.5, 0.5), (-0.5, -0.5)])
# Edges are summed on a level of at most this many samples, where there is less noise.
_EDGE_SAMPLES = 2**15


class TemplateLevel(NamedTuple):
    """Means of blocks of `factor` samples a side.

    Attributes
    ----------
    values : (C, h, w) float32
    weights : (h, w) float64, or None
    offset : (2,)
        The blocks' centre, from the template's.
    retained
        The share of the template's variance that the means have.
    self_score
        Their score against those of blocks that lie half a block away.
    """

    factor: int
    values: Array
    weights: Array | None
    offset: Array
    retained: float
    self_score: float

    @property
    def window(self) -> Shape:
        return tuple(self.values.shape[1:])

    def least_score(self, score: float) -> float:
        """What a match of `score` has left, even if all its misfit is in the block means."""
        return max(sqrt(max(1 - (1 - score**2) / self.retained, 0)), 0.75 * score)

    def points(self) -> Array:
        """(2, h, w): each sample's place, from the centre."""
        return np.indices(self.window) - (np.array(self.window) - 1)[:, None, None] / 2

    def slopes(self) -> Array:
        """(2, C, h, w), times the root of the weight, which is 0 beside a sample that has none."""
        slopes = np.array(np.gradient(self.values, axis=(1, 2)))
        if self.weights is None:
            return slopes
        w = np.pad(self.weights, 1, mode="edge")
        least = np.min([self.weights, w[2:, 1:-1], w[:-2, 1:-1], w[1:-1, 2:], w[1:-1, :-2]], axis=0)
        return slopes * np.sqrt(least)


class PoseModel:
    """`levels` go from full size down to the coarsest that can start a search."""

    def __init__(self, template: Template, demean: bool, exhaustive: bool) -> None:
        self.window, self._demean = template.window, demean
        unit, self._weights = unit_template(template, demean)
        self._values, self.can_match = unit.astype(np.float32), bool(unit.any())
        self.levels = [self._level(1)]
        while not exhaustive and min(self.window) >= 2 * _SHORTEST_SIDE * self.levels[-1].factor:
            level = self._level(2 * self.levels[-1].factor)
            count = prod(level.window) if level.weights is None else np.count_nonzero(level.weights)
            # Thin lines along the axes match themselves far better upright than turned.
            if prod(level.window) <= _MOST_TURNED:
                turned = self.worst_score(level.factor, 1.0, 0.0, 1.0)
                level = level._replace(self_score=min(level.self_score, turned))
            merits = (count, level.self_score, level.retained)
            if not any(all(map(ge, merits, least)) for least in _USABLE):
                break
            self.levels.append(level)

    def nearest_level(self, factor: float) -> TemplateLevel:
        return min(self.levels, key=lambda level: abs(np.log(level.factor / factor)))

    def steps(self, factor: float) -> tuple[float, float]:
        """In degrees, and in the scale's logarithm, for blocks of `factor` template samples."""
        level = self.nearest_level(factor)
        (y, x), (down, across) = level.points(), level.slopes()
        radius = np.hypot(y, x)[... if level.weights is None else level.weights > 0].max()
        steps = []
        for change in (across * y - down * x, down * y + across * x):
            # A small step loses half the square of the change that it makes to a unit vector.
            rate = sqrt((change**2).sum() * level.factor**2 / level.retained)
            half = 1 / max(rate / sqrt(2 * _STEP_LOSS), radius / _STEP_REACH)
            steps.append(2 * half * min(factor / level.factor, 1))
        return degrees(steps[0]), steps[1]

    def worst_score(self, factor: int, scale: float, turn: float, growth: float) -> float:
        """Reduced, against itself half a block away, turned by `turn` and scaled by `growth`."""
        shape = (ceil(hypot(*self.window) * scale / factor),) * 2
        own = self.rendered(_TRIAL_ANGLES, scale, factor, shape)
        other = self.rendered(_TRIAL_ANGLES + turn, scale * growth, factor, shape, _TRIAL_SHIFTS)
        return min(self._score(a, b, w * (v > 0)) for a, w, b, v in zip(*own, *other, strict=True))

    def rendered(
        self, angle: Array, scale: float, factor: int, shape: Shape, shift: Array = 0.0
    ) -> tuple[Array, Array]:
        """Values (R, C, *shape) and cover (R, *shape), as in a frame reduced by `factor`."""
        fine = 1 if factor == 1 else 2
        level = self.nearest_level(0.8 * factor / (fine * scale))
        weights = np.ones(level.window) if level.weights is None else level.weights
        stack = np.concatenate([level.values * weights, weights[None]], dtype=np.float32)
        matrix = similarity(-angle, factor / (fine * level.factor * scale))
        middle = (np.multiply(shape, fine) - 1) / 2 + fine * shift
        offset = (np.array(level.window) - 1) / 2 - (matrix @ middle[..., None])[..., 0]
        resampler = engine_for("resample", HOST, ResampleProblem(HOST, stack.dtype, fill=0))
        sharp = resampler.warp(
            stack[None], Mapping(offset, matrix), (fine * shape[0], fine * shape[1]), "linear"
        )
        means = sum(sharp[..., i::fine, j::fine] for i, j in np.ndindex(fine, fine)) / fine**2
        return _normalised(np.asarray(means), weights)

    @cached_property
    def edges(self) -> tuple[Array, Array, int]:
        """Places (2, n) from the centre, their shares of the squared gradient, their spacing."""
        factor = 1
        while prod(self.window) > _EDGE_SAMPLES * factor**2 and min(self.window) >= 8 * factor:
            factor *= 2
        level = self._level(factor)
        energy = (level.slopes() ** 2).sum(axis=(0, 1)).ravel()
        if not energy.any():
            energy = np.ones(energy.size) if level.weights is None else level.weights.ravel()
        return factor * level.points().reshape(2, -1), energy / energy.sum(), factor

    def _level(self, factor: int) -> TemplateLevel:
        blocks = tuple(m // factor for m in self.window)
        values, weights = self._means(factor, tuple(m % factor // 2 for m in self.window), blocks)
        retained = factor**2 * float((self._centred(values, weights) ** 2).sum())
        if factor == 1:
            v, w = values, None if weights is None else weights[1:, 1:]
            between = (v[:, 1:, 1:] + v[:, 1:, :-1] + v[:, :-1, 1:] + v[:, :-1, :-1]) / 4
            worst = self._score(v[:, 1:, 1:], between, w)
        else:
            fewer, half, worst = tuple(n - 1 for n in blocks), factor // 2, 1.0
            for first, second in (((0, 0), (half, half)), ((half, 0), (0, half))):
                (a, w), (b, _) = (self._means(factor, x, fewer) for x in (first, second))
                worst = min(worst, self._score(a, b, w))
        offset = -(np.array(self.window) % factor % 2) / 2
        return TemplateLevel(factor, values, weights, offset, min(max(retained, 1e-6), 1), worst)

    def _score(self, a: Array, b: Array, weights: Array | None) -> float:
        a, b = self._centred(a, weights), self._centred(b, weights)
        return max(float((a * b).sum()) / max(sqrt((a**2).sum() * (b**2).sum()), 1e-30), 0)

    def _means(self, factor: int, start: Shape, blocks: Shape) -> tuple[Array, Array | None]:
        if factor == 1:
            return self._values, self._weights
        (top, left), (h, w) = start, blocks

        def means(x: Array) -> Array:
            rows = x[:, top : top + h * factor, left : left + w * factor]
            rows = rows.reshape(len(x), h, factor, -1).mean(axis=2)
            return rows.reshape(len(x), h, w, factor).mean(axis=3)

        if self._weights is None:
            return means(self._values), None
        stack = np.concatenate([self._values * self._weights, self._weights[None]])
        values, weights = _normalised(means(stack), self._weights)
        return values.astype(np.float32), weights

    def _centred(self, values: Array, weights: Array | None) -> Array:
        weights = np.ones(values.shape[1:]) if weights is None else weights
        mean = (values * weights).sum(axis=(1, 2), keepdims=True) / max(weights.sum(), 1e-30)
        return (values - self._demean * mean) * np.sqrt(weights)


def _normalised(means: Array, weights: Array) -> tuple[Array, Array]:
    """Values and weights, from block means (..., C + 1, h, w) of weighted values and of weights."""
    cover = means[..., -1, :, :].astype(np.float64)
    typical = np.median(weights[weights > 0]) if weights.any() else 1.0
    # A mask of thin lines may cover no block that well.
    least = _LEAST_COVER * np.minimum(typical, cover.max(axis=(-2, -1), keepdims=True))
    values = means[..., :-1, :, :] / np.maximum(means[..., -1:, :, :], 1e-20)
    return values, np.where(cover >= least, np.minimum(cover, 1), 0.0)

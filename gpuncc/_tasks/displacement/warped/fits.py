"""Warps about any points, fitted in one pair of frames. Points and warps stay on the host."""

from dataclasses import dataclass, fields
from math import prod
from typing import Any, Self

import numpy as np

from gpuncc._backend import Array, Source
from gpuncc._engines import engine_for
from gpuncc._engines.interface.warp import (
    PLAIN_DTYPES,
    WarpFitter,
    WarpImages,
    WarpModel,
    WarpProblem,
    WarpRows,
)
from gpuncc._math.warps import recentred, warp_terms
from gpuncc._plan.patches import Indices, both
from gpuncc._tasks.displacement.neighbours import Flags, Floats
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.trust import effective_window, significance

# Standard deviations above chance. The best of the warps near a start seldom reaches the first,
# and the best of those anywhere in a frame stays under the second.
_PLAUSIBLE, _STRONG = 4.0, 9.0
# A start that was right is evidence too, and counts as so many grains more.
_START_GRAINS = 3
# Edges and highlights make chance's tail heavy, so a strong match must also score this.
_STRONG_SCORE = 0.95
# The largest standard error of a plausible shift, in samples, were the misfit as coarse as the
# pattern. Windows that hold only an edge, or only a corner of the pattern, are over it.
_LOOSEST = 1.0
# A fit that stops at the end of its reach with this score goes on from there, once.
_PROMISING = 0.6
# Of a window's corner. The step is taken, so what is left at its centre is far less.
_LAST_STEP = 0.01
# No window grows or shrinks more than this along an axis.
MOST_STRETCH = 2.5
# Samples that the fit may read beyond a warped window, and bytes for each sample of a patch.
_MARGIN, _PATCH_BYTES = 14, 4


@dataclass
class Fits:
    """R fitted windows.

    Attributes
    ----------
    warp : (R, ndim, 1 + ndim)
        The shift and the gradient at the point.
    valid
        Converged, with enough of the window present.
    plausible
        Valid, precise, and better than chance near a good start.
    strong
        Better than chance anywhere.
    """

    warp: Floats
    score: Floats
    valid: Flags
    plausible: Flags
    strong: Flags

    @classmethod
    def none(cls, count: int, ndim: int) -> Self:
        warp, score = np.full((count, ndim, 1 + ndim), np.nan), np.full(count, np.nan)
        return cls(warp, score, *np.zeros((3, count), bool))

    def __getitem__(self, rows: Any) -> "Fits":
        return Fits(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __setitem__(self, rows: Any, other: "Fits") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[rows] = values

    @property
    def merit(self) -> Floats:
        """Higher for the better of two fits of one window."""
        return np.fmax(self.score, -1) + 2 * self.valid + 2 * self.plausible

    def improve(self, rows: Indices, other: "Fits", margin: float = 0) -> Flags:
        """Take those of `other` that are better by `margin`, and say which."""
        better = other.merit > self[rows].merit + margin
        self[rows[better]] = other[better]
        return better


class WindowFitter:
    """Fits windows in two prepared stacks of one image each."""

    def __init__(self, problem: WarpProblem, weights: Floats | None, min_overlap: float) -> None:
        self.problem, self._min_overlap = problem, min_overlap
        self.engine: WarpFitter = engine_for("warp", problem.place, problem)
        self._weights = None if weights is None else problem.place.put(weights[None])
        self._samples = prod(effective_window(problem.window, weights))
        self._terms = len(warp_terms(problem.model, len(problem.window)))
        self._half = np.divide(problem.window, 2)
        self.images: list[Any] = []

    def fit(self, points: Floats, starts: Floats) -> Fits:
        """The windows around `points` (R, ndim), from affine `starts` about them."""
        ndim = points.shape[1]
        if not len(points):
            return Fits.none(0, ndim)
        # The reference stays on whole samples, and the warp is carried to the point.
        corners = np.ceil(points - self._half)
        offset, corners = corners + self._half - 0.5 - points, corners.astype(np.int64)
        warp = np.zeros((len(points), ndim, self._terms))
        warp[..., : 1 + ndim] = recentred(starts, offset)
        results = warp, score, converged, overlap, error = self._run(corners, warp)
        promising = ~converged & (score > _PROMISING) & (overlap >= self._min_overlap)
        if len(again := np.flatnonzero(promising)):
            for whole, part in zip(results, self._run(corners[again], warp[again]), strict=True):
                whole[again] = part
        if offset.any():
            warp = recentred(warp, -offset)
        with np.errstate(all="ignore"):
            valid = converged & (score > 0) & (overlap >= self._min_overlap)
            score = np.where(overlap >= self._min_overlap, score, np.nan)
            grains = self._grains(score, overlap, error)
            height, helped = (significance(score, grains + more) for more in (0, _START_GRAINS))
            matrix = warp[..., 1 : 1 + ndim] + np.eye(ndim)
            largest = np.abs(matrix).max(axis=(1, 2))
            sound = np.linalg.det(matrix) * MOST_STRETCH > largest ** (ndim - 1)
            loosest = error * np.sqrt(self._samples * overlap / grains)
        plausible = valid & sound & (loosest < _LOOSEST) & (helped > _PLAUSIBLE)
        strong = plausible & (height > _STRONG) & (score > _STRONG_SCORE)
        return Fits(warp[..., : 1 + ndim], score, valid, plausible, strong)

    def _grains(self, score: Floats, overlap: Floats, error: Floats) -> Floats:
        """The standard error tells how steep the pattern is, and so how wide a grain."""
        samples = self._samples * overlap
        steepness = np.maximum(1 - score * score, 1e-6) / (samples * (score * error) ** 2)
        # Fitting second derivatives as well makes the centre's shift so much less sure.
        steepness *= 1 + 1.25 * len(self._half) * (self.problem.model == "quadratic")
        width = np.clip(np.sqrt(np.pi / steepness), 1, 2 * self._half[:, None])
        return samples / width.prod(axis=0)

    def _run(self, corners: Indices, warp: Floats) -> list[Floats]:
        first = np.zeros(len(corners), np.int64)
        return self._fitted(self.images, WarpRows(first, first, corners, warp))

    def _fitted(self, images: list[Any], rows: WarpRows) -> list[Floats]:
        place = self.problem.place
        with place.active():
            fitted = self.engine.fit(images[0], images[1], rows, self._weights)
            return [np.array(place.to_host(array)) for array in fitted]


class FrameFitter(WindowFitter):
    """For a caller's frames: whole if the budget allows, and else a patch for each window."""

    def __init__(self, problem: DisplacementProblem, model: WarpModel) -> None:
        fit = WarpProblem(
            model=model,
            window=problem.window,
            channels=problem.channels,
            is_complex=problem.is_complex,
            modulus=problem.options.part != "real",
            demean=problem.options.demean,
            place=problem.working,
            workers=problem.workers,
            budget=problem.budget // 4,
            tolerance=_LAST_STEP,
        )
        super().__init__(fit, problem.weights, problem.options.min_overlap)
        self._frames, self._item = problem, np.zeros((1, 0), np.int64)
        copies = sum(self._copies(frames.samples) for frames in (problem.reference, problem.moved))
        self._whole = copies * prod(problem.searched) <= problem.budget // 4

    def load(self, item: Indices) -> None:
        """Turn to the pair whose index is `item` (1, batch axes)."""
        self._item, self.images = item, []
        if self._whole:
            corner, shape = np.zeros((1, self._frames.ndim), np.int64), self._frames.searched
            self.images = [self._cut(name, corner, shape) for name in ("reference", "moved")]

    def _copies(self, source: Source) -> int:
        """Bytes for each sample that it takes to have a frame on the working place."""
        frames = self._frames
        in_place = source.place == frames.working and not source.lazy
        flags = (source.missing is not None) + (frames.options.nan_policy == "raise")
        plain = in_place and source.dtype in PLAIN_DTYPES
        return (0 if plain else 2 * frames.sample_bytes) + flags * (2 + frames.channels)

    def _cut(self, name: str, corners: Indices, shape: tuple[int, ...]) -> Any:
        place, items = self.problem.place, self._item.repeat(len(corners), axis=0)
        values, inside, present = self._frames.read(name, items, corners, shape)
        with place.active():
            usable: Array = both(*(x if x is None else place.put(x) for x in (inside, present)))
            return self.engine.prepare(WarpImages(place.put(values), usable))

    def _run(self, corners: Indices, warp: Floats) -> list[Floats]:
        if self._whole:
            return super()._run(corners, warp)
        frames, ndim, parts = self._frames, corners.shape[1], []
        spans = np.abs(warp[..., 1 : 1 + ndim] + np.eye(ndim)) @ self._half
        reach = np.fmin(np.fmax.reduce(spans), 2 * MOST_STRETCH * self._half.max()) + _MARGIN
        shape = tuple((2 * np.ceil(reach).astype(int)).tolist())
        size = prod(shape) * (_PATCH_BYTES + 3 * frames.sample_bytes)
        most = max(1, frames.budget // 4 // size)
        for first in range(0, len(corners), most):
            corner, start = corners[first : first + most], warp[first : first + most].copy()
            target = np.clip(np.nan_to_num(corner + start[..., 0]), -(2**40), 2**40)
            low = (target + self._half - reach).astype(np.int64)
            still = self._cut("reference", corner - 1, tuple(m + 2 for m in frames.window))
            images = [still, self._cut("moved", low, shape)]
            start[..., 0] -= low - corner + 1
            each = np.arange(len(corner))
            parts.append(self._fitted(images, WarpRows(each, each, np.ones_like(corner), start)))
            parts[-1][0][..., 0] += low - corner + 1
        return [np.concatenate(part) for part in zip(*parts, strict=True)]

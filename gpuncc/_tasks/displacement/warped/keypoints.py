"""Matches under any turn and a large stretch, anywhere in the frames.

A keypoint is a peak or a pit of the band-passed frame. It and `ndim` others near it span a
parallelogram, and the samples on that parallelogram's own lattice are the same whatever affine map
the frame has been through. So one product of matrices compares every keypoint with every other,
with no list of angles to try. Coarse levels have few keypoints, and are tried first.
"""

from functools import cache
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import HOST
from gpuncc._engines import engine_for
from gpuncc._engines.interface.resample import Mapping, ResampleProblem
from gpuncc._math.sliding import sliding
from gpuncc._math.warps import recentred
from gpuncc._plan.patches import Indices
from gpuncc._tasks.displacement.neighbours import Floats, spread_out
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.warped.fits import MOST_STRETCH
from gpuncc._tasks.displacement.warped.pyramid import GreyPyramid


class _Layout(NamedTuple):
    """The reference's edges lead to its `near` nearest keypoints, and the moved frame's to any of
    its `far` nearest, since a stretch changes their order. The lattice has `side` samples a side,
    and reaches `radius` edges out.
    """

    near: int
    far: int
    side: int
    radius: float


_LAYOUTS = {1: _Layout(8, 12, 49, 2.5), 2: _Layout(3, 5, 9, 1.7), 3: _Layout(4, 6, 5, 1.3)}
# Extrema under this share of the band's high values are the noise of a blank region.
_FAINT = 0.06
# Edges that span less than this share of the volume that their lengths allow are too skew.
_SQUARENESS = 0.45
# Keypoints of the reference that are looked for, and the best of them that are then fitted.
_ASKED, _FITTED = 256, 32
# A keypoint serves points up to this many of its level's samples away.
_REACH = 10
# Bytes for each parallelogram besides its samples.
_PARALLELOGRAM_BYTES = 400 + 3 * 4 * _ASKED


class KeypointMatcher:
    def __init__(self, problem: DisplacementProblem, item: Indices) -> None:
        self._pyramid, self._layout = GreyPyramid(problem, item), _LAYOUTS[problem.ndim]
        self.levels = self._pyramid.levels
        self._half = max(problem.window) / 2
        size = _PARALLELOGRAM_BYTES + 16 * self._layout.side**problem.ndim
        self._most = max(1, min(problem.budget // 4, 2**24) // size)
        resampling = ResampleProblem(HOST, np.dtype(np.float32), problem.workers, fill=0)
        self._resampler = engine_for("resample", HOST, resampling)

    def matches(self, level: int, points: Floats, taken: Floats) -> tuple[Indices, Floats]:
        """Some of `points`, and their warps. Places `taken` in the moved frame are passed over."""
        from scipy.spatial import KDTree

        pyramid, ndim = self._pyramid, points.shape[1]
        nothing = np.zeros(0, np.int64), np.zeros((0, ndim, 1 + ndim))
        keys = _extrema(still := pyramid.band(0, level))
        if len(keys) <= self._layout.far:
            return nothing
        places = pyramid.to_level(points, level)
        distance, served = KDTree(places).query(keys, distance_upper_bound=_REACH)
        asked = np.flatnonzero(distance < _REACH)
        asked = asked[spread_out(keys[asked], _ASKED)]
        owner, edges = _parallelograms(keys, KDTree(keys), asked, self._layout.near, largest=True)
        if not len(owner):
            return nothing
        targets = _extrema(moved := pyramid.band(1, level))
        free = np.arange(len(targets))
        if len(taken) and len(targets):
            tree, inner = KDTree(pyramid.to_level(taken, level)), self._half / 2 ** (level + 1)
            free = free[tree.query(targets, p=np.inf, distance_upper_bound=inner)[0] > inner]
        if len(targets) <= self._layout.far or not len(free):
            return nothing
        wanted = self._described(still, keys[owner], edges)
        score, maps = self._two_best(wanted, moved, targets, free)
        maps[..., 1:] = maps[..., 1:] @ np.linalg.inv(edges)[:, None]
        stretches = np.linalg.svd(maps[:, 0, :, 1:], compute_uv=False)
        likely = (stretches[:, 0] < MOST_STRETCH) & (stretches[:, -1] > 1 / MOST_STRETCH)
        best = np.flatnonzero(likely)[np.argsort(-score[likely, 0])[:_FITTED]]
        origins, warps = keys[owner[best]], maps[best]
        warps[..., 0] -= origins[:, None]
        warps[..., 1:] -= np.eye(ndim)
        kept, warps = self._unrivalled(level, origins, warps)
        some = served[owner[best[kept]]]
        warps = recentred(warps, places[some] - origins[kept])
        return some, pyramid.descend(level, points[some], warps)

    def _two_best(
        self, wanted: Floats, image: Floats, keys: Floats, free: Indices
    ) -> tuple[Floats, Floats]:
        """Scores (R, 2), and the keypoints beside their edges (R, 2, ndim, 1 + ndim)."""
        from scipy.spatial import KDTree

        ndim, rows, tree = keys.shape[1], np.arange(len(wanted)), KDTree(keys)
        score, maps = np.full((len(rows), 2), -2.0), np.zeros((len(rows), 2, ndim, 1 + ndim))
        most = max(1, 3 * self._most // len(_choices(self._layout.far, ndim)))
        for first in range(0, len(free), most):
            owner, edges = _parallelograms(keys, tree, free[first : first + most], self._layout.far)
            scores = wanted @ self._described(image, keys[owner], edges).T
            for _ in range(min(2, len(owner))):
                best = scores.argmax(axis=1)
                found = np.concatenate([keys[owner[best], :, None], edges[best]], axis=2)
                score = np.column_stack([score, scores[rows, best]])
                maps = np.concatenate([maps, found[:, None]], axis=1)
                scores[rows, best] = -2
            order = rows[:, None], np.argsort(-score, axis=1)[:, :2]
            score, maps = score[order], maps[order]
        return score, maps

    def _unrivalled(self, level: int, origins: Floats, warps: Floats) -> tuple[Indices, Floats]:
        """The keypoints for which one of two warps (R, 2, ...) fits far better, and that warp."""
        fits = self._pyramid.fit(
            level, origins.repeat(2, axis=0), warps.reshape(-1, *warps.shape[2:])
        )
        merit = fits.merit.reshape(-1, 2)
        first = 2 * np.arange(len(merit)) + merit.argmax(axis=1)
        best, other = fits[first], fits[first ^ 1]
        elsewhere = np.abs(best.warp - other.warp).max(axis=(1, 2)) > 0.5
        rivalled = other.valid & elsewhere & (1 - other.score < 2 * (1 - best.score) + 0.01)
        kept = np.flatnonzero(best.plausible & ~rivalled)
        return kept, best.warp[kept]

    def _described(self, image: Floats, origins: Floats, edges: Floats) -> Floats:
        """(R, samples) of zero mean and unit norm, from a ball in each parallelogram's lattice."""
        (_, _, side, radius), ndim = self._layout, origins.shape[1]
        mapping = Mapping(origins - radius * edges.sum(axis=2), edges * (2 * radius / (side - 1)))
        values = self._resampler.warp(image[None, None], mapping, (side,) * ndim, "linear")
        ball = np.square(np.indices((side,) * ndim) - side // 2).sum(axis=0) <= (side / 2) ** 2
        values = values.reshape(len(origins), ball.size)[:, ball.ravel()]
        values -= values.mean(axis=1, keepdims=True)
        return values / np.sqrt(np.einsum("ij,ij->i", values, values) + 1e-30)[:, None]


def _extrema(band: Floats) -> Floats:
    """The places of its peaks and pits, between the samples."""
    if min(band.shape) < 3:
        return np.zeros((0, band.ndim))
    inner, block = band[(slice(1, -1),) * band.ndim], (3,) * band.ndim
    sample = np.abs(band.ravel()[:: 1 + band.size // 4099])
    faint = _FAINT * np.quantile(sample, 0.99) + 1e-6
    peaks = (inner == sliding(np.maximum, band, block)) & (inner > faint)
    pits = (inner == sliding(np.minimum, band, block)) & (inner < -faint)
    index = np.argwhere(peaks | pits) + 1
    places, top = index.astype(float), band[tuple(index.T)]
    for axis, step in enumerate(np.eye(band.ndim, dtype=int)):
        before, after = band[tuple((index - step).T)], band[tuple((index + step).T)]
        drop = (top - before) + (top - after)
        places[:, axis] += (after - before) / np.where(drop == 0, np.inf, 2 * drop)
    return places


@cache
def _choices(count: int, ndim: int) -> Indices:
    return np.array(list(permutations(range(count), ndim)))


def _parallelograms(
    keys: Floats, tree: Any, some: Indices, count: int, *, largest: bool = False
) -> tuple[Indices, Floats]:
    """Keypoints, and edges as columns (R, ndim, ndim): every right-handed set, or the largest."""
    near = tree.query(keys[some], range(2, count + 2))[1]
    edges = (keys[near] - keys[some, None])[:, _choices(count, keys.shape[1])].swapaxes(2, 3)
    volume = np.linalg.det(edges)
    square = volume > _SQUARENESS * np.sqrt(np.square(edges).sum(axis=2).prod(axis=2))
    if largest:
        square &= np.arange(volume.shape[1]) == np.argmax(volume * square, axis=1)[:, None]
    return some[np.nonzero(square)[0]], edges[square]

"""Greedy suppression of poses by better ones."""

from collections.abc import Callable

import numpy as np

from gpuncc._backend import Array
from gpuncc._math.outlines import shared_area
from gpuncc._tasks.poses.rows import PoseRows, wrapped

# Rows are compared this many with this many, which bounds the memory.
_BLOCK = 128
# Poses whose outlines are this near, in samples, are one pose.
_SAME_POSE = 1.0


def without_overlaps(
    poses: PoseRows, windows: Array, max_overlap: float, margin: float | None = None
) -> PoseRows:
    """The `poses`, which come best first, that no better survivor overlaps too much.

    `windows` (K, 2) has the templates' shapes. Scores that may still change by `margin` suppress
    only what is clearly worse, and in so nearly the same place that it has the same rivals.
    """
    sides = windows[poses.template] * poses.scale[:, None]
    radius, area = np.hypot(*sides.T) / 2, sides.prod(axis=1)
    reach = radius if margin is None else sides.min(axis=1) / 8
    place = poses.center[:, 0] + 1j * poses.center[:, 1]

    def conflicts(better: Array, worse: Array) -> tuple[Array, Array]:
        near = abs(place[better, None] - place[worse]) < reach[better, None] + reach[worse]
        first, second = np.nonzero(near & (better[:, None] < worse))
        i, j = better[first], worse[second]
        if len(i) == 0:
            return i, j
        offset, angles = poses.center[j] - poses.center[i], (poses.angle[i], poses.angle[j])
        share = shared_area(offset, angles, (sides[i], sides[j])) / np.minimum(area[i], area[j])
        covered = share > max_overlap + 1e-9
        if margin is not None:
            covered &= poses.score[j] < poses.score[i] - margin
        turn = np.radians(wrapped(angles[1] - angles[0])) * radius[i]
        apart = abs(place[j] - place[i]) + np.hypot(turn, radius[j] - radius[i])
        covered |= (apart < _SAME_POSE) & (poses.template[i] == poses.template[j])
        return i[covered], j[covered]

    return poses.rows(_survivors(poses.size, conflicts))


def _survivors(count: int, conflicts: Callable[[Array, Array], tuple[Array, Array]]) -> Array:
    alive = np.ones(count, bool)
    for start in range(0, count, _BLOCK):
        block, earlier = np.arange(start, min(start + _BLOCK, count)), np.flatnonzero(alive[:start])
        for first in range(0, len(earlier), _BLOCK):
            alive[conflicts(earlier[first : first + _BLOCK], block[alive[block]])[1]] = False
        block = block[alive[block]]
        # Pairs come in the order of their better rows, so each of those is settled in time.
        for better, worse in zip(*(x.tolist() for x in conflicts(block, block)), strict=True):
            if alive[better]:
                alive[worse] = False
    return alive

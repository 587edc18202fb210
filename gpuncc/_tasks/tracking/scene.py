"""Searches of the whole frame, for targets that following has lost."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuncc._backend import Array, Shape, adopt
from gpuncc._backend.cache import Cache
from gpuncc._match.find import FindOptions
from gpuncc._match.search import Search
from gpuncc._math.following.position import STAYS
from gpuncc._plan.frames import Frames
from gpuncc._plan.template import prepare_template
from gpuncc._tasks.tracking.clip import Clip, TrackGeometry
from gpuncc._tasks.tracking.settings import TrackOptions

# What is expected of a target whose usual score is not known yet.
UNKNOWN_SCORE = 0.5
# Rivals are compared in pairs, so their number is bounded.
_MOST_PEAKS = 512
# The scene's motion is that of the middle of the frame, up to this many samples of it. It counts as
# unknown if that scores no more than this in the next frame.
_SCENE_SAMPLES, _LEAST_SCENE_SCORE = 2**18, 0.2


class SceneSearch:
    """Frames are clips of one, and `k` is a target's number. Results are on the host.

    Attributes
    ----------
    poor_matches
        The best matches that `adopt_best` has passed over, by target.
    """

    def __init__(
        self, settings: TrackOptions, geometry: TrackGeometry, steps: Shape, weights: Array
    ) -> None:
        self.settings, self.geometry, self.steps = settings, geometry, np.array(steps)
        self._weights, self._searches = weights, Cache(geometry.targets, 0)
        self._middles: dict[Shape, tuple[int, Array, Array]] = {}
        self.poor_matches: dict[int, tuple[Array, ...]] = {}

    def peaks(self, frame: Clip, k: int, looks: Array, least: float) -> tuple[Array, Array, Array]:
        """The index, the score and the look of each peak, best first."""
        wanted = FindOptions.parse(float(least), None, _MOST_PEAKS, self.geometry.window)
        found = self._search(k, looks).find(self._own(frame, k), wanted, None)
        index, score, batch = map(frame.place.to_host, (found.index, found.score, found.batch))
        return index, score, batch[:, -1]

    def adopt_best(self, frame: Clip, k: int, look: Array, notes: Array) -> Array | None:
        """The frame's best window, if it is good enough to follow."""
        match = self._search(k, look[None]).locate(self._own(frame, k), "fit")
        best = tuple(frame.place.to_host(x)[0] for x in (match.index, match.position, match.score))
        level = notes["usual"] * (1 - notes["habit"]) if notes["seen"] > 1 else UNKNOWN_SCORE
        if best[2] >= (self.settings.min_score or STAYS * level):
            return best[0]
        self.poor_matches[k] = best
        return None

    def motion(self, frame: Clip, k: int, number: int) -> Array:
        """How far the scene has moved since the last frame. NaN if unclear, or not asked then."""
        own = frame.own(self.geometry.indices[k])
        last, middle, moved = self._middles.get(own, (-2, np.empty(0), None))
        if last == number:
            return moved
        ndim = len(self.steps)
        shape, moved = np.array(frame.samples.shape[-ndim:]), np.full(ndim, np.nan)
        margin = np.minimum(2 * self.steps, shape // 4)
        size = np.minimum(shape, round(_SCENE_SAMPLES ** (1 / ndim)) + 2 * margin)
        corner = (shape - size) // 2
        samples = frame.patch(own, list(map(slice, corner.tolist(), (corner + size).tolist())))
        if last == number - 1:
            whole = np.isfinite(middle).all() and np.isfinite(samples).all()
            options = replace(self.settings.clip_options, device=None, max_memory=None)
            options = options if whole else replace(options, nan_policy="omit")
            search = Search(prepare_template(middle, None, options, warn=False), options)
            match = search.locate(Frames.adopt(samples), "fit")
            cut_short = (abs(match.index - margin) == margin) & (margin > 0)
            if match.score > _LEAST_SCENE_SCORE and not cut_short.any():
                moved = match.position - margin
        middle = samples[(..., *map(slice, margin, size - margin))].copy()
        self._middles[own] = number, middle, moved
        return moved

    def state(self) -> dict[Shape, tuple[int, Array, Array]]:
        return dict(self._middles)

    def restore(self, state: dict[Any, Any]) -> None:
        self._middles = dict(state)

    def _own(self, frame: Clip, k: int) -> Frames:
        own = (0, *frame.own(self.geometry.indices[k]), ...)
        mask = None if frame.present is None else adopt(frame.present[own], "frame_mask")
        return Frames(adopt(frame.samples[own], "frames"), mask)

    def _search(self, k: int, looks: Array) -> Search:
        def prepare() -> Search:
            weights, options = self._weights[k % len(self._weights)], self.settings.clip_options
            mask = None if (weights == 1).all() or not weights.any() else weights
            lenient = replace(options, nan_policy="omit")
            values = looks if weights.any() else looks * np.nan
            return Search(prepare_template(values, mask, lenient, warn=False), options)

        return self._searches.get((k, looks.tobytes()), prepare)

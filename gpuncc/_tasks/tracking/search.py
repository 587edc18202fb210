"""One set of templates, looked for in clips."""

import numpy as np

from gpuncc._backend import HOST, Array, Shape
from gpuncc._match.search import Search
from gpuncc._match.subpixel import refined
from gpuncc._math.peaks import Peaks, best_windows
from gpuncc._plan.template import Template
from gpuncc._tasks.tracking.clip import Clip, TrackGeometry
from gpuncc._tasks.tracking.settings import TrackOptions


class ClipSearch:
    """Results are map indices, of shapes (frames, *geometry.batch, ...), on the device."""

    def __init__(self, settings: TrackOptions, template: Template | None = None) -> None:
        self._template, self._options = template or settings.template, settings.clip_options
        self._search = Search(self._template, self._options)

    def best(self, clip: Clip) -> Peaks:
        frames = clip.frames
        return self._search.peak_job(frames).peaks(frames)

    def maps(self, clip: Clip) -> Array:
        frames = clip.frames
        return self._search.peak_job(frames).scores(frames)

    def best_between(
        self, clip: Clip, geometry: TrackGeometry, low: Array, high: Array, shape: Shape
    ) -> Peaks:
        """(targets, ...) on the host: the best of each target's windows from `low` to `high`.

        The clip has one frame. `shape` is at least high − low + 1, and each box meets the map.
        """
        clip, corners = clip.covering(geometry, low, shape)
        index, position, score = map(clip.place.to_host, self.best(clip))
        index, position, score = (
            index.reshape(low.shape),
            position.reshape(low.shape),
            score.ravel(),
        )
        low, high = low - corners, high - corners
        # The crop is larger than the box. Seldom is its best window outside.
        outside = np.flatnonzero(((index < low) | (index > high)).any(axis=1))
        if len(outside):
            maps = clip.place.to_host(self.maps(clip))
            index, position, score = index.copy(), position.copy(), score.copy()
            for k in outside:
                one = maps[(0, *geometry.indices[k])]
                core = map(range, np.maximum(low[k], 0), np.minimum(high[k] + 1, one.shape))
                index[k], position[k], score[k] = best_windows(HOST, one, tuple(core))
        return Peaks(index + corners, position + corners, score)

    def refine(
        self, clip: Clip, index: Array, position: Array, batch: Array | None = None
    ) -> Array:
        return refined(self._template, self._options, clip.frames, index, position, batch)

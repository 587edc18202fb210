"""One set of templates, looked for in clips."""

from dataclasses import replace

import numpy as np

from gpuncc._backend import HOST, Array, Shape
from gpuncc._engines.interface.options import Options
from gpuncc._match.search import Search
from gpuncc._match.subpixel import refined
from gpuncc._math.peaks import Peaks, best_windows
from gpuncc._plan.template import Template
from gpuncc._tasks.tracking.clip import Clip, TrackGeometry


class ClipSearch:
    """Results are map indices, of shapes (frames, *geometry.batch, ...), on the device."""

    def __init__(self, template: Template, options: Options) -> None:
        self.template, ndim = template, len(template.window)
        self.options = replace(options, ndim=ndim, mode="valid", channel_axis=-ndim - 1)
        self._search = Search(template, self.options)

    def best(self, clip: Clip) -> Peaks:
        frames = clip.frames
        return self._search.peak_job(frames).peaks(frames)

    def maps(self, clip: Clip) -> Array:
        frames = clip.frames
        return self._search.peak_job(frames).scores(frames)

    def best_on_host(self, clip: Clip) -> Peaks:
        """(targets, ...): the best windows of a clip of one frame."""
        index, position, score = map(clip.place.to_host, self.best(clip))
        rows = (score.size, len(self.template.window))
        return Peaks(index.reshape(rows), position.reshape(rows), score.reshape(-1))

    def best_between(
        self, clip: Clip, geometry: TrackGeometry, low: Array, high: Array, shape: Shape
    ) -> Peaks:
        """As `best_on_host`, among each target's windows from `low` to `high`.

        `shape` must be at least high − low + 1, and the box must hold a window of the map.
        """
        clip, corners = clip.covering(geometry, low, shape)
        index, position, score = self.best_on_host(clip)
        low, high = low - corners, high - corners
        # The crop is larger than the box. Seldom is its best window outside.
        strays = np.flatnonzero(((index < low) | (index > high)).any(axis=1))
        if len(strays):
            maps = clip.place.to_host(self.maps(clip))
            index, position, score = index.copy(), position.copy(), score.copy()
            for k in strays:
                one = maps[(0, *geometry.indices[k])]
                core = map(range, np.maximum(low[k], 0), np.minimum(high[k] + 1, one.shape))
                index[k], position[k], score[k] = best_windows(HOST, one, tuple(core))
        return Peaks(index + corners, position + corners, score)

    def refine(
        self, clip: Clip, index: Array, position: Array, batch: Array | None = None
    ) -> Array:
        return refined(self.template, self.options, clip.frames, index, position, batch)

"""`Tracker`: one frame at a time, with no look ahead."""

from typing import Any, Unpack

import numpy as np

from gpuncc._backend import Array, Shape, Source, adopt
from gpuncc._engines.interface.options import Subpixel
from gpuncc._math.peaks import Peaks
from gpuncc._plan.frames import Frames
from gpuncc._plan.options import SearchKeywords
from gpuncc._records import Match
from gpuncc._tasks.tracking.appearance import Appearance
from gpuncc._tasks.tracking.clip import Clip, TrackGeometry
from gpuncc._tasks.tracking.confidence import Confidence
from gpuncc._tasks.tracking.settings import TrackOptions, check_start, whole_steps
from gpuncc._tasks.tracking.stream import with_time_axis

# ClipSearch boxes grow by this many windows at a time, so that few shapes need a prepared template.
_GROWTH = 8


class Tracker:
    """Follows a template through frames as they arrive.

    Each frame is searched near the last position, and near where the last step would lead next.
    Without a good match there, the whole frame is searched in the same call. A tracker has state,
    so use one for each stream, from one thread at a time.

    Parameters
    ----------
    template : array
        As in `Matcher`. With `ndim`, leading axes hold several templates, each followed on its own.
    start : (ndim,) or (*batch, ndim), optional
        Where to look first. Without it, the first frame is searched whole.
    max_step : number, or one for each axis, optional
        How many samples to search around the last position and the predicted one. By default half
        the template, and then a peak on the edge of that search is not a good match.
    min_score : float, optional
        A match under this is not good, and not `found`. Without it any positive score is `found`,
        and a good one is at least 0.6 of the target's recent scores.
    adapt, subpixel, **options
        As in `track`.

    Examples
    --------
    >>> import gpuncc
    >>> tracker = gpuncc.Tracker([0, 2, 1], start=1, max_step=1)
    >>> tracker.update([0, 0, 4, 1, 0, 0, 2, 1]).index.tolist()
    [1]
    >>> tracker.update([0, 0, 0, 4, 1, 0, 2, 1]).index.tolist()
    [2]
    """

    def __init__(
        self,
        template: Any,
        *,
        start: Any = None,
        max_step: Any = None,
        min_score: float | None = None,
        adapt: float = 0.0,
        subpixel: Subpixel = "fit",
        **options: Unpack[SearchKeywords],
    ) -> None:
        self._settings = TrackOptions.parse(
            template, start, max_step, min_score, adapt, subpixel, options
        )
        self.reset(self._settings.start)

    def reset(self, start: Any = None) -> None:
        """Forget the path and all that was adapted. The next frame may have a new shape."""
        self._start = check_start(start, len(self._settings.template.window))
        self._stream: _Stream | None = None

    def update(self, frame: Any, *, frame_mask: Any = None) -> Match:
        """The match in the next frame. `position` is NaN where it is not `found`.

        Parameters
        ----------
        frame : array
            Of the same shape in every call. It is not kept.
        frame_mask : bool array, optional
            True where a sample counts.
        """
        source = adopt(frame, "frame")
        mask = None if frame_mask is None else adopt(frame_mask, "frame_mask")
        with source.place.active():
            if self._stream is None:
                self._stream = _Stream(source, self._settings, self._start)
            return self._stream.update(source, mask)


class _Stream:
    """The state between frames. It is on the host, with one row a target, in map indices."""

    def __init__(self, first: Source, settings: TrackOptions, start: Array | None) -> None:
        self._settings, self._shape = settings, first.shape
        self._geometry = geometry = TrackGeometry(Frames(first, None), settings)
        self._appearance = Appearance(settings, geometry)
        self._confidence = Confidence(settings, geometry.targets)
        steps = settings.max_step or tuple(m / 2 for m in geometry.window)
        self._steps = np.array(whole_steps(steps, geometry.map_shape))
        self._velocity = np.zeros((geometry.targets, len(geometry.window)), np.int64)
        self._last = self._velocity if start is None else geometry.windows_at(start)
        self._held = np.full(geometry.targets, start is not None)
        # A start is a hint, not a sighting: the way from it says nothing about speed.
        self._seen = np.zeros(geometry.targets, bool)

    def update(self, frame: Source, mask: Source | None) -> Match:
        if frame.shape != self._shape:
            raise ValueError(
                f"frame has shape {frame.shape}, but earlier frames had {self._shape}; "
                "call reset() to start on frames of another shape"
            )
        clip = self._geometry.clip(Frames(with_time_axis(frame), mask))
        peak, near = self._search(clip)
        match = self._match(frame, clip, peak)
        if self._settings.adapt:
            self._appearance.learn(clip, peak.position, peak.score)
        self._held = self._confidence.record(peak.score)
        self._velocity = (peak.index - self._last) * (near & self._seen)[:, None]
        self._last, self._seen = peak.index, self._held
        return match

    def _search(self, clip: Clip) -> tuple[Peaks, Array]:
        """Each target's match, and whether it is the one near its prediction."""
        search, geometry, near, local = self._appearance.search, self._geometry, self._held, None
        if near.any():
            low = self._last + np.minimum(self._velocity, 0) - self._steps
            high = self._last + np.maximum(self._velocity, 0) + self._steps
            local = search.best_between(clip, geometry, low, high, self._box_shape())
            near = near & self._confidence.trusts(local.score)
            if self._settings.max_step is None:
                near &= ((local.index > low) & (local.index < high)).all(axis=1)
            if near.all():
                return local, near
        whole = search.best_on_host(clip)
        if local is not None:
            whole = Peaks(*(np.where(near, a.T, b.T).T for a, b in zip(local, whole, strict=True)))
        return whole, near

    def _box_shape(self) -> Shape:
        speeds = abs(self._velocity).max(axis=0).tolist()
        axes = zip(self._steps.tolist(), speeds, strict=True)
        return tuple(2 * step + 1 + max(-(-v // _GROWTH), 1) * _GROWTH for step, v in axes)

    def _match(self, frame: Source, clip: Clip, peak: Peaks) -> Match:
        settings, geometry, place = self._settings, self._geometry, clip.place
        shape, found = (*geometry.batch, len(geometry.window)), settings.is_found(peak.score)
        position = peak.index if settings.subpixel is None else peak.position
        position = np.where(found[:, None], position, np.nan).reshape(shape)
        index = peak.index.reshape(shape)
        if settings.subpixel == "refine":
            refined = self._appearance.search.refine(
                clip, place.put(index[None]), place.put(position[None])
            )
            position = place.to_host(refined)[0]
        fields = (
            position - geometry.before,
            index - geometry.before,
            peak.score.reshape(geometry.batch),
            found.reshape(geometry.batch),
        )
        return Match(*(frame.restore(place.put(field)) for field in fields))

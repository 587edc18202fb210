"""`Tracker`: one frame at a time, with no look ahead."""

from typing import Any, Unpack

import numpy as np

from gpuncc._backend import HOST, Array, Shape, Source, adopt
from gpuncc._engines.interface.options import Subpixel
from gpuncc._match.search import Search
from gpuncc._math.following.records import Outcome
from gpuncc._plan.frames import Frames
from gpuncc._plan.options import SearchKeywords
from gpuncc._records import Match
from gpuncc._tasks.stacks import stack_of_one
from gpuncc._tasks.tracking.clip import Clip, TrackGeometry
from gpuncc._tasks.tracking.following import Following
from gpuncc._tasks.tracking.migration import from_unversioned
from gpuncc._tasks.tracking.settings import STORED, TrackOptions, check_start

_PICKLE_FORMAT = 1
_FOUND = float(Outcome.FOUND)


class Tracker:
    """Follows a target through frames as they arrive.

    Each frame is searched near the last position, and near where the last step would lead next, by
    the target's recent and earlier looks as well as by the template. Without a good match there,
    the whole frame is searched in the same call. A tracker has state, so use one for each stream,
    from one thread at a time. It can be pickled, and goes on from where it was.

    Parameters
    ----------
    template : array
        As in `Matcher`. With `ndim`, leading axes hold several templates, each followed on its own.
    start : (ndim,) or (*batch, ndim), optional
        Where the target is at first. That object is then followed, and is not `found` while it is
        hidden or outside the frame. Without it, the best match of the whole frame is taken in the
        first frame, and whenever the target is missed.
    max_step : number, or one for each axis, optional
        How many samples to search around the last position and the predicted one. Without it, the
        whole frame is also searched whenever the match nearby is poorer than usual.
    min_score : float, optional
        A match under this is not `found`, nor ever one that scores NaN, or 0 or less.
    frame_mask : bool array, optional
        True where a sample counts, in each frame that comes without a mask of its own.
    adapt, spacing, subpixel, **options
        As in `track`.

    Examples
    --------
    >>> import gpuncc
    >>> tracker = gpuncc.Tracker([0, 2, 1], start=1, max_step=1, spacing=0.5, subpixel=None)
    >>> tracker.update([0, 0, 4, 1, 0, 0, 2, 1]).index.tolist()
    [1]
    >>> tracker.update([0, 0, 0, 4, 1, 0, 2, 1]).index.tolist()
    [2]
    >>> tracker.shift.tolist()
    [0.5]
    """

    # The name that pickles hold.
    __module__ = "gpuncc"

    def __init__(
        self,
        template: Any,
        *,
        start: Any = None,
        max_step: Any = None,
        min_score: float | None = None,
        adapt: float = 0.0,
        spacing: Any = None,
        subpixel: Subpixel = "fit",
        frame_mask: Any = None,
        **options: Unpack[SearchKeywords],
    ) -> None:
        self._settings = TrackOptions.parse(
            template, start, spacing, max_step, min_score, adapt, subpixel, options
        )
        self._mask = None if frame_mask is None else adopt(frame_mask, "frame_mask")
        self.reset(self._settings.start)

    def reset(self, start: Any = None) -> None:
        """Forget the path and all that was learnt. The next frame may have a new shape.

        Parameters
        ----------
        start : (ndim,) or (*batch, ndim), optional
            Where the target is in the next frame. The `start` that the tracker was made with is
            forgotten too.

        Examples
        --------
        >>> import gpuncc
        >>> tracker = gpuncc.Tracker([0, 2, 1], start=1, max_step=1)
        >>> tracker.reset(start=5)
        >>> tracker.update([0, 0, 2, 1, 0, 0, 2, 1]).index.tolist()
        [5]
        """
        self._start = check_start(start, len(self._settings.template.window))
        self._stream: _LiveStream | None = None

    def update(self, frame: Any, *, frame_mask: Any = None) -> Match:
        """The match in the next frame. `position` is NaN where it is not `found`.

        Parameters
        ----------
        frame : array
            Of the same shape in every call. Its memory is free to be used again afterwards.
        frame_mask : bool array, optional
            True where a sample counts.

        Returns
        -------
        Match
            `position` and `index` are (*batch, ndim), and `score` and `found` (*batch).

        Examples
        --------
        >>> import gpuncc
        >>> match = gpuncc.Tracker([0, 2, 1]).update([0, 0, 0, 4, 2, 0])
        >>> match.index.tolist(), bool(match.found)
        ([2], True)
        """
        stream, mask = self._stream, self._mask
        if frame_mask is not None:
            mask = adopt(frame_mask, "frame_mask")
        if stream is not None and mask is None and (clip := stream.view(frame)):
            return Match(*stream.update(clip))
        source = adopt(frame, "frame")
        with source.place.active():
            if stream is None:
                stream = _LiveStream(source.shape, self._settings, self._start)
                stream.geometry.warn_if_cramped()
            fields = stream.update(stream.read(source, mask))
            self._stream = stream
            return Match(*(source.restore(source.place.put(field)) for field in fields))

    @property
    def shift(self) -> Array:
        """The last frame's `Track.shift`, as a NumPy array. NaN where the target was not found.

        Examples
        --------
        >>> import gpuncc
        >>> tracker = gpuncc.Tracker([0, 2, 1], start=1, spacing=0.5, subpixel=None)
        >>> _ = tracker.update([0, 0, 0, 2, 1, 0])
        >>> tracker.shift.tolist()
        [0.5]
        """
        if self._stream is None:
            raise ValueError("a tracker has no shift before its first frame; call update")
        return self._stream.shift() * self._settings.spacing

    def __getstate__(self) -> dict[str, Any]:
        """Only numbers, strings and NumPy arrays, so that a pickle outlives the internals."""
        settings, stream, mask = self._settings, self._stream, self._mask
        own = ("_settings", "_mask", "_start", "_stream")
        return {
            "format": _PICKLE_FORMAT,
            "matcher": Search(settings.template, settings.options).state(),
            "arguments": {name: getattr(settings, name) for name in STORED},
            "spacing": settings.spacing,
            "frame_mask": mask and _as_flags(mask),
            "start": self._start,
            "stream": stream and stream.state(),
            "attributes": {name: value for name, value in vars(self).items() if name not in own},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "format" in state else from_unversioned(state)
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError(
                f"this Tracker was pickled in format {state['format']} by a newer gpuncc; upgrade"
            )
        search = Search.from_state(state["matcher"])
        mask, stream = state["frame_mask"], state["stream"]
        vars(self).update(state["attributes"])
        self._settings = TrackOptions(
            search.template, search.options, None, state["spacing"], **state["arguments"]
        )
        self._mask = None if mask is None else adopt(mask, "frame_mask")
        self._start, self._stream = state["start"], None
        if stream is not None:
            self._stream = _LiveStream(stream["shape"], self._settings, self._start)
            self._stream.restore(stream)


# Doctests are looked for by `__module__`.
__test__ = {name: getattr(Tracker, name).__doc__ for name in ("reset", "update", "shift")}
__test__["Tracker"] = Tracker.__doc__


class _LiveStream:
    """What follows from the shape of the frames. A call takes microseconds, and so does little."""

    def __init__(self, shape: Shape, settings: TrackOptions, start: Array | None) -> None:
        self._settings, self._shape = settings, shape
        blank = Source(None, HOST, shape, np.dtype(np.uint8))
        self.geometry = geometry = TrackGeometry(Frames(blank, None), settings)
        self._following = Following(settings, geometry, start, live=True)
        self._rows = self._following.new_rows(1)
        row = self._rows.reshape(geometry.batch)
        self._score, self._outcome, self._index = row["score"], row["outcome"], row["index"]
        self._position = row["index" if settings.subpixel is None else "position"]
        self._before = np.array(geometry.before) if any(geometry.before) else None
        self._origin = np.full(self._index.shape, np.nan) if start is None else start
        self._needs_origin = start is None
        # The dtype of frames that can be viewed as clips, and how.
        self._viewed: np.dtype[Any] | None = None
        self._axes: list[int] = []

    def view(self, frame: Any) -> Clip | None:
        """A clip of a frame that needs no checks, since it is like the last one."""
        if (
            type(frame) is not np.ndarray
            or frame.dtype is not self._viewed
            or frame.shape != self._shape
        ):
            return None
        return Clip(
            (frame.transpose(self._axes) if self._axes else frame)[self._new_axes], None, HOST
        )

    def read(self, frame: Source, mask: Source | None) -> Clip:
        if frame.shape != self._shape:
            raise ValueError(
                f"frame has shape {frame.shape}, but earlier frames had {self._shape}; "
                "call reset() to start on frames of another shape"
            )
        options, ndim = self._settings.options, len(self.geometry.window)
        clip = self.geometry.clip(Frames(stack_of_one(frame), mask))
        self._precision = np.dtype(self._settings.precision(frame.dtype))
        self._viewed = frame.dtype if options.mode == "valid" and not frame.reading_copies else None
        channel: tuple[Any, ...] = (None, *[slice(None)] * ndim)
        if options.channel_axis is not None:
            self._axes, channel = list(range(len(frame.shape))), ()
            self._axes.insert(len(frame.shape) - ndim - 1, self._axes.pop(options.channel_axis))
        added = clip.samples.ndim - len(frame.shape) - bool(channel)
        self._new_axes = (*[None] * added, ..., *channel)
        return clip

    def update(self, clip: Clip) -> tuple[Array, Array, Array, Array]:
        """The fields of a `Match`, on the host."""
        self._following.advance(clip, self._rows)
        if self._settings.subpixel == "refine":
            self._following.refine(clip, self._rows)
        position, index = self._position.copy(), self._index.astype(np.int64)
        found = np.asarray(self._outcome == _FOUND)
        # For a few flags, this is much quicker than `not found.all()`.
        if b"\0" in found.tobytes():
            position[~found] = np.nan
            index = np.clip(index, 0, np.subtract(self.geometry.map_shape, 1))
        if self._before is not None:
            position, index = position - self._before, index - self._before
        if self._needs_origin:
            self._origin = np.where(np.isnan(self._origin), position, self._origin)
            self._needs_origin = bool(np.isnan(self._origin).any())
        return position, index, self._score.astype(self._precision), found

    def shift(self) -> Array:
        position = self._position - self.geometry.before
        return np.where((self._outcome == _FOUND)[..., None], position - self._origin, np.nan)

    def state(self) -> dict[str, Any]:
        last = {name: self._rows[name].copy() for name in ("outcome", "index", "position")}
        own = {"shape": self._shape, "origin": self._origin, "last": last}
        return own | self._following.state()

    def restore(self, state: dict[str, Any]) -> None:
        self._following.restore(state)
        self._origin = state["origin"]
        for name, values in state["last"].items():
            self._rows[name] = values


def _as_flags(mask: Source) -> Array:
    flags = mask.place.to_host(mask.read()) != 0
    return flags if mask.missing is None else flags & ~np.asarray(mask.missing)

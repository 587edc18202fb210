"""`track`: a template's path through a whole sequence."""

from typing import Any, Unpack

import numpy as np

from gpuncc._backend import Array, Place
from gpuncc._backend.warn import warn_caller
from gpuncc._engines.interface.options import Subpixel
from gpuncc._math.following.records import Outcome
from gpuncc._math.peaks import Peaks
from gpuncc._plan.options import SearchKeywords
from gpuncc._records import Track
from gpuncc._tasks.tracking.appearance import AdaptingTemplates
from gpuncc._tasks.tracking.following import Following
from gpuncc._tasks.tracking.paths import best_paths
from gpuncc._tasks.tracking.settings import TrackOptions
from gpuncc._tasks.tracking.stream import FrameStream


def track(
    frames: Any,
    template: Any,
    *,
    start: Any = None,
    max_step: Any = None,
    min_score: float | None = None,
    adapt: float = 0.0,
    spacing: Any = None,
    subpixel: Subpixel = "fit",
    progress: bool = False,
    frame_mask: Any = None,
    **options: Unpack[SearchKeywords],
) -> Track:
    """Follow `template` through a sequence of frames.

    Positions are those of the template's first sample, in array-axis order. Only a few frames and
    their maps are in memory at a time.

    Parameters
    ----------
    frames : array, lazy stack, list or iterator
        (T, *frame), or T frames of one shape.
    template : array
        As in `Matcher`. With `ndim`, templates (K, *window) give results (T, K, ...).
    start : (ndim,) or (K, ndim), optional
        Where the target is at first, give or take a step. That object is then followed by its
        recent and earlier looks as well as by the template, and is `lost` while it is hidden or
        outside the frame. `shift` counts from here. Without it, whole frames are searched.
    max_step : number, or one for each axis, optional
        The most samples that the target moves on each axis from one frame to the next, rounded up.
        Without `start`, the result is the path with the best total score among all that keep to
        it, with NaN scores counted as 0. Without either, each frame's best match is taken.
    min_score : float, optional
        Frames that score less are `lost`, and add only 1/64 of their score to a path's total.
        Frames that score NaN, or 0 or less, are always `lost`.
    adapt : float from 0 to 1
        How far the template moves to each good match's appearance. 0.1 remembers some ten frames.
    spacing : number, or one for each axis, optional
        The size of a sample, which `shift` is multiplied by.
    subpixel : {"fit", "refine", None}
        As in `Matcher.locate`.
    progress : bool
        Show a bar on standard error.
    frame_mask : bool array, optional
        True where a sample counts: one mask for all frames, or (T, ...) with one for each.
    **options
        As in `Matcher`.

    Returns
    -------
    Track
        `position` and `shift` are (T, ..., ndim), and `score` and `lost` (T, ...).

    Examples
    --------
    The middle frame has a perfect decoy at 5, which is more than a step from the path.

    >>> import gpuncc
    >>> frames = [[0, 2, 1, 0, 0, 0, 0, 0], [0, 0, 2, 2, 0, 0, 2, 1], [0, 0, 0, 2, 1, 0, 0, 0]]
    >>> gpuncc.track(frames, [0, 2, 1], subpixel=None).position.tolist()
    [[0.0], [5.0], [2.0]]
    >>> gpuncc.track(frames, [0, 2, 1], max_step=1, subpixel=None).position.tolist()
    [[0.0], [1.0], [2.0]]
    """
    settings = TrackOptions.parse(
        template, start, spacing, max_step, min_score, adapt, subpixel, options
    )
    stream = FrameStream(frames, frame_mask, settings, progress)
    place, geometry = stream.first.place, stream.geometry
    with place.active():
        path, found = _path(stream, settings)
        index, position, score = (Place.of(x).to_host(x) for x in path)
        found = np.asarray(settings.is_found(score) if found is None else found)
        position = index.astype(np.float64) if subpixel is None else position
        position = np.where(found[..., None], position - geometry.before, np.nan)
        origin = _first_found(position, found) if start is None else settings.start
        shift = (position - origin) * settings.spacing
        if found.size and not found.any():
            _say_why_all_is_lost(score, settings)
        fields = (position, score, ~found, shift)
        return Track(*(stream.first.restore(place.put(field)) for field in fields))


def _path(stream: FrameStream, settings: TrackOptions) -> tuple[Peaks, Array | None]:
    """The windows, and where the target is found if their scores alone do not say."""
    if stream.is_empty:
        return _no_path(stream, settings), None
    stream.geometry.warn_if_cramped()
    if settings.start is not None:
        return _follow(stream, settings)
    search = _best_of_each_frame if settings.max_step is None else best_paths
    return search(stream, settings), None


def _follow(stream: FrameStream, settings: TrackOptions) -> tuple[Peaks, Array]:
    geometry, parts = stream.geometry, []
    following = Following(settings, geometry, settings.start, live=False)
    for clip in stream.clips(stream.run_length):
        parts.append(following.new_rows(clip.length))
        following.advance(clip, parts[-1])
        if settings.subpixel == "refine":
            following.refine(clip, parts[-1])
    rows = (np.concatenate(parts) if parts[1:] else parts[0]).reshape(-1, *geometry.batch)
    score = rows["score"].astype(settings.precision(stream.first.dtype))
    return Peaks(rows["index"], rows["position"], score), rows["outcome"] == Outcome.FOUND


def _best_of_each_frame(stream: FrameStream, settings: TrackOptions) -> Peaks:
    place, targets = stream.first.place, stream.geometry.targets
    appearance, parts = AdaptingTemplates(settings, stream.geometry), []
    for clip in stream.clips(1 if settings.adapt else stream.clip_length):
        search = appearance.search
        index, position, score = search.best(clip)
        if settings.adapt:
            on_host = place.to_host(position).reshape(targets, -1), place.to_host(score).ravel()
            appearance.learn(clip, *on_host)
        if settings.subpixel == "refine":
            position = search.refine(clip, index, settings.where_found(place, position, score))
        parts.append((index, position, score))
    return Peaks(*(place.xp.concat(column) for column in zip(*parts, strict=True)))


def _no_path(stream: FrameStream, settings: TrackOptions) -> Peaks:
    shape = (stream.length or 0, *stream.geometry.batch)
    position = np.empty((*shape, len(stream.geometry.window)))
    return Peaks(position, position, np.empty(shape, settings.precision(stream.first.dtype)))


def _first_found(position: Array, found: Array) -> Array:
    if 0 in found.shape:
        return position
    return np.take_along_axis(position, found.argmax(axis=0)[None, ..., None], axis=0)


def _say_why_all_is_lost(score: Array, settings: TrackOptions) -> None:
    best = float(np.fmax.reduce(score, axis=None))
    if np.isnan(best):
        cause = "every score is NaN; pass nan_policy='omit' for frames with NaN, or check the masks"
    elif best <= 0:
        cause = "no score is above 0, as happens where the frames or the template are flat"
    elif best < (settings.min_score or 0):
        cause = f"the best score is {best:.3g}, under min_score={settings.min_score:g}; lower that"
    else:
        cause = (
            f"the best score near start is only {best:.3g}; start is where the template's first "
            "sample is in the first frame, in array-axis order"
        )
    warn_caller(f"every frame is lost: {cause}")

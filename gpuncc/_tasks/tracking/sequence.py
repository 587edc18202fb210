"""`track`: a template's path through a whole sequence."""

from typing import Any, Unpack

import numpy as np

from gpuncc._backend import Array
from gpuncc._engines.interface.options import Subpixel
from gpuncc._math.peaks import Peaks
from gpuncc._plan.arguments import per_axis
from gpuncc._plan.job import working_precision
from gpuncc._plan.options import SearchKeywords
from gpuncc._records import Track
from gpuncc._tasks.tracking.appearance import Appearance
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
        Where the template is at first. `shift` counts from it. With `max_step`, the path begins
        within one step of it, and only what a path can have reached is searched.
    max_step : number, or one for each axis, optional
        The most samples that the target moves on each axis from one frame to the next, rounded up.
        The result is the path with the best total score among all that keep to it, with NaN scores
        counted as 0. Without it, each frame's best match is taken.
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
    settings = TrackOptions.parse(template, start, max_step, min_score, adapt, subpixel, options)
    ndim = len(settings.template.window)
    scale = per_axis("spacing", 1 if spacing is None else spacing, ndim, is_size=True)
    stream = FrameStream(frames, frame_mask, settings, progress)
    place, geometry, xp = stream.first.place, stream.geometry, stream.first.place.xp
    if settings.start is not None and not stream.is_empty:
        geometry.windows_at(settings.start)
    with place.active():
        if stream.is_empty:
            path = _no_path(stream, settings)
        elif settings.max_step is None:
            path = _best_of_each_frame(stream, settings)
        else:
            path = best_paths(stream, settings)
        position = xp.astype(path.index, xp.float64) if subpixel is None else path.position
        position = position - place.put(geometry.before, xp.float64)
        position = settings.where_found(place, position, path.score)
        found = settings.is_found(path.score)
        origin = _first_found(xp, position, found) if start is None else place.put(settings.start)
        shift = (position - origin) * place.put(scale)
        return Track(*map(stream.first.restore, (position, path.score, ~found, shift)))


def _best_of_each_frame(stream: FrameStream, settings: TrackOptions) -> Peaks:
    place, targets = stream.first.place, stream.geometry.targets
    appearance, parts = Appearance(settings, stream.geometry), []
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
    place, geometry = stream.first.place, stream.geometry
    shape = (stream.length or 0, *geometry.batch)
    index = place.empty((*shape, len(geometry.window)), place.xp.int64)
    precision = np.dtype(
        working_precision(settings.options, stream.first.dtype, settings.template.dtype)
    )
    return Peaks(
        index, place.xp.astype(index, place.xp.float64), place.empty(shape, place.dtype(precision))
    )


def _first_found(xp: Any, position: Array, found: Array) -> Array:
    if 0 in found.shape:
        return position
    first = xp.argmax(xp.astype(found, xp.uint8), axis=0, keepdims=True)[..., None]
    return xp.take_along_axis(position, xp.broadcast_to(first, (1, *position.shape[1:])), axis=0)

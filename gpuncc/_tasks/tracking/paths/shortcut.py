"""Where each frame's best match keeps to the step limit, no other path can score more."""

import numpy as np

from gpuncc._math.peaks import Peaks
from gpuncc._tasks.tracking.search import ClipSearch
from gpuncc._tasks.tracking.settings import TrackOptions, whole_steps
from gpuncc._tasks.tracking.stream import FrameStream

# Clips this many times shorter than usual waste little when the shortcut fails.
_SHORTER = 4


def unbroken_path(stream: FrameStream, settings: TrackOptions) -> Peaks | None:
    """The best match of each frame, or None as soon as one is too far from the last."""
    place, geometry, xp = stream.first.place, stream.geometry, stream.first.place.xp
    assert settings.max_step is not None
    steps = np.array(whole_steps(settings.max_step, geometry.map_shape))
    search, parts, done = ClipSearch(settings.template, settings.options), [], 0
    last = start = None if settings.start is None else geometry.windows_at(settings.start)
    for clip in stream.clips(-(-stream.clip_length // _SHORTER)):
        done += clip.length
        crops, corners = clip, np.zeros((geometry.targets, len(steps)), np.int64)
        if start is not None:
            reach = done * steps
            crops, corners = clip.covering(geometry, start - reach, (2 * reach + 1).tolist())
        index, position, score = search.best(crops)
        visited = place.to_host(index).reshape(clip.length, *corners.shape) + corners
        moves = np.diff(visited, axis=0, prepend=visited[:1] if last is None else last[None])
        # A best score under 0 would lose to any NaN, which counts as 0.
        if (abs(moves) > steps).any() or not (place.to_host(score) > 0).all():
            return None
        origin, last = corners.reshape(*geometry.batch, -1), visited[-1]
        index, position = index + place.put(origin), position + place.put(origin, xp.float64)
        if settings.subpixel == "refine":
            position = search.refine(clip, index, settings.where_found(place, position, score))
        parts.append((index, position, score))
    return Peaks(*(xp.concat(column) for column in zip(*parts, strict=True)))

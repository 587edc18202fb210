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
    search, parts, last = ClipSearch(settings), [], None
    for clip in stream.clips(-(-stream.clip_length // _SHORTER)):
        index, position, score = search.best(clip)
        visited = place.to_host(index)
        moves = np.diff(visited, axis=0, prepend=visited[:1] if last is None else last)
        # A best score under 0 would lose to any NaN, which counts as 0.
        if (abs(moves) > steps).any() or not (place.to_host(score) > 0).all():
            return None
        last = visited[-1:]
        if settings.subpixel == "refine":
            position = search.refine(clip, index, settings.where_found(place, position, score))
        parts.append((index, position, score))
    return Peaks(*(xp.concat(column) for column in zip(*parts, strict=True)))

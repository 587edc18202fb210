"""`locate` on a Dask array: a task for each block of whole frames."""

from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import delayed

from gpuncc._backend import Array, Place, adopt
from gpuncc._records import Pose


def lazy_poses(matcher: Any, frames: da.Array, rank: int, dtype: Any) -> Pose:
    """For a `PoseMatcher`, which the graph holds once, and frames with `rank` leading axes."""
    own = range(rank, frames.ndim)
    frames, place = frames.rechunk(dict.fromkeys(own, -1)), adopt(frames._meta, "frames").place
    columns = da.blockwise(
        _columns,
        (*range(rank), -1),
        frames,
        tuple(range(frames.ndim)),
        delayed(matcher, pure=True),
        None,
        new_axes={-1: 5},
        concatenate=True,
        meta=place.empty((0,) * (rank + 1), place.xp.float64),
        dtype=np.float64,
        token="ncc-poses",
    )
    score = columns[..., 4].astype(dtype)
    return Pose(columns[..., :2], columns[..., 2], columns[..., 3], score, score > 0)


def _columns(frames: Array, matcher: Any) -> Array:
    pose = matcher.locate(frames)
    xp = Place.of(pose.score).xp
    rest = (xp.astype(x, xp.float64)[..., None] for x in (pose.angle, pose.scale, pose.score))
    return xp.concat([pose.center, *rest], axis=-1)

"""`locate` on a Dask array: a task for each block of whole frames."""

from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import numpy as np

from gpuncc._backend import Array, Place, adopt
from gpuncc._records import Pose

if TYPE_CHECKING:
    from gpuncc._tasks.poses.matcher import PoseMatcher


def lazy_poses(matcher: "PoseMatcher", frames: da.Array, rank: int, dtype: Any) -> Pose:
    """For frames with `rank` leading axes. The graph holds the matcher once."""
    own = range(rank, frames.ndim)
    frames, place = frames.rechunk(dict.fromkeys(own, -1)), adopt(frames._meta, "frames").place
    columns = da.blockwise(
        _columns,
        (*range(rank), -1),
        frames,
        tuple(range(frames.ndim)),
        dask.delayed(matcher, pure=True),
        None,
        new_axes={-1: 5},
        concatenate=True,
        meta=place.empty((0,) * (rank + 1), place.xp.float64),
        dtype=np.float64,
        token="ncc-poses",
    )
    score = columns[..., 4].astype(dtype)
    return Pose(columns[..., :2], columns[..., 2], columns[..., 3], score, score > 0)


def _columns(frames: Array, matcher: "PoseMatcher") -> Array:
    pose = matcher.locate(frames)
    xp = Place.of(pose.score).xp
    rest = (xp.astype(x, xp.float64)[..., None] for x in (pose.angle, pose.scale, pose.score))
    return xp.concat([pose.center, *rest], axis=-1)

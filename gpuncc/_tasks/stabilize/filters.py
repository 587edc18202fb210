"""Frames (T, C, *shape) moved, blurred and high-passed, by the resampler."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np

from gpuncc._backend import Array, Place
from gpuncc._engines import engine_for
from gpuncc._engines.interface.resample import Filter, ResampleProblem, gaussian, shifting
from gpuncc._tasks.stabilize.settings import Numbers


def moved(
    frames: Array,
    shift: Numbers,
    dtype: np.dtype[Any],
    workers: int,
    fill: complex | None = None,
    out: Array | None = None,
) -> Array:
    """``frames[t][x + shift[t]]``. With no `fill`, the edge's values go on."""
    hole = 0 if dtype.kind in "iu" else np.nan
    place, extend = Place.of(frames), fill is None
    problem = ResampleProblem(place, dtype, workers, hole if fill is None else fill, extend)
    taps = shifting(shift, "sinc")
    return engine_for("resample", place, problem).filter(frames, taps, frames.shape[2:], out)


def convolved(
    frames: Array, kernels: Sequence[Numbers], workers: int, *, valid: bool = False
) -> Array:
    """Through an odd number of taps on each axis, as floats: whole, or only where they all fit."""
    place, ndim = Place.of(frames), len(kernels)
    dtype = np.result_type(place.numpy_dtype(frames.dtype), np.float32)
    resampler = engine_for("resample", place, ResampleProblem(place, dtype, workers, extend=True))
    # A pass sums all the lines under its taps, so a volume's first axis gets a pass of its own.
    for axes in ([0], [1, 2]) if ndim == 3 else (range(ndim),):
        taps = tuple(k[None] if a in axes else np.ones((1, 1)) for a, k in enumerate(kernels))
        radius = np.array([[t.shape[1] // 2 for t in taps]])
        shape = tuple((frames.shape[2:] - 2 * valid * radius[0]).tolist())
        frames = resampler.filter(frames, Filter(taps, radius * (valid - 1), radius * valid), shape)
    return frames


def highpassed(frames: Array, sigmas: Sequence[float], dtype: np.dtype[Any], workers: int) -> Array:
    """Each frame less its Gaussian blur."""
    place, lengths = Place.of(frames), frames.shape[2:]
    if np.result_type(place.numpy_dtype(frames.dtype), np.float32) != dtype:
        frames = place.put(frames, place.dtype(dtype))
    kernels = [gaussian(s, min(ceil(2 * s), n - 1)) for s, n in zip(sigmas, lengths, strict=True)]
    detail = convolved(frames, [-kernels[0], *kernels[1:]], workers)
    with np.errstate(invalid="ignore"):
        detail += frames if isinstance(frames, np.ndarray) else place.put(frames, detail.dtype)
    return detail


def picked(frames: Array, numbers: Numbers) -> Array:
    """The frames with these ascending numbers."""
    place = Place.of(frames)
    is_all = len(numbers) == frames.shape[0]
    return frames if is_all else place.xp.take(frames, place.put(numbers), axis=0)

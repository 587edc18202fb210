"""A frame reduced to the means of its blocks."""

from typing import Any

import numpy as np

from gpuncc._backend import Array, Place
from gpuncc._engines import engine_for
from gpuncc._engines.interface.resample import ResampleProblem, smoothing


class Pyramid:
    """Levels of `values` (1, C, *frame), made when they are first asked for.

    Sample x of level f is the mean of the f samples from f·x on each axis. Samples beyond the last
    whole block are left out.
    """

    def __init__(self, place: Place, values: Array, dtype: np.dtype[Any], workers: int) -> None:
        self._resampler = engine_for("resample", place, ResampleProblem(place, dtype, workers))
        self._levels = {1: values}

    def __getitem__(self, factor: int) -> Array:
        if factor not in self._levels:
            finer = max(f for f in self._levels if factor % f == 0)
            source, step = self._levels[finer], factor // finer
            shape = tuple(n // step for n in source.shape[2:])
            taps = smoothing([1 / step] * step, len(shape), step)
            self._levels[factor] = self._resampler.filter(source, taps, shape)
        return self._levels[factor]


def mean_dtype(frames: np.dtype[Any]) -> np.dtype[Any]:
    """One that rounds a mean far less than the frames' dtype has rounded its samples."""
    if frames.kind in "iu" and frames.itemsize <= 2:
        return np.dtype(np.float32)
    return np.dtype(np.complex128 if frames.kind == "c" else np.float64)

"""A frame reduced to the means of its blocks."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpuncc._backend import Array, Place
from gpuncc._engines import engine_for
from gpuncc._engines.interface.resample import Filter, ResampleProblem, smoothing
from gpuncc._math.standardise import standardise
from gpuncc._plan.template import Template

# Each size of step is a kernel to compile, and larger ones would save nothing.
_LARGEST_STEP = 8


class BlockPyramid:
    """Levels of `values` (1, C, *frame), made when they are first asked for.

    Factors are powers of two. Sample x of level f is the mean of the f samples from f·x on each
    axis. Samples beyond the last whole block are left out.
    """

    def __init__(self, place: Place, values: Array, dtype: np.dtype[Any], workers: int) -> None:
        self._resampler = engine_for("resample", place, ResampleProblem(place, dtype, workers))
        self._levels = {1: values}

    def __getitem__(self, factor: int) -> Array:
        while factor not in self._levels:
            finer = max(f for f in self._levels if f < factor)
            source, step = self._levels[finer], min(factor // finer, _LARGEST_STEP)
            shape = tuple(n // step for n in source.shape[2:])
            taps = _block(step, len(shape))
            self._levels[finer * step] = self._resampler.filter(source, taps, shape)
        return self._levels[factor]


def mean_dtype(frames: np.dtype[Any]) -> np.dtype[Any]:
    """One that rounds a mean far less than the frames' dtype has rounded its samples."""
    if frames.kind in "iu" and frames.itemsize <= 2:
        return np.dtype(np.float32)
    return np.dtype(np.complex128 if frames.kind == "c" else np.float64)


def unit_template(template: Template, demean: bool) -> tuple[Array, Array | None]:
    """On the host, values (C, *window) of weighted norm 1, and their weights.

    The values are 0 where there is no weight, and all 0 if the template can match nothing.
    """
    values = template.place.to_host(template.values)
    weights = None if template.weights is None else template.place.to_host(template.weights)
    flat = None if weights is None else weights.reshape(1, -1)
    unit = standardise(np, values.reshape(len(values), -1), flat, demean)
    if flat is not None:
        unit = unit / np.sqrt(np.where(flat > 0, flat, 1))
    return unit.reshape(values.shape) * (template.broken is None), weights


@lru_cache
def _block(step: int, ndim: int) -> Filter:
    return smoothing([1 / step] * step, ndim, step)

"""Batched cuFFT transforms between buffers of our own, with plans that outlive any matcher.

CuPy's FFT functions would each add a pass (a copy, a normalisation), and its plan cache has no
limit on bytes and lets two streams share one plan's scratch.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache
from math import prod
from typing import Any, TypeVar

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._backend.cache import Cache
from gpuncc._backend.memory import CACHE_BYTES, CACHE_SHARE
from gpuncc._engines.interface.scores import Problem

T = TypeVar("T")

_TYPES = {
    ("float32", "complex64"): "CUFFT_R2C",
    ("complex64", "float32"): "CUFFT_C2R",
    ("complex64", "complex64"): "CUFFT_C2C",
    ("float64", "complex128"): "CUFFT_D2Z",
    ("complex128", "float64"): "CUFFT_Z2D",
    ("complex128", "complex128"): "CUFFT_Z2Z",
}


class FftPlan:
    """Transforms (count, *shape) arrays like `source` into arrays like `target`, unnormalised.

    cuFFT takes the count from the plan and checks no array, so a plan serves one count only.
    """

    def __init__(self, source: Array, target: Array) -> None:
        from cupy.cuda import cufft

        # The leading axes of a shorter search are no part of the transform.
        rank = next(3 - axis for axis in range(3) if source.shape[1 + axis] > 1 or axis == 2)
        given, made = source.shape[-rank:], target.shape[-rank:]
        kind = getattr(cufft, _TYPES[source.dtype.name, target.dtype.name])
        last_size = None if source.dtype == target.dtype else made[-1]
        layouts = (given, 1, prod(given), made, 1, prod(made))
        count = source.shape[0]
        self._plan = cufft.PlanNd(max(given, made), *layouts, kind, count, "C", 3, last_size)
        self.nbytes = self._plan.work_area.mem.size

    def run(self, source: Array, target: Array, *, inverse: bool) -> None:
        from cupy.cuda import cufft

        self._plan.fft(source, target, cufft.CUFFT_INVERSE if inverse else cufft.CUFFT_FORWARD)


def spectrum_shape(padded: Shape, is_complex: bool) -> Shape:
    return padded if is_complex else (*padded[:-1], padded[-1] // 2 + 1)


def transform(
    problem: Problem, source: Array, shape: Shape, dtype: np.dtype[Any], *, inverse: bool = False
) -> Array:
    """The transforms of `source` (count, z, y, x), as (count, *shape). An inverse spoils it."""
    target = problem.place.empty((source.shape[0], *shape), dtype)
    key = (source.shape, source.dtype, shape, dtype)
    plan = kept_on_device(problem, key, lambda: FftPlan(source, target))
    plan.run(source, target, inverse=inverse)
    return target


def kept_on_device(problem: Problem, key: Hashable, build: Callable[[], T]) -> T:
    """A plan or a table, which depends on shapes alone. Each stream has its own."""
    limit = problem.options.max_memory
    store = _store(CACHE_BYTES if limit is None else min(CACHE_BYTES, int(limit * CACHE_SHARE)))
    return store.get((problem.place.lane(), key), build)


def forget_plans() -> None:
    _store.cache_clear()


# Tasks lower `max_memory` for their inner searches, so a process may use a few limits.
@lru_cache(maxsize=4)
def _store(most_bytes: int) -> Cache:
    return Cache(64, most_bytes)

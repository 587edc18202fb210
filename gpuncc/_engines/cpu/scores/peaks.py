"""The best window of each map, by the peak kernel."""

from collections.abc import Callable
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import Array, Shape
from gpuncc._engines.cpu.scores.kernels.peaks import PeakCall, find_peaks
from gpuncc._engines.cpu.scores.route import three_axes
from gpuncc._jit.threads import run_kernel
from gpuncc._math.peaks import Peaks

# About a tenth of a millisecond's work, which is what waking a thread costs.
_WINDOWS_AT_ONCE = 2**18


@cache
def _kernel(letter: str) -> Callable[[Any, int], int]:
    precision = np.dtype(letter).name
    return jit.compile_kernel(f"peaks_{precision}", partial(find_peaks, precision))


class PeakSearch:
    """Of contiguous real `maps` (G, B, K, *map), with results whose leading shape is `batch`."""

    def __init__(self, maps: Array, core: tuple[range, ...], batch: Shape) -> None:
        shape, ndim, self._count = maps.shape[3:], len(core), prod(batch)
        self._maps, self._kernel = maps, _kernel(maps.dtype.char)
        self._found = Peaks(
            np.empty((*batch, ndim), np.int64),
            np.empty((*batch, ndim)),
            np.empty(batch, maps.dtype),
        )
        call = PeakCall(
            next_map=0,
            map_count=self._count,
            maps_at_once=max(1, _WINDOWS_AT_ONCE // prod(shape)),
            ndim=ndim,
            maps=jit.region_of(maps),
            corner=jit.region_of(self._found.index),
            position=jit.region_of(self._found.position),
            score=jit.region_of(self._found.score),
            shape=three_axes(shape, 1),
            core_start=three_axes([r.start for r in core], 0),
            core_stop=three_axes([r.stop for r in core], 1),
        )
        self._words = jit.pack(call)

    def run(self, workers: int) -> Peaks:
        """The same arrays each time, filled from what the maps now hold."""
        threads = min(workers, self._count, 1 + self._maps.size // (2 * _WINDOWS_AT_ONCE))
        run_kernel(self._kernel, self._words, 0, threads)
        return self._found

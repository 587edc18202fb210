"""The best window of each map and its local peaks, by the kernels that search for them."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from math import prod
from typing import Any

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import Array, Shape
from gpuncc._engines.cpu.scores.calls import NOWHERE
from gpuncc._engines.cpu.scores.kernels.peaks import PeakCall, best_windows, local_peaks
from gpuncc._engines.cpu.scores.kernels.records import Span
from gpuncc._engines.cpu.scores.route import three_axes
from gpuncc._jit.threads import run_kernel
from gpuncc._math.local_peaks import Candidates
from gpuncc._math.peaks import Peaks

# About a tenth of a millisecond's work, which is what waking a thread costs.
_WINDOWS_AT_ONCE = 2**18
# There is room at first for a local peak in this many windows, and a few more.
_WINDOWS_PER_PEAK = 512
_FOUND = jit.words_of(PeakCall, "found").start
_REGIONS = ("maps", "corners", "positions", "scores", "boxes", "numbers")
_ARRAYS = jit.starts_of(PeakCall, *_REGIONS)


@cache
def _kernel(body: Callable[..., Any], letter: str, ndim: int) -> Callable[[Any, int], int]:
    precision = np.dtype(letter).name
    return jit.compile_kernel(f"{body.__name__}_{precision}_{ndim}", partial(body, precision, ndim))


class PeakSearch:
    """Of contiguous real `maps` (G, B, K, *map), with results whose leading shape is `batch`.

    `boxes` (maps, boxes, 6), if there are any, are the only parts that need searching.
    """

    def __init__(
        self, maps: Array, core: tuple[range, ...], batch: Shape, boxes: Array | None
    ) -> None:
        self._arrays = maps, boxes
        self._kernel = _kernel(best_windows, maps.dtype.char, len(core))
        self._found = Peaks(
            np.empty((*batch, len(core)), np.int64),
            np.empty((*batch, len(core))),
            np.empty(batch, maps.dtype),
        )
        count = 0 if boxes is None else boxes.shape[1]
        self._words = _words(maps.shape, core, count, 0, 0.0, 0.0).copy()
        jit.set_regions(self._words, _ARRAYS, maps, *self._found, boxes, None)

    def run(self, workers: int) -> Peaks:
        """The same arrays each time, filled from what the maps now hold."""
        maps, boxes = self._arrays
        run_kernel(self._kernel, self._words, 0, _threads(maps, workers) if boxes is None else 1)
        return self._found


def list_candidates(
    maps: Array, core: tuple[range, ...], threshold: float, margin: float, workers: int
) -> Candidates:
    """`candidates_in`, for the same `maps`."""
    ndim, capacity = len(core), maps.size // _WINDOWS_PER_PEAK + 64
    while True:
        numbers, corners = np.empty(capacity, np.int64), np.empty((capacity, ndim), np.int64)
        positions, around = np.empty((capacity, ndim)), np.empty((capacity, 3**ndim), maps.dtype)
        words = _words(maps.shape, core, 0, capacity, float(threshold), float(margin)).copy()
        jit.set_regions(words, _ARRAYS, maps, corners, positions, around, None, numbers)
        run_kernel(_kernel(local_peaks, maps.dtype.char, ndim), words, 0, _threads(maps, workers))
        if (count := int(words[_FOUND])) <= capacity:
            offsets = positions[:count] - corners[:count]
            return Candidates(numbers[:count], corners[:count], around[:count], offsets)
        capacity = count


@lru_cache(maxsize=64)
def _words(
    shape: Shape,
    core: tuple[range, ...],
    boxes: int,
    capacity: int,
    threshold: float,
    margin: float,
) -> Array:
    call = PeakCall(
        next_map=0,
        found=0,
        map_count=prod(shape[:3]),
        maps_at_once=max(1, _WINDOWS_AT_ONCE // prod(shape[3:])),
        shape=three_axes(shape[3:], 1),
        core=Span(three_axes([r.start for r in core], 0), three_axes([r.stop for r in core], 1)),
        box_count=boxes,
        capacity=capacity,
        threshold=threshold,
        margin=margin,
        **dict.fromkeys(_REGIONS, NOWHERE),
    )
    return jit.pack(call)


def _threads(maps: Array, workers: int) -> int:
    return min(workers, prod(maps.shape[:3]), 1 + maps.size // (2 * _WINDOWS_AT_ONCE))

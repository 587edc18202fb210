"""Sums from scores in one pass, where all channels, means and sums have the same weights."""

from collections.abc import Callable
from functools import cache, partial
from math import prod, sqrt
from typing import Any

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import Array, usable_cores
from gpuncc._engines.cpu.sums.kernel import SumsCall, SumsFacts, SumsVariant, next_tile
from gpuncc._engines.interface.sums import SumsProblem
from gpuncc._jit.threads import run_kernel
from gpuncc._math.moments import moments_of

# Running sums restart in each tile, which bounds their error and the reach of a hot pixel.
_TILE_ROWS, _TILE_COLUMNS = 192, 1024
# Waking a thread takes about as long as this many windows do.
_WINDOWS_PER_THREAD = 2**17
# A row of a binary shape has two steps. Beyond about this many, transforms are faster.
_MOST_STEPS = 400
_LOADED = ("uint8", "uint16", "float32", "float64")


class CpuSummer:
    def __init__(self, problem: SumsProblem, weights: Array, steps: Array) -> None:
        self._problem, self._weights = problem, np.ascontiguousarray(weights)
        self._template = np.ascontiguousarray(np.where(weights > 0, problem.template, 0))
        self._steps, self._places = steps[steps != 0], np.ascontiguousarray(np.argwhere(steps))

    def sums(self, frame: Array, scores: Array) -> Array:
        p, (channels, height, width), shape = self._problem, self._template.shape, scores.shape[1:]
        dtype, masked = (
            frame.dtype.name if frame.dtype.name in _LOADED else "float64",
            p.masks is not None,
        )
        choices = (p.precision, p.demean, p.is_distance, p.is_normalised, masked)
        kernel = _kernel(SumsVariant(dtype, scores.dtype.name, *choices))
        frame, scores = np.ascontiguousarray(frame, dtype), np.ascontiguousarray(scores)
        result = scores[0] if scores.dtype == p.precision else np.empty(shape, p.precision)
        tile = max(_TILE_ROWS, 2 * height), max(_TILE_COLUMNS, 2 * width)
        pitch = (min(tile[1], shape[1]) + width) // 8 * 8 + 24
        if masked:
            # Roundings before a window cancel. Those inside it, and those of the steps, do not.
            roundings = self._weights.sum() + (len(self._steps) + 4) * abs(self._steps).sum()
        else:
            # Integers are summed exactly, so only a spread's last step rounds.
            roundings = 4 if frame.dtype.kind == "u" else 4 * (pitch + 2 * tile[0])
        own = (self._template, self._weights, self._steps, self._places)
        arrays = (frame, scores, result, *own, self._facts(channels * roundings))
        row, column = divmod(int(self._weights.argmax()), width)
        counts = (len(self._steps), row * frame.shape[2] + column, channels, *shape, height, width)
        call = SumsCall._make((0, *map(jit.region_of, arrays), *counts, *tile, pitch))
        threads = min(usable_cores(), 1 + prod(shape) // _WINDOWS_PER_THREAD)
        rows = 2 * channels * (height if masked else 1) + 3
        run_kernel(kernel, jit.pack(call), 8 * pitch * rows, threads)
        return result

    def _facts(self, roundings: float) -> Array:
        p, weights = self._problem, self._weights.ravel()
        samples = self._template.reshape(len(self._template), -1)
        sample, offset, spread = moments_of(samples, weights, p.demean)
        norm, means = sqrt((samples**2 @ weights).sum()), np.empty((len(samples), 2))
        facts = SumsFacts(
            p.gain, p.tolerance, weights.sum(), roundings, spread.sum(), norm and 1 / norm
        )
        means[:, 0], means[:, 1] = sample, offset
        return np.concatenate([facts, means.ravel()])


def engine(problem: SumsProblem) -> CpuSummer | None:
    masks = problem.masks
    if problem.is_normalised and not problem.is_distance:
        return None
    if masks is None:
        return CpuSummer(problem, np.ones(problem.template.shape[1:]), np.empty((0, 0)))
    weights = masks[0] ** 2
    steps = -np.diff(weights, prepend=0, append=0)
    has_own_means = problem.demean and not problem.is_distance and (masks[0] != weights).any()
    if has_own_means or (masks != masks[0]).any() or np.count_nonzero(steps) > _MOST_STEPS:
        return None
    return CpuSummer(problem, weights, steps)


@cache
def _kernel(variant: SumsVariant) -> Callable[[Any, int], int]:
    name = "_".join(map(str, ("sums", *variant)))
    return jit.compile_kernel(name, partial(next_tile, variant))

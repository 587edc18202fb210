"""The kernel's caller: it sizes the scratch, and bounds each launch."""

from collections.abc import Hashable
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from gpuncc._backend import Array, Place, Shape
from gpuncc._engines.cuda.kernels import RESIDENT_THREADS, Kernels, sample_format, three
from gpuncc._engines.interface.warp import (
    ROW_DTYPES,
    FittedWarps,
    WarpImages,
    WarpProblem,
    WarpRows,
    plain,
)
from gpuncc._math import warp_fit as rules
from gpuncc._math.interpolate import polynomials
from gpuncc._math.warp_fit import WarpTables
from gpuncc._math.warps import warp_terms

# Multiply-adds, if every row had holes and took every step. Most take a tenth of that.
MOST_ROW_WORK, _MOST_LAUNCH_WORK = 2**30, 2**36


def row_work(problem: WarpProblem) -> int:
    ndim, channels = len(problem.window), problem.channels * (1 + problem.is_complex)
    parameters = ndim * len(warp_terms(problem.model, ndim))
    taps = 2 * rules.SINC_REACH * ndim * 2 if problem.model == "shift" else 4**ndim + 4 * parameters
    a_sample = (problem.max_steps + 4) * (taps + parameters + 8) + parameters**2
    return (channels + 1) * prod(problem.window) * a_sample


class CudaWarpFitter:
    def __init__(self, problem: WarpProblem, kernels: Kernels) -> None:
        self._problem, self._kernels = problem, kernels

    def prepare(self, images: WarpImages) -> WarpImages:
        with self._problem.place.active():
            return plain(self._problem, images)

    def fit(
        self, reference: WarpImages, moved: WarpImages, rows: WarpRows, weights: Array | None = None
    ) -> FittedWarps:
        problem, kernels, place = self._problem, self._kernels, self._problem.place
        xp, count, ndim = place.xp, rows.start.shape[0], len(problem.window)
        with place.active():
            key = problem.model, problem.window, problem.held_axes, problem.reach
            tables, numbers = _tables(place, place.lane(), *key)
            terms, parameters = len(tables.terms), len(tables.directions)
            start = rows.start if terms == 1 else Place.of(rows.start).to_host(rows.start)
            patch = prod(tables.patch_shape(start))
            channels = problem.channels * (1 + problem.is_complex)
            planes = (parameters + 3) * channels
            edges = parameters * (terms == 1)
            size = (channels + 4) * patch + (planes + 2 + edges) * prod(problem.window) + planes
            fit = kernels.struct(
                "Fit",
                window=three(problem.window),
                ndim=ndim,
                channels=channels,
                parts=1 + problem.is_complex,
                terms=terms,
                parameters=parameters,
                shifts=len(tables.axes),
                is_similarity=problem.model == "similarity",
                demean=problem.demean,
                modulus=problem.modulus,
                reach=tables.reach,
                margin=tables.margin,
                max_steps=problem.max_steps,
                patch_size=patch,
                own_weights=weights is not None and weights.shape[0] > 1,
                scratch_size=size,
                tolerance=problem.tolerance,
                largest_span=tables.largest_span,
            )
            arrays = [
                None if array is None else xp.ascontiguousarray(place.put(array, dtype))
                for array, dtype in zip((weights, *rows), (np.float64, *ROW_DTYPES), strict=True)
            ]
            inputs = fit, numbers, *self._image(reference), *self._image(moved), *arrays
            most = max(1, _MOST_LAUNCH_WORK // row_work(problem))
            blocks = min(count, most, RESIDENT_THREADS // kernels.block)
            blocks = max(1, min(blocks, problem.budget // (4 * size)))
            # Where memory allows few blocks, each still has a bounded number of rows.
            most = min(most, blocks * max(1, MOST_ROW_WORK // row_work(problem)))
            scratch = place.empty((blocks, size), xp.float32)
            results = place.empty((count, ndim * terms + 3), xp.float64)
            converged = place.empty((count,), xp.bool)
            for first in range(0, count, most):
                span = np.int64(first), np.int64(min(first + most, count))
                kernels.blocks("fit_warps", blocks, *inputs, *span, scratch, results, converged)
            warp = results[:, :-3].reshape(count, ndim, terms)
            return FittedWarps(warp, results[:, -3], converged, results[:, -2], results[:, -1])

    def _image(self, images: WarpImages) -> tuple[Any, ...]:
        """The kernel takes each array's first element, and strides from there."""
        values, usable = images
        usable = None if usable is None else usable[:, None]
        stack = self._kernels.struct(
            "Stack",
            shape=three(values.shape[2:]),
            strides=_strides(values),
            flag_strides=(0,) * 5 if usable is None else _strides(usable),
        )
        firsts = (None if x is None else x[(slice(1),) * x.ndim] for x in (values, usable))
        return *firsts, sample_format(values.dtype), stack


def _strides(array: Array) -> Shape:
    item, channel, *rest = (stride // array.dtype.itemsize for stride in array.strides)
    return item * (array.shape[0] > 1), channel, *three(tuple(rest), 0)


@lru_cache(maxsize=32)
def _tables(
    place: Place, _lane: Hashable, model: str, window: Shape, held_axes: tuple[int, ...], reach: int
) -> tuple[WarpTables, Array]:
    """Also on the device, in the order that `planes.cu` gives."""
    tables, spare = WarpTables(model, window, held_axes, reach), 3 - len(window)
    factors = [(*(a + spare for a in term), 3, 3)[:2] for term in tables.terms]
    fixed = rules.SINCS, rules.PREFILTER, rules.FILLER, polynomials("spline")
    parts: Any = *fixed, tables.bounds, factors, tables.slots, tables.directions
    return tables, place.put(np.concatenate([np.ravel(part) for part in parts]))

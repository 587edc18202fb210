"""The kernel's caller: it lays out the scratch, and starts the threads."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from itertools import accumulate
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._engines.cpu.warp import records
from gpuncc._engines.cpu.warp.records import LANES, TAP_LANES, ByAxis, strides_of, whole_vectors
from gpuncc._engines.cpu.warp.rows import fit_rows
from gpuncc._engines.interface.warp import (
    ROW_DTYPES,
    FittedWarps,
    WarpImages,
    WarpProblem,
    WarpRows,
    plain,
)
from gpuncc._jit import Region, checks_bounds, compile_kernel, pack, region_of
from gpuncc._jit.threads import aligned_empty, run_kernel
from gpuncc._math import warp_fit as rules
from gpuncc._math.warp_fit import WarpTables

# Rows with about this many samples in their patches take 0.1 ms: enough to wake a thread for.
_SAMPLES_A_CLAIM = 2**15
# The kernel lets Python notice Ctrl-C after so many claims' worth.
_CLAIMS_AT_ONCE = 256
_NOWHERE = Region(0, 0, 0)


class _Prepared(NamedTuple):
    """The kernel's words for some arrays, which must live as long."""

    arrays: Any
    words: Any


class CpuWarpFitter:
    def __init__(self, problem: WarpProblem) -> None:
        self._problem, parts = problem, 1 + problem.is_complex
        self._tables, self._table_words = tables, _ = _tables(
            problem.model, problem.window, problem.held_axes, problem.reach, checks_bounds()
        )
        self._settings = records.FitSettings(
            window=_by_axis(problem.window),
            samples=prod(problem.window),
            plane=_plane(problem.window),
            channels=problem.channels * parts,
            parts=parts,
            terms=len(tables.terms),
            parameters=len(tables.directions),
            shifts=len(tables.axes),
            is_similarity=problem.model == "similarity",
            demean=problem.demean,
            modulus=problem.modulus,
            rotates=problem.modulus and problem.is_complex,
            reach=tables.reach,
            margin=tables.margin,
            max_steps=problem.max_steps,
            tolerance=float(problem.tolerance),
            largest_span=float(tables.largest_span),
        )

    def prepare(self, images: WarpImages) -> _Prepared:
        values, usable = plain(self._problem, images)
        flags = records.StridedStack(_NOWHERE, 0, 0, _by_axis(()), 0, 0)
        if usable is not None:
            flags = _stack(np.broadcast_to(usable, values[:, 0].shape)[:, None].view(np.uint8))
        words = records.FitImages(_by_axis(values.shape[2:]), _stack(values), flags)
        return _Prepared(WarpImages(values, usable), words)

    def fit(
        self, reference: _Prepared, moved: _Prepared, rows: WarpRows, weights: Array | None = None
    ) -> FittedWarps:
        problem, settings, count = self._problem, self._settings, len(rows.start)
        ndim = len(problem.window)
        kernel = _kernel(f"{ndim}d" + "_shift" * (problem.model == "shift"), checks_bounds())
        arrays: list[Any] = [
            None if array is None else np.ascontiguousarray(array, dtype)
            for array, dtype in zip(rows, ROW_DTYPES, strict=True)
        ]
        # The basis starts with a plane of ones.
        planes = self._table_words.arrays[0][:1] if weights is None else _planes(weights)
        shape = self._tables.patch_shape(arrays[3])
        scratch = _lay_out(settings, shape)
        results = np.empty((count, ndim * settings.terms + records.FIGURES))
        work = prod(shape) * settings.channels
        rows_a_claim = max(1, _SAMPLES_A_CLAIM // work)
        call = records.FitCall(
            0,
            count,
            rows_a_claim,
            max(1, _CLAIMS_AT_ONCE * _SAMPLES_A_CLAIM // (rows_a_claim * work)),
            settings,
            self._table_words.words,
            scratch,
            reference.words,
            moved.words,
            records.FitRows(*(_NOWHERE if x is None else region_of(x) for x in arrays)),
            region_of(planes),
            settings.plane * (len(planes) > 1),
            region_of(results),
        )
        threads = min(problem.workers, count * work // (4 * _SAMPLES_A_CLAIM), count)
        threads = max(1, min(threads, problem.budget // scratch.size))
        run_kernel(kernel, pack(call), scratch.size, threads)
        warp = results[:, : -records.FIGURES].reshape(count, ndim, settings.terms)
        score, converged, overlap, uncertainty = results[:, -records.FIGURES :].T
        return FittedWarps(warp, score, converged > 0, overlap, uncertainty)


def _by_axis(numbers: Shape) -> ByAxis:
    return ByAxis(*(*numbers, 0, 0, 0)[:3])


def _stack(values: Array) -> records.StridedStack:
    dtype, parts = records.DTYPES.index(values.real.dtype), 1 + (values.dtype.kind == "c")
    item, channel, *strides = values.strides
    return records.StridedStack(
        region_of(values), item, channel, _by_axis(tuple(strides)), dtype, parts
    )


def _plane(window: Shape) -> int:
    """Room for a whole vector after the last sample."""
    return int(whole_vectors(prod(window))) + LANES


def _planes(arrays: Array) -> Array:
    """(B, *window) as planes."""
    count, samples, size = len(arrays), prod(arrays.shape[1:]), _plane(arrays.shape[1:])
    planes = aligned_empty(count * size, np.dtype(np.float32)).reshape(count, size)
    planes[:, :samples], planes[:, samples:] = arrays.reshape(count, samples), 0
    return planes


@lru_cache(maxsize=8)
def _tables(
    model: str, window: Shape, held_axes: tuple[int, ...], reach: int, _checked: bool
) -> tuple[WarpTables, _Prepared]:
    tables = WarpTables(model, window, held_axes, reach)
    sincs = np.zeros((2, rules.SINC_POWERS, TAP_LANES), np.float32)
    sincs[..., : 2 * rules.SINC_REACH] = rules.SINCS
    filters = (taps.astype(np.float32) for taps in (rules.PREFILTER, rules.FILLER))
    arrays = _planes(tables.basis(np.float32)), sincs, *filters, tables.bounds, tables.directions
    words = records.FitTables._make([*map(region_of, arrays), _by_axis(tables.slots)])
    return tables, _Prepared(arrays, words)


@lru_cache(maxsize=32)
def _lay_out(settings: records.FitSettings, shape: Shape) -> records.FitScratch:
    """For patches of up to `shape`. Each array has room for the vectors that overrun it."""
    channels, count, plane = settings.channels, settings.parameters, settings.plane
    patch = strides_of(shape, padded=True)[0]
    wider, slab, *_ = strides_of([n + 2 * rules.FILTER_REACH for n in shape], padded=True)
    planes = records.FitPlanes(
        patch=channels * patch + 2 * TAP_LANES,
        holes=patch + 2 * TAP_LANES,
        work=2 * max(channels * patch, wider) + 4 * TAP_LANES,
        reference=channels * (count + 1) * plane,
        moved=channels * plane,
        weights=plane,
        trusted=plane,
        edges=whole_vectors(len(shape) * plane // 4) * (settings.terms == 1),
        spare=records.SUM_BLOCK,
        slabs=records.FILTER_BLOCK + records.SLABS_AT_ONCE * slab + 3 * TAP_LANES,
        taps=12 * TAP_LANES,
        spots=4 * records.SPLINE_BLOCK,
    )
    room = max(len(shape) * settings.terms, count + 5, channels)
    numbers = [
        count * count if name in ("normal", "inverse") else room
        for name in records.FitNumbers._fields
    ]
    *starts, size = accumulate([4 * n for n in planes] + [8 * n for n in numbers], initial=0)
    split = len(planes)
    return records.FitScratch(
        records.FitPlanes(*starts[:split]), records.FitNumbers(*starts[split:]), size
    )


@cache
def _kernel(axes: str, _checked: bool) -> Callable[[Any, int], int]:
    return compile_kernel(f"warp_{axes}", partial(fit_rows, axes))

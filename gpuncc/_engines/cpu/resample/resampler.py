"""The kernels' caller: it gives them real, contiguous rows, and starts the threads."""

from collections.abc import Callable
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._engines.cpu.resample.filter import FilterCall, filter_runs, filter_scratch
from gpuncc._engines.cpu.resample.lines import RUN, Planes, ResampleDtypes, Runs, Triple
from gpuncc._engines.cpu.resample.warp import WARP_SCRATCH, WarpCall, warp_runs
from gpuncc._engines.interface.resample import Filter, Mapping, ResampleProblem
from gpuncc._jit import checks_bounds, compile_kernel, pack, region_of
from gpuncc._jit.threads import run_kernel
from gpuncc._math.interpolate import Interpolant, tap_count

# Taps that a thread sums before it looks for more work, which is when Ctrl-C is noticed.
_TAPS_AT_ONCE = 2**20

Kernel = Callable[[Any, int], int]


class CpuResampler:
    def __init__(self, problem: ResampleProblem) -> None:
        self._problem = problem

    def warp(
        self,
        frames: Array,
        mapping: Mapping,
        shape: Shape,
        interpolant: Interpolant = "cubic",
        out: Array | None = None,
    ) -> Array:
        (rows, ndim), variant = mapping.offset.shape, self._variant(frames)
        maps = np.empty((rows, ndim, ndim + 1))
        maps[..., :-1] = np.eye(ndim) if mapping.matrix is None else mapping.matrix
        maps[..., -1] = mapping.offset
        frame = np.arange(rows) if mapping.frame is None else mapping.frame
        frame = np.asarray(frame, np.int64) % max(len(frames), 1)
        field, field_dtype = maps, ""
        if mapping.field is not None:
            field = np.broadcast_to(mapping.field, (rows, ndim, *shape))
            field, field_dtype = _in_rows(field, field.dtype, 1), field.dtype.name
        kernel = _kernel(warp_runs, checks_bounds(), variant, ndim, interpolant, field_dtype)

        def call(runs: Runs) -> WarpCall:
            return WarpCall(runs, region_of(maps), region_of(frame), _planes(field))

        taps = 4 * tap_count(interpolant) ** ndim
        return self._run(kernel, call, frames, (rows, *shape), out, WARP_SCRATCH, taps)

    def filter(self, frames: Array, taps: Filter, shape: Shape, out: Array | None = None) -> Array:
        rows, absent, variant = len(frames), 3 - len(shape), self._variant(frames)
        counts = Triple(*[1] * absent, *(weights.shape[1] for weights in taps.taps))
        counts = counts._replace(x=counts.x + -counts.x % taps.step)
        weights, starts = np.zeros((rows, sum(counts)), variant.real), np.zeros((rows, 2, 3), "i8")
        weights[:, :absent] = 1
        for axis, own in enumerate(taps.taps, absent):
            start = sum(counts[:axis])
            weights[:, start : start + own.shape[1]] = own
        starts[:, 0, absent:], starts[:, 1, absent:] = taps.first, taps.nearest
        kernel = _kernel(filter_runs, checks_bounds(), variant, taps.step)

        def call(runs: Runs) -> FilterCall:
            return FilterCall(runs, counts, region_of(weights), region_of(starts))

        scratch = filter_scratch(variant, taps.step, counts.x)
        work = taps.step * counts.z * counts.y + counts.x
        return self._run(kernel, call, frames, (rows, *shape), out, scratch, work)

    def _variant(self, frames: Array) -> ResampleDtypes:
        return _variant(self._problem.dtype, frames.dtype, self._problem.precision(frames.dtype))

    def _run(
        self,
        kernel: Kernel,
        call: Callable[[Runs], tuple[Any, ...]],
        frames: Array,
        shape: Shape,
        out: Array | None,
        scratch: int,
        taps: int,
    ) -> Array:
        """`shape` is that of the results without their channels. Each costs about `taps`."""
        problem, channels, variant = self._problem, frames.shape[1], self._variant(frames)
        if out is None:
            out = np.empty((shape[0], channels, *shape[1:]), problem.dtype)
        if out.size == 0:
            return out
        tasks = prod(shape[:-1]) * -(-shape[-1] // RUN)
        at_once = max(1, _TAPS_AT_ONCE * tasks // (taps * out.size))
        threads, fill = min(problem.workers, -(-tasks // at_once)), complex(problem.fill)
        parts = [(frames, out, fill.real)]
        if problem.dtype.kind == "c":
            if not (finite := np.isfinite(frames)).all():
                frames = np.where(finite, frames, complex(np.nan, np.nan))
            parts = [(frames.real, out.real, fill.real), (frames.imag, out.imag, fill.imag)]
        for source, target, value in parts:
            source = _in_rows(source, np.dtype(variant.source), variant.lanes)
            written = target if _has_rows(target) else np.empty(target.shape, target.dtype)
            arrays = _planes(source), _planes(written)
            runs = Runs(0, tasks, at_once, scratch, channels, value, problem.extend, *arrays)
            run_kernel(kernel, pack(call(runs)), scratch, threads)
            if written is not target:
                target[...] = written
        return out


def _has_rows(array: Array) -> bool:
    return bool(array.strides[-1] == array.itemsize and array.flags.aligned)


def _in_rows(array: Array, dtype: np.dtype[Any], least: int) -> Array:
    """`array`, or a copy, with contiguous rows from which `least` elements may be read."""
    if array.dtype == dtype and _has_rows(array) and array.shape[-1] >= least:
        return array
    *outer, width = array.shape
    copy = np.empty((*outer, max(width, least)), dtype)[..., :width]
    copy[...] = array
    return copy


def _planes(array: Array) -> Planes:
    absent, (item, channel, *strides) = 5 - array.ndim, (s // array.itemsize for s in array.strides)
    region = region_of(array)
    if checks_bounds() and array.base is not None and array.shape[-1] < 16:
        region = region._replace(high=np.lib.array_utils.byte_bounds(array.base)[1])
    steps = Triple._make([0] * absent + strides[:-1] + [1])
    return Planes(region, item, channel, steps, Triple(*[1] * absent, *array.shape[2:]))


@cache
def _variant(result: np.dtype[Any], source: np.dtype[Any], real: np.dtype[Any]) -> ResampleDtypes:
    source, result = (np.empty(0, dtype).real.dtype for dtype in (source, result))
    return ResampleDtypes(np.dtype(source.char.replace("g", "d")).name, real.name, result.name)


@cache
def _kernel(
    body: Callable[..., Any], _checked: bool, variant: ResampleDtypes, *others: Any
) -> Kernel:
    name = "_".join(map(str, (body.__name__, *variant, *others)))
    return compile_kernel(name, partial(body, variant, *others))

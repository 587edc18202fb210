"""Resampling on a CUDA device."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from gpuncc._backend import HOST, Array, Place, Shape
from gpuncc._engines.cuda.kernels import CudaVariant, Kernels, sample_format, three
from gpuncc._engines.cuda.program import Program, compare
from gpuncc._engines.cuda.ranges import launch_range
from gpuncc._engines.interface.resample import (
    Filter,
    Mapping,
    ResampleProblem,
    integer_range,
    shifting,
)
from gpuncc._engines.portable.resample import PortableResampler
from gpuncc._math.interpolate import Interpolant, polynomials, tap_count

_MOST_TAPS = 8


class CudaResampler:
    """The precision depends on the frames, so kernels are chosen in each call, unless given."""

    def __init__(self, problem: ResampleProblem, kernels: Kernels | None = None) -> None:
        self._problem, self._place, self._given = problem, problem.place, kernels

    def warp(
        self,
        frames: Array,
        mapping: Mapping,
        shape: Shape,
        interpolant: Interpolant = "cubic",
        out: Array | None = None,
    ) -> Array:
        kernels, taps = self._kernels(frames, shape), tap_count(interpolant)
        if kernels is None or taps > _MOST_TAPS:
            return PortableResampler(self._problem).warp(frames, mapping, shape, interpolant, out)
        place, xp, (rows, ndim) = self._place, self._place.xp, mapping.offset.shape
        parts = (mapping.offset, np.eye(ndim) if mapping.matrix is None else mapping.matrix)
        # Maps that are on the host cost no launch.
        home = HOST if all(Place.of(part) is HOST for part in parts) else place
        maps = home.zeros((rows, 3, 4), np.float64)
        maps[:, -ndim:, 3], maps[:, -ndim:, 3 - ndim : 3] = map(home.put, parts)
        frame = np.arange(rows) % max(len(frames), 1) if mapping.frame is None else mapping.frame
        field = mapping.field
        if field is not None:
            field = xp.ascontiguousarray(xp.broadcast_to(field, (rows, ndim, *shape)))
        table = np.pad(polynomials(interpolant), ((0, 0), (0, _MOST_TAPS - taps)))
        channels, result = frames.shape[1], self._target(out, (rows, frames.shape[1], *shape))
        sizes = {"ndim": ndim, "channels": channels, "taps": taps, "degree": len(table) - 1}
        arguments = (
            xp.ascontiguousarray(frames),
            sample_format(frames.dtype),
            place.put(maps),
            xp.ascontiguousarray(place.put(frame, xp.int64)),
            field,
            sample_format(np.dtype(float) if field is None else field.dtype),
            place.put(table.astype(kernels.variant.real)),
            kernels.struct("WarpShape", frame=three(frames.shape[2:]), shape=three(shape), **sizes),
            *self._output(kernels, result),
        )
        launch_range(kernels, "warp_samples", rows * prod(shape), channels * taps**ndim, *arguments)
        return _delivered(result, out)

    def filter(self, frames: Array, taps: Filter, shape: Shape, out: Array | None = None) -> Array:
        if (kernels := self._kernels(frames, shape)) is None:
            return PortableResampler(self._problem).filter(frames, taps, shape, out)
        place, (rows, channels, *extent), absent = self._place, frames.shape, 3 - len(shape)
        starts = (np.pad(x, ((0, 0), (absent, 0))) for x in (taps.first, taps.nearest))
        columns = [np.broadcast_to(x, (rows, x.shape[1])) for x in (*starts, *taps.taps)]
        table = place.put(np.concatenate(columns, axis=1, dtype=np.float64).copy("C"))
        source = place.xp.ascontiguousarray(frames), sample_format(frames.dtype), table
        result, frame = self._target(out, (rows, channels, *shape)), three(tuple(extent))
        held, before, start = frame, None, 6
        for axis, weights in enumerate(taps.taps, absent):
            to = (*three(shape)[: axis + 1], *frame[axis + 1 :])
            count, number, after = rows * channels * prod(to), weights.shape[1], None
            if axis < 2:
                after = place.empty((count, kernels.variant.parts + 1), kernels.variant.real)
            step = kernels.struct(
                "FilterPass",
                **{"frame": frame, "from": held, "to": to, "axis": axis, "taps": number},
                start=start,
                row_length=table.shape[1],
                step=taps.step,
                channels=channels,
            )
            arguments = (*source, step, before, after, *self._output(kernels, result))
            launch_range(kernels, "filter_axis", count, number, *arguments)
            held, before, start = to, after, start + number
        return _delivered(result, out)

    def _kernels(self, frames: Array, shape: Shape) -> Kernels | None:
        problem = self._problem
        if prod(map(max, frames.shape[2:], shape)) >= 2**31:
            return None
        variant = CudaVariant(problem.precision(frames.dtype).name, problem.dtype.kind == "c")
        return self._given or PROGRAM.on(self._place, variant)

    def _target(self, out: Array | None, shape: Shape) -> Array:
        is_plain = out is not None and out.flags.c_contiguous
        return out if is_plain else self._place.empty(shape, self._problem.dtype)

    def _output(self, kernels: Kernels, result: Array) -> tuple[Any, ...]:
        dtype, fill = self._problem.dtype, complex(self._problem.fill)
        low, high = integer_range(dtype) if dtype.kind in "iu" else (0.0, 0.0)
        fields = {"extend": self._problem.extend, "fill": (fill.real, fill.imag)}
        return result, sample_format(dtype), kernels.struct("Output", low=low, high=high, **fields)


def _delivered(result: Array, out: Array | None) -> Array:
    if out is not None and result is not out:
        out[...] = result
    return result if out is None else out


def _try_kernels(place: Place, kernels: Kernels) -> None:
    rng, dtype = np.random.default_rng(0), kernels.variant.value
    frames = rng.random((2, 1, 6, 7, 2)).view(complex)[..., 0]
    frames = (frames if dtype.kind == "c" else frames.real).astype(dtype)
    frames[1, 0, 2, 3] = np.nan
    problem, shift = ResampleProblem(place, dtype), np.array([[0.3, -1.2], [-0.4, 0.1]])
    mapping = Mapping(shift, np.eye(2) + rng.random((2, 2, 2)) / 9)
    engines = CudaResampler(problem, kernels), PortableResampler(replace(problem, place=HOST))
    for method, how in (("warp", mapping), ("filter", shifting(shift))):
        ours, theirs = (getattr(engine, method) for engine in engines)
        found = place.to_host(ours(place.put(frames), how, (5, 6)))
        compare("resampled values", found, theirs(frames, how, (5, 6)), 1e-5)


PROGRAM = Program(
    "resampling",
    ("resample.cu",),
    _try_kernels,
    variants=(CudaVariant("float32"), CudaVariant("float64", True)),
    constants={"MOST_TAPS": _MOST_TAPS},
)

engine = CudaResampler

"""Resampling in any array library: a gather for each tap."""

from collections.abc import Callable, Iterator
from itertools import product
from math import prod

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._engines.interface.resample import Filter, Mapping, ResampleProblem, integer_range
from gpuncc._math.interpolate import Interpolant, tap_count, tap_weights

# Arrays of a piece's size that are alive at once, for each axis and tap, and besides.
_ARRAYS_A_TAP, _OTHER_ARRAYS = 2, 12


class PortableResampler:
    def __init__(self, problem: ResampleProblem) -> None:
        self._problem, self._place, self._xp = problem, problem.place, problem.place.xp

    def warp(
        self,
        frames: Array,
        mapping: Mapping,
        shape: Shape,
        interpolant: Interpolant = "cubic",
        out: Array | None = None,
    ) -> Array:
        xp, place, ndim = self._xp, self._place, len(shape)
        rows, channels, extent = mapping.offset.shape[0], frames.shape[1], frames.shape[2:]
        offset, flat = place.put(mapping.offset, xp.float64), xp.reshape(frames, (-1,))
        matrix = np.eye(ndim)[None] if mapping.matrix is None else mapping.matrix
        matrix = xp.broadcast_to(place.put(matrix, xp.float64), (rows, ndim, ndim))
        frame = place.arange(rows) % frames.shape[0] if mapping.frame is None else mapping.frame
        planes = place.put(frame, xp.int64)[:, None] * channels + place.arange(channels)
        planes, column = planes * prod(extent), (-1, 1, *[1] * ndim)
        taps = tap_count(interpolant)

        def piece(some: slice, slabs: slice) -> Array:
            grid = [
                self._axis(a, slabs if a == 0 else slice(0, n), ndim) for a, n in enumerate(shape)
            ]
            nearest = start = xp.reshape(planes[some, :], (-1, channels, *[1] * ndim))
            axes, inside = [], None
            for a, n in enumerate(extent):
                at = xp.reshape(offset[some, a], column)
                for b, x in enumerate(grid):
                    at = at + xp.reshape(matrix[some, a, b], column) * xp.astype(x, xp.float64)
                if mapping.field is not None:
                    at = at + xp.astype(mapping.field[some, a : a + 1, slabs, ...], xp.float64)
                here = ~xp.isnan(at) if self._problem.extend else (at >= -0.5) & (at < n - 0.5)
                inside = here if inside is None else inside & here
                at = xp.clip(xp.where(here, at, 0.0), -float(taps), float(n + taps))
                whole, stride = xp.astype(xp.floor(at), xp.int64), prod(extent[a + 1 :])
                fraction = at - xp.floor(at)
                closest = xp.where(fraction < 0.5, whole, whole + 1)
                nearest = nearest + xp.clip(closest, 0, n - 1) * stride
                spots = (xp.clip(whole + k + 1 - taps // 2, 0, n - 1) * stride for k in range(taps))
                axes.append(list(zip(spots, tap_weights(interpolant, fraction), strict=True)))

            def read(index: Array) -> Array:
                values = xp.take(flat, xp.reshape(index, (-1,)))
                return self._widened(xp.reshape(values, index.shape))

            middle, total = read(nearest), 0
            for tap in product(*axes):
                values = read(sum((spot for spot, _ in tap), start))
                weight = prod(w for _, w in tap)
                total = total + weight * xp.where(xp.isfinite(values), values, middle)
            return self._finished(total, inside & xp.isfinite(middle))

        return self._assembled(piece, (rows, channels, *shape), ndim * taps, out)

    def filter(self, frames: Array, taps: Filter, shape: Shape, out: Array | None = None) -> Array:
        xp, place, ndim = self._xp, self._place, len(shape)
        extent, may_have_holes = frames.shape[2:], place.numpy_dtype(frames.dtype).kind in "fc"

        def piece(some: slice, slabs: slice) -> Array:
            def own(array: Array) -> Array:
                picked = array if len(array) == 1 else array[some]
                return xp.reshape(place.put(picked), (-1, 1, *[1] * ndim))

            def read(x: Array, a: int, index: Array) -> Array:
                index = xp.clip(index, 0, extent[a] - 1)
                wanted = (*x.shape[: a + 2], index.shape[a + 2], *x.shape[a + 3 :])
                return xp.take_along_axis(x, xp.broadcast_to(index, wanted), axis=a + 2)

            def filtered(x: Array, before: Callable[[Array], Array]) -> Array:
                for a, weights in enumerate(taps.taps):
                    first, total = own(taps.first[:, a]) + grid[a], 0
                    for k in range(weights.shape[1]):
                        values = read(x, a, first + k)
                        total = total + own(weights[:, k]) * (values if a else before(values))
                    x = total
                return x

            def present(x: Array) -> Array:
                return xp.where(xp.isfinite(x), self._widened(x), 0.0)

            grid = [
                taps.step * self._axis(a, slabs if a == 0 else slice(0, n), ndim)
                for a, n in enumerate(shape)
            ]
            middle = source = frames[some, ...]
            inside = place.put(np.ones((), bool))
            for a, n in enumerate(extent):
                nearest = own(taps.nearest[:, a]) + grid[a]
                middle = read(middle, a, nearest)
                if not self._problem.extend:
                    inside = inside & (nearest >= 0) & (nearest < n)
            if not (may_have_holes and place.may_hold(~xp.isfinite(source))):
                return self._finished(filtered(source, self._widened), inside)
            lacking = filtered(source, lambda x: xp.astype(~xp.isfinite(x), xp.float64))
            total = filtered(source, present) + lacking * present(middle)
            return self._finished(total, inside & xp.isfinite(middle))

        return self._assembled(piece, (*frames.shape[:2], *shape), taps.step**ndim, out)

    def _assembled(
        self, piece: Callable[[slice, slice], Array], shape: Shape, taps: int, out: Array | None
    ) -> Array:
        place = self._place
        if out is None:
            out = place.empty(shape, place.dtype(self._problem.dtype))
        samples = place.abilities.max_chunk_bytes // (16 * (_ARRAYS_A_TAP * taps + _OTHER_ARRAYS))
        with np.errstate(all="ignore"):
            for some, slabs in _pieces(shape, samples):
                out[some, :, slabs, ...] = piece(some, slabs)
        return out

    def _axis(self, axis: int, span: slice, ndim: int) -> Array:
        """The indices of a span, along one axis of (R, C, *shape)."""
        indices = self._place.arange(span.stop - span.start) + span.start
        return self._xp.reshape(indices, (1, 1, *(-1 if a == axis else 1 for a in range(ndim))))

    def _widened(self, values: Array) -> Array:
        xp, is_complex = self._xp, self._problem.dtype.kind == "c"
        values = self._place.without_subnormals(values)
        return xp.astype(values, xp.complex128 if is_complex else xp.float64, copy=False)

    def _finished(self, total: Array, wanted: Array) -> Array:
        xp, dtype = self._xp, self._problem.dtype
        total = xp.where(wanted, total, self._problem.fill)
        if dtype.kind in "iu":
            total = xp.clip(xp.round(total), *integer_range(dtype))
        return xp.astype(total, self._place.dtype(dtype), copy=False)


def _pieces(shape: Shape, samples: int) -> Iterator[tuple[slice, slice]]:
    """Rows, and slabs of their first axis, with about so many samples."""
    if 0 in shape:
        return
    rows, length = shape[0], shape[2]
    slabs = max(1, samples * rows * length // prod(shape))
    some = max(1, slabs // length)
    for row, slab in product(range(0, rows, some), range(0, length, slabs)):
        yield slice(row, min(row + some, rows)), slice(slab, min(slab + slabs, length))


engine = PortableResampler

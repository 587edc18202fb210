"""Resampling: frames (B, C, *frame) in, R rows (R, C, *shape) out, in 1 to 3 dimensions.

Positions are in samples and in array-axis order. Frames have any strides, and any dtype that
`Source.read` returns. The rules, for each channel on its own:

- A sample that is not finite is *missing*. `with_holes` marks others as such.
- Each result has a *nearest* sample. If that is missing, the result is `fill`. If it lies outside
  the frame, the result is `fill` too, unless `extend` is set.
- Any other tap that is missing takes the nearest sample's value, so holes do not grow. Taps beyond
  the frame take the value at its edge.
- Integer results are rounded, half to even, and clipped to their dtype.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuncc._backend import Array, Place, Shape
from gpuncc._math.interpolate import Interpolant, tap_count, tap_weights


@dataclass(frozen=True)
class ResampleProblem:
    """Everything that stays the same from call to call.

    Attributes
    ----------
    dtype
        Of the results: native, neither bool nor float16, and complex exactly if the frames are.
    extend
        Whether the edge's values go on outside the frame.
    """

    place: Place
    dtype: np.dtype[Any]
    workers: int = 1
    fill: complex = np.nan
    extend: bool = False

    def precision(self, frames: np.dtype[Any]) -> np.dtype[Any]:
        """The real dtype of the sums: float32 if it holds both the frames and the results."""
        narrow = np.result_type(frames, self.dtype, np.float32).char in "fF"
        return np.dtype(np.float32 if narrow else np.float64)


class Mapping(NamedTuple):
    """Sample x of row r is read at ``matrix[r] @ x + offset[r] + field[r][:, x]``.

    Attributes
    ----------
    offset : (R, ndim) float64
    matrix : (R, ndim, ndim) float64, or None for the identity
    field : (R, ndim, *shape) float32 or float64, or None
        On the frames' place. The others may be there or on the host. NaN positions give `fill`.
    frame : (R,) int64, or None
        The frame that each row reads. By default row r reads frame r, or the only one.
    """

    offset: Array
    matrix: Array | None = None
    field: Array | None = None
    frame: Array | None = None


class Filter(NamedTuple):
    """Along each axis a, sample x of row r is Σ taps[a][r, k] · frame[r][first[r, a] + step x + k].

    Attributes
    ----------
    taps : for each axis, (B or 1, its number of taps) float64, on the host
    first, nearest : (B or 1, ndim) int64, on the host
        Where the first tap and the nearest sample, which is under a tap, are for x = 0.
    """

    taps: tuple[Array, ...]
    first: Array
    nearest: Array
    step: int = 1


class Resampler(Protocol):
    """Both methods fill and return `out` if it is given: (R, C, *shape), with any strides."""

    def warp(
        self,
        frames: Array,
        mapping: Mapping,
        shape: Shape,
        interpolant: Interpolant = "cubic",
        out: Array | None = None,
    ) -> Array: ...

    def filter(self, frames: Array, taps: Filter, shape: Shape, out: Array | None = None) -> Array:
        """The separable case, several times faster: shifts, blurs and pyramid levels."""


def shifting(shift: np.ndarray[Any, Any], interpolant: Interpolant = "cubic") -> Filter:
    """The filter that reads row r at x + shift[r], for finite shifts (B or 1, ndim)."""
    whole = np.floor(shift)
    weights = np.stack(tap_weights(interpolant, shift - whole), axis=-1)
    first = whole.astype(np.int64) + 1 - tap_count(interpolant) // 2
    return Filter(tuple(weights.swapaxes(0, 1)), first, np.floor(shift + 0.5).astype(np.int64))


def smoothing(taps: Any, ndim: int, step: int = 1) -> Filter:
    """The same `taps` on every axis, centred on x, or on the block of `step` samples from step x.

    So ``smoothing([1/2, 1/2], 2, 2)`` gives the means of blocks of 2 x 2.
    """
    first = np.full((1, ndim), (step - len(taps)) // 2)
    return Filter((np.array([taps], float),) * ndim, first, np.full((1, ndim), step // 2), step)


def gaussian(sigma: float, radius: int) -> np.ndarray[Any, Any]:
    """2 `radius` + 1 taps that add up to 1."""
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-3)) ** 2)
    return weights / weights.sum()


def with_holes(place: Place, frames: Array, usable: Array | None) -> Array:
    """`frames` (B, C, *frame) with NaN where not `usable` (B or 1, *frame)."""
    if usable is None:
        return frames
    dtype = place.dtype(np.result_type(place.numpy_dtype(frames.dtype), np.float32))
    return place.xp.where(usable[:, None, ...], place.xp.astype(frames, dtype, copy=False), np.nan)


def integer_range(dtype: np.dtype[Any]) -> tuple[float, float]:
    """The least and the greatest float64 that fit an integer dtype."""
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    return float(low), float(high) if high < 2**53 else float(np.nextafter(float(high), 0))

"""Samples of any dtype, scale and offset, as float64 deviations that have lost nothing.

Arrays here are (..., channels, samples); weights and flags are (..., 1, samples).
"""

from typing import Any

from gpuncc._backend import Array

# The unit roundoff of float64.
ROUNDOFF = 2.0**-53
# An FFT correlation errs by at most this many roundoffs times ‖signal‖₂ ‖kernel‖₂. Only pure tones
# and lone spikes come near it; tests/engines/portable/test_methods.py holds every method to its
# bound.
FFT_ROUNDOFFS = 16
# `centre` scales to a peak of 1, and sums of squares this far below it have underflowed.
UNDERFLOW = 1e-290


def standardise(xp: Any, values: Array, weights: Array | None, demean: bool) -> Array:
    """√w (x − x̄) scaled to a norm of 1, or exactly 0 if flat. A score is a dot product of two.

    Samples of zero weight may hold anything; the others must be finite.
    """
    parts = real_parts(xp, values)
    if weights is None:
        pivot = parts[..., :1]
    else:
        pivot = _pick(xp, parts, xp.argmax(weights, axis=-1, keepdims=True))
    # Differences from a sample are exact where they are small, which those from a mean are not.
    x = _differences(xp, parts, pivot if demean else None, None if weights is None else weights > 0)
    if demean:
        x = x - _mean(xp, x, weights)
    if weights is not None:
        x = _peak_one(xp, x * xp.sqrt(weights))
    norm = xp.sqrt(xp.sum(x * x, axis=(-2, -1), keepdims=True))
    return _rejoin(xp, x / xp.where(norm > 0, norm, 1.0), values)


def centre(xp: Any, values: Array, usable: Array | None, demean: bool) -> Array:
    """Frames less a central sample and scaled to a peak of 1, with zeros where not `usable`.

    Each result is rounded relative to its own size, however loud the rest of the frame is.
    """
    parts, pivot = real_parts(xp, values), None
    if demean:
        weights = None if usable is None else xp.astype(usable, xp.float64)
        rough = _differences(xp, parts, None, usable)
        distance = xp.abs(rough - _mean(xp, rough, weights))
        if usable is not None:
            distance = xp.where(usable, distance, xp.inf)
        pivot = xp.take_along_axis(parts, xp.argmin(distance, axis=-1, keepdims=True), axis=-1)
    return _rejoin(xp, _differences(xp, parts, pivot, usable), values)


def squared_modulus(xp: Any, values: Array) -> Array:
    if is_complex(xp, values):
        return xp.real(values) ** 2 + xp.imag(values) ** 2
    return values * values


def is_complex(xp: Any, values: Array) -> bool:
    return bool(xp.isdtype(values.dtype, "complex floating"))


def real_parts(xp: Any, values: Array, axis: int = -2) -> Array:
    """Complex channels as twice as many real ones."""
    if is_complex(xp, values):
        return xp.concat([xp.real(values), xp.imag(values)], axis=axis)
    return values


def _rejoin(xp: Any, parts: Array, like: Array) -> Array:
    if not is_complex(xp, like):
        return parts
    parts, channels = xp.astype(parts, xp.complex128), like.shape[-2]
    return parts[..., :channels, :] + 1j * parts[..., channels:, :]


def _pick(xp: Any, values: Array, index: Array) -> Array:
    return xp.take_along_axis(values, xp.broadcast_to(index, (*values.shape[:-1], 1)), axis=-1)


def _mean(xp: Any, x: Array, weights: Array | None) -> Array:
    if weights is None:
        return xp.mean(x, axis=-1, keepdims=True)
    total = xp.sum(weights, axis=-1, keepdims=True)
    return xp.sum(x * weights, axis=-1, keepdims=True) / xp.where(total > 0, total, 1.0)


def _differences(xp: Any, values: Array, pivot: Array | None, usable: Array | None) -> Array:
    """`values` − `pivot` over its largest magnitude, as float64, and 0 where not `usable`."""
    if pivot is None:
        pivot = xp.zeros_like(values[..., :1])
    if usable is not None:
        # The pivot itself is unusable only when every sample is.
        pivot = xp.where(xp.any(usable, axis=-1, keepdims=True), pivot, xp.zeros_like(pivot))
        values = xp.where(usable, values, pivot)
    if xp.isdtype(values.dtype, "integral") and xp.iinfo(values.dtype).bits == 64:
        # float64 cannot hold these, but it holds their halves.
        high, low = (
            xp.astype(half(values), xp.float64) - xp.astype(half(pivot), xp.float64)
            for half in (lambda x: x >> 32, lambda x: x & 0xFFFFFFFF)
        )
        return _peak_one(xp, high * 2.0**32 + low)
    if xp.isdtype(values.dtype, "integral") or xp.finfo(values.dtype).bits < 64:
        return _peak_one(xp, xp.astype(values, xp.float64) - xp.astype(pivot, xp.float64))
    # Halved where the difference could overflow. Long doubles stay long until they are scaled.
    huge = _peak(xp, values) > xp.finfo(values.dtype).max / 2
    factor = 1 - xp.astype(huge, values.dtype) / 2
    return xp.astype(_peak_one(xp, values * factor - pivot * factor), xp.float64, copy=False)


def _peak(xp: Any, x: Array) -> Array:
    return xp.max(xp.abs(x), axis=(-2, -1), keepdims=True)


def _peak_one(xp: Any, x: Array) -> Array:
    peak = _peak(xp, x)
    return x / xp.where(peak > 0, peak, 1.0)

"""Separable filters whose taps differ from patch to patch: a windowed sinc, and a hole filler."""

from math import pi
from typing import Any

from gpuncc._backend import Array, Place

# Taps to each side. They cover the whole kernel for any shift from −1 to 1.
REACH = 7
_TAPS = 2 * REACH + 1

# A filter is a product with a banded matrix. Longer axes go in blocks, as it is mostly zeros.
BLOCK = 64


def sinc_taps(place: Place, shift: Array, rolloff: float) -> Array:
    """(..., taps) that read a signal `shift` (...) samples further on.

    The response falls from 1 to 0 over about `rolloff` cycles a sample, centred on the band's edge.
    """
    xp = place.xp
    x = xp.astype(place.arange(_TAPS) - REACH, xp.float64) - shift[..., None]
    taper = xp.maximum(1 - x * x / REACH**2, 0.0)
    taps = _sinc(xp, x) * taper * taper * taper
    if rolloff:
        taps = taps * _sinc(xp, rolloff * x)
    return taps / xp.sum(taps, axis=-1, keepdims=True)


def _sinc(xp: Any, x: Array) -> Array:
    angle = pi * xp.where(x == 0, 1.0, x)
    return xp.where(x == 0, 1.0, xp.sin(angle) / angle)


def filtered(place: Place, patches: Array, taps: Array) -> Array:
    """`patches` (R, C, *shape) through `taps` (R or 1, ndim, taps), less `REACH` on every side."""
    xp, rows = place.xp, patches.shape[0]
    taps = xp.astype(taps, patches.dtype, copy=False)
    # Each round filters the last axis and brings it to the front.
    for axis in reversed(range(taps.shape[1])):
        others, length = patches.shape[1:-1], patches.shape[-1] - 2 * REACH
        lines = xp.matrix_transpose(xp.reshape(patches, (rows, -1, patches.shape[-1])))
        band = _band(place, taps[:, axis, :], min(length, BLOCK))
        blocks = []
        for first in range(0, length, BLOCK):
            count = min(BLOCK, length - first)
            span = count + 2 * REACH
            blocks.append(band[:, :count, :span] @ lines[:, first : first + span, :])
        joined = blocks[0] if len(blocks) == 1 else xp.concat(blocks, axis=1)
        patches = xp.reshape(joined, (rows, length, *others))
    return xp.moveaxis(patches, -1, 1)


def filled(place: Place, patches: Array, holes: Array) -> Array:
    """`patches` (R, C, *shape), which are 0 in their `holes`, with the nearest values there."""
    xp, (rows, channels, *shape) = place.xp, patches.shape
    inner = [slice(REACH, REACH + n) for n in shape]
    padded = place.full((rows, channels + 1, *(n + 2 * REACH for n in shape)), 0, patches.dtype)
    padded[(slice(None), slice(channels), *inner)] = patches
    padded[(slice(None), slice(channels, None), *inner)] = xp.astype(~holes, patches.dtype)
    # So steep a fall leaves little say to any but the nearest samples.
    taps = place.put([[[16.0 ** -abs(k) for k in range(-REACH, REACH + 1)]] * len(shape)])
    sums = filtered(place, padded, taps)
    weight = sums[:, channels:, ...]
    return xp.where(holes, sums[:, :channels, ...] / xp.where(weight == 0, 1.0, weight), patches)


def _band(place: Place, taps: Array, count: int) -> Array:
    """(R, count, count + taps − 1) matrices whose every row is the last, moved on by one."""
    xp, rows, span = place.xp, taps.shape[0], count + _TAPS - 1
    skewed = xp.zeros((rows, count, span + 1), dtype=taps.dtype, device=place.device)
    skewed[:, :, :_TAPS] = taps[:, None, :]
    return xp.reshape(xp.reshape(skewed, (rows, -1))[:, : count * span], (rows, count, span))

"""Cosmic rays, and hot and dead pixels, replaced by the median of what is around them.

One such sample can outweigh a dim scene, and would be matched to another.
"""

from math import prod

import numpy as np

from gpuncc._backend import Array, Place
from gpuncc._tasks.stabilize.settings import Numbers

# A frame's usual step is the largest difference between near samples in a typical run of this many.
_RUN = 256
# A sample may lie so many usual steps from its neighbours' median, or so many times as far as four
# in five of them do. That spares a Gaussian spot whose σ is 0.75 samples or more.
_STEPS, _SPREADS = 3, 8
# The side of the neighbourhood in 1, 2 and 3 dimensions.
_SIDES = (11, 5, 3)


def without_spikes(frames: Array, compared: Array) -> Array:
    """Frames (T, C, *shape), or a copy if any has a spike that matters once they are `compared`."""
    place, shape, cleaned = Place.of(frames), frames.shape[2:], frames
    if prod(shape) < 64:
        return frames
    # Samples are compared a knight's move apart, which few tracks follow.
    apart = [min(by, n // 8) for by, n in zip((0, 1, 2)[-len(shape) :], shape, strict=True)]
    planes = np.argwhere(_suspects(compared)).tolist()
    # On a GPU each group of planes costs one wait, and on a CPU it stays in cache.
    group = max(1, place.abilities.max_chunk_bytes // (128 * prod(shape)))
    for first in range(0, len(planes), group):
        own = planes[first : first + group]
        steps = [_steps(frames[t, c, ...], apart) for t, c in own]
        tops = place.to_host(place.xp.stack([place.xp.max(_runs(s), axis=-1) for s in steps]))
        for (t, c), step, top in zip(own, steps, tops.astype(float), strict=True):
            if top.any() and top.max() > (least := _STEPS * np.median(top[top > 0])):
                plane = place.to_host(frames[t, c, ...])
                if (mended := _mended(plane, place.to_host(step), apart, least)) is not None:
                    cleaned = place.xp.asarray(frames, copy=True) if cleaned is frames else cleaned
                    cleaned[t, c, ...] = place.put(mended)
    return cleaned


def _suspects(frames: Array) -> Numbers:
    """(T, C): whether the whole range is so far beyond the usual one as to outweigh the scene."""
    place, size = Place.of(frames), prod(frames.shape[2:])
    xp = place.xp
    if xp.isdtype(frames.dtype, "complex floating"):
        return _suspects(xp.real(frames)) | _suspects(xp.imag(frames))
    flat = xp.reshape(frames, (*frames.shape[:2], 1, size))
    # Some 32 runs from all over the frame tell the usual range.
    length = min(_RUN, size // 8)
    runs = xp.reshape(flat[..., : size - size % length], (*frames.shape[:2], -1, length))
    runs = runs[..., :: runs.shape[2] // 32 | 1, :]
    ends = xp.stack(
        [xp.concat([f(x, axis=3) for x in (flat, runs)], axis=2) for f in (xp.min, xp.max)]
    )
    with np.errstate(all="ignore"):
        ranges = np.diff(place.to_host(ends).astype(float), axis=0)[0]
        return ~(ranges[..., 0] <= max(2, size**0.5 / 64) * np.median(ranges[..., 1:], axis=2))


def _runs(steps: Array) -> Array:
    """As eight runs or more. The last is filled up with zeros."""
    xp, size = Place.of(steps).xp, prod(steps.shape)
    flat, length = xp.reshape(steps, (-1,)), min(_RUN, size // 8)
    return xp.reshape(xp.concat([flat, xp.zeros_like(flat[: -size % length])]), (-1, length))


def _steps(plane: Array, apart: list[int]) -> Array:
    """The sizes of the differences between samples that lie so far `apart`, or 0 at holes."""
    xp = Place.of(plane).xp
    a = plane[tuple(slice(by, None) for by in apart)]
    b = plane[tuple(slice(0, n) for n in a.shape)]
    if xp.isdtype(plane.dtype, "unsigned integer"):
        steps = xp.maximum(a, b)
        steps -= xp.minimum(a, b)
        return steps
    if xp.isdtype(plane.dtype, "signed integer"):
        return xp.abs(xp.astype(a, xp.float32) - xp.astype(b, xp.float32))
    with np.errstate(all="ignore"):
        steps = xp.abs(a - b)
    return steps if xp.isfinite(xp.max(steps)) else xp.where(xp.isfinite(steps), steps, 0)


def _mended(plane: Numbers, steps: Numbers, apart: list[int], least: float) -> Numbers | None:
    """A Hampel filter, at both ends of the largest steps over `least`. None if nothing changes."""
    large, most = np.flatnonzero(steps > least), 64 + plane.size // _RUN
    if large.size > most:
        large = large[np.argpartition(steps.ravel()[large], -most)[-most:]]
    spots = np.array(np.unravel_index(large, steps.shape))
    spots = np.concatenate([spots, spots + np.array(apart)[:, None]], axis=1)
    sides = np.minimum(_SIDES[plane.ndim - 1], plane.shape)[:, None]
    corners = (spots - sides // 2).clip(0, np.array(plane.shape)[:, None] - sides)
    boxes = np.lib.stride_tricks.sliding_window_view(plane, tuple(sides[:, 0]))[tuple(corners)]
    boxes = np.sort(boxes.reshape(len(boxes), -1).astype(np.result_type(plane, np.float32)))
    rows, counts = np.arange(len(boxes)), np.isfinite(boxes).sum(axis=1)
    with np.errstate(all="ignore"):
        median = boxes[rows, counts // 2]
        spread = np.sort(abs(boxes - median[:, None]))[rows, 4 * counts // 5 - 1]
        over = abs(plane[tuple(spots)] - median) > np.maximum(_SPREADS * spread, least)
    if not over.any():
        return None
    plane = plane.copy()
    plane[tuple(spots[:, over])] = median[over]
    return plane

"""Sums, extremes and flatness over every position of a box that slides along the trailing axes."""

from collections.abc import Callable

from gpuncc._backend import Array, Place, Shape
from gpuncc._math.standardise import real_parts


def running_sum(place: Place, samples: Array, window: Shape) -> Array:
    """The sum of each window, from running sums that restart every window length.

    A window is then the tail of one block plus the head of the next. Nothing is subtracted, so a
    sum involves no sample outside its window: it cannot drift, or feel a loud neighbour.
    """
    xp = place.xp
    for axis, m in zip(range(-len(window), 0), window, strict=True):
        if m == 1:
            continue
        lead, n, trail = samples.shape[:axis], samples.shape[axis], samples.shape[axis:][1:]
        blocks = n // m + 1
        padding = place.full((*lead, blocks * m - n, *trail), 0, samples.dtype)
        cut = xp.reshape(xp.concat([samples, padding], axis=axis), (*lead, blocks, m, *trail))
        tails = xp.flip(xp.cumulative_sum(xp.flip(cut, axis=axis), axis=axis), axis=axis)
        heads = xp.cumulative_sum(along(cut, axis, 0, m - 1), axis=axis, include_initial=True)
        tails, heads = (xp.reshape(x, (*lead, blocks * m, *trail)) for x in (tails, heads))
        samples = along(tails, axis, 0, n - m + 1) + along(heads, axis, m, n + 1)
    return samples


def sliding(combine: Callable[[Array, Array], Array], samples: Array, window: Shape) -> Array:
    """Reduce each window with an idempotent `combine` (maximum, or), in log₂ m steps an axis."""
    for axis, m in zip(range(-len(window), 0), window, strict=True):
        covered = 1
        while covered < m:
            step, n = min(covered, m - covered), samples.shape[axis]
            samples = combine(along(samples, axis, 0, n - step), along(samples, axis, step, n))
            covered += step
    return samples


def flat_windows(
    place: Place, frames: Array, present: Array | None, window: Shape, demean: bool
) -> Array:
    """(G, B, *map): whether all the present samples of each box are equal, or without `demean` 0.

    It compares raw values, so it is exact, and its cost does not depend on how much is flat.
    """
    xp = place.xp
    parts = real_parts(xp, frames, axis=2)
    if not demean:
        nonzero = xp.any(parts != 0, axis=2)
        return ~sliding(xp.logical_or, nonzero if present is None else nonzero & present, window)
    high = low = parts
    if present is not None:
        integral = xp.isdtype(parts.dtype, "integral")
        limits = xp.iinfo(parts.dtype) if integral else xp.finfo(parts.dtype)
        here = xp.expand_dims(present, axis=2)
        high = xp.where(here, parts, place.full((), limits.min, parts.dtype))
        low = xp.where(here, parts, place.full((), limits.max, parts.dtype))
    return xp.all(sliding(xp.maximum, high, window) <= sliding(xp.minimum, low, window), axis=2)


def along(array: Array, axis: int, start: int, stop: int) -> Array:
    """A slice of one axis, counted from the end."""
    return array[(..., slice(start, stop), *[slice(None)] * (-axis - 1))]


def flat_offsets(place: Place, box: Shape, shape: Shape) -> Array:
    """Where the samples of `box`, set in the corner of an array of `shape`, lie once it is flat."""
    offsets = place.arange(box[0])
    for m, n in zip(box[1:], shape[1:], strict=True):
        offsets = offsets[..., None] * n + place.arange(m)
    return place.xp.reshape(offsets, (-1,))

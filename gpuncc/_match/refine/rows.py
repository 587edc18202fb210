"""Matches turned into small fitting problems, a bounded group of rows at a time."""

from math import prod

import numpy as np

from gpuncc._backend import Array, Place, Shape
from gpuncc._engines.interface.options import Options
from gpuncc._match.refine.interpolate import BLOCK, REACH, filled
from gpuncc._match.refine.solve import MARGIN, Fit, Model, solve
from gpuncc._math.standardise import centre, is_complex
from gpuncc._plan.frames import Frames
from gpuncc._plan.patches import Indices, Patches, both, read_patches
from gpuncc._plan.template import Template

# Interpolation would spread a sample over the window. One that the score did not count, and that
# lies this many times further out than any that it did, is treated as missing.
_OUTLIER = 8


def refine(
    template: Template,
    options: Options,
    frames: Frames,
    batch: Array,
    index: Array,
    position: Array,
    axes: tuple[int, ...] | None = None,
) -> Array:
    """Better (R, ndim) positions for R matches, on the frames' place.

    Missing and non-finite samples, and those outside the frame, take no part. A row keeps its
    `position` if that is NaN, or if no best fit is found within one sample of its `index`.

    Parameters
    ----------
    batch : (R, number of batch axes) int
        The map that each row is in, among the broadcast leading axes of frames and template.
    index, position : (R, ndim) int and float64
        The best whole position in the frame, and the fitted one.
    axes
        The axes along which a match may move. By default all.
    """
    place, xp = frames.samples.place, frames.samples.place.xp
    batch, index, position = (Place.of(x).to_host(x) for x in (batch, index, position))
    found = ~np.isnan(position).any(axis=1)
    axes = tuple(range(len(template.window))) if axes is None else axes
    if not (found.any() and axes):
        return place.put(position)
    batch, index, start = batch[found], index[found], (position - index)[found]
    model = Model(options.demean, options.part != "real", axes)
    shape = tuple(m + 2 * MARGIN for m in template.window)
    budget = min(place.abilities.max_chunk_bytes, options.max_memory or np.inf)
    most = max(1, int(budget // _row_bytes(template, frames, shape)))
    shifts = []
    with place.active(), np.errstate(all="ignore"):
        for first in range(0, len(index), most):
            rows = slice(first, first + most)
            corners = index[rows] - MARGIN
            patches = read_patches(frames, options.channel_axis, batch[rows], corners, shape)
            fit = _pose(place, patches, template, batch[rows], options.demean)
            shifts.append(solve(place, fit, model, place.put(start[rows])))
        refined = place.put(index, xp.float64) + xp.concat(shifts)
        refined = xp.take(refined, place.put(np.maximum(np.cumsum(found) - 1, 0)), axis=0)
        return xp.where(place.put(found[:, None]), refined, place.put(position))


def _row_bytes(template: Template, frames: Frames, shape: Shape) -> int:
    """Counts the arrays alive at once; tests/match/test_refine.py checks it."""
    item = 16 if "c" in (template.dtype.kind, frames.samples.dtype.kind) else 8
    padded = prod(n + 2 * REACH for n in shape)
    band = (min(max(shape), BLOCK) + 2 * REACH) ** 2
    planes = (8 + 2 * len(shape)) * prod(shape) + 2 * padded
    return item * ((template.channels + 1) * planes + band)


def _pose(place: Place, patches: Patches, template: Template, batch: Indices, demean: bool) -> Fit:
    xp, (rows, channels, *shape) = place.xp, patches.values.shape
    ndim, size = len(shape), prod(template.window)
    weights = None
    if template.weights is not None:
        weights = xp.reshape(_own_rows(place, template, template.weights, batch), (-1, 1, size))
    values = xp.reshape(_own_rows(place, template, template.values, batch), (-1, channels, size))
    values = place.without_subnormals(values)
    templates = centre(xp, values, None if weights is None else weights > 0, demean)

    x, usable = place.without_subnormals(patches.values), both(patches.inside, patches.present)
    usable = None if usable is None else usable[:, None, ...]
    if xp.isdtype(x.dtype, ("real floating", "complex floating")):
        broken = ~xp.all(xp.isfinite(x), axis=1, keepdims=True)
        usable = both(usable, ~broken if place.may_hold(broken) else None)
    flags = None if usable is None else xp.reshape(usable, (rows, 1, -1))
    x = xp.reshape(_widened(place, xp.reshape(x, (rows, channels, -1)), flags, demean), x.shape)

    # The samples that the score counted set the level and the scale.
    window = (..., *(slice(MARGIN, n - MARGIN) for n in shape))
    counted = both(
        None if usable is None else xp.reshape(usable[window], (rows, 1, size)),
        None if weights is None else weights > 0,
    )
    seen, column = xp.reshape(x[window], (rows, channels, size)), (rows, -1, *[1] * ndim)
    if demean:
        level = seen[..., :1]
        if counted is not None:
            first = xp.argmax(xp.astype(counted, xp.int8), axis=-1, keepdims=True)
            level = xp.take_along_axis(seen, xp.broadcast_to(first, level.shape), axis=-1)
        x, seen = x - xp.reshape(level, column), seen - level
    extent = xp.abs(seen) if counted is None else xp.where(counted, xp.abs(seen), 0.0)
    scale = xp.reshape(xp.max(extent, axis=(1, 2)), column)
    holes = xp.any(xp.abs(x) > _OUTLIER * scale, axis=1, keepdims=True)
    holes = holes if usable is None else holes | ~usable
    x = x / xp.where(scale > 0, scale, 1.0)

    if is_complex(xp, x) or is_complex(xp, templates):
        x, templates = (xp.astype(array, xp.complex128, copy=False) for array in (x, templates))
    templates = xp.broadcast_to(templates, (rows, channels, size))
    weights = None if weights is None else xp.broadcast_to(weights, (rows, 1, size))
    if not bool(xp.any(holes)):
        return Fit(x, None, templates, weights)
    x = filled(place, xp.where(holes, 0.0, x), holes)
    return Fit(x, xp.astype(holes, xp.float64), templates, weights)


def _widened(place: Place, values: Array, usable: Array | None, demean: bool) -> Array:
    """As float64 or complex128 whose differences are exact enough, and whose squares are finite."""
    xp, dtype = place.xp, place.numpy_dtype(values.dtype)
    if usable is None and dtype.itemsize <= 4:
        return xp.astype(values, xp.float64)
    return centre(xp, values, usable, demean)


def _own_rows(place: Place, template: Template, array: Array, batch: Indices) -> Array:
    """Each row's item of one of the template's arrays, or the only item, on `place`."""
    origin, rank = template.place, len(template.batch)
    with origin.active():
        items = origin.xp.reshape(array, (prod(template.batch), *array.shape[rank:]))
        if items.shape[0] > 1:
            own = np.ravel_multi_index(tuple(batch.T[-rank:]), template.batch, mode="clip")
            items = origin.xp.take(items, origin.put(own), axis=0)
    return place.put(items)

"""From whole windows to positions between them, for windows that a caller has picked."""

from math import prod

from gpuncc._backend import Array, Place, Shape
from gpuncc._engines.quadric import quadric_vertex
from gpuncc._frames import Frames
from gpuncc._options import Options
from gpuncc._template import Template


def unravel(place: Place, flat: Array, shape: Shape) -> Array:
    """(..., len(shape)): the indices that `flat` stands for in an array of `shape`."""
    if not shape:
        return place.empty((*flat.shape, 0), place.xp.int64)
    return place.xp.stack([flat // prod(shape[a + 1 :]) % n for a, n in enumerate(shape)], axis=-1)


def scores_around(place: Place, flat_maps: Array, shape: Shape, at: Array) -> Array:
    """(..., 3 ** ndim): the scores `at` and next to it, in array order. NaN beyond a map's edge.

    `flat_maps` holds maps of `shape` end to end.
    """
    xp, moves = place.xp, place.arange(3)[:, None] - 1
    # The rows come last while they are worked on, where they make long loops.
    rows = xp.reshape(at, (-1,))
    where, inside = rows, rows >= 0
    for axis, n in enumerate(shape):
        stride = prod(shape[axis + 1 :])
        index = rows // stride % n + moves
        there = (index >= 0) & (index < n)
        where = where[..., None, :] + xp.astype(there, xp.int64) * (moves * stride)
        inside = inside[..., None, :] & there
    scores = xp.reshape(xp.take(flat_maps, xp.reshape(where, (-1,))), where.shape)
    scores = xp.reshape(xp.where(inside, scores, xp.nan), (3 ** len(shape), *at.shape))
    return xp.moveaxis(scores, 0, -1)


def middle_score(around: Array) -> Array:
    """The score that `scores_around` is around."""
    return around[..., around.shape[-1] // 2]


def fitted(place: Place, index: Array, around: Array) -> Array:
    """`index` (..., ndim), moved to the top of a quadratic through the `scores_around` it."""
    xp, ndim = place.xp, index.shape[-1]
    cube = xp.reshape(xp.moveaxis(around, -1, 0), (*[3] * ndim, *index.shape[:-1]))
    return xp.astype(index, xp.float64) + xp.stack(quadric_vertex(xp, cube, ndim), axis=-1)


def refined(
    template: Template,
    options: Options,
    frames: Frames,
    index: Array,
    position: Array,
    batch: Array | None = None,
) -> Array:
    """`position` after Gauss-Newton. NaN rows stay NaN.

    There is either one for each map, (*batch, ndim), or one for each row of `batch`.
    """
    from gpuncc._refine import refine

    place, shape = frames.samples.place, tuple(position.shape)
    rows = (prod(shape[:-1]), shape[-1])
    if 0 in rows:
        return position
    if batch is None:
        batch = unravel(place, place.arange(rows[0]), shape[:-1])
    index, position = (place.xp.reshape(array, rows) for array in (index, position))
    return place.xp.reshape(refine(template, options, frames, batch, index, position), shape)

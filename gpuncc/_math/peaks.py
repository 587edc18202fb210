"""The best window of each map, and where between windows a peak lies."""

from math import prod
from typing import NamedTuple

from gpuncc._backend import Array, Place, Shape
from gpuncc._math.quadric import quadric_vertex

# Ranks below every score.
NO_SCORE = -2.0


class Peaks(NamedTuple):
    """The first highest score of each map. NaN ranks lowest.

    Attributes
    ----------
    index : (*batch, ndim) int64
        Into the map. The core's first window where every score is NaN.
    position : (*batch, ndim) float64
        `index` plus the `quadric_vertex` of the scores around it, with NaN for those outside the
        map.
    score : (*batch)
    """

    index: Array
    position: Array
    score: Array


def best_windows(place: Place, maps: Array, core: tuple[range, ...]) -> Peaks:
    """Peaks of real `maps` (..., *map), among the windows in `core`."""
    xp, ndim, lengths = place.xp, len(core), tuple(map(len, core))
    batch, shape = maps.shape[:-ndim], maps.shape[-ndim:]
    inner = maps[(..., *(slice(r.start, r.stop) for r in core))]
    ranked = xp.reshape(xp.where(xp.isnan(inner), NO_SCORE, inner), (*batch, prod(lengths)))
    best = unravel(place, xp.astype(xp.argmax(ranked, axis=-1), xp.int64), lengths)
    axes = [best[..., axis] + r.start for axis, r in enumerate(core)]
    index, at = xp.stack(axes, axis=-1), xp.reshape(place.arange(prod(batch)), batch)
    for i, n in zip(axes, shape, strict=True):
        at = at * n + i
    around = scores_around(place, xp.reshape(maps, (-1,)), shape, at)
    return Peaks(index, fitted(place, index, around), middle_score(around))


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

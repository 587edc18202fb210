"""Local peaks that do not depend on rounding, or on where a map was cut into tiles.

Two tiles may disagree about a window by twice the accuracy promise, and a plateau is level only to
that accuracy. So each tile reports its *candidates*, the windows that no neighbour clearly beats.
Candidates that touch form a *summit*, which is one peak.
"""

import itertools
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import Array, Place, Shape
from gpuncc._math.peaks import middle_score, scores_around, unravel
from gpuncc._plan.layout import Box

# Rounding usually leaves equal scores within this share of the promise: 2e-6 in float32.
_USUAL_SHARE = 0.02


class Candidates(NamedTuple):
    """Host arrays, one row a window.

    Attributes
    ----------
    map_number : (rows,)
        The flat index of its map in the batch.
    window, uphill : (rows, ndim)
        The window and its highest neighbour, or itself if it has no higher one, in the whole map.
    around : (rows, 3 ** ndim)
        See `scores_around`.
    """

    map_number: np.ndarray[Any, Any]
    window: np.ndarray[Any, Any]
    uphill: np.ndarray[Any, Any]
    around: np.ndarray[Any, Any]

    def rows(self, which: Any) -> "Candidates":
        return Candidates(*(column[which] for column in self))


def tile_candidates(
    place: Place, maps: Array, box: Box, numbers: Array, threshold: float, tolerance: float
) -> Candidates:
    """The candidates in the core of `maps` (..., *box.windows). Only they leave the device.

    `numbers` has the number of each of those maps.
    """
    xp, shape = place.xp, tuple(map(len, box.windows))
    flat = xp.reshape(maps, (-1,))
    at = xp.astype(xp.nonzero(flat >= threshold)[0], xp.int64, copy=False)
    score, uphill, summit = xp.take(flat, at), at, xp.take(flat, at)
    # Most windows fall at the first few neighbours, so the rest cost little.
    for move in _moves(len(shape)):
        if at.shape[0] == 0:
            break
        neighbour = at
        for axis in (axis for axis, step in enumerate(move) if step):
            stride, edge = prod(shape[axis + 1 :]), shape[axis] - 1 if move[axis] > 0 else 0
            inside = xp.astype(at // stride % shape[axis] != edge, xp.int64)
            neighbour = neighbour + inside * (move[axis] * stride)
        rival = xp.take(flat, neighbour)
        higher = rival > summit
        uphill, summit = xp.where(higher, neighbour, uphill), xp.where(higher, rival, summit)
        kept = xp.nonzero(summit <= score + 2 * tolerance)[0]
        at, score, uphill, summit = (xp.take(x, kept) for x in (at, score, uphill, summit))

    origin = [r.start for r in box.windows]
    index, uphill = (place.to_host(unravel(place, x, shape)) + origin for x in (at, uphill))
    around = place.to_host(scores_around(place, flat, shape, at))
    own = (index >= [r.start for r in box.core]) & (index < [r.stop for r in box.core])
    found = Candidates(numbers[place.to_host(at) // prod(shape)], index, uphill, around)
    return found.rows(own.all(axis=1))


def summit_peaks(found: Candidates, map_shape: Shape, tolerance: float) -> Candidates:
    """One row for each summit of some whole maps, in the order of maps and windows."""
    # A spare window on each axis keeps a step off the edge from landing in the next row or map.
    spaced = [n + 1 for n in map_shape]
    strides = np.array([prod(spaced[a + 1 :]) for a in range(len(spaced))])
    keys = found.map_number * prod(spaced) + found.window @ strides
    order = np.argsort(keys)
    found, keys = found.rows(order), keys[order]
    score, summit = middle_score(found.around), _summit_numbers(keys, strides)

    top = np.full(len(keys), -np.inf, score.dtype)
    np.maximum.at(top, summit, score)
    # A gentle slope has candidates too, but from its top the way up leaves them.
    _, stays = _rows_of(keys, keys + (found.uphill - found.window) @ strides)
    is_peak = np.zeros(len(keys), bool)
    is_peak[summit[stays & (score == top[summit])]] = True
    level = np.flatnonzero(is_peak[summit] & (score >= top[summit] - _USUAL_SHARE * tolerance))
    return found.rows(np.sort(level[np.unique(summit[level], return_index=True)[1]]))


def _moves(ndim: int) -> list[Shape]:
    """The steps to a window's neighbours, the nearest first."""
    return sorted(itertools.product((-1, 0, 1), repeat=ndim), key=np.count_nonzero)[1:]


def _rows_of(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """Where each of `wanted` is in the sorted `keys`, and whether it is there."""
    rows = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return rows, keys[rows] == wanted


def _summit_numbers(keys: Array, strides: Array) -> Array:
    links = []
    for step in (step for step in _moves(len(strides)) @ strides if step > 0):
        rows, there = _rows_of(keys, keys + step)
        links.append(np.stack([np.flatnonzero(there), rows[there]]))
    first, second = np.concatenate(links, axis=1)
    if len(first) == 0:
        return np.arange(len(keys))
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(first), bool), (first, second)), shape=(len(keys), len(keys)))
    return csgraph.connected_components(graph, directed=False)[1]

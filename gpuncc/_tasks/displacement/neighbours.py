"""Which windows can vouch for each other.

Windows that share most of their samples share their mistakes too. So a dense set is thinned to
*anchors* about half a window apart, and each window is compared with those around its own anchor.
"""

from math import prod
from typing import Any, Protocol, TypeAlias

import numpy as np

from gpuncc._backend import Shape
from gpuncc._plan.patches import Indices

Floats: TypeAlias = np.ndarray[Any, Any]
Flags: TypeAlias = np.ndarray[Any, np.dtype[np.bool_]]

# The side of a neighbourhood. A signal's is longer, since two neighbours make no majority.
_SIDES = {1: 5, 2: 3, 3: 3}


class Neighbours(Protocol):
    """Windows go by their numbers."""

    def anchor(self, numbers: Indices) -> Indices:
        """The anchor that stands for each of these windows."""

    def around(self, anchors: Indices) -> Indices:
        """(R, K): the other anchors that are nearest to each. K is 0 if there is none."""


class GridNeighbours:
    """A block of anchors around each, which moves inwards at the grid's border."""

    def __init__(self, counts: Shape, step: Shape, window: Shape) -> None:
        self._counts = counts
        self._strides = [max(m // 2 // s, 1) for m, s in zip(window, step, strict=True)]

    def anchor(self, numbers: Indices) -> Indices:
        if max(self._strides) == 1:
            return numbers
        axes = zip(
            np.unravel_index(numbers, self._counts), self._counts, self._strides, strict=True
        )
        index = [np.minimum((i + k // 2) // k, (n - 1) // k) * k for i, n, k in axes]
        return np.ravel_multi_index(index, self._counts)

    def around(self, anchors: Indices) -> Indices:
        sides = [
            min(_SIDES[len(self._counts)], (n - 1) // k + 1)
            for n, k in zip(self._counts, self._strides, strict=True)
        ]
        block = grid_blocks(anchors, self._counts, sides, self._strides)
        return block[block != anchors[:, None]].reshape(len(anchors), prod(sides) - 1)


class ScatteredNeighbours:
    """The first point in each cell of half a window is its anchor. Only `usable` points count."""

    def __init__(self, centres: Floats, usable: Flags, window: Shape) -> None:
        from scipy.spatial import KDTree

        numbers = np.flatnonzero(usable)
        self._places = centres / np.maximum(np.floor_divide(window, 2), 1)
        cells = (self._places[numbers] - self._places[numbers].min(axis=0) + 1e-9).astype(np.int64)
        keys = np.ravel_multi_index(tuple(cells.T), tuple(cells.max(axis=0) + 1))
        _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
        self._anchors, self._own = numbers[first], np.arange(len(centres))
        self._own[numbers] = self._anchors[cell]
        self._tree = KDTree(self._places[self._anchors])
        self._count = min(_SIDES[len(window)] ** len(window), len(first))

    def anchor(self, numbers: Indices) -> Indices:
        return self._own[numbers]

    def around(self, anchors: Indices) -> Indices:
        found = self._tree.query(self._places[anchors], range(1, self._count + 1))[1]
        return self._anchors[found[:, 1:]]


def grid_blocks(numbers: Indices, counts: Shape, sides: Any, strides: Any) -> Indices:
    """(R, prod(sides)): the nodes of a block around each node, moved inwards to fit the grid."""
    first, offsets = 0, np.zeros(1, np.int64)
    for i, n, side, k in zip(
        np.unravel_index(numbers, counts), counts, sides, strides, strict=True
    ):
        first = (
            first * n + np.minimum(np.maximum(i // k - side // 2, 0), (n - 1) // k + 1 - side) * k
        )
        offsets = (offsets[:, None] * n + k * np.arange(side)).ravel()
    return np.add.outer(first, offsets)


def nearest(points: Floats, places: Floats) -> Indices:
    """Which of `points` is nearest to each of `places`."""
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False).query(places)[1]


def spread_out(points: Floats, count: int) -> Indices:
    """About `count` of `points` (P, ndim) from all over: in each cell, the most central."""
    if len(points) <= count:
        return np.arange(len(points))
    points = points - points.min(axis=0)
    spans = points.max(axis=0) + 1
    side = max((spans.prod() / count) ** (1 / len(spans)), 1e-3)
    # Points in clusters or along lines fill few cells, so the cells shrink until enough are filled.
    for _ in range(8):
        counts = np.maximum(np.rint(spans / side), 1)
        cells, within = np.divmod(points * (counts / spans), 1)
        order = np.argsort(np.square(within - 0.5).sum(axis=1))
        keys = np.ravel_multi_index(tuple(cells[order].T.astype(np.int64)), counts.astype(np.int64))
        picked = order[np.unique(keys, return_index=True)[1]]
        if 3 * len(picked) >= 2 * count:
            break
        side *= (len(picked) / count) ** (1 / len(spans))
    return picked


def median_of_known(values: Floats) -> Floats:
    """Along the last axis, without its NaNs; NaN if that leaves nothing."""
    count = (values == values).sum(axis=-1).ravel()
    ordered = values.copy().reshape(-1, values.shape[-1])
    ordered.sort()
    first, flat = np.arange(len(ordered)) * values.shape[-1], ordered.ravel()
    middle = flat[first + np.maximum(count - 1, 0) // 2] + flat[first + count // 2]
    return (middle / 2).reshape(values.shape[:-1])

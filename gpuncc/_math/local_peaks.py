"""The windows that may be local peaks of their maps, whatever rounding has done to the scores."""

import itertools
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import Array, Place, Shape
from gpuncc._math.peaks import scores_around, unravel


class Candidates(NamedTuple):
    """Windows that reach a threshold, and that no neighbour beats by more than a margin.

    Host arrays, one row a window, in any order. A NaN score reaches no threshold and beats nothing.

    Attributes
    ----------
    map_number : (rows,) int64
        The flat index of its map in the batch.
    window : (rows, ndim) int64
    around : (rows, 3 ** ndim)
        See `scores_around`.
    offset : (rows, ndim) float64, or None
        What `fitted` would add to `window`, from an engine that has it at hand.
    """

    map_number: np.ndarray[Any, Any]
    window: np.ndarray[Any, Any]
    around: np.ndarray[Any, Any]
    offset: np.ndarray[Any, Any] | None = None

    def rows(self, which: Any) -> "Candidates":
        return Candidates._make(None if column is None else column[which] for column in self)

    @staticmethod
    def joined(parts: list["Candidates"]) -> "Candidates":
        columns: Any = zip(*parts, strict=True)
        return Candidates._make(
            None if any(x is None for x in column) else np.concatenate(column) for column in columns
        )


def candidates_in(
    place: Place, maps: Array, core: tuple[range, ...], threshold: float, margin: float
) -> Candidates:
    """Those of real `maps` (..., *map) among the windows in `core`. Only they leave the device."""
    xp, shape = place.xp, tuple(maps.shape[-len(core) :])
    flat = xp.reshape(maps, (-1,))
    at = xp.astype(xp.nonzero(flat >= threshold)[0], xp.int64, copy=False)
    limit = xp.take(flat, at) + margin
    # Most windows fall at the first few neighbours, so the rest cost little.
    for move in neighbour_steps(len(shape)):
        if at.shape[0] == 0:
            break
        neighbour = at
        for axis in (axis for axis, step in enumerate(move) if step):
            stride, edge = prod(shape[axis + 1 :]), shape[axis] - 1 if move[axis] > 0 else 0
            inside = xp.astype(at // stride % shape[axis] != edge, xp.int64)
            neighbour = neighbour + inside * (move[axis] * stride)
        kept = xp.nonzero(~(xp.take(flat, neighbour) > limit))[0]
        at, limit = xp.take(at, kept), xp.take(limit, kept)

    index = place.to_host(unravel(place, at, shape))
    around = place.to_host(scores_around(place, flat, shape, at))
    own = (index >= [r.start for r in core]) & (index < [r.stop for r in core])
    return Candidates(place.to_host(at) // prod(shape), index, around).rows(own.all(axis=1))


def neighbour_steps(ndim: int) -> list[Shape]:
    """The steps to a window's neighbours, the nearest first."""
    return sorted(itertools.product((-1, 0, 1), repeat=ndim), key=np.count_nonzero)[1:]

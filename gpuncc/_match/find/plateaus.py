"""Local peaks that do not depend on rounding, or on where a map was cut into tiles.

Two tiles may disagree about a window by twice the accuracy promise, and level scores are so only to
that accuracy. So each tile reports its *candidates*, the windows that no neighbour clearly beats.
Candidates that touch form a *plateau*, which is one peak.
"""

from math import prod

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._math.local_peaks import Candidates, neighbour_steps
from gpuncc._math.peaks import middle_score

# Rounding usually leaves equal scores within this share of the promise: 2e-6 in float32.
_USUAL_SHARE = 0.02


def plateau_peaks(found: Candidates, map_shape: Shape, tolerance: float) -> Candidates:
    """One row for each plateau of some whole maps."""
    # No tile takes a window this far below its neighbour for a candidate, so most stand alone.
    floor = middle_score(found.around)[:, None] - 6 * tolerance
    near = found.around >= floor
    if np.count_nonzero(near) == len(near):
        return found
    crowded = near.sum(axis=1) > 1
    tops = _tops(found.rows(crowded), map_shape, tolerance)
    return Candidates.joined([found.rows(~crowded), tops])


def _tops(found: Candidates, map_shape: Shape, tolerance: float) -> Candidates:
    # A spare window on each axis keeps a step off the edge from landing in the next row or map.
    spaced = [n + 1 for n in map_shape]
    strides = np.array([prod(spaced[a + 1 :]) for a in range(len(spaced))])
    keys = found.map_number * prod(spaced) + found.window @ strides
    order = np.argsort(keys)
    found, keys = found.rows(order), keys[order]
    score, plateau = middle_score(found.around), _plateau_numbers(keys, strides)

    top = np.full(len(keys), -np.inf, score.dtype)
    np.maximum.at(top, plateau, score)
    # A gentle slope has candidates too, but from its top the way up leaves them.
    _, stays = _rows_of(keys, keys + _steps_uphill(found.around, strides))
    is_peak = np.zeros(len(keys), bool)
    is_peak[plateau[stays & (score == top[plateau])]] = True
    level = np.flatnonzero(is_peak[plateau] & (score >= top[plateau] - _USUAL_SHARE * tolerance))
    return found.rows(np.sort(level[np.unique(plateau[level], return_index=True)[1]]))


def _steps_uphill(around: Array, strides: Array) -> Array:
    """From each key to that of its highest neighbour, or 0 if none is higher."""
    steps = np.array([(0,) * len(strides), *neighbour_steps(len(strides))])
    nearest_first = around[:, np.ravel_multi_index(tuple(steps.T + 1), (3,) * len(strides))]
    return (steps @ strides)[np.nanargmax(nearest_first, axis=1)]


def _rows_of(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """Where each of `wanted` is in the sorted `keys`, and whether it is there."""
    rows = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return rows, keys[rows] == wanted


def _plateau_numbers(keys: Array, strides: Array) -> Array:
    """For each row, the first row of its plateau."""
    steps = neighbour_steps(len(strides)) @ strides
    rows, there = _rows_of(keys, keys[:, None] + steps[steps > 0])
    links, plateau = np.stack([np.nonzero(there)[0], rows[there]]), np.arange(len(keys))
    # SciPy's connected_components takes as long to set up as a whole search of a small frame.
    while (links[0] != links[1]).any():
        np.minimum.at(plateau, links.max(axis=0), links.min(axis=0))
        while (plateau != (plateau := plateau[plateau])).any():
            pass
        links = plateau[links]
    return plateau

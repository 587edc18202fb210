"""The two best peaks of small maps, in any array library."""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import Array, Place
from gpuncc._math.peaks import NO_SCORE
from gpuncc._math.sliding import along, flat_offsets

# How many arrays the size of a padded map `top_peaks` holds at once.
TOP_PEAK_COPIES = 6


class TopPeaks(NamedTuple):
    """What is kept of each of R maps of lags, on the host.

    Attributes
    ----------
    lag : (R,) int64
        The flat index of the highest score. NaN ranks lowest.
    around : (3, ..., 3, R) float64
        That score in the middle of its neighbours, with NaN beyond the map.
    second_score : (R,) float64
        The next highest local peak, or a negative number if there is none. A peak is higher than
        the neighbours that come before it and as high as the others, so a plateau counts once.
    doubtful : (R,) bool
        Maps that may break the accuracy promise. They must be scored another way.
    """

    lag: np.ndarray[Any, Any]
    around: np.ndarray[Any, Any]
    second_score: np.ndarray[Any, Any]
    doubtful: np.ndarray[Any, Any]


def top_peaks(place: Place, maps: Array) -> TopPeaks:
    """Of real `maps` (R, *lags), none of which is doubtful."""
    xp, (rows, *lags), ndim = place.xp, maps.shape, maps.ndim - 1
    padded = place.full((rows, *(n + 2 for n in lags)), NO_SCORE, maps.dtype)
    ranked = xp.where(xp.isnan(maps), NO_SCORE, maps)
    padded[(slice(None), *[slice(1, -1)] * ndim)] = ranked

    # `highest` becomes the maximum over one more axis in each round, last axis first.
    is_peak, highest = ranked > NO_SCORE, padded
    for axis in range(-1, -ndim - 1, -1):
        before, here, after = (along(highest, axis, k, k + lags[axis]) for k in range(3))
        inner = (slice(None), *[slice(1, -1)] * (ndim + axis), ...)
        is_peak = is_peak & (ranked > before[inner]) & (ranked >= after[inner])
        if axis > -ndim:
            highest = xp.maximum(xp.maximum(before, here), after)
    peaks = xp.reshape(xp.where(is_peak, ranked, NO_SCORE), (rows, prod(lags)))
    lag = xp.astype(xp.argmax(peaks, axis=1), xp.int64)
    second_score = xp.max(
        xp.where(place.arange(prod(lags)) == lag[:, None], NO_SCORE, peaks), axis=1
    )

    corners = xp.take(flat_offsets(place, tuple(lags), padded.shape[1:]), lag)
    at = corners[:, None] + flat_offsets(place, (3,) * ndim, padded.shape[1:])
    around = place.to_host(xp.take_along_axis(xp.reshape(padded, (rows, -1)), at, axis=1))
    around = np.where(around > NO_SCORE, around, np.nan).T.astype(np.float64, order="C")
    return TopPeaks(
        place.to_host(lag),
        around.reshape((3,) * ndim + (rows,)),
        place.to_host(second_score).astype(np.float64),
        np.zeros(rows, bool),
    )

"""Whether the shift of a rigid window can be relied on.

A peak is first graded on its own. Its width tells how many independent grains the window holds,
and so how high chance alone would score. A peak that leaves any doubt must then pass Westerweel and
Scarano's median test (Experiments in Fluids 39, 2005), among neighbours that stand above chance.
"""

from enum import IntEnum
from itertools import product
from math import log, prod, sqrt

import numpy as np

from gpuncc._backend import Shape
from gpuncc._math.top_peaks import TopPeaks
from gpuncc._plan.patches import Indices
from gpuncc._tasks.displacement.neighbours import Flags, Floats, Neighbours, median_of_known
from gpuncc._tasks.displacement.windows import Grid, Points


class Grade(IntEnum):
    NONE = 0  # No shift.
    EDGE = 1  # No shift, since the peak is on the search's edge.
    AMBIGUOUS = 2  # Another lag is as good, and not by chance.
    WEAK = 3  # Chance could have made it.
    LIKELY = 4  # It may vouch for its neighbours.
    STRONG = 5  # It needs no neighbours, but they can speak against it.
    CERTAIN = 6


# Standard deviations above the height that chance gives the best of a search's lags.
_LIKELY, _STRONG = 0.5, 3.5
_ALONE = 4
# A window that scores this is too little deformed, and too little covered, to be far out.
_CERTAIN_SCORE = 0.95
# A rigid window errs by about a third of the change in shift over half its length.
_STEEPEST = 1.5
# The say of a neighbour of each grade. Weak ones carry a vote only if nearly all agree.
_VOTES = np.array([0, 0, 0, 0.67, 1, 1, 1], np.float32)
_MAJORITY = 0.55
# Evidence is minus the logarithm of a chance: that of a neighbour's grade, and of its agreeing,
# which is never taken as slight since windows overlap. The neighbours must add up to enough.
_SURPRISES = np.array([0, 0, 0, 0, 2, 5, 5], np.float32)
_MOST_SURPRISE, _ENOUGH = 2.5, 10
# A window that scores under this share of its neighbours holds little but noise.
_FAINT = 0.4
# Beside a dissenter that scores this, a window may have so many times its misfit.
_SOUND, _TORN = 0.8, 3
# Peaks on the edge that cause no warning, and windows too few to speak for their pair.
_STRAYS, _FEW = 2, 15
# Bytes for each neighbour of a window, and each axis.
_NEIGHBOUR_BYTES = 48
# More rows at once leave the cache.
_MOST_ROWS = 2**16


def significance(score: Floats, grains: Floats) -> Floats:
    """Fisher's z of a correlation between so many independent samples."""
    score = np.minimum(score, 1 - 1e-6)
    return np.log((1 + score) / (1 - score)) * np.sqrt(np.maximum(grains - 2, 0.5)) / 2


def effective_window(window: Shape, weights: Floats | None) -> Floats:
    """The lengths of an unweighted window that averages as much."""
    share = 1 if weights is None else weights.mean() ** 2 / np.mean(weights**2)
    return np.multiply(window, share ** (1 / len(window)))


class PeakGrader:
    """For the peaks of windows with these `weights`, each the best of a whole `search`."""

    def __init__(self, window: Shape, weights: Floats | None, search: Shape) -> None:
        self._window, self._search = effective_window(window, weights).tolist(), search
        # The highest of n normal deviates is about sqrt(2 ln n). Every other lag is independent.
        self._chance = sqrt(2 * log(2 + prod(r + 0.5 for r in search if r)))

    def grades(self, peaks: TopPeaks) -> Floats:
        """A `Grade` for each row as uint8, if the row is valid."""
        window, search, chance = self._window, self._search, self._chance
        ndim, around = len(search), peaks.around.astype(np.float32)
        score, second = around[(1,) * ndim], peaks.second_score.astype(np.float32)
        twice = 2 * score
        held = prod(max(m / 2, 1) for m, r in zip(window, search, strict=True) if not r)
        grains, flattest, missed = np.array([[held], [np.inf], [0]], np.float32)
        for line in product(*((-1, 0, 1) if r else (0,) for r in search)):
            if line <= (0,) * ndim:
                continue
            drop = twice - around[tuple(1 + k for k in line)] - around[tuple(1 - k for k in line)]
            flattest = np.fmin(flattest, drop)
            if line.count(0) == ndim - 1:
                # A Gaussian peak that drops so is as wide as sqrt(pi score / drop) samples.
                length = window[line.index(1)]
                grains = grains * np.maximum(np.sqrt(drop / score * (length**2 / np.pi)), 1)
                missed = missed + drop
        noise = (1 - score * score) / np.sqrt(grains) + 1e-4
        height = significance(score, grains)
        # A rival between lags scores less than its top, by up to an eighth of each axis's drop.
        lead = score - second
        distinct = lead > missed / 8 + noise
        # Two peaks that chance could have made are told apart by the neighbours.
        rivalled = ~distinct & (significance(second, grains) > chance + _STRONG)
        # The next peak shows what chance does here, so one far above it needs less height.
        alone = (second > 0) & (score > _ALONE * second) & (height > chance + _STRONG - 1)
        strong = (
            (alone | (height > chance + _STRONG))
            & (lead > missed / 8 + 3 * noise)
            & (flattest > noise)
        )
        certain = strong & (score > _CERTAIN_SCORE)
        grade = (height > chance + _LIKELY).view(np.uint8) + np.uint8(Grade.WEAK) + strong + certain
        grade[rivalled] = Grade.AMBIGUOUS
        return grade


def edge_share(grade: Floats, score: Floats, per_pair: int) -> float:
    """The largest share of a pair's peaks that lie on the search's edge.

    Pairs of a few windows are taken together, since a stray or two say nothing.
    """
    edges = grade == int(Grade.EDGE)
    if np.count_nonzero(edges) < max(min(len(grade), _STRAYS + 1), 1):
        return 0.0
    shape = (-1, per_pair if per_pair > _FEW else len(grade))
    edges, peaks = (x.reshape(shape).sum(axis=1) for x in (edges, score > 0))
    return float((edges / np.maximum(peaks, 1)).max())


class MedianTest:
    """Each window against its neighbours. Rows run over the pairs of frames, then the windows."""

    def __init__(
        self,
        windows: Grid | Points,
        window: Shape,
        search: Shape,
        budget: int,
        *,
        whole: bool,
        lenient: bool = False,
    ) -> None:
        self._steepest = _STEEPEST * (4 if lenient else 1)
        self._windows, self._half = windows, np.maximum(np.divide(window, 2), 1)
        # Whole shifts differ by 1 where the true ones hardly do.
        self._slack = 1.0 if whole else 0.6
        # Shifts that are scattered over the whole search agree no better than this.
        self._reach = np.maximum(np.subtract(search, 0.5), 0.5)[:, None]
        self._scatter = np.maximum(np.divide(search, 4), self._slack / 2)[:, None]
        size = _NEIGHBOUR_BYTES * len(window) * max(3 ** len(window), 5)
        self._most = max(1, min(budget // 2 // size, _MOST_ROWS))

    def trusted(self, shift: Floats, score: Floats, grade: Floats) -> Flags:
        trusted = grade == Grade.CERTAIN.value
        for first in range(0, len(grade), self._most):
            part = grade[first : first + self._most]
            some = first + np.flatnonzero(
                (part >= Grade.WEAK.value) & ~trusted[first : first + len(part)]
            )
            if len(some):
                trusted[some] = self._passes(some, shift, score, grade)
        return trusted

    def _passes(self, some: Indices, shift: Floats, score: Floats, grade: Floats) -> Flags:
        neighbours: Neighbours = self._windows.neighbours
        count = prod(self._windows.shape)
        numbers = some % count
        rows, anchors, strong = some, neighbours.anchor(numbers), grade[some] == Grade.STRONG.value
        own: Indices | slice = slice(None)
        if anchors is not numbers:
            rows, own = _distinct(some - numbers + anchors)
            anchors = rows % count
        near = neighbours.around(anchors)
        if near.shape[1] < 2:
            return strong
        apart = self._windows.corners(near[:, near.shape[1] // 2]) - self._windows.corners(anchors)
        # By columns, since NumPy is slow to reduce many short rows.
        near = np.add(near, (rows - anchors)[:, None], order="F")
        grades = grade[near]
        weight = _VOTES[grades]
        heard = weight > 0
        theirs = np.array([np.where(heard, axis[near], np.nan) for axis in shift.T], np.float32)
        median = median_of_known(theirs)
        off = np.abs(theirs - median[..., None])
        spread = median_of_known(off)
        tolerance = self._slack + 2 * np.minimum(spread, self._scatter / 2)
        agreeing = (off <= tolerance[..., None]).all(axis=0)
        votes, count = (weight * agreeing).sum(axis=1), agreeing.sum(axis=1)
        scores = score[near]
        # Blank and missing windows have no say. Others that found nothing speak against.
        majority = votes >= np.maximum(_MAJORITY * (scores > 0).sum(axis=1), 2)
        # In a small search, and on few axes, shifts often agree by chance.
        luck = np.minimum(tolerance / self._reach, 1).prod(axis=0)
        evidence = count * np.minimum(-np.log(luck), _MOST_SURPRISE)
        evidence += (_SURPRISES[grades] * agreeing).sum(axis=1)
        united = majority & (evidence > _ENOUGH) & (spread <= self._scatter).all(axis=0)
        limit = self._steepest * np.maximum(np.abs(apart / self._half).max(axis=1), 1)
        steep = (spread > limit).any(axis=0) & (votes > 2)
        fits = np.ones(len(some), bool)
        for ours, middle, allowed in zip(shift.T, median, tolerance, strict=True):
            fits &= np.abs(ours[some] - middle[own]) <= allowed[own]
        # A window across a crack takes one side's shift, and scores less than that side's others.
        best = np.where((off > 2 * self._slack).any(axis=0), scores, 0).max(axis=1)
        least = np.where(steep, np.inf, (best > _SOUND) * (1 - _TORN * (1.02 - best)))
        usual = np.where(agreeing, scores, 0).sum(axis=1) / np.maximum(count, 1)
        least = np.maximum(least, _FAINT * usual)
        return np.where(united[own], fits, strong) & (score[some] > least[own])


def _distinct(rows: Indices) -> tuple[Indices, Indices]:
    """As `np.unique` with its inverse, but with no sort for rows that lie close together."""
    first = rows.min()
    if rows.max() - first > 8 * len(rows):
        return np.unique(rows, return_inverse=True)
    seen = np.zeros(rows.max() - first + 1, bool)
    seen[rows - first] = True
    return first + np.flatnonzero(seen), (np.cumsum(seen) - 1)[rows - first]

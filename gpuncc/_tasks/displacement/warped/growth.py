"""A field that grows from its seeds, each window handing its warp to its neighbours.

This is Pan's reliability-guided order (Applied Optics 48, 2009), in waves so that many windows are
fitted at once. Only anchors grow. The windows between them start from the anchors around.
"""

from functools import cached_property

import numpy as np

from gpuncc._math.warps import recentred
from gpuncc._plan.patches import Indices
from gpuncc._tasks.displacement.neighbours import Flags, Floats, Neighbours
from gpuncc._tasks.displacement.warped.fits import Fits, WindowFitter
from gpuncc._tasks.progress import Advance

# Two shifts that are this many samples apart are different answers.
_SAME = 1.0
# A different answer replaces one that scores this much less.
BETTER = 0.01
# A window that scores this may stray further from its start.
_GOOD = 0.8
# How many of its neighbours' warps a window tries.
_TRIES = 3
# A window is torn if its misfit, 1 - score, is over this many times its neighbour's, and this more.
_TORN, _TORN_SLACK = 4, 0.02
# In half windows: two anchors that end so near each other, and began so far apart, are twins.
_COLLIDING, _TWIN = 0.9, 4


class Anchors:
    """The windows that grow, numbered from 0.

    Attributes
    ----------
    numbers : (A,)
        Their numbers among all windows.
    points : (A, ndim)
    near : (A, K)
        Each one's neighbours, and in `touching` whether their windows overlap its own.
    """

    def __init__(
        self, centres: Floats, numbers: Indices, neighbours: Neighbours, window: tuple[int, ...]
    ) -> None:
        self.numbers, self.points, self.half = numbers, centres[numbers], np.divide(window, 2)
        self.near = np.searchsorted(numbers, neighbours.around(numbers))
        self.touching = np.ones(self.near.shape, bool)
        for along, length in zip(self.points.T, window, strict=True):
            self.touching &= np.abs(along[self.near] - along[:, None]) <= length


class Growth:
    """The anchors of one pair of frames. Those whose fit is `plausible` descend from a seed."""

    def __init__(self, anchors: Anchors, fitter: WindowFitter, advance: Advance) -> None:
        self.anchors, self.fitter, self._advance = anchors, fitter, advance
        self.fits = Fits.none(*anchors.points.shape)

    def plant(self, rows: Indices, seeds: Fits) -> None:
        """Take sure fits of these anchors, and grow from them as far as the field goes."""
        order = np.argsort(-seeds.score)
        order = order[np.unique(rows[order], return_index=True)[1]]
        fresh, tries = self._adopt(rows[order], seeds[order]), np.zeros(len(self.fits.score), int)
        near, points, fits = self.anchors.near, self.anchors.points, self.fits
        tried = np.full((*points.shape, 1), np.inf)
        parents = targets = np.zeros(0, np.int64)
        while True:
            parents = np.concatenate([parents, fresh.repeat(near.shape[1])])
            targets = np.concatenate([targets, near[fresh].ravel()])
            solved = fits.plausible[targets]
            useful = ~solved | (fits.score[parents] > fits.score[targets] + BETTER)
            wanted = np.flatnonzero(useful & (tries[targets] < _TRIES))
            parents, targets, solved = parents[wanted], targets[wanted], solved[wanted]
            starts = recentred(fits.warp[parents], points[targets] - points[parents])
            waiting = ~solved | (_distance(starts, fits.warp[targets]) > _SAME)
            waiting &= _distance(starts, tried[targets]) > _SAME / 2
            if not waiting.any():
                return
            # Each target takes its best offer. Poor offers wait, since better ones may come.
            misfit = np.where(waiting, 1 - fits.score[parents], np.inf)
            order = np.argsort(misfit)[: np.count_nonzero(waiting)]
            order = order[misfit[order] <= 2 * misfit[order[len(order) // 2]] + BETTER]
            chosen, taken = np.unique(targets[order], return_index=True)
            taken = order[taken]
            fresh = self._adopt(chosen, self.follow(points[chosen], starts[taken]))
            tries[chosen], tried[chosen] = tries[chosen] + 1, starts[taken, :, :1]
            waiting[taken] = False
            parents, targets = parents[waiting], targets[waiting]

    def follow(self, points: Floats, starts: Floats) -> Fits:
        """Fits that count as plausible only if they stay by their starts, or are strong."""
        fits = self.fitter.fit(points, starts)
        slack = _SAME * np.where(fits.score > _GOOD, 3, 1)
        fits.plausible &= fits.strong | (_distance(fits.warp, starts) <= slack)
        return fits

    def unsettled(self) -> Flags:
        """The anchors that may belong to a part that no seed has reached, or to a false one."""
        fits, near = self.fits, self.anchors.near
        surrounded = fits.plausible[near].all(axis=1) & (near.shape[1] > 1)
        core = fits.strong | (fits.plausible & surrounded)
        return ~(core | (core[near] & self.anchors.touching).any(axis=1))

    def drop_twins(self) -> None:
        """Two places cannot both go to one. Only a fit that is far better than the other stays."""
        from scipy.spatial import KDTree

        rows, half = np.flatnonzero(self.fits.plausible), self.anchors.half
        points, misfit = self.anchors.points[rows] / half, 1 - self.fits.score[rows]
        places = points + self.fits.warp[rows, :, 0] / half
        pairs = KDTree(places).query_pairs(_COLLIDING, np.inf, output_type="ndarray")
        pairs = pairs[np.abs(np.diff(points[pairs], axis=1)[:, 0]).max(axis=1) > _TWIN]
        beaten = rows[pairs[misfit[pairs] > misfit[pairs[:, ::-1]] / _TORN]]
        self.fits.plausible[beaten] = self.fits.strong[beaten] = False

    def between(self, points: Floats, own: Indices) -> Fits:
        """Fits of windows that are no anchors, and belong to the anchors `own`."""
        anchors, known = self.anchors, self.fits
        found, rows = Fits.none(*points.shape), np.arange(len(points))
        parents = np.column_stack([own, anchors.near[own]])
        merit, last = known.merit[parents], np.full((len(points), points.shape[1], 1), np.inf)
        merit[:, 0] += 1
        order = np.argsort(-merit, axis=1)
        for parent in np.take_along_axis(parents, order, axis=1).T:
            rows = rows[known.valid[parent[rows]]]
            starts = recentred(
                known.warp[parent[rows]], points[rows] - anchors.points[parent[rows]]
            )
            new = _distance(starts, last[rows]) > _SAME
            some = rows[new]
            last[some] = starts[new, :, :1]
            fits = self.follow(points[some], starts[new])
            fits.plausible &= known.plausible[parent[some]]
            found.improve(some, fits)
            best = self._best_around[own[rows]]
            rows = rows[~found.plausible[rows] | _is_torn(found.score[rows], best)]
            rows = rows[known.plausible[parent[rows]]]
            if not len(rows):
                break
        return found

    def trusted(self, points: Floats, own: Indices, fits: Fits) -> Flags:
        """Of the fits at `points`, which belong to the anchors `own`."""
        trusted, known = fits.plausible.copy(), self.fits
        rows = np.flatnonzero(trusted & ~(fits.strong & (fits.score > 1 - _TORN_SLACK)))
        near, fits = self.anchors.near[own[rows]], fits[rows]
        offset, heard = points[rows, None] - self.anchors.points[near], known.plausible[near]
        theirs, ours = known.warp[near], fits.warp[:, None]
        gap = (
            _distance(recentred(theirs, offset), ours),
            _distance(recentred(ours, -offset), theirs),
        )
        # The mean of the two gradients is exact for a parabola.
        miss = _distance(recentred(theirs, offset / 2), recentred(ours, -offset / 2))
        apart = np.maximum(np.abs(offset / self.anchors.half).max(axis=2, initial=0), 1)
        # A window that extrapolates from its rim agrees half-way, but not at its centre.
        agrees = np.maximum(2 * miss, 0.8 * gap[0]) <= _SAME * apart
        agreeing = np.count_nonzero(heard & agrees, axis=1)
        touching = self.anchors.touching[own[rows]]
        needed = np.maximum(np.count_nonzero(heard, axis=1) / 2, touching.any(axis=1))
        supported = fits.strong | (agreeing >= needed)
        # A window across a crack takes one side's shift or a blend, and matches badly.
        disputed = (heard & touching & (np.fmax(*gap) > _SAME / 2)).any(axis=1)
        trusted[rows] = supported & ~(disputed & _is_torn(fits.score, self._best_around[own[rows]]))
        return trusted

    @cached_property
    def _best_around(self) -> Floats:
        """The best score within two neighbours of each anchor, which reaches clear of a crack."""
        best = np.where(self.fits.plausible, self.fits.score, 0)
        for _ in range(2):
            around = best[self.anchors.near] * self.anchors.touching
            best = np.maximum(best, around.max(axis=1, initial=0))
        return best

    def _adopt(self, rows: Indices, fits: Fits) -> Indices:
        """Keep the fits that are better than those there are, and return the plausible ones."""
        before = self.fits.plausible[rows]
        taken = self.fits.improve(rows, fits, BETTER) & fits.plausible
        self._advance(int(np.count_nonzero(taken & ~before)))
        return rows[taken]


def _distance(first: Floats, second: Floats) -> Floats:
    """Between the shifts of two warps, along the axis where it is largest."""
    return np.abs(first[..., 0] - second[..., 0]).max(axis=-1)


def _is_torn(score: Floats, best: Floats) -> Flags:
    return 1 - score > _TORN * (1 - best) + _TORN_SLACK

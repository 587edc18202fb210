"""Seeds: matches that are sure without help from the field. The cheap sources are asked first."""

from math import inf, prod

import numpy as np

from gpuncc._backend import HOST
from gpuncc._math.warps import recentred
from gpuncc._plan.patches import Indices
from gpuncc._tasks.displacement.buffer import FieldBuffer
from gpuncc._tasks.displacement.neighbours import Flags, Floats, nearest, spread_out
from gpuncc._tasks.displacement.pairs import match_pairs
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.trust import Grade
from gpuncc._tasks.displacement.warped.fits import Fits
from gpuncc._tasks.displacement.warped.growth import BETTER, Growth
from gpuncc._tasks.displacement.warped.keypoints import KeypointMatcher

# Rigid windows are tried at this many anchors, and more so that the field grows in few waves.
_RIGID_SEEDS, _WAVES = 8, 32
# How many windows away a match is looked for, and a twin that would make it unsure, by ndim.
_NEAR, _FAR = {1: 1, 2: 1, 3: 0.5}, {1: 16, 2: 3, 3: 1.5}
# At most this many matches that are not strong are put to the test at once.
_DOUBTFUL = 16
# How far a witness is from the seed, in half windows: they share a quarter of their samples.
_WITNESS = 1.5
# A window is blank if its contrast is under so many times the noise, and this share of the usual.
_ABOVE_NOISE, _FAINTEST = 3, 0.15
# Arrays of a window's size that taking its deviation holds at once.
_CONTRAST_COPIES = 10


class Seeder:
    """Plants the seeds of one pair of frames."""

    def __init__(self, problem: DisplacementProblem, item: Indices, growth: Growth) -> None:
        self._problem, self._item, self._growth = problem, item, growth
        self._points = growth.anchors.points
        self._contrasts = np.full(len(self._points), np.nan)

    def start_from(self, starts: Floats) -> None:
        """Try a start at every anchor that is not settled. NaN stands for none."""
        rows = np.flatnonzero(self._growth.unsettled() & np.isfinite(starts).all(axis=(1, 2)))
        self._offer(rows, starts[rows], inf)

    def search(self) -> None:
        """Find seeds for whatever is not settled."""
        if len(rows := self._wanting()):
            self._rigid(rows)
        if len(rows := self._bridged()):
            self._by_keypoints(rows)
            self._growth.drop_twins()
        if not self._growth.fits.plausible.any():
            # The smallest motion is the best answer there is, though nothing speaks for it.
            rest = self._growth.fitter.fit(self._points, np.zeros_like(self._growth.fits.warp))
            rest.plausible[:] = rest.strong[:] = False
            self._growth.fits.improve(np.arange(len(self._points)), rest)

    def _wanting(self) -> Indices:
        """The anchors that are not settled, but for those that are blank beside the solved ones."""
        rows, known = np.flatnonzero(self._growth.unsettled()), self._growth.fits
        if not (len(rows) and known.plausible.any()):
            return rows
        solved = np.flatnonzero(known.plausible)
        solved = solved[:: 1 + len(solved) // _DOUBTFUL]
        noise = np.sqrt(1 - np.median(known.score[solved]))
        least = np.median(self._contrast(solved)) * min(_ABOVE_NOISE * noise, _FAINTEST)
        return rows[self._contrast(rows) > least]

    def _contrast(self, rows: Indices) -> Floats:
        """The deviation of the reference in the middle half of each window."""
        problem, lacking = self._problem, rows[np.isnan(self._contrasts[rows])]
        shape = tuple(m // 2 + 1 for m in problem.window)
        corners = np.ceil(self._points[lacking] - np.divide(shape, 2)).astype(np.int64)
        corners = np.clip(corners, 0, np.subtract(problem.searched, shape))
        most = max(
            1, problem.budget // 4 // (_CONTRAST_COPIES * problem.sample_bytes * prod(shape))
        )
        for first in range(0, len(lacking), most):
            some = slice(first, first + most)
            items = self._item.repeat(len(corners[some]), axis=0)
            values, _, present = problem.read("reference", items, corners[some], shape)
            values = HOST.put(values).reshape(len(items), problem.channels, -1)
            known = np.isfinite(values)
            if present is not None:
                known &= HOST.put(present).reshape(len(items), 1, -1)
            known[..., 0] |= ~known.any(axis=2)
            with np.errstate(all="ignore"):
                deviation = np.std(values * 1.0, axis=2, where=known).max(axis=1)
            self._contrasts[lacking[some]] = np.nan_to_num(deviation)
        return self._contrasts[rows]

    def _bridged(self) -> Indices:
        """What wants a seed once the nearest warp has been carried across gaps in the points."""
        rows, known = self._wanting(), self._growth.fits
        if not (len(rows) and known.plausible.any()):
            return rows
        solved = np.flatnonzero(known.plausible)
        parents = solved[nearest(self._points[solved], self._points[rows])]
        starts = recentred(known.warp[parents], self._points[rows] - self._points[parents])
        # Beyond where the field runs off the frame, there is nothing to find.
        gone = self._overhangs(parents, known.warp[parents]) & self._overhangs(rows, starts)
        some = np.flatnonzero(~gone & ~known.plausible[rows])
        some = some[spread_out(self._points[rows[some]], 2 * _DOUBTFUL)]
        self._offer(rows[some], starts[some])
        return rows[~gone & self._growth.unsettled()[rows]]

    def _overhangs(self, rows: Indices, warps: Floats) -> Flags:
        """Whether these warps take some of their windows out of the frame."""
        problem, places = self._problem, self._points[rows] + warps[..., 0]
        reach = np.abs(warps[..., 1:] + np.eye(problem.ndim)) @ problem.middle
        return np.any((places < reach) | (places + reach + 1 > problem.searched), axis=1)

    def _by_keypoints(self, rows: Indices) -> None:
        matcher, known = KeypointMatcher(self._problem, self._item), self._growth.fits
        for level in matcher.levels:
            taken = (self._points + known.warp[..., 0])[known.strong]
            some, starts = matcher.matches(level, self._points[rows], taken)
            if len(some):
                self._offer(rows[some], starts)
                if not len(rows := self._bridged()):
                    return

    def _rigid(self, rows: Indices) -> None:
        problem = self._problem
        count = _RIGID_SEEDS * (4 if any(problem.search) else 1) + len(rows) // _WAVES**problem.ndim
        rows = rows[spread_out(self._points[rows], count)]
        search = problem.search if any(problem.search) else self._reach(_NEAR)
        found = self._matched(rows, search, itself=False)
        sure = found.grade >= Grade.STRONG
        starts = np.zeros((np.count_nonzero(sure), problem.ndim, 1 + problem.ndim))
        starts[..., 0] = found.shift[sure]
        self._offer(rows[sure], starts, inf if any(problem.search) else _NEAR[problem.ndim])

    def _offer(self, rows: Indices, starts: Floats, unique_within: float = 0) -> None:
        """Fit these anchors, and plant those whose match is sure.

        The starts are known to have no rival within so many windows.
        """
        if not len(rows):
            return
        fits = self._growth.fitter.fit(self._points[rows], starts)
        sure, doubtful = fits.strong.copy(), np.flatnonzero(fits.plausible & ~fits.strong)
        doubtful = doubtful[spread_out(self._points[rows[doubtful]], _DOUBTFUL)]
        sure[doubtful] = self._witnessed(self._points[rows[doubtful]], fits.warp[doubtful])
        rows, fits = rows[sure], fits[sure]
        if not len(rows) or unique_within >= _FAR[self._problem.ndim]:
            self._growth.plant(rows, fits)
            return
        # Looking far is dear, so one seed stands for all unless it has a twin.
        tiled = self._repeats(rows[:1], fits[:1], _FAR)[0]
        if unique_within and not tiled:
            self._growth.plant(rows, fits)
            return
        # Most seeds are reached from the first few, and then need no test.
        first = np.isin(np.arange(len(rows)), spread_out(self._points[rows], _RIGID_SEEDS))
        for chosen in (first, ~first):
            known = self._growth.fits[rows]
            some = np.flatnonzero(chosen & (fits.merit > known.merit + BETTER))
            if len(some):
                some = some[~self._repeats(rows[some], fits[some], _FAR if tiled else _NEAR)]
                self._growth.plant(rows[some], fits[some])

    def _witnessed(self, points: Floats, warps: Floats) -> Flags:
        """Whether the warp also holds for half of the windows beside it, and at least two."""
        ndim = points.shape[1]
        offsets = (
            _WITNESS * self._growth.anchors.half * np.concatenate([np.eye(ndim), -np.eye(ndim)])
        )
        offsets = np.broadcast_to(offsets, (len(points), *offsets.shape))
        starts = recentred(warps[:, None], offsets).reshape(-1, ndim, 1 + ndim)
        fits = self._growth.follow((points[:, None] + offsets).reshape(-1, ndim), starts)
        return fits.plausible.reshape(-1, 2 * ndim).sum(axis=1) >= max(ndim, 2)

    def _repeats(self, rows: Indices, fits: Fits, reach: dict[int, float]) -> Flags:
        """Whether the reference has another window within reach that is about as like this one."""
        own = self._matched(rows, self._reach(reach), itself=True)
        rival = own.score / own.peak_ratio
        return (1 - rival < 2 * (1 - fits.score) + 0.02) & (rival > 0.8 * fits.score)

    def _matched(self, rows: Indices, search: tuple[int, ...], *, itself: bool) -> FieldBuffer:
        problem = self._problem
        inside = np.clip(self._points[rows], problem.middle, problem.searched - problem.middle - 1)
        few = problem.at(self._item, inside, search, itself=itself)
        found = FieldBuffer(few, len(rows), "fit", few.search)
        match_pairs(few, np.arange(len(rows)), found, "auto")
        return found

    def _reach(self, windows: dict[int, float]) -> tuple[int, ...]:
        problem = self._problem
        axes = zip(problem.window, problem.searched, strict=True)
        return tuple(max(min(int(m * windows[problem.ndim]), n - m), 2) for m, n in axes)

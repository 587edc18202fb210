"""Seeds: matches that are sure without help from the field. The cheap sources are asked first."""

import numpy as np

from gpuncc._plan.patches import Indices
from gpuncc._tasks.displacement.boxes import match_boxes
from gpuncc._tasks.displacement.buffer import FieldBuffer
from gpuncc._tasks.displacement.guess import carried
from gpuncc._tasks.displacement.neighbours import Flags, Floats, spread_out
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.trust import Grade
from gpuncc._tasks.displacement.warped.fits import Fits, carry
from gpuncc._tasks.displacement.warped.growth import Growth
from gpuncc._tasks.displacement.warped.keypoints import KeypointMatcher
from gpuncc._tasks.displacement.windows import Points

# Rigid windows are tried at this many anchors, and more so that the field grows in few waves.
_RIGID_SEEDS, _WAVES = 8, 32
# At most this many matches that are not strong are put to the test at once.
_DOUBTFUL = 16
# How far a witness is from the seed, in half windows: they share a quarter of their samples.
_WITNESS = 1.5


class Seeder:
    """Plants the seeds of one pair of frames."""

    def __init__(self, problem: DisplacementProblem, item: Indices, growth: Growth) -> None:
        self._problem, self._item, self._growth = problem, item, growth
        self._points = growth.anchors.points

    def start_from(self, starts: Floats) -> None:
        """Try a start at every anchor that is not settled. NaN stands for none."""
        rows = np.flatnonzero(self._growth.unsettled() & np.isfinite(starts).all(axis=(1, 2)))
        self._offer(rows, starts[rows])

    def search(self) -> None:
        """Find seeds for whatever is not settled."""
        if len(rows := self._unsettled()):
            self._rigid(rows)
        if len(rows := self._bridged()):
            matcher = KeypointMatcher(self._problem, self._item)
            for level in matcher.levels:
                known = self._growth.fits
                taken = (self._points + known.warp[..., 0])[known.strong]
                some, starts = matcher.matches(level, self._points[rows], taken)
                self._offer(rows[some], starts, may_repeat=True)
                if not len(rows := self._bridged() if len(some) else rows):
                    break
        if not self._growth.fits.plausible.any():
            # The smallest motion is the best answer there is, though nothing speaks for it.
            rest = self._growth.fitter.fit(self._points, np.zeros_like(self._growth.fits.warp))
            rest.plausible[:] = rest.strong[:] = False
            self._growth.fits.improve(np.arange(len(self._points)), rest)

    def _unsettled(self) -> Indices:
        return np.flatnonzero(self._growth.unsettled())

    def _bridged(self) -> Indices:
        """What is unsettled once the nearest warp has been carried across gaps in the points."""
        rows, known = self._unsettled(), self._growth.fits
        unreached = rows[~known.plausible[rows]]
        if not (len(unreached) and known.plausible.any()):
            return rows
        some = unreached[spread_out(self._points[unreached], 2 * _DOUBTFUL)]
        sure = known.plausible
        starts = carried(self._points[sure], known.warp[sure], self._points[some])
        self._offer(some, starts, may_repeat=True)
        return self._unsettled()

    def _rigid(self, rows: Indices) -> None:
        problem = self._problem
        count = _RIGID_SEEDS * (4 if any(problem.search) else 1) + len(rows) // _WAVES**problem.ndim
        rows = rows[spread_out(self._points[rows], count)]
        search = problem.search if any(problem.search) else self._wide_search()
        found = self._matched(rows, search, "moved")
        sure = found.grade >= Grade.STRONG
        starts = np.zeros((np.count_nonzero(sure), problem.ndim, 1 + problem.ndim))
        starts[..., 0] = found.shift[sure]
        self._offer(rows[sure], starts)

    def _offer(self, rows: Indices, starts: Floats, *, may_repeat: bool = False) -> None:
        """Fit these anchors, and plant those whose match is sure."""
        if not len(rows):
            return
        fits = self._growth.fitter.fit(self._points[rows], starts)
        sure, doubtful = fits.strong.copy(), np.flatnonzero(fits.plausible & ~fits.strong)
        doubtful = doubtful[spread_out(self._points[rows[doubtful]], _DOUBTFUL)]
        sure[doubtful] = self._witnessed(self._points[rows[doubtful]], fits.warp[doubtful])
        if may_repeat and sure.any():
            sure[sure] = ~self._repeats(rows[sure], fits[sure])
        self._growth.plant(rows[sure], fits[sure])

    def _witnessed(self, points: Floats, warps: Floats) -> Flags:
        """Whether the warp also holds for half of the windows beside it, and at least two."""
        ndim = points.shape[1]
        offsets = (
            _WITNESS * self._growth.anchors.half * np.concatenate([np.eye(ndim), -np.eye(ndim)])
        )
        offsets = np.broadcast_to(offsets, (len(points), *offsets.shape))
        starts = carry(warps[:, None], offsets).reshape(-1, ndim, 1 + ndim)
        fits = self._growth.follow((points[:, None] + offsets).reshape(-1, ndim), starts)
        return fits.plausible.reshape(-1, 2 * ndim).sum(axis=1) >= max(ndim, 2)

    def _repeats(self, rows: Indices, fits: Fits) -> Flags:
        """Whether the reference has another window nearby that is about as like this one."""
        own = self._matched(rows, self._wide_search(), "reference")
        rival = own.score / own.peak_ratio
        return (1 - rival < 2 * (1 - fits.score) + 0.02) & (rival > 0.8 * fits.score)

    def _matched(self, rows: Indices, search: tuple[int, ...], frame: str) -> FieldBuffer:
        problem = self._problem
        inside = np.clip(self._points[rows], problem.middle, problem.searched - problem.middle - 1)
        windows = Points(inside, problem.searched, problem.window)
        return match_boxes(problem, self._item, windows, None, search, "fit", frame)

    def _wide_search(self) -> tuple[int, ...]:
        """A window's length, or half of it in a volume, where lags are many."""
        return tuple(max(m // (1 + (self._problem.ndim == 3)), 2) for m in self._problem.window)

"""Several passes of rigid windows, each on a frame that the last pass's field has straightened.

This is window deformation as PIV does it (Scarano, Measurement Science and Technology 13, 2002).
All passes but the last run on a grid of their own, so the caller's windows may be anywhere.
"""

from math import prod

import numpy as np
from scipy import ndimage

from gpuncc._engines.interface.options import Subpixel
from gpuncc._tasks.displacement.boxes import match_boxes
from gpuncc._tasks.displacement.buffer import FieldBuffer
from gpuncc._tasks.displacement.guess import Guess
from gpuncc._tasks.displacement.neighbours import Floats
from gpuncc._tasks.displacement.predictor import Predictor, bends, filled
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.trust import Grade, MedianTest, edge_share
from gpuncc._tasks.displacement.windows import Grid, Points

# What is left after a pass is within this, but for outliers, which their neighbours replace.
_LATER_SEARCH = 3
# The blur of the first predictor and of the later ones, in nodes. The first pass is the noisiest.
_FIRST_BLUR, _LATER_BLUR = 1.1, 0.8
# A node's surroundings are so many nodes a side. This share of them speaks for it.
_NEAR, _SHARE = 5, 0.3
# Where the field bends, a window may have this many times the least misfit around it.
_TORN = 4


def match_in_passes(
    problem: DisplacementProblem,
    buffer: FieldBuffer,
    passes: int,
    guess: Guess | None,
    subpixel: Subpixel,
) -> None:
    grid, step = problem.windows, tuple(max(m // 2, 1) for m in problem.window)
    if not (isinstance(grid, Grid) and np.array_equal(grid.step, step)):
        grid = Grid(problem.searched, problem.window, problem.search, step)
    for pair in range(prod(problem.batch)):
        predictor = None
        if guess is not None:
            start = guess.at(pair, grid.centres().reshape(-1, problem.ndim))[..., 0]
            predictor = Predictor(grid, np.nan_to_num(start))
        state = _PairInPasses(problem, pair, grid, predictor)
        for _ in range(passes - 1):
            state.improve()
            buffer.advance(problem.per_item)
        buffer.store(problem.rows(pair), state.match(problem.windows, subpixel))
        buffer.on_edge = max(buffer.on_edge, state.on_edge)
        buffer.advance(problem.per_item)


class _PairInPasses:
    """What one pass leaves to the next.

    A later pass sees only a small search around a smooth field, so it can neither see a far rival
    nor tell agreement that is real from what the smoothing made. It asks the first pass for both.
    """

    def __init__(
        self, problem: DisplacementProblem, pair: int, grid: Grid, predictor: Predictor | None
    ) -> None:
        self._problem, self._item = problem, problem.items(np.array([pair]))
        self._grid, self._predictor, self._search = grid, predictor, problem.search
        self._first = True
        self._repeating = self._supported = np.zeros(grid.shape, bool)
        self._least_score = np.zeros(grid.shape)
        self._leans: dict[Grid | Points, Floats] = {}
        self.on_edge = 0.0

    def improve(self) -> None:
        found, grid = self.match(self._grid, "fit", lenient=True), self._grid
        kept = found.trusted.reshape(grid.shape)
        if self._first:
            rivalled = np.float32(found.grade == Grade.AMBIGUOUS).reshape(grid.shape)
            self._repeating = ndimage.uniform_filter(rivalled, 3) > _SHARE
            voters = np.float32(found.score > 0).reshape(grid.shape)
            near = [ndimage.uniform_filter(np.float32(x), _NEAR) for x in (kept, voters)]
            self._supported = near[0] > _SHARE * near[1] + 1e-6
            kept = kept & self._supported
        if not kept.any():
            return
        shift = filled(found.shift, kept)
        self._predictor = Predictor(grid, shift, _FIRST_BLUR if self._first else _LATER_BLUR)
        self._search, self._first = tuple(min(r, _LATER_SEARCH) for r in self._search), False
        # Across a crack the field bends sharply, and still the windows match badly.
        best = np.where(kept, found.score.reshape(grid.shape), 0)
        least = 1 - _TORN * (1.02 - ndimage.maximum_filter(best, _NEAR))
        self._least_score = np.where(bends(shift.reshape(*grid.shape, -1)), least, 0)

    def match(
        self, windows: Grid | Points, subpixel: Subpixel, *, lenient: bool = False
    ) -> FieldBuffer:
        problem, search, predictor = self._problem, self._search, self._predictor
        found = match_boxes(problem, self._item, windows, predictor, search, subpixel)
        centres = windows.corners(np.arange(len(found.valid))) + problem.middle
        node = self._grid.nearest(centres)
        found.grade[self._repeating[node] & found.valid] = Grade.AMBIGUOUS
        if self._first:
            self.on_edge = edge_share(found.grade, found.score)
        elif subpixel == "fit":
            found.shift -= self._lean(windows)
        test = MedianTest(
            windows, problem.window, search, problem.budget, whole=not subpixel, lenient=lenient
        )
        found.trusted = test.trusted(found.shift, found.score, found.grade)
        if not self._first:
            found.trusted &= self._supported[node] | (found.grade >= Grade.STRONG)
            found.trusted &= lenient | (found.score > self._least_score[node])
        if predictor is not None:
            found.shift += predictor.at(centres)
        return found

    def _lean(self, windows: Grid | Points) -> Floats:
        """The shifts that the fit finds in the reference itself.

        The lags on the two sides of a peak see different samples, so even a perfect match leans.
        """
        if windows not in self._leans:
            own = match_boxes(
                self._problem, self._item, windows, None, self._search, "fit", "reference"
            )
            self._leans[windows] = np.where(np.abs(own.shift) < 0.5, own.shift, 0)
        return self._leans[windows]

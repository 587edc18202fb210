"""Several passes of rigid windows, each on a frame that the last pass's field has straightened.

This is window deformation as PIV does it (Scarano, Measurement Science and Technology 13, 2002).
All passes but the last run on a grid of their own, so the caller's windows may be anywhere.
"""

from collections.abc import Iterator
from math import prod

import numpy as np
from scipy import ndimage

from gpuncc._engines.interface.options import Subpixel
from gpuncc._plan.patches import Indices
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
# What is kept of each window of a group.
_WINDOW_BYTES = 250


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
        state.match(problem.windows, buffer.view(problem.rows(pair)), subpixel, last=True)
        buffer.on_edge = max(buffer.on_edge, state.on_edge)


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
        self._leans = np.full((prod(grid.shape), problem.ndim), np.nan)
        self.on_edge = 0.0

    def improve(self) -> None:
        grid = self._grid
        found = FieldBuffer(self._problem, prod(grid.shape), "fit", self._search)
        self.match(grid, found, "fit", last=False)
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
        self, windows: Grid | Points, found: FieldBuffer, subpixel: Subpixel, *, last: bool
    ) -> None:
        problem, search, predictor = self._problem, self._search, self._predictor
        for numbers, corners in self._groups(windows):
            part = match_boxes(problem, self._item, corners, predictor, search, subpixel)
            part.grade[self._repeating[self._node(corners)] & part.valid] = Grade.AMBIGUOUS
            if subpixel == "fit" and not self._first:
                part.shift -= self._lean(windows, numbers, corners)
            found.store(numbers, part)
            found.advance(len(numbers))
        if self._first:
            self.on_edge = edge_share(found.grade, found.score, len(found.grade))
        test = MedianTest(
            windows, problem.window, search, problem.budget, whole=not subpixel, lenient=not last
        )
        found.trusted[:] = test.trusted(found.shift, found.score, found.grade)
        if predictor is None:
            return
        for numbers, corners in self._groups(windows):
            found.shift[numbers] += predictor.at(corners + problem.middle)
            if not self._first:
                node = self._node(corners)
                sound = self._supported[node] | (found.grade[numbers] >= Grade.STRONG)
                whole = found.score[numbers] > self._least_score[node] * last
                found.trusted[numbers] &= sound & whole

    def _groups(self, windows: Grid | Points) -> Iterator[tuple[Indices, Indices]]:
        """The numbers and the corners of the windows in the frame, so many as the budget allows."""
        inside, most = windows.in_frame(), max(1, self._problem.budget // 4 // _WINDOW_BYTES)
        for first in range(0, len(inside), most):
            numbers = first + np.flatnonzero(inside[first : first + most])
            yield numbers, windows.corners(numbers)

    def _node(self, corners: Indices) -> tuple[Indices, ...]:
        return self._grid.nearest(corners + self._problem.middle)

    def _lean(self, windows: Grid | Points, numbers: Indices, corners: Indices) -> Floats:
        """The shifts that the fit finds in the reference itself. Those of the grid are kept.

        The lags on the two sides of a peak see different samples, so even a perfect match leans.
        """
        if windows is self._grid and not np.isnan(self._leans[numbers]).any():
            return self._leans[numbers]
        own = match_boxes(
            self._problem, self._item, corners, None, self._search, "fit", "reference"
        )
        lean = np.where(np.abs(own.shift) < 0.5, own.shift, 0)
        if windows is self._grid:
            self._leans[numbers] = lean
        return lean

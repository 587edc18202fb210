"""Each pair of a batch in turn, starting from the one before."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from gpuncc._engines.interface.warp import WarpModel
from gpuncc._plan.patches import Indices
from gpuncc._tasks.displacement.buffer import FieldBuffer
from gpuncc._tasks.displacement.guess import Guess
from gpuncc._tasks.displacement.neighbours import Neighbours, ScatteredNeighbours
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.warped.fits import Fits, FrameFitter
from gpuncc._tasks.displacement.warped.growth import Anchors, Growth
from gpuncc._tasks.displacement.warped.seeds import Seeder
from gpuncc._tasks.displacement.windows import Grid

# Bytes that judging a window takes for each neighbour and coefficient, and the most in one go.
_JUDGING_BYTES, _MOST_WINDOWS = 64, 2**14


def match_warped(
    problem: DisplacementProblem, buffer: FieldBuffer, model: WarpModel, guess: Guess | None
) -> None:
    ndim, centres = problem.ndim, problem.windows.centres().reshape(-1, problem.ndim)
    inside: Any = ((centres >= -0.5) & (centres <= np.subtract(problem.searched, 0.5))).all(axis=1)
    if not inside.any():
        return
    if isinstance(problem.windows, Grid):
        neighbours: Neighbours = problem.windows.neighbours
    else:
        neighbours = ScatteredNeighbours(centres, inside, problem.window)
    most = max(1, min(problem.budget // 4 // (_JUDGING_BYTES * 3**ndim * ndim**2), _MOST_WINDOWS))

    def groups() -> Iterator[Indices]:
        return (k + np.flatnonzero(inside[k : k + most]) for k in range(0, len(inside), most))

    numbers = np.concatenate([some[neighbours.anchor(some) == some] for some in groups()])
    anchors = Anchors(centres, numbers, neighbours, problem.window)
    fitter, last = FrameFitter(problem, model), None
    for pair in range(prod(problem.batch)):
        item, growth = problem.items(np.array([pair])), Growth(anchors, fitter, buffer.advance)
        fitter.load(item)
        seeder = Seeder(problem, item, growth)
        starts = [last, None if guess is None else guess.at(pair, anchors.points)]
        # One guess for a whole series is for its first frame, and the frame before knows better.
        for start in starts[:: -1 if guess is not None and guess.varies else 1]:
            if start is not None:
                seeder.start_from(start)
        seeder.search()
        for some in groups():
            own = np.searchsorted(numbers, neighbours.anchor(some))
            fits, others = growth.fits[own], numbers[own] != some
            if others.any():
                fits[others] = growth.between(centres[some[others]], own[others])
            rows = pair * problem.per_item + some
            _record(buffer, rows, fits)
            buffer.trusted[rows] = growth.trusted(centres[some], own, fits)
            buffer.advance(len(some) - int(np.count_nonzero(fits.plausible & ~others)))
        trusted = buffer.trusted[problem.rows(pair)][numbers, None, None]
        last = np.where(trusted, growth.fits.warp, np.nan if last is None else last)


def _record(buffer: FieldBuffer, rows: Indices, fits: Fits) -> None:
    warp = np.where(fits.valid[:, None, None], fits.warp, np.nan)
    buffer.shift[rows], buffer.gradient[rows] = warp[..., 0], warp[..., 1:]
    buffer.score[rows], buffer.valid[rows] = fits.score, fits.valid

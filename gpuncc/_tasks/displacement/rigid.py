"""One pass of rigid windows."""

from dataclasses import replace

import numpy as np

from gpuncc._engines.interface.options import Subpixel
from gpuncc._match.refine import refine_windows
from gpuncc._tasks.displacement.buffer import FieldBuffer
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.route import match_windows
from gpuncc._tasks.displacement.trust import MedianTest, edge_share

# For each row that is refined, besides the scratch of the fit.
_REFINING_BYTES = 320


def match_rigidly(problem: DisplacementProblem, buffer: FieldBuffer, subpixel: Subpixel) -> None:
    """Fill in all but `trusted`."""
    match_windows(problem, buffer)
    if subpixel == "refine":
        _refine(problem, buffer)


def _refine(problem: DisplacementProblem, buffer: FieldBuffer) -> None:
    """Replace the fitted shifts of the valid rows."""
    axes = tuple(np.flatnonzero(problem.search).tolist())
    options = problem.options
    if options.max_memory is not None:
        options = replace(options, max_memory=problem.budget // 2)
    fixed = (problem.reference, problem.moved, options, problem.window, problem.weights)
    most = max(1, problem.budget // 2 // _REFINING_BYTES)
    for first in range(0, len(buffer.valid), most):
        rows = first + np.flatnonzero(buffer.valid[first : first + most])
        shift = refine_windows(*fixed, *problem.whereabouts(rows), buffer.shift[rows], axes)
        buffer.shift[rows] = problem.place.to_host(shift)


def match_once(problem: DisplacementProblem, buffer: FieldBuffer, subpixel: Subpixel) -> None:
    match_rigidly(problem, buffer, subpixel)
    test = MedianTest(
        problem.windows, problem.window, problem.search, problem.budget, whole=not subpixel
    )
    buffer.trusted = test.trusted(buffer.shift, buffer.score, buffer.grade)
    buffer.on_edge = edge_share(buffer.grade, buffer.score, problem.per_item)

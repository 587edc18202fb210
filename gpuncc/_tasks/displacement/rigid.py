"""One pass of rigid windows."""

from math import prod

from gpuncc._engines.interface.options import Subpixel
from gpuncc._tasks.displacement.buffer import FieldBuffer
from gpuncc._tasks.displacement.pairs import refine_pairs
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.route import match_windows
from gpuncc._tasks.displacement.trust import MedianTest, edge_share


def match_rigidly(problem: DisplacementProblem, buffer: FieldBuffer, subpixel: Subpixel) -> None:
    """Fill in all but `trusted`."""
    match_windows(problem, buffer)
    if subpixel == "refine":
        refine_pairs(problem, buffer)


def match_once(problem: DisplacementProblem, buffer: FieldBuffer, subpixel: Subpixel) -> None:
    match_rigidly(problem, buffer, subpixel)
    test = MedianTest(
        problem.windows, problem.window, problem.search, problem.budget, whole=not subpixel
    )
    for rows in map(problem.rows, range(prod(problem.batch))):
        grade = buffer.grade[rows]
        buffer.on_edge = max(buffer.on_edge, edge_share(grade))
        buffer.trusted[rows] = test.trusted(buffer.shift[rows], buffer.score[rows], grade)

"""Which way the windows are matched: the one with the least estimated time."""

from functools import cache
from math import inf, prod

import numpy as np

from gpuncc._plan.patches import Indices
from gpuncc._tasks.displacement.buffer import FieldBuffer
from gpuncc._tasks.displacement.pairs import match_pairs, pair_seconds
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.shared import SharedSums


def match_windows(problem: DisplacementProblem, buffer: FieldBuffer) -> None:
    lattice, wanted, method = (
        problem.windows.lattice,
        problem.windows.in_frame(),
        problem.options.method,
    )
    if lattice is None:
        return

    def every_row() -> Indices:
        return np.flatnonzero(np.tile(wanted, prod(problem.batch)))

    # Weights differ from window to window at any one sample, so they leave nothing to share.
    if problem.weights is not None or method not in ("auto", "luo"):
        match_pairs(problem, every_row(), buffer, method)
        return
    together = SharedSums(problem, lattice.step, lattice.counts)
    count = int(wanted.sum())
    alone = cache(lambda: SharedSums(problem, problem.window, (1,) * problem.ndim))
    # Pairs come first, so that they are what is left where nothing else fits the budget.
    seconds = {
        "pairs": pair_seconds(problem, count) if method == "auto" else inf,
        "lattice": together.seconds,
        # A lattice with no spare node does all that, and shares what it can.
        "each": count * alone().seconds if count < prod(lattice.counts) else inf,
    }
    way = quickest(seconds)
    if way == "pairs":
        match_pairs(problem, every_row(), buffer, method)
        return
    if way == "lattice":
        doubtful = together.match_lattice(lattice, buffer)
    else:
        doubtful = alone().match_each(every_row(), buffer)
    match_pairs(problem, doubtful, buffer, "auto" if method == "auto" else "lewis")


def quickest(seconds: dict[str, float]) -> str:
    return min(seconds, key=seconds.__getitem__)

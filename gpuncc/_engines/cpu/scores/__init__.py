"""Scores on the CPU: one kernel takes a tile through every stage while it is in cache."""

from gpuncc._engines.cpu.scores.plan import exact_precisions
from gpuncc._engines.cpu.scores.scorer import CpuScorer
from gpuncc._engines.interface.scores import Problem, Scorer
from gpuncc._engines.portable.scores import PortableScorer


def engine(problem: Problem) -> Scorer | None:
    if problem.frame_dtype.char in "gG" or (problem.part == "complex" and not problem.is_complex):
        return None
    # What a mask or holes leave of a template can be scored only from its own values.
    may_have_holes = problem.may_have_holes
    if (may_have_holes or problem.weights is not None) and not exact_precisions(problem.templates):
        return None
    scorer = CpuScorer(problem)
    if may_have_holes and problem.options.max_memory is not None:
        # The least tile is a vector wide, so that for a tiny window it can be the larger.
        ours, theirs = (sum(s.cost(problem.window)) for s in (scorer, PortableScorer(problem)))
        return None if ours > max(theirs, problem.budget) else scorer
    return scorer

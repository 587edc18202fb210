"""Scores on the CPU: one kernel takes a tile through every stage while it is in cache."""

from gpuncc._engines.cpu.scores.scorer import CpuScorer
from gpuncc._engines.interface.scores import Problem, Scorer


def engine(problem: Problem) -> Scorer | None:
    is_long_double = problem.frame_dtype.char in "gG"
    if (
        problem.has_missing
        or is_long_double
        or (problem.part == "complex" and not problem.is_complex)
    ):
        return None
    return CpuScorer(problem)

"""Resampling in vectors of neighbouring results."""

from gpuncc._engines.cpu.resample.resampler import CpuResampler
from gpuncc._engines.interface.resample import ResampleProblem, Resampler


def engine(problem: ResampleProblem) -> Resampler | None:
    # The kernels round to signed integers, and have no long doubles.
    is_covered = problem.dtype != "uint64" and problem.dtype.char not in "gG"
    return CpuResampler(problem) if is_covered else None

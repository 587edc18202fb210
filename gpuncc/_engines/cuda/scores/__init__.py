"""Fused CUDA kernels around batched cuFFT, for CuPy arrays."""

from gpuncc._engines.cuda.kernels import CudaVariant
from gpuncc._engines.cuda.program import Program
from gpuncc._engines.cuda.scores import constants
from gpuncc._engines.cuda.scores.scorer import CudaScorer
from gpuncc._engines.cuda.scores.trial import try_kernels
from gpuncc._engines.interface.scores import TOLERANCE, Problem

_FILES = ("task", "verdict", "exact", "direct", "stage", "sums", "retry", "peaks")

PROGRAM = Program(
    "scores",
    tuple(f"scores/source/{name}.cu" for name in _FILES),
    try_kernels,
    tuple(CudaVariant(p, is_complex) for p in TOLERANCE for is_complex in (False, True)),
    {
        **{n: value for n, value in vars(constants).items() if isinstance(value, int)},
        **{f"PART_{name.upper()}": code for code, name in enumerate(constants.PARTS)},
    },
)


def engine(problem: Problem) -> CudaScorer | None:
    """None where samples are weighted or may be missing, or the kernels fail on this device."""
    may_omit = problem.options.nan_policy == "omit" and problem.frame_dtype.kind in "fc"
    if problem.weights is not None or problem.has_missing or may_omit:
        return None
    kernels = PROGRAM.on(problem.place, CudaVariant(problem.precision, problem.is_complex))
    return None if kernels is None else CudaScorer(problem, kernels)

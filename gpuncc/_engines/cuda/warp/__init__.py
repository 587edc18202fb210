"""The warp fit in one launch, a block to a row. `_math.warp_fit` explains the method."""

from gpuncc._engines.cuda.kernels import CudaVariant
from gpuncc._engines.cuda.program import Program
from gpuncc._engines.cuda.warp.fitter import MOST_ROW_WORK, CudaWarpFitter, row_work
from gpuncc._engines.cuda.warp.trial import try_kernels
from gpuncc._engines.interface.warp import WarpFitter, WarpProblem
from gpuncc._math import warp_fit as rules

_CONSTANTS = (
    *("OUTLIER", "WEAKEST", "WEAKEST_SHIFT", "CLEARLY_LESS", "TOLERATED_LEAK", "WORST_LEAK"),
    *("LEAST_PACE", "MOST_PACE", "SHORT_STEP", "FLAT", "LEAST_NOISE"),
    *("FILTER_REACH", "SINC_REACH", "SINC_POWERS"),
)
PROGRAM = Program(
    "the warp fit",
    ("warp/planes.cu", "warp/fit.cu"),
    try_kernels,
    variants=(CudaVariant(),),
    constants={name: getattr(rules, name) for name in _CONSTANTS},
    block=128,
)


def engine(problem: WarpProblem) -> WarpFitter | None:
    # One block would take too long over a huge window, which fills the device in array calls.
    if row_work(problem) > MOST_ROW_WORK:
        return None
    kernels = PROGRAM.on(problem.place, CudaVariant())
    return None if kernels is None else CudaWarpFitter(problem, kernels)

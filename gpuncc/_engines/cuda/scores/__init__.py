"""Fused CUDA kernels around batched cuFFT, for CuPy arrays."""

import threading

from gpuncc._backend import Place
from gpuncc._backend.memory import is_out_of_memory
from gpuncc._backend.warn import warn_caller
from gpuncc._engines.cuda.kernels import CudaVariant, Kernels
from gpuncc._engines.cuda.scores.scorer import CudaScorer
from gpuncc._engines.cuda.scores.trial import try_kernels
from gpuncc._engines.interface.scores import Problem

_lock = threading.Lock()
_proven: dict[tuple[Place, CudaVariant], Kernels] = {}
_failed: set[Place] = set()


def engine(problem: Problem) -> CudaScorer | None:
    """None where samples are weighted or may be missing, or the kernels fail on this device."""
    may_omit = problem.options.nan_policy == "omit" and problem.frame_dtype.kind in "fc"
    if problem.weights is not None or problem.has_missing or may_omit:
        return None
    kernels = _kernels(problem.place, CudaVariant(problem.precision, problem.is_complex))
    return None if kernels is None else CudaScorer(problem, kernels)


def _kernels(place: Place, variant: CudaVariant) -> Kernels | None:
    """The variant's kernels, once they have passed their trial on this device."""
    with _lock:
        if place in _failed:
            return None
        if (place, variant) not in _proven:
            try:
                with place.active():
                    kernels = Kernels(variant)
                    try_kernels(place, kernels)
            except Exception as error:
                if is_out_of_memory(error):
                    # This says nothing about the kernels, so the next call tries again.
                    raise
                _failed.add(place)
                warn_caller(
                    f"the CUDA kernels failed their check on {place.name}, so the slower portable "
                    f"engine runs there instead. {type(error).__name__}: {error}"
                )
                return None
            _proven[place, variant] = kernels
        return _proven[place, variant]

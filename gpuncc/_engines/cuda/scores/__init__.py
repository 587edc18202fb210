"""Scores, peaks and peak lists by fused kernels, in shared memory or around batched cuFFT."""

from typing import Any

import numpy as np

from gpuncc._engines.cuda.kernels import CudaVariant, sample_format
from gpuncc._engines.cuda.program import Program
from gpuncc._engines.cuda.scores import constants
from gpuncc._engines.cuda.scores.scorer import CudaScorer
from gpuncc._engines.cuda.scores.trial import try_kernels
from gpuncc._engines.cuda.scores.work import is_masked
from gpuncc._engines.interface.scores import Problem

_FILES = "task verdict exact direct peaks centre fft stage sums normalise facts tile masked"

# Frames' dtypes that are compiled in, by the dtype of the work. The rest share one compilation.
_COMPILED = {
    "float32": ("float32", "uint8", "uint16", "int16"),
    "float64": ("float64",),
    "complex64": ("complex64",),
    "complex128": (),
}


def _variant(value: np.dtype[Any], frames: np.dtype[Any], masked: bool) -> CudaVariant:
    compiled = not masked and frames.name in _COMPILED[value.name]
    kind, size, _ = sample_format(frames).item() if compiled else (0, 0, 0)
    macros = (("MASKED", int(masked)), ("FRAME_KIND", kind), ("FRAME_BYTES", size))
    return CudaVariant(np.finfo(value).dtype.name, value.kind == "c", macros)


PROGRAM = Program(
    "scores",
    tuple(f"scores/source/{name}.cu" for name in _FILES.split()),
    try_kernels,
    tuple(
        _variant(np.dtype(value), np.dtype(frames), masked)
        for value, frames, masked in (
            ("f4", "f4", False),
            ("f4", "f4", True),
            ("f4", "u1", False),
            ("c16", "c16", False),
            ("c16", "c16", True),
        )
    ),
    {
        **{name: value for name, value in vars(constants).items() if isinstance(value, int)},
        **{f"PART_{name.upper()}": code for code, name in enumerate(constants.PARTS)},
    },
)


def engine(problem: Problem) -> CudaScorer | None:
    """None if the kernels fail on this device."""
    value = CudaVariant(problem.precision, problem.is_complex).value
    kernels = PROGRAM.on(problem.place, _variant(value, problem.frame_dtype, is_masked(problem)))
    return None if kernels is None else CudaScorer(problem, kernels)

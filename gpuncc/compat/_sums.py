"""Plain sums over windows, and exact changes of scale that keep their squares in range."""

import numpy as np

from gpuncc._backend import HOST
from gpuncc._engines import engine_for
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.sums import Summer, SumsProblem
from gpuncc._match.search import Search
from gpuncc._plan.frames import Frames
from gpuncc._plan.template import prepare_template
from gpuncc.compat._arguments import Host

# With the largest sample near 2^480, a sum of 2^60 squares is finite, and the square of a sample
# 1e298 times smaller is still a normal number.
_PEAK_EXPONENT = 480


def window_sums(frame: Host, problem: SumsProblem) -> Host:
    """Of a real `frame` (C, H, W)."""
    summer: Summer = engine_for("sums", HOST, problem)
    return summer.sums(frame, lambda: _scores(frame, problem))


def _scores(frame: Host, problem: SumsProblem) -> Host:
    masks, groups = problem.masks, [slice(0, None)]
    if masks is not None and (masks != masks[0]).any():
        groups = [slice(c, c + 1) for c in range(len(masks))]
    dtype = "float64" if problem.is_distance else problem.accuracy
    options, maps = Options(demean=problem.demean, channel_axis=-3, dtype=dtype), []
    for group in groups:
        values, mask = problem.template[group], None if masks is None else masks[group.start] ** 2
        # A flat template has sums, so only one that is not finite gets a warning.
        template = prepare_template(values, mask, options, warn=not np.isfinite(values).all())
        maps.append(Search(template, options).scores(Frames.adopt(frame[group])))
    return np.stack(maps)


def safe_exponent(*arrays: Host) -> int:
    """The power of two to multiply the arrays by. Narrower dtypes than float64 need none."""
    if {x.dtype.char for x in arrays}.isdisjoint("dgDG"):
        return 0
    parts = (part.astype(np.float64, copy=False) for x in arrays for part in _parts(x))
    peak = max(np.max(np.abs(x), initial=0, where=np.isfinite(x)) for x in parts)
    return _PEAK_EXPONENT - int(np.frexp(peak)[1])


def scaled(array: Host, exponent: int) -> Host:
    """`array` times 2^`exponent`, C-contiguous, in float64 or complex128."""
    array = np.ascontiguousarray(array, np.complex128 if array.dtype.kind == "c" else np.float64)
    return np.ldexp(array.view(np.float64), exponent).view(array.dtype) if exponent else array


def _parts(array: Host) -> tuple[Host, ...]:
    return (array.real, array.imag) if array.dtype.kind == "c" else (array,)

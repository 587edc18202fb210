"""What plain sums start from: scores, and exact changes of scale that keep squares in range."""

import numpy as np

from gpuncc._engines.interface.options import Options
from gpuncc._match.search import Search
from gpuncc._plan.frames import Frames
from gpuncc._plan.template import prepare_template
from gpuncc.compat._arguments import Host

# With the largest sample near 2^480, a sum of 2^60 squares is finite, and the square of a sample
# 1e298 times smaller is still a normal number.
_PEAK_EXPONENT = 480


def scores_for_sums(frame: Host, template: Host, mask: Host | None, options: Options) -> Host:
    """A flat template has sums, so only one that is not finite gets a warning."""
    prepared = prepare_template(template, mask, options, warn=not np.isfinite(template).all())
    return Search(prepared, options).scores(Frames.adopt(frame))


def safe_exponent(*arrays: Host) -> int:
    """The power of two to multiply the arrays by. Narrower dtypes than float64 need none."""
    if not any(x.dtype.kind in "fc" and np.finfo(x.dtype).bits > 32 for x in arrays):
        return 0
    parts = (part.astype(np.float64, copy=False) for x in arrays for part in real_parts(x))
    peak = max(np.max(np.abs(x), initial=0, where=np.isfinite(x)) for x in parts)
    return _PEAK_EXPONENT - int(np.frexp(peak)[1])


def scaled(array: Host, exponent: int) -> Host:
    """`array` times 2^`exponent`, C-contiguous, in float64 or complex128."""
    array = np.ascontiguousarray(array, np.complex128 if array.dtype.kind == "c" else np.float64)
    return np.ldexp(array.view(np.float64), exponent).view(array.dtype) if exponent else array


def real_parts(array: Host) -> tuple[Host, ...]:
    return (array.real, array.imag) if array.dtype.kind == "c" else (array,)

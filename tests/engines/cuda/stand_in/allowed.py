"""What CuPy can do with only the libraries that the cuda12 and cuda13 extras bring.

Those are the CUDA runtime, NVRTC and cuFFT. Before adding a name, read its source in CuPy: it must
not reach cuBLAS, cuSOLVER, cuSPARSE or cuRAND. Ufuncs are allowed, for the dtypes that they list.
"""

import numpy as np

_FUNCTIONS = """
    empty empty_like zeros zeros_like ones ones_like full full_like arange linspace eye identity
    meshgrid indices tril triu diag diagonal copy copyto ascontiguousarray asfortranarray astype
    reshape ravel transpose permute_dims swapaxes moveaxis expand_dims squeeze broadcast_to
    broadcast_arrays atleast_1d atleast_2d atleast_3d concatenate concat stack hstack vstack
    column_stack split array_split tile repeat flip roll pad shape ndim size can_cast result_type
    min_scalar_type iscomplexobj isrealobj isscalar may_share_memory shares_memory take
    take_along_axis put putmask where clip round around real imag angle nan_to_num diff
    unravel_index ravel_multi_index isclose allclose array_equal isin all any sum prod cumsum
    cumprod cumulative_sum cumulative_prod mean std var min max amin amax argmin argmax nansum
    nanmean nanmin nanmax nanargmin nanargmax median nanmedian count_nonzero sort argsort lexsort
    partition argpartition searchsorted nonzero flatnonzero argwhere unique bincount
"""
ALLOWED = {
    "cupy": set(_FUNCTIONS.split()),
    "cupy.fft": {
        *(f"{kind}fft{axes}" for kind in ("", "i", "r", "ir") for axes in ("", "2", "n")),
        *("fftfreq", "rfftfreq", "fftshift", "ifftshift"),
    },
    "cupy.linalg": set(),
}
# Their results' shapes depend on the data, or they warn about it, so CuPy reads from the device.
WAITING = {"nonzero", "flatnonzero", "argwhere", "unique", "nanmax", "nanmin", "bincount", "repeat"}
DTYPES = "?bhilqBHILQefdFD"


def refusal(name):
    def refuse(*args, **kwargs):
        raise ImportError(
            f"{name} is not among what CuPy is known to run without cuBLAS, cuSOLVER, cuSPARSE "
            f"and cuRAND; see {__name__}"
        )

    return refuse


def ufunc_dtypes(ufunc, operands, keywords):
    """The result dtypes of the first loop of CuPy's own `ufunc` that takes these operands."""
    if unknown := set(keywords) - {"out", "dtype", "casting"}:
        raise TypeError(f"Wrong arguments {unknown}")
    operands = operands[: ufunc.nin]
    # Python's numbers are weak: they take the dtype of the arrays beside them, if of their kind.
    strong = [x.dtype for x in operands if hasattr(x, "dtype")]
    given = [x.dtype if hasattr(x, "dtype") else np.result_type(*strong, x) for x in operands]
    for loop in ufunc.types:
        takes, gives = loop.split("->")
        if set(takes) <= set(DTYPES) and all(map(np.can_cast, given, takes)):
            return [np.dtype(char) for char in gives]
    raise TypeError(f"Wrong type ({given}) of arguments for {ufunc.name}")

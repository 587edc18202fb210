"""MATLAB's `normxcorr2`."""

from typing import Any

import numpy as np

from gpuncc._matcher import ncc
from gpuncc.compat._arguments import Host, check_fits, host_array


def normxcorr2(template: Any, A: Any) -> Host:
    """Stands in for MATLAB's `normxcorr2`. The template comes first.

    Parameters
    ----------
    template : (m, n) array
        Finite values that are not all equal. A vector is one row.
    A : (M, N) array
        Finite values, with M ≥ m and N ≥ n. Samples outside it are zeros.

    Returns
    -------
    (M + m − 1, N + n − 1) float64 array
        A match peaks at its last sample.

    Examples
    --------
    >>> from gpuncc.compat import normxcorr2
    >>> normxcorr2([0, 1, 0], [0, 0, 7, 0]).round(6)
    array([[ 0. ,  0. , -0.5,  1. , -0.5,  0. ]])
    """
    template, A = _matrix(template, "template"), _matrix(A, "A")
    check_fits(A, template, "A", "template")
    if (template == template[0, 0]).all():
        raise ValueError(
            f"template is flat (every value is {template[0, 0]}); its values cannot all be the same"
        )
    return ncc(A, template, mode="full", ndim=template.ndim, dtype=np.float64)


def _matrix(value: Any, name: str) -> Host:
    matrix, _ = host_array(value, name)
    if matrix.ndim > 2:
        raise ValueError(
            f"{name} has shape {matrix.shape}, but must be a matrix; convert colour to grey, or "
            "use gpuncc.ncc with channel_axis"
        )
    if not np.isfinite(matrix).all():
        raise ValueError(
            f"{name} holds NaN, infinite or masked values, but must be finite; gpuncc.ncc with "
            "mode='full' and nan_policy='omit' leaves them out"
        )
    return np.atleast_2d(matrix)

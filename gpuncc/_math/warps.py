"""Warps as polynomials about a window's centre.

A warp is (ndim, terms) coefficients. It carries the sample at x from the centre to
``centre + x + Σₖ warp[:, k] · termₖ(x)``, so zeros are the identity. The terms are 1, then each
xₐ, then each xₐ·x_b with a ≤ b: ``warp[:, 0]`` is the centre's shift, and ``warp[:, 1 : 1 + ndim]``
its gradient. A window of m samples has its centre (m − 1) / 2 from the first.
"""

from itertools import combinations_with_replacement

import numpy as np

from gpuncc._backend import Array

_DEGREES = {"shift": 0, "similarity": 1, "affine": 1, "quadratic": 2}


def warp_terms(model: str, ndim: int) -> list[tuple[int, ...]]:
    """For each term, the axes whose coordinates it multiplies."""
    degrees = range(_DEGREES[model] + 1)
    return [term for n in degrees for term in combinations_with_replacement(range(ndim), n)]


def recentred(warp: Array, offset: Array) -> Array:
    """The same warps (..., ndim, terms), about centres that are `offset` (..., ndim) further on.

    Both are on the host, and `offset` has all the leading axes.
    """
    ndim, count = warp.shape[-2:]
    moved = np.array(np.broadcast_to(warp, (*offset.shape, count)))
    if count > 1:
        moved[..., 0] += np.einsum("...ij,...j->...i", warp[..., 1 : 1 + ndim], offset)
    for k in range(1 + ndim, count):
        a, b = warp_terms("quadratic", ndim)[k]
        along_a, along_b = (warp[..., k] * offset[..., axis, None] for axis in (b, a))
        moved[..., 0] += along_a * offset[..., a, None]
        moved[..., 1 + a] += along_a
        moved[..., 1 + b] += along_b
    return moved

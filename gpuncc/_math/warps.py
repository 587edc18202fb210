"""Warps as polynomials about a window's centre.

A warp is (ndim, terms) coefficients. It carries the sample at x from the centre to
``centre + x + Σₖ warp[:, k] · termₖ(x)``, so zeros are the identity. The terms are 1, then each
xₐ, then each xₐ·x_b with a ≤ b: ``warp[:, 0]`` is the centre's shift, and ``warp[:, 1 : 1 + ndim]``
its gradient. A window of m samples has its centre (m − 1) / 2 from the first.
"""

from itertools import combinations_with_replacement
from typing import Any

from gpuncc._backend import Array

_DEGREES = {"shift": 0, "similarity": 1, "affine": 1, "quadratic": 2}


def warp_terms(model: str, ndim: int) -> list[tuple[int, ...]]:
    """For each term, the axes whose coordinates it multiplies."""
    degrees = range(_DEGREES[model] + 1)
    return [term for n in degrees for term in combinations_with_replacement(range(ndim), n)]


def recentred(xp: Any, warp: Array, offset: Array) -> Array:
    """The same warps (..., ndim, terms), about centres that are `offset` (..., ndim) further on."""
    ndim, count = warp.shape[-2:]
    terms = warp_terms("quadratic", ndim)[:count]
    columns = [warp[..., k] for k in range(count)]
    for k, term in enumerate(terms):
        factors = [offset[..., axis : axis + 1] for axis in term]
        if len(term) == 1:
            columns[0] = columns[0] + warp[..., k] * factors[0]
        elif len(term) == 2:
            columns[0] = columns[0] + warp[..., k] * factors[0] * factors[1]
            for axis, other in zip(term, factors[::-1], strict=True):
                columns[1 + axis] = columns[1 + axis] + warp[..., k] * other
    return xp.stack(xp.broadcast_arrays(*columns), axis=-1)

"""Interpolants, as tables of polynomials that every engine evaluates alike.

An interpolant of n taps reads a signal at i + f, with 0 ≤ f < 1, as Σ w[k](f) · x[i + k + 1 − n/2].
Each weight is a polynomial in f (Farrow's structure), and several axes multiply their weights.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, Literal

import numpy as np

from gpuncc._backend import Array

Interpolant = Literal["linear", "cubic", "sinc"]


def _keys(x: Array) -> Array:
    """Keys's cubic convolution, which is exact for parabolas."""
    x = np.abs(x)
    return np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)


def _tapered_sinc(x: Array) -> Array:
    """It shifts waves of up to a quarter cycle a sample to within 0.003 samples."""
    return np.sinc(x) * np.i0(6 * np.sqrt(np.maximum(1 - x * x / 16, 0)))


# The kernel, its taps, and the degree of their polynomials.
_KERNELS: dict[str, tuple[Callable[[Array], Array], int, int]] = {
    "linear": (lambda x: 1 - np.abs(x), 2, 1),
    "cubic": (_keys, 4, 3),
    "sinc": (_tapered_sinc, 8, 5),
}


@cache
def polynomials(interpolant: str) -> np.ndarray[Any, Any]:
    """(degree + 1, taps) coefficients, lowest power first. The weights sum to 1 at every f."""
    kernel, taps, degree = _KERNELS[interpolant]
    nodes = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    values = kernel(np.arange(taps) + 1 - taps // 2 - nodes[:, None])
    values = values / values.sum(axis=1, keepdims=True)
    table = np.linalg.solve(np.vander(nodes, increasing=True), values)
    # Rounded, so that a whole position gives its sample exactly.
    return np.round(table, 14)


def tap_count(interpolant: str) -> int:
    return _KERNELS[interpolant][1]


def tap_weights(interpolant: str, fraction: Any) -> list[Any]:
    """The weight of each tap, for whatever adds and multiplies: arrays, or a kernel's values."""
    weights = []
    for highest, *lower in polynomials(interpolant)[::-1].T.tolist():
        weight = highest
        for coefficient in lower:
            weight = weight * fraction + coefficient if coefficient else weight * fraction
        weights.append(weight)
    return weights

"""Interpolants, as tables of polynomials that every engine evaluates alike.

An interpolant of n taps reads a signal at i + f, with 0 ≤ f < 1, as Σ w[k](f) · x[i + k + 1 − n/2].
Each weight is a polynomial in f (Farrow's structure), and several axes multiply their weights.
"""

from collections.abc import Callable
from functools import cache, partial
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


def _b_spline(x: Array) -> Array:
    """The cubic one. It interpolates only what `spline_prefilter` has sharpened."""
    x = np.abs(x)
    return ((2 - x) ** 3 - 4 * np.maximum(1 - x, 0) ** 3) / 6


def _long_sinc(rolloff: float, x: Array) -> Array:
    """Its response falls from 1 to 0 over about `rolloff` cycles a sample, at the band's edge."""
    return np.sinc(x) * np.sinc(rolloff * x) * (1 - x * x / 49) ** 3


# The kernel, its taps, and the degree of their polynomials.
_KERNELS: dict[str, tuple[Callable[[Array], Array], int, int]] = {
    "linear": (lambda x: 1 - np.abs(x), 2, 1),
    "cubic": (_keys, 4, 3),
    "sinc": (_tapered_sinc, 8, 5),
    "spline": (_b_spline, 4, 3),
    "sharp": (partial(_long_sinc, 0), 14, 7),
    # With this, shifts on DIC Challenge sample 12 are within 0.01 samples of DICe's. Without a
    # roll-off they differ by 0.017, in a wave of one sample's period.
    "soft": (partial(_long_sinc, 0.39), 14, 7),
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


def spline_prefilter() -> np.ndarray[Any, Any]:
    """Taps that turn samples into the cubic B-spline's coefficients, to about 1e-4.

    The exact filter falls by √3 − 2 a sample, without end. The outer taps stand for all the rest.
    """
    pole = np.sqrt(3) - 2
    taps = np.sqrt(3) * pole ** np.abs(np.arange(-6, 7))
    taps[[0, -1]] /= 1 - pole
    return taps

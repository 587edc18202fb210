"""The top of the polynomial through the scores around a peak.

The map of a whole frame is smooth and nearly free of noise, so a high degree pays: a parabola errs
by a few hundredths of a sample, and a sextic by a few thousandths.
"""

from functools import cache

import numpy as np

from gpuncc._tasks.stabilize.settings import Numbers

# The scores each way from the peak that give the sextic, and the steps of Newton's method.
RADIUS, _ROUNDS = 3, 5


def polynomial_top(around: Numbers, radius: Numbers) -> tuple[Numbers, Numbers]:
    """Offsets (T, ndim) within ±1, and minus the Laplacian (T,) there, by Newton's method.

    `around` has 2 `RADIUS` + 1 finite scores on each axis, of which those within `radius`
    (T, ndim) count. An axis of radius 0 does not move.
    """
    (count, ndim), powers = radius.shape, np.arange(2 * RADIUS + 1)
    bases, offset, unit = _lagrange()[radius], np.zeros((count, ndim)), np.eye(ndim, dtype=int)
    for _ in range(_ROUNDS):
        weights = (bases * (offset[..., None] ** powers)[:, :, None, :, None]).sum(axis=3)
        # Each round replaces an axis of scores by the value and its first two derivatives.
        table = around
        for axis in range(ndim):
            table = np.einsum("tk...,tdk->t...d", table, weights[:, axis])
        slope = table[(slice(None), *unit)]
        curve = -table[(slice(None), *(unit[:, :, None] + unit[:, None, :]))]
        values, vectors = np.linalg.eigh(curve)
        # Along a ridge, or where the surface has no top, the step is short rather than wild.
        values = np.maximum(values, 1e-3 * np.abs(values).max(axis=1, keepdims=True) + 1e-30)
        step = np.einsum("tik,tjk,tj->ti", vectors / values[:, None], vectors, slope)
        offset = (offset + step.clip(-0.5, 0.5)).clip(-1, 1)
    return offset, np.trace(curve, axis1=1, axis2=2)


@cache
def _lagrange() -> Numbers:
    """(radius, derivative, power, score): the weight of each score, as a polynomial."""
    size = 2 * RADIUS + 1
    bases = np.zeros((RADIUS + 1, 3, size, size))
    for r in range(RADIUS + 1):
        nodes = np.arange(-r, r + 1)
        bases[r, 0][: len(nodes), nodes + RADIUS] = np.linalg.inv(np.vander(nodes, increasing=True))
    for order in (1, 2):
        bases[:, order, :-1] = bases[:, order - 1, 1:] * np.arange(1, size)[:, None]
    return bases

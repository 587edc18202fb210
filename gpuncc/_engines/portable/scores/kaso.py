"""Kaso's method: every sum in the score comes from FFTs.

Kaso A (2018), Computation of the normalized cross-correlation by fast Fourier transform,
PLoS ONE 13(9) e0203434.

With F the spectrum of the frame f, G that of |f|², T that of the template less its mean, and γ
the Dirichlet kernel of a box of n samples::

    numerator          = IFFT(F · conj(T))
    window mean of f   = IFFT(F · γ)
    window mean of |f|² = IFFT(G · γ)
    score              = numerator / sqrt(n · (mean of |f|² − |mean of f|²) · Σ |t − t̄|²)

The first line is `SpectralMethod.correlate`, the last is `moments.estimate_scores`, and the two
between are here.
"""

from functools import cached_property
from math import prod, sqrt
from typing import Any

import numpy as np

from gpuncc._backend import Array
from gpuncc._engines.portable.scores.method import Estimate, Operand, SpectralMethod


class Kaso(SpectralMethod):
    def window_sums(self, f: Array, power: Array, signal: Operand) -> tuple[Estimate, Estimate]:
        energy, error = self.correlate(self.signal(power), self._box)
        return self.correlate(signal, self._box), Estimate(self.xp.real(energy), error)

    @cached_property
    def _box(self) -> Operand:
        """n γ, which turns a spectrum into window sums. A box is separable: one factor an axis."""
        n, lengths = prod(self.window), self.transform.shape
        factors = [dirichlet(m, length) for m, length in zip(self.window, lengths, strict=True)]
        if self.real:
            factors[-1] = factors[-1][: lengths[-1] // 2 + 1]
        box = n * self.place.put(factors[0])
        for factor in factors[1:]:
            box = box[..., None] * self.place.put(factor)
        return Operand(box, sqrt(n))


def dirichlet(m: int, length: int) -> np.ndarray[Any, Any]:
    """γ₀ = 1 and γₖ = (exp(2πi·mk/N) − 1) / (m (exp(2πi·k/N) − 1)), for N = `length`.

    Both differences cancel for small angles, so it is evaluated in the equal form
    exp(πi·(m − 1)k/N) · sin(π·mk/N) / (m sin(π·k/N)).
    """
    k = np.arange(1, length, dtype=np.int64)
    turn = (m - 1) * k
    phase = _sin_pi(length - 2 * turn, 2 * length) + 1j * _sin_pi(turn, length)
    gamma = phase * _sin_pi(m * k, length) / (m * _sin_pi(k, length))
    return np.concatenate([[1], gamma])


def _sin_pi(p: np.ndarray[Any, Any], q: int) -> np.ndarray[Any, Any]:
    """sin(π·p/q), with the angle brought into the first quadrant in exact integers."""
    half_turns, p = np.divmod(p, q)
    return (1 - 2 * (half_turns % 2)) * np.sin(np.pi * np.minimum(p, q - p) / q)

"""The mean and spread of every window, which turn scores back into plain sums.

Frames here are 2-D, C-contiguous float64, and scaled so that their squares are finite.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import norm

from gpuncc._backend import HOST, Shape, usable_cores
from gpuncc._backend.fft import Transform, fast_length
from gpuncc._engines.portable.scores.method import FFT_ROUNDOFFS
from gpuncc._math.standardise import ROUNDOFF
from gpuncc.compat import _kernels
from gpuncc.compat._arguments import Host

# The relative error allowed in a spread: about that of a float32 result.
_TOLERANCE = 1e-7

# A row of a binary shape has two steps. Beyond this many, an FFT is faster (measured at 512²).
_MOST_STEPS = 400


class Moments(NamedTuple):
    """One value a window. The mean is `sample` + `offset`, held apart so that it is not rounded.

    Attributes
    ----------
    sample
        The window's first sample of the greatest weight.
    spread
        Σ w (f − f̄)². Exactly 0 in a flat window, and NaN where a sample is not finite.
    """

    sample: Host
    offset: Host
    spread: Host


def window_moments(frame: Host, weights: Host) -> Moments:
    """The moments of each window of the shape of `weights`, which are 0 or more."""
    box = box_moments(frame, weights.shape)
    if (weights == 1).all():
        return box

    heaviest = np.unravel_index(weights.argmax(), weights.shape)
    sample = frame[tuple(slice(i, i + n) for i, n in zip(heaviest, box.sample.shape, strict=True))]
    offset, spread, trusted = _estimate(frame, weights, sample)
    flat = box.spread == 0
    offset[flat] = spread[flat] = 0
    doubtful = ~(flat | (trusted & np.isfinite(box.spread)))
    windows, taps = flat_indices(frame, doubtful), flat_indices(frame, weights > 0)
    shift = np.ravel_multi_index(heaviest, frame.shape)
    exact = np.empty((2, len(windows)))
    _kernels.moments_at(frame.ravel(), windows + shift, taps - shift, weights[weights > 0], *exact)
    offset[doubtful], spread[doubtful] = exact
    return Moments(sample, offset, spread)


def box_moments(frame: Host, window: Shape) -> Moments:
    """The moments of each unweighted window."""
    rows, columns = (n - m + 1 for n, m in zip(frame.shape, window, strict=True))
    offset, spread = np.empty((2, rows, columns))
    _kernels.box_moments(frame, *window, offset, spread)
    return Moments(frame[:rows, :columns], offset, spread)


def flat_indices(frame: Host, flags: Host) -> Host:
    """Where the set `flags`, laid in the corner of `frame`, lie once it is flat."""
    at = np.flatnonzero(flags)
    return at + at // flags.shape[1] * (frame.shape[1] - flags.shape[1])


def _estimate(frame: Host, weights: Host, sample: Host) -> tuple[Host, Host, Host]:
    """Offsets and spreads from sums about one centre, and whether each is within the tolerance."""
    finite = np.isfinite(frame)
    centre = frame.mean(where=finite) if finite.any() else 0.0
    centred = frame - centre
    centred[~finite] = 0
    sums, sum_error = _weighted_sums(centred, weights, sample.shape)
    centred *= centred
    squares, square_error = _weighted_sums(centred, weights, sample.shape)
    mean = sums / weights.sum()
    squares -= sums * mean
    trusted = square_error + 2 * sum_error * np.abs(mean) < _TOLERANCE * squares
    mean -= sample - centre
    return mean, squares, trusted


def _weighted_sums(x: Host, weights: Host, shape: Shape) -> tuple[Host, float]:
    """Σ w x of each window, and a bound on its error."""
    steps = -np.diff(weights, prepend=0, append=0)
    if np.count_nonzero(steps) <= _MOST_STEPS:
        running, sums = np.empty((len(x), x.shape[1] + 1)), np.zeros(shape)
        peak = _kernels.running_sums(x, running)
        _kernels.sums_at_steps(running, *np.nonzero(steps), steps[steps != 0], sums)
        # Roundings before a window cancel. Those inside it, and those of the steps, do not.
        roundings = weights.sum() + (np.count_nonzero(steps) + 1) * np.abs(steps).sum()
        return sums, ROUNDOFF * peak * roundings
    transform = Transform(HOST, tuple(map(fast_length, x.shape)), real=True, workers=usable_cores())
    sums = transform.inverse(transform.forward(x) * transform.forward(weights).conj())
    # Unlike NumPy's, this norm scales as it goes, so fourth powers do not overflow.
    error = FFT_ROUNDOFFS * ROUNDOFF * norm(x.ravel()) * norm(weights)
    return sums[: shape[0], : shape[1]], error

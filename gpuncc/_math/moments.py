"""The weighted mean and spread of every window of an image, each to its own relative accuracy.

Images are NumPy arrays of float64, whose squares are finite.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuncc._backend import HOST, Array, usable_cores
from gpuncc._backend.fft import Transform, fast_length
from gpuncc._math.sliding import flat_windows, running_sum
from gpuncc._math.standardise import FFT_ROUNDOFFS, ROUNDOFF

# Windows are copied this many samples at a time, which stay in cache.
_COPIED_SAMPLES = 2**16


class WindowMoments(NamedTuple):
    """The mean is `sample` + `offset`, held apart so that it is not rounded.

    `sample` is the window's first of the greatest weight. `spread` is Σ w (f − f̄)², exactly 0 in a
    flat window. Without `demean` the mean counts as 0. A window that is not finite holds anything.
    """

    sample: Array
    offset: Array
    spread: Array


def moments_of(windows: Array, weights: Array, demean: bool) -> WindowMoments:
    """From the definition, for `windows` (..., samples)."""
    if not demean:
        return WindowMoments(0.0, 0.0, windows**2 @ weights)
    sample = windows[..., weights.argmax()]
    differences = windows - sample[..., None]
    offset = differences @ weights / weights.sum()
    return WindowMoments(sample, offset, (differences - offset[..., None]) ** 2 @ weights)


def window_moments(image: Array, weights: Array, demean: bool, tolerance: float) -> WindowMoments:
    """From sums about one centre, or where those may be off by `tolerance`, from the definition."""
    finite = np.isfinite(image)
    centre = image.mean(where=finite) if demean and finite.any() else 0.0
    centred = np.where(finite, image - centre, 0)
    spread, error = _weighted_sums(centred**2, weights)
    sample = offset = np.zeros(spread.shape)
    if demean:
        sums, sum_error = _weighted_sums(centred, weights)
        heaviest = np.unravel_index(weights.argmax(), weights.shape)
        sample = image[tuple(slice(i, i + n) for i, n in zip(heaviest, sums.shape, strict=True))]
        mean = sums / weights.sum()
        spread, error = spread - sums * mean, error + 2 * sum_error * abs(mean)
        offset = mean - (sample - centre)
    doubtful = ~(error < tolerance * spread)
    if doubtful.any():
        flat = flat_windows(HOST, image[None, None, None], None, weights.shape, demean)[0, 0]
        offset[flat] = spread[flat] = 0
        doubtful &= ~flat
        offset[doubtful], spread[doubtful] = each_window(
            image,
            weights,
            doubtful,
            lambda f, w: np.broadcast_arrays(*moments_of(f, w, demean)[1:]),
        ).reshape(2, -1)
    return WindowMoments(sample, offset, spread)


def each_window(
    image: Array, weights: Array, chosen: Array, function: Callable[[Array, Array], Array]
) -> Array:
    """``function(samples, weights)`` of the `chosen` windows' weighted samples, (rows, samples)."""
    views, (rows, columns) = sliding_window_view(image, weights.shape), np.nonzero(chosen)
    step, used = max(1, _COPIED_SAMPLES // weights.size), weights > 0
    runs = (slice(i, i + step) for i in range(0, max(len(rows), 1), step))
    parts = [function(views[rows[run], columns[run]][:, used], weights[used]) for run in runs]
    return np.concatenate(parts, axis=-1)


def _weighted_sums(x: Array, weights: Array) -> tuple[Array, Array]:
    """Σ w x of each window, and a bound on its error."""
    if (weights == 1).all():
        sums = running_sum(HOST, x, weights.shape)
        size = sums if x.min() >= 0 else running_sum(HOST, abs(x), weights.shape)
        return sums, sum(weights.shape) * ROUNDOFF * size
    transform = Transform(HOST, tuple(map(fast_length, x.shape)), real=True, workers=usable_cores())
    sums = transform.inverse(transform.forward(x) * transform.forward(weights).conj())
    valid = tuple(slice(0, n - m + 1) for n, m in zip(x.shape, weights.shape, strict=True))
    peak = abs(x).max() or 1.0
    norms = peak * np.sqrt(np.square(x / peak).sum() * np.square(weights).sum())
    return sums[valid], FFT_ROUNDOFFS * ROUNDOFF * norms

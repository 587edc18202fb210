"""Sums from scores and the windows' moments, a strip of the frame at a time.

With W = Σ w, and the score r, the means and the spreads S all taken under w::

    Σ w (f − f̄)(t − t̄) = r √(S_f S_t)
    Σ w (f − t)²       = S_f + S_t − 2 r √(S_f S_t) + W (f̄ − t̄)²

Without `demean` the means are 0. An offset in the data never meets a rounding error in these. Only
the second can cancel, at a close match, which is summed directly.
"""

from collections.abc import Callable

import numpy as np

from gpuncc._backend import Array
from gpuncc._engines.interface.sums import SumsProblem
from gpuncc._math.moments import each_window, moments_of, window_moments

# A strip has about this many windows, so that its float64 scratch stays in cache.
_STRIP_WINDOWS = 2**16
# A distance of this share of S_f + S_t loses 1e-5 of itself to an error of 1e-9 in r, and about as
# much to one of 1e-7 in a spread. Smaller distances are summed directly.
_CLOSE = 1e-4
# The relative error allowed in a spread.
_SPREAD_TOLERANCE = {"float32": 1e-7, "float64": 1e-10}


class PortableSummer:
    def __init__(self, problem: SumsProblem) -> None:
        self._problem = problem
        self._masks = np.ones(problem.template.shape) if problem.masks is None else problem.masks

    def sums(self, frame: Array, scores: Callable[[], Array]) -> Array:
        maps, height = scores(), self._masks.shape[1]
        result = np.empty(maps.shape[1:], self._problem.precision)
        # Strips overlap by a template, so they are at least four templates high.
        step = max(4 * height, _STRIP_WINDOWS // result.shape[1])
        for top in range(0, len(result), step):
            strip = frame[:, top : top + step + height - 1].astype(np.float64)
            result[top : top + step] = self._strip(strip, maps[:, top : top + step])
        return result

    def _strip(self, frame: Array, scores: Array) -> Array:
        problem = self._problem
        channels = zip(frame, problem.template, self._masks, strict=True)
        terms = zip(*(self._terms(*channel) for channel in channels), strict=True)
        spreads, own_spreads, means, energies, own_energies = map(list, terms)
        if len(scores) == 1:
            spreads, own_spreads = [sum(spreads)], [sum(own_spreads)]
        groups = zip(scores, spreads, own_spreads, strict=True)
        sums: Array = sum(r * (np.sqrt(f) * np.sqrt(t)) for r, f, t in groups)
        if problem.is_distance:
            size = sum(spreads) + sum(own_spreads)
            sums = size - 2 * sums + sum(means)
            close = sums < _CLOSE * size
            sums[close] = self._distances(frame, close)
        else:
            sums = sums + sum(means)
        if not problem.is_normalised:
            return sums * problem.gain * problem.gain
        norms = np.sqrt(sum(energies)) * np.sqrt(sum(own_energies))
        ratio = np.where((norms == 0) & ~np.isnan(sums), problem.is_distance, sums / norms)
        return ratio if problem.is_distance and problem.masks is not None else ratio.clip(-1, 1)

    def _terms(self, image: Array, template: Array, mask: Array) -> tuple[Array, ...]:
        """S_f, S_t, what the means add to the sum, and the squared norms of window and template."""
        problem, weights, used = self._problem, mask**2, mask > 0
        tolerance = _SPREAD_TOLERANCE[problem.accuracy]
        f = window_moments(image, weights, problem.demean, tolerance)
        t, total = moments_of(template[used], weights[used], problem.demean), weights.sum()
        f_mean = t_mean = means = 0.0
        if problem.is_distance:
            f_mean, t_mean = f.sample + f.offset, t.sample + t.offset
            means = total * ((f.sample - t.sample) + (f.offset - t.offset)) ** 2
        elif problem.demean and (mask != weights).any():
            f_mean = f.offset - window_moments(image, mask, True, tolerance).offset
            t_mean = t.offset - moments_of(template[used], mask[used], True).offset
            means = total * f_mean * t_mean
        return f.spread, t.spread, means, f.spread + total * f_mean**2, t.spread + total * t_mean**2

    def _distances(self, frame: Array, chosen: Array) -> Array:
        def of_channel(image: Array, template: Array, mask: Array) -> Array:
            taps = template[mask > 0]
            return each_window(image, mask**2, chosen, lambda f, w: (f - taps) ** 2 @ w)

        return sum(map(of_channel, frame, self._problem.template, self._masks))


engine = PortableSummer

"""A caller's start: a field, or shifts for the windows."""

from math import prod
from typing import Any

import numpy as np

from gpuncc._backend import HOST, adopt
from gpuncc._math.warps import recentred
from gpuncc._plan.arguments import host_numbers
from gpuncc._records import Field
from gpuncc._tasks.displacement.neighbours import Floats, nearest
from gpuncc._tasks.displacement.problem import DisplacementProblem


class Guess:
    """Affine warps at some centres, for each pair of frames. NaN stands for no guess.

    `varies` says whether the pairs have guesses of their own.
    """

    def __init__(self, guess: Any, problem: DisplacementProblem) -> None:
        ndim, self._batch, gradient = problem.ndim, problem.batch, None
        if isinstance(guess, Field):
            centres, shift = (
                host_numbers("guess", x, "a Field") for x in (guess.center, guess.shift)
            )
            if centres.shape[-1] != ndim:
                raise ValueError(f"guess has {centres.shape[-1]} axes, but {ndim} are searched")
            if guess.trusted is not None:
                shift[HOST.put(adopt(guess.trusted, "guess").read()) == 0] = np.nan
            if guess.gradient is not None:
                gradient = host_numbers("guess", guess.gradient, "a Field")
        else:
            centres = problem.windows.centres()
            shift = host_numbers("guess", guess, "a Field, or shifts")
            if ndim == 1 and shift.shape[-1:] != (1,):
                shift = shift[..., None]
        shape = (*problem.batch, *centres.shape)
        try:
            self._shift = np.broadcast_to(shift, shape)
        except ValueError:
            raise ValueError(
                f"guess has shifts of shape {shift.shape}, which do not broadcast to {shape}; "
                "pass one shift, one for each window, or a Field"
            ) from None
        self.varies = prod(shift.shape[: -centres.ndim]) > 1
        self._gradient = np.broadcast_to(0.0 if gradient is None else gradient, (*shape, ndim))
        self._centres = centres.reshape(prod(centres.shape[:-1]), ndim)

    def at(self, pair: int, places: Floats) -> Floats:
        """(R, ndim, 1 + ndim): the nearest warp, carried to each place. NaN if there is none."""
        item, (count, ndim) = np.unravel_index(pair, self._batch), self._centres.shape
        warps = np.concatenate([self._shift[item][..., None], self._gradient[item]], axis=-1)
        warps = warps.reshape(count, ndim, 1 + ndim)
        known = np.isfinite(warps).all(axis=(1, 2)) & np.isfinite(self._centres).all(axis=1)
        if not known.any():
            return np.full((len(places), ndim, 1 + ndim), np.nan)
        rows = np.flatnonzero(known)[nearest(self._centres[known], places)]
        return recentred(warps[rows], places - self._centres[rows])

"""A reference with its searches: all that is needed to find the shifts of any chunk of frames."""

from typing import Any

import numpy as np

from gpuncc._backend import HOST, Array, Place
from gpuncc._backend.cache import Cache
from gpuncc._backend.warn import warn_caller
from gpuncc._math.standardise import standardise
from gpuncc._tasks.stabilize.filters import highpassed, moved, picked
from gpuncc._tasks.stabilize.search import AS_GOOD, Shifts, ShiftSearch
from gpuncc._tasks.stabilize.settings import Numbers, Reach, StabilizeOptions
from gpuncc._tasks.stabilize.spikes import without_spikes

# Scoring a whole frame costs several searches, so only this many second peaks are checked.
_CHECKS = 32


def filtered(frames: Array, settings: StabilizeOptions) -> Array:
    if settings.highpass is None:
        return frames
    return highpassed(frames, settings.highpass, settings.work_dtype, settings.workers)


def matched_form(frames: Array, settings: StabilizeOptions) -> Array:
    """Frames (T, C, *shape) as they are compared."""
    form = filtered(frames, settings)
    cleaned = frames if settings.keeps_points else without_spikes(frames, form)
    return form if cleaned is frames else filtered(cleaned, settings)


class Aligner:
    """Searches within `near` first, where most of each frame counts, and then within `far`.

    `reference` (C, *shape) is in matched form, and so is `pattern`, which is taken off the frames.
    """

    def __init__(
        self,
        reference: Array,
        near: Reach,
        far: Reach,
        settings: StabilizeOptions,
        pattern: Array | None = None,
    ) -> None:
        self._reference, self._near, self._far = reference, near, far
        self._settings, self._pattern, self._searches = settings, pattern, Cache(4, 0)
        self._checks_left = _CHECKS

    def __reduce__(self) -> tuple[Any, ...]:
        pattern = None if self._pattern is None else HOST.put(self._pattern)
        return Aligner, (HOST.put(self._reference), self._near, self._far, self._settings, pattern)

    def measure(self, frames: Array) -> Shifts:
        """For frames (T, C, *shape) as they were read."""
        frames = matched_form(frames, self._settings)
        if self._pattern is not None:
            # There is a pattern only with highpass, which has made a copy.
            frames -= Place.of(frames).put(self._pattern)
        found = self.shifts(frames)
        self._warn_if_ambiguous(frames, found)
        return found

    def shifts(self, frames: Array, *, thorough: bool = False) -> Shifts:
        """For frames (T, C, *shape) in matched form, less the pattern.

        Unless `thorough`, a frame with a sure match nearby is searched no further. That is how the
        movie itself is searched, and only then are second peaks looked for.
        """
        place = Place.of(frames)
        found = self._search(place, self._near).shifts(frames, seconds=not thorough)
        again = np.flatnonzero(~found.sure | thorough)
        if self._near == self._far or not again.size:
            return found
        far = self._search(place, self._far).shifts(picked(frames, again), seconds=not thorough)
        apart = abs(far.shift - found.shift[again]).max(axis=1)
        wins = far.sure & ~((apart <= 1) & found.sure[again])
        # The far search's template is small, and may fit a look-alike. The whole frames decide.
        if (rivals := np.flatnonzero(wins & (apart > 1))).size:
            own = picked(frames, again[rivals])
            shifts = far.shift[rivals], found.shift[again[rivals]]
            wins[rivals] = np.greater(*(self._whole_scores(own, shift) for shift in shifts))
        for old, new in zip(found, far, strict=True):
            old[again[wins]] = new[wins]
        return found

    def _warn_if_ambiguous(self, frames: Array, found: Shifts) -> None:
        """The template is only part of the reference, so a second peak must fit the rest too."""
        which = np.flatnonzero(found.sure & ~np.isnan(found.second[:, 0]))[: self._checks_left]
        self._checks_left = max(self._checks_left - len(which), 0)
        for t in which.tolist():
            own, shifts = frames[t : t + 1, ...], (found.shift[t], found.second[t])
            first, second = (self._whole_scores(own, shift[None])[0] for shift in shifts)
            if second > AS_GOOD * first:
                self._checks_left = 0
                warn_caller(
                    "some frames match about as well at two shifts, "
                    f"{abs(shifts[0] - shifts[1]).max():.0f} samples apart, so shifts may be wrong "
                    "by that much, as where a scene repeats or like cells flash in turn; pass a "
                    "max_shift of under half their spacing"
                )
                return

    def _search(self, place: Place, reach: Reach) -> ShiftSearch:
        return self._searches.get(
            (place.name, reach),
            lambda: ShiftSearch(place.put(self._reference), reach, self._settings),
        )

    def _whole_scores(self, frames: Array, shift: Numbers) -> Numbers:
        """The scores of all that each frame shares with the reference at its `shift`."""
        place, settings, shape = Place.of(frames), self._settings, (*frames.shape[:2], -1)
        xp, reference = place.xp, place.put(self._reference)
        frames = moved(frames, shift, settings.work_dtype, settings.workers, np.nan)
        present = xp.all(xp.isfinite(frames) & xp.isfinite(reference), axis=1, keepdims=True)
        weights = xp.astype(present, xp.float64)
        if settings.mask is not None:
            weights = weights * place.put(settings.mask, xp.float64)
        weights = xp.reshape(weights, (shape[0], 1, -1))
        with np.errstate(all="ignore"):
            a, b = (
                standardise(xp, xp.reshape(x, shape), weights, settings.options.demean)
                for x in (frames, xp.broadcast_to(reference, frames.shape))
            )
        scores = place.to_host(xp.sum(a * xp.conj(b), axis=(1, 2)))
        return scores.real if settings.options.part == "real" else abs(scores)

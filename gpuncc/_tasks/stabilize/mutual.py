"""Frames aligned to one another, with no reference, and their mean."""

from math import prod

import numpy as np

from gpuncc._backend import HOST, Array, Place
from gpuncc._math.standardise import standardise
from gpuncc._tasks.stabilize.aligner import Aligner
from gpuncc._tasks.stabilize.filters import moved, picked
from gpuncc._tasks.stabilize.search import Shifts
from gpuncc._tasks.stabilize.settings import Numbers, StabilizeOptions

# The most rounds of matching with means, and the change in samples that ends them.
_ROUNDS, _SETTLED = 4, 0.1
# Frames are noisy if their peaks have less than this share of a perfect one's sharpness.
_CLEAN = 0.7


def mutual_shifts(sample: Array, settings: StabilizeOptions, *, rough: bool = False) -> Numbers:
    """Shifts from the most typical frame, and NaN for frames that match no others.

    If `rough`, frames are matched to that one alone, however noisy they are.
    """

    def matched(frames: Array, reference: Array) -> Shifts:
        # Two frames may lie twice as far apart as each does from the middle.
        return Aligner(reference, *settings.reaches(2), settings).shifts(frames, thorough=True)

    seed = _most_typical(sample)
    found = matched(sample, sample[seed, ...])
    found.shift[seed], found.sure[seed] = 0, True
    shift, halves = found.shift.copy(), [np.arange(k, len(found.sure), 2) for k in (0, 1)]
    # Faint matches with one noisy frame are made again, with the mean of the other half of the
    # sample. In a mean that holds it, a frame's own noise would keep it where it is.
    is_noisy = np.median(found.sharpness * found.sure) < _CLEAN
    for _ in range(_ROUNDS if is_noisy and not rough else 0):
        before = shift.copy()
        for own, others in (halves, halves[::-1]):
            if own.size and not np.isnan(shift[others]).all():
                mean = aligned_mean(picked(sample, others), shift[others], settings)
                for old, new in zip(found, matched(picked(sample, own), mean), strict=True):
                    old[own] = new
                # Guesses help until most frames are sure, and then only blur the mean.
                shift = found.known if found.sure.mean() > 0.5 else found.shift.copy()
        if found.sure.all() or np.allclose(shift, before, rtol=0, atol=_SETTLED, equal_nan=True):
            break
    if not found.sure.any():
        found.shift[seed], found.sure[seed] = 0, True
    return found.known


def _most_typical(sample: Array) -> int:
    """The frame that correlates best with the others as they lie, so not a blank or a flash."""
    step = round((prod(sample.shape[2:]) / 4096) ** (1 / (sample.ndim - 2)) + 0.5)
    few = HOST.put(sample[(..., *[slice(None, None, step)] * (sample.ndim - 2))])
    few = few.reshape(len(few), 1, -1)
    with np.errstate(all="ignore"):
        unit = standardise(np, few, np.isfinite(few).astype(float), True)[:, 0]
    # Each frame's correlation with itself is counted, so that a flat one ranks lowest.
    return int(np.argmax(np.nan_to_num(abs(np.einsum("ik,jk->ij", unit, unit.conj()))).sum(axis=1)))


def aligned_mean(sample: Array, shift: Numbers, settings: StabilizeOptions) -> Array:
    """The mean (C, *shape) of the frames that have a shift, moved by it."""
    place, known = Place.of(sample), np.flatnonzero(~np.isnan(shift[:, 0]))
    xp = place.xp
    frames = moved(picked(sample, known), shift[known], settings.work_dtype, settings.workers)
    if settings.any_phase:
        # Frames may differ by any phase, and would cancel.
        products = xp.conj(frames) * frames[:1, ...]
        axes = tuple(range(1, frames.ndim))
        phase = xp.sum(xp.where(xp.isfinite(products), products, 0), axis=axes, keepdims=True)
        frames = frames * (phase / xp.where(phase == 0, 1.0, xp.abs(phase)))
    return present_mean(frames)


def present_mean(frames: Array) -> Array:
    """Over the first axis, of the finite samples."""
    xp = Place.of(frames).xp
    with np.errstate(all="ignore"):
        mean = xp.sum(frames, axis=0) / frames.shape[0]
        if bool(xp.all(xp.isfinite(mean))):
            return mean
        present = xp.isfinite(frames)
        counts = xp.sum(xp.astype(present, frames.dtype), axis=0)
        return xp.sum(xp.where(present, frames, 0), axis=0) / counts

"""What stays in place while the scene moves: dust, stripes and hot pixels.

Each frame is taken to be the moved scene plus one pattern. Scene, pattern and shifts are fitted in
turn, each to what the others leave. A pattern that is stronger than the scene holds such a fit at
zero shift, so a second one starts with the whole mean of the frames as its pattern.
"""

from typing import NamedTuple

import numpy as np

from gpuncc._backend import Array, Place
from gpuncc._tasks.stabilize.aligner import Aligner
from gpuncc._tasks.stabilize.filters import moved, picked
from gpuncc._tasks.stabilize.mutual import aligned_mean, mutual_shifts, present_mean
from gpuncc._tasks.stabilize.peak import Numbers
from gpuncc._tasks.stabilize.settings import StabilizeOptions

# With fewer frames, a pattern would be mostly their noise.
_LEAST_FRAMES = 8
# The most rounds, the turns of scene and pattern in each, and the change in samples that ends them.
_ROUNDS, _TURNS, _SETTLED = 8, 2, 0.02
# In a still movie both fits are as good, and the second would take the scene for a pattern.
_CLEARLY_LESS = 0.97


class _PatternFit(NamedTuple):
    """`misfit` is the energy left in a typical frame. A fit `is_free` if most frames move by over a
    sample, and the pattern hardly changed that.
    """

    pattern: Array | None
    misfit: float
    is_free: bool


def fixed_pattern(sample: Array, settings: StabilizeOptions) -> Array | None:
    """The pattern (C, *shape) in frames (K, C, *shape), if they can show one."""
    if sample.shape[0] < _LEAST_FRAMES or settings.any_phase:
        return None
    mean = _finite(present_mean(sample))
    first = _fit(sample, 0 * mean, settings)
    if first.is_free:
        return first.pattern
    second = _fit(sample, mean, settings)
    return (second if second.misfit < _CLEARLY_LESS * first.misfit else first).pattern


def without_pattern(reference: Array, pattern: Array) -> Array:
    """A reference may be one of the frames, or come from elsewhere and have no such pattern."""
    cleaned = reference - pattern
    with_it, without = (_energies(x[None, ...])[0] for x in (reference, cleaned))
    return cleaned if without < with_it else reference


def _fit(sample: Array, pattern: Array, settings: StabilizeOptions) -> _PatternFit:
    shift, xp = mutual_shifts(sample - pattern, settings), Place.of(sample).xp
    if np.isfinite(shift[:, 0]).sum() < _LEAST_FRAMES // 2:
        return _PatternFit(None, np.inf, False)
    reach, shift = settings.reaches(2)[1], shift - np.nanmedian(shift, axis=0)
    start = shift
    for _ in range(_ROUNDS):
        known = np.flatnonzero(np.isfinite(shift[:, 0]))
        frames, before = picked(sample, known), shift[known]
        for _ in range(_TURNS):
            scene = aligned_mean(frames - pattern, before, settings)
            placed = xp.broadcast_to(scene, frames.shape)
            rest = frames - moved(placed, -before, settings.work_dtype, settings.workers)
            pattern = _finite(present_mean(rest))
        near = tuple(np.minimum(1.5 * abs(before).max(axis=0) + 3, reach).tolist())
        found = Aligner(scene, near, near, settings, pattern).shifts(sample)
        shift = np.where(found.sure[:, None], found.shift, shift)
        if abs(shift[known] - before).max() < _SETTLED:
            break
    # Near the edges, frames show what the scene does not.
    cuts = np.minimum(np.ceil(abs(before).max(axis=0)) + 2, np.array(settings.shape) // 4)
    middle = (slice(int(c), n - int(c)) for c, n in zip(cuts, settings.shape, strict=True))
    misfits = np.full(len(shift), np.inf)
    misfits[known] = _energies((rest - pattern)[(..., *middle)])
    change, motion = (np.nanmedian(abs(x).max(axis=1)) for x in (shift - start, start))
    return _PatternFit(pattern, float(np.median(misfits)), motion > 1 and change < 0.05 * motion)


def _finite(array: Array) -> Array:
    xp = Place.of(array).xp
    return xp.where(xp.isfinite(array), array, 0)


def _energies(frames: Array) -> Numbers:
    place = Place.of(frames)
    squares = place.xp.astype(place.xp.abs(_finite(frames)), place.xp.float64) ** 2
    return place.to_host(place.xp.mean(squares, axis=tuple(range(1, frames.ndim))))

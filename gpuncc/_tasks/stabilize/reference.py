"""What a sample of the frames tells: a reference, how far they move, and their fixed pattern."""

from math import prod

import numpy as np

from gpuncc._backend import HOST, Array, Place
from gpuncc._math.standardise import standardise
from gpuncc._tasks.stabilize.aligner import Aligner, matched_form
from gpuncc._tasks.stabilize.filters import moved, picked
from gpuncc._tasks.stabilize.peak import Numbers
from gpuncc._tasks.stabilize.search import Reach, Shifts
from gpuncc._tasks.stabilize.settings import StabilizeOptions

# Frames in the sample, which builds a reference or only shows the range of the motion.
_TO_BUILD, _TO_SURVEY = 32, 8
# The most rounds of an estimate that feeds on the last one, and the change in samples that ends it.
_ROUNDS, _SETTLED = 4, 0.1
# Shares of an axis: the default of max_shift, and the first search if the motion is unknown.
_FAR, _NEAR = 1 / 4, 1 / 8
# Frames are noisy if their peaks have less than this share of a perfect one's sharpness.
_CLEAN = 0.7


def sampled(count: int, settings: StabilizeOptions, place: Place, *, builds: bool) -> list[int]:
    """The numbers of the frames that `prepare` needs, out of `count`."""
    if builds or settings.highpass is not None:
        wanted = min(max(count // 4, _TO_BUILD // 2), _TO_BUILD)
    else:
        near, far = _reaches(settings)
        wanted = _TO_SURVEY * (near != far)
    wanted = min(wanted, count, max(settings.frames_at_once(place, 2**30), 3))
    return np.linspace(0, count - 1, wanted).round().astype(int).tolist()


def prepare(sample: Array | None, reference: Array | None, settings: StabilizeOptions) -> Aligner:
    """`sample` is (K, C, *shape), and `reference` (1, C, *shape). One of them may be None."""
    near, far = _reaches(settings)
    if reference is not None:
        reference = matched_form(reference, settings)[0, ...]
        if sample is None:
            return Aligner(reference, near, far, settings)
    sample = matched_form(sample, settings)
    if reference is None:
        shift = _mutual_shifts(sample, settings)
        shift = shift - _middle(shift, far)
    else:
        shift = _sure(Aligner(reference, near, far, settings).shifts(sample, thorough=True))
    if near != far and not np.isnan(shift).all():
        near = tuple(np.minimum(1.5 * np.nanmax(abs(shift), axis=0) + 3, far).tolist())
    pattern = None
    if settings.highpass is not None:
        pattern, shift = _fixed_pattern(sample, shift, near, settings)
    if reference is None:
        reference = _mean(sample if pattern is None else sample - pattern, shift, settings)
    return Aligner(reference, near, far, settings, pattern)


def _reaches(settings: StabilizeOptions, times: int = 1) -> tuple[Reach, Reach]:
    shape = np.array(settings.shape)
    far = _FAR * shape if settings.max_shift is None else times * np.array(settings.max_shift)
    return tuple(np.minimum(_NEAR * shape, far).tolist()), tuple(far.tolist())


def _sure(found: Shifts) -> Numbers:
    return np.where(found.sure[:, None], found.shift, np.nan)


def _mutual_shifts(sample: Array, settings: StabilizeOptions) -> Numbers:
    """Shifts from the most typical frame, and NaN for frames that match no others."""

    def matched(frames: Array, reference: Array) -> Shifts:
        # Two frames may lie twice as far apart as each does from the middle.
        return Aligner(reference, *_reaches(settings, 2), settings).shifts(frames, thorough=True)

    seed = _most_typical(sample)
    found = matched(sample, sample[seed, ...])
    found.shift[seed], found.sure[seed] = 0, True
    shift, halves = found.shift.copy(), [np.arange(k, len(found.sure), 2) for k in (0, 1)]
    # Faint matches with one noisy frame are made again, with the mean of the other half of the
    # sample. In a mean that holds it, a frame's own noise would keep it where it is.
    for _ in range(_ROUNDS if np.median(found.sharpness * found.sure) < _CLEAN else 0):
        before = shift.copy()
        for own, others in (halves, halves[::-1]):
            if own.size and not np.isnan(shift[others]).all():
                mean = _mean(picked(sample, others), shift[others], settings)
                for old, new in zip(found, matched(picked(sample, own), mean), strict=True):
                    old[own] = new
                # Guesses help until most frames are sure, and then only blur the mean.
                shift = _sure(found) if found.sure.mean() > 0.5 else found.shift.copy()
        if found.sure.all() or np.allclose(shift, before, rtol=0, atol=_SETTLED, equal_nan=True):
            break
    if not found.sure.any():
        found.shift[seed], found.sure[seed] = 0, True
    return _sure(found)


def _most_typical(sample: Array) -> int:
    """The frame that correlates best with the others as they lie, so not a blank or a flash."""
    step = round((prod(sample.shape[2:]) / 4096) ** (1 / (sample.ndim - 2)) + 0.5)
    few = HOST.put(sample[(..., *[slice(None, None, step)] * (sample.ndim - 2))])
    few = few.reshape(len(few), 1, -1)
    with np.errstate(all="ignore"):
        unit = standardise(np, few, np.isfinite(few).astype(float), True)[:, 0]
    # Each frame's correlation with itself is counted, so that a flat one ranks lowest.
    return int(np.argmax(np.nan_to_num(abs(np.einsum("ik,jk->ij", unit, unit.conj()))).sum(axis=1)))


def _middle(shift: Numbers, reach: Reach) -> Numbers:
    """The median position, moved as far as is needed to bring all the others within reach."""
    median = np.nanquantile(shift, 0.5, axis=0, method="lower")
    first, last = np.nanmin(shift, axis=0), np.nanmax(shift, axis=0)
    # Frames outside the sample may go further, so some of the reach is kept for them.
    slack = np.maximum(0.75 * np.array(reach) - (last - first) / 2, 0)
    middle = np.clip(median, (first + last) / 2 - slack, (first + last) / 2 + slack)
    return np.where(last - first <= 2 * np.array(reach) + 1, middle, median)


def _mean(sample: Array, shift: Numbers, settings: StabilizeOptions) -> Array:
    """The mean (C, *shape) of the frames that have a shift, moved by it."""
    place, known = Place.of(sample), np.flatnonzero(~np.isnan(shift[:, 0]))
    xp = place.xp
    frames = moved(picked(sample, known), shift[known], settings.work_dtype, settings.workers)
    if settings.dtype.kind == "c" and settings.options.part != "real":
        # Frames may differ by any phase, and would cancel.
        products = xp.conj(frames) * frames[:1, ...]
        axes = tuple(range(1, frames.ndim))
        phase = xp.sum(xp.where(xp.isfinite(products), products, 0), axis=axes, keepdims=True)
        frames = frames * (phase / xp.where(phase == 0, 1.0, xp.abs(phase)))
    return _present_mean(frames)


def _present_mean(frames: Array) -> Array:
    """Over the first axis, of the finite samples."""
    xp = Place.of(frames).xp
    with np.errstate(all="ignore"):
        mean = xp.sum(frames, axis=0) / frames.shape[0]
        if bool(xp.all(xp.isfinite(mean))):
            return mean
        present = xp.isfinite(frames)
        counts = xp.sum(xp.astype(present, frames.dtype), axis=0)
        return xp.sum(xp.where(present, frames, 0), axis=0) / counts


def _fixed_pattern(
    sample: Array, shift: Numbers, reach: Reach, settings: StabilizeOptions
) -> tuple[Array | None, Numbers]:
    """What stays in place while the scene moves, and the shifts once that is taken off.

    It is the mean of what is left of each frame when the scene is put where that frame has it. So
    it is zero if nothing moves, and never takes the scene's place.
    """
    place, known = Place.of(sample), np.flatnonzero(~np.isnan(shift[:, 0]))
    if len(known) < _TO_SURVEY or (settings.dtype.kind == "c" and settings.options.part != "real"):
        return None, shift
    xp, shift = place.xp, shift.copy()
    frames = picked(sample, known)
    scene = _mean(frames, shift[known], settings)
    for _ in range(_ROUNDS):
        placed = xp.broadcast_to(scene, frames.shape)
        placed = moved(placed, -shift[known], settings.work_dtype, settings.workers)
        pattern = _present_mean(frames - placed)
        pattern = xp.where(xp.isfinite(pattern), pattern, 0)
        cleaned, before = frames - pattern, shift[known]
        scene = _mean(cleaned, before, settings)
        found = Aligner(scene, reach, reach, settings).shifts(cleaned)
        shift[known] = np.where(found.sure[:, None], found.shift, before)
        if abs(shift[known] - before).max() < _SETTLED / 10:
            break
    return pattern, shift

"""What a sample of the frames tells: a reference, how far they move, and what would mislead."""

from dataclasses import replace

import numpy as np

from gpuncc._backend import Array, Place
from gpuncc._backend.warn import warn_caller
from gpuncc._tasks.stabilize.aligner import Aligner, filtered, matched_form
from gpuncc._tasks.stabilize.mutual import aligned_mean, mutual_shifts
from gpuncc._tasks.stabilize.pattern import (
    energy,
    extent,
    fixed_pattern,
    free_shifts,
    shortfall,
    without_pattern,
)
from gpuncc._tasks.stabilize.settings import Numbers, Reach, StabilizeOptions, usual_highpass
from gpuncc._tasks.stabilize.spikes import without_spikes

# Frames in the sample, which builds a reference or only shows the range of the motion.
_TO_BUILD, _TO_SURVEY = 32, 8
# The motion, in samples RMS, that sets a scene well apart from a pattern.
_MOVING = 1.0


def sampled(count: int, settings: StabilizeOptions, place: Place, *, builds: bool) -> list[int]:
    """The numbers of the frames that `prepare` needs, out of `count`."""
    wanted = _TO_SURVEY if settings.highpass is None else _TO_BUILD // 2
    wanted = min(max(count // 8, _TO_BUILD // 2), _TO_BUILD) if builds else wanted
    wanted = min(wanted, count, max(2 * settings.frames_at_once(place, 2**30), _TO_SURVEY))
    return np.linspace(0, count - 1, wanted).round().astype(int).tolist()


def prepare(sample: Array, reference: Array | None, settings: StabilizeOptions) -> Aligner:
    """`sample` is (K, C, *shape), and `reference` (1, C, *shape)."""
    (near, far), pattern, form = settings.reaches(), None, filtered(sample, settings)
    if (rest := without_spikes(sample, form)) is not sample:
        settings = replace(settings, keeps_points=_has_points(sample, rest, settings))
        form = form if settings.keeps_points else filtered(rest, settings)
    # These are copies of many frames, so only one of them is kept.
    sample = form
    del form, rest
    reference = None if reference is None else matched_form(reference, settings)[0, ...]

    def surveyed(pattern: Array | None = None) -> Numbers:
        frames = sample if pattern is None else sample - pattern
        if reference is None:
            return mutual_shifts(frames, settings)
        own = reference if pattern is None else without_pattern(reference, pattern)
        return Aligner(own, near, far, settings).shifts(frames, thorough=True).known

    shift = surveyed()
    free = free_shifts(sample, shift, settings)
    # In a still movie, the scene would be taken for a pattern.
    if free and settings.highpass is not None and (free.was_pulled or extent(shift) > _MOVING):
        pattern = fixed_pattern(sample, free, settings)
        if free.was_pulled:
            # The search is the more exact, once it is rid of most of the pattern.
            closer = free.shift + np.nan_to_num(_from_median(surveyed(pattern) - free.shift))
            pattern = fixed_pattern(sample, free._replace(shift=closer), settings)
            shift = surveyed(pattern)
        sample -= pattern
        reference = None if reference is None else without_pattern(reference, pattern)
    if free and (short := shortfall(shift, free.shift)):
        _warn_of_pull(short, settings)
    if reference is None:
        shift = shift - _middle(shift, far)
        reference = aligned_mean(sample, shift, settings)
    if near != far and not np.isnan(shift).all():
        near = tuple(np.minimum(1.25 * np.nanmax(abs(shift), axis=0) + 2, far).tolist())
    return Aligner(reference, near, far, settings, pattern)


def _has_points(sample: Array, rest: Array, settings: StabilizeOptions) -> bool:
    """Whether the spikes that `rest` lacks move with the scene, as stars do, or are all of it."""
    place, count = Place.of(sample), sample.shape[0]
    dtype = place.dtype(settings.work_dtype)
    shift = mutual_shifts(filtered(rest, settings), settings)
    if 2 * (known := int(np.isfinite(shift[:, 0]).sum())) > count:
        points = place.put(sample, dtype) - place.put(rest, dtype)
        moving, still = (energy(aligned_mean(points, s, settings)) for s in (shift, 0 * shift))
        # Spikes that fall at random leave 1 / known of a frame's energy in a mean.
        return known > 1 and bool(moving > max(still, (0.1 + 0.9 / known) * energy(points) / count))
    shift = mutual_shifts(filtered(sample, settings), settings)
    if matches := bool(2 * np.isfinite(shift[:, 0]).sum() > count):
        warn_caller(
            "nothing in the frames matches but a few isolated samples; if those are cosmic rays or "
            "hot pixels, and not stars or beads, the shifts are wrong"
        )
    return matches


def _from_median(shift: Numbers) -> Numbers:
    known = shift[~np.isnan(shift[:, 0])]
    return shift - np.median(known, axis=0) if len(known) else shift


def _warn_of_pull(pull: float, settings: StabilizeOptions) -> None:
    remedy = f"pass highpass, such as {round(usual_highpass(settings.shape))}"
    if settings.highpass is not None:
        remedy = "highpass does not remove it all, so divide by a flat field first"
    warn_caller(
        "something stays in place while the scene moves, such as shading, dust or a sensor's "
        f"pattern, and holds the shifts back by about {pull:.2g} samples; {remedy}, or pass a mask "
        "of the part to hold still"
    )


def _middle(shift: Numbers, reach: Reach) -> Numbers:
    """The median position, moved as far as is needed to bring all the others within reach."""
    median = np.nanquantile(shift, 0.5, axis=0, method="lower")
    first, last = np.nanmin(shift, axis=0), np.nanmax(shift, axis=0)
    # Frames outside the sample may go further, so some of the reach is kept for them.
    slack = np.maximum(0.75 * np.array(reach) - (last - first) / 2, 0)
    middle = np.clip(median, (first + last) / 2 - slack, (first + last) / 2 + slack)
    return np.where(last - first <= 2 * np.array(reach) + 1, middle, median)

"""What a sample of the frames tells: a reference, and how far they move from it."""

import numpy as np

from gpuncc._backend import Array, Place
from gpuncc._tasks.stabilize.aligner import Aligner, matched_form
from gpuncc._tasks.stabilize.mutual import aligned_mean, mutual_shifts
from gpuncc._tasks.stabilize.pattern import fixed_pattern, without_pattern
from gpuncc._tasks.stabilize.peak import Numbers
from gpuncc._tasks.stabilize.settings import Reach, StabilizeOptions

# Frames in the sample, which builds a reference or only shows the range of the motion.
_TO_BUILD, _TO_SURVEY = 32, 8


def sampled(count: int, settings: StabilizeOptions, place: Place, *, builds: bool) -> list[int]:
    """The numbers of the frames that `prepare` needs, out of `count`."""
    if builds or settings.highpass is not None:
        wanted = min(max(count // 8, _TO_BUILD // 2), _TO_BUILD)
    else:
        near, far = settings.reaches()
        wanted = _TO_SURVEY * (near != far)
    wanted = min(wanted, count, max(2 * settings.frames_at_once(place, 2**30), _TO_SURVEY))
    return np.linspace(0, count - 1, wanted).round().astype(int).tolist()


def prepare(sample: Array | None, reference: Array | None, settings: StabilizeOptions) -> Aligner:
    """`sample` is (K, C, *shape), and `reference` (1, C, *shape). One of them may be None."""
    (near, far), pattern = settings.reaches(), None
    if reference is not None:
        reference = matched_form(reference, settings)[0, ...]
        if sample is None:
            return Aligner(reference, near, far, settings)
    sample = matched_form(sample, settings)
    if settings.highpass is not None and (pattern := fixed_pattern(sample, settings)) is not None:
        sample = sample - pattern
        reference = None if reference is None else without_pattern(reference, pattern)
    if reference is None:
        shift = mutual_shifts(sample, settings)
        shift = shift - _middle(shift, far)
        reference = aligned_mean(sample, shift, settings)
    else:
        shift = Aligner(reference, near, far, settings).shifts(sample, thorough=True).known
    if near != far and not np.isnan(shift).all():
        near = tuple(np.minimum(1.25 * np.nanmax(abs(shift), axis=0) + 2, far).tolist())
    return Aligner(reference, near, far, settings, pattern)


def _middle(shift: Numbers, reach: Reach) -> Numbers:
    """The median position, moved as far as is needed to bring all the others within reach."""
    median = np.nanquantile(shift, 0.5, axis=0, method="lower")
    first, last = np.nanmin(shift, axis=0), np.nanmax(shift, axis=0)
    # Frames outside the sample may go further, so some of the reach is kept for them.
    slack = np.maximum(0.75 * np.array(reach) - (last - first) / 2, 0)
    middle = np.clip(median, (first + last) / 2 - slack, (first + last) / 2 + slack)
    return np.where(last - first <= 2 * np.array(reach) + 1, middle, median)

"""What a file says about its axes: their order, their units and their gaps."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gpuncc._read.faults import listing, warn
from gpuncc._read.lazy import Samples

_MILLIMETRES = {
    name: size
    for size, names in {
        1e3: "m meter metre",
        10.0: "cm centimeter",
        1.0: "mm millimeter millimetre",
        1e-3: "um µm μm \\u00b5m micron microns micrometer",
        1e-6: "nm nanometer",
        1e-7: "å angstrom",
    }.items()
    for name in names.split()
}
_SECONDS = {
    name: size
    for size, names in {
        3600.0: "h hour",
        60.0: "min minute",
        1.0: "s sec second",
        1e-3: "ms msec millisecond",
        1e-6: "us µs usec microsecond",
    }.items()
    for name in names.split()
}
# A step of this many usual ones has lost a frame. Clocks jitter by less, and film that was
# converted to video alternates steps of 2 and 3.
_GAP = 1.75


def millimetres(steps: Iterable[Any], units: Iterable[Any]) -> tuple[float, ...] | None:
    """The spacing of the last axes, as far back as each has a length in a unit that is known."""
    spacing: list[float] = []
    for step, unit in list(zip(steps, units, strict=False))[::-1]:
        # A header's float32 is given its shortest decimal form: 2.2, not 2.2000000477.
        size = abs(float(str(step or 0))) * _MILLIMETRES.get(str(unit).lower(), 0)
        if not 0 < size < np.inf:
            break
        spacing.insert(0, float(f"{size:.12g}"))
    return tuple(spacing) or None


def elapsed(stamps: Any, unit: Any = "s") -> Samples | None:
    """Seconds from the first stamp, or None unless they rise and their unit is known."""
    times = np.asarray(stamps, np.float64) * _SECONDS.get(str(unit).lower(), 0)
    return times - times[0] if len(times) > 1 and (np.diff(times) > 0).all() else None


def usual_step(steps: Samples) -> Any:
    """The lower median, which is one of the steps."""
    return np.sort(steps)[(len(steps) - 1) // 2]


def report_time_gaps(name: object, times: Samples | None) -> None:
    if times is None or len(steps := np.diff(times)) < 2:
        return
    usual = usual_step(steps)
    if len(after := np.flatnonzero(steps > _GAP * usual)):
        warn(
            f"{name} has a gap after frame {listing(after)}: {steps[after[0]]:g} s where "
            f"{usual:g} s is usual; go by the frames' times, not by their numbers"
        )


def missing_numbers(numbers: Sequence[int]) -> list[str]:
    """What a counter skips, as numbers and ranges. Stamps that rise unevenly are no counter."""
    ordered = sorted(set(numbers))
    pairs = list(pairwise(ordered))
    step = min((b - a for a, b in pairs), default=1)
    gaps = [(a + step, b - step) for a, b in pairs if b - a > step]
    if (step > 1 and 2 * len(gaps) > len(pairs)) or any((b - a) % step for a, b in pairs):
        return []
    return [str(a) if a == b else f"{a} to {b}" for a, b in gaps]


def usual_order(letters: str) -> list[int]:
    """Axes named as in OME, in the order T, Z, Y, X, then C or S for colour. Others stay put."""
    known = iter(axis for name in "TZYX" for axis, own in enumerate(letters) if own == name)
    order = [next(known) if own in "TZYX" else axis for axis, own in enumerate(letters)]
    return sorted(order, key=lambda axis: letters[axis] in "CS")


def upright(samples: Samples, orientation: int, rows: int = 0) -> Samples:
    """As viewers show an image with this TIFF or EXIF orientation. Columns follow axis `rows`."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(rows, rows + 1)
    mirrored = (orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7))
    return np.flip(samples, tuple(rows + axis for axis in (0, 1) if mirrored[axis]))

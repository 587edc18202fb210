"""Poses on the host, while they are worked on, and the ranges that hold them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import Array
from gpuncc._plan.arguments import host_numbers

# The warp fit stretches a template at most sixfold.
_MOST_SCALE = 5


class PoseRows(NamedTuple):
    """As in `Poses`, but that angles are not wrapped."""

    center: Array
    angle: Array
    scale: Array
    score: Array
    template: Array

    @staticmethod
    def joined(parts: Iterable["PoseRows"]) -> "PoseRows":
        parts = list(parts)
        if len(parts) == 1:
            return parts[0]
        none = PoseRows(
            np.empty((0, 2)), np.empty(0), np.empty(0), np.empty(0), np.empty(0, np.int64)
        )
        return PoseRows(*map(np.concatenate, zip(none, *parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.score)

    def rows(self, which: Any) -> "PoseRows":
        return PoseRows(*(column[which] for column in self))

    def best_first(self, most: int | None = None) -> "PoseRows":
        return self.rows(np.argsort(-self.score, kind="stable")[:most])


class PoseRanges(NamedTuple):
    """Closed ranges, each with its lower end first. Angles span 360° at most."""

    angles: tuple[float, float]
    scales: tuple[float, float]

    @staticmethod
    def parse(angles: Any, scales: Any) -> "PoseRanges":
        (first, last), (least, most) = _pair("angles", angles), _pair("scales", scales)
        # The short way from 170 to −170 is surely meant. The long way from 30 to −30 is not.
        if 180 < first - last < 360:
            last += 360
        if first > last:
            raise ValueError(
                f"angles must have the lower one first, but got {angles!r}; pass "
                f"({last:g}, {first:g}), or ({first:g}, {last + 360:g}) for the other way round"
            )
        if not 1 / _MOST_SCALE <= least <= most <= _MOST_SCALE:
            raise ValueError(
                f"scales must lie from {1 / _MOST_SCALE:g} to {_MOST_SCALE}, the lower one first, "
                f"but got {scales!r}; for others, resize the template"
            )
        return PoseRanges((first, min(last, first + 360)), (least, most))

    @property
    def any_angle(self) -> bool:
        return self.angles[1] - self.angles[0] >= 360 - 1e-9

    def unwrapped(self, angle: Array) -> Array:
        """The same directions, as near to the range's middle as they can be."""
        middle = sum(self.angles) / 2
        return middle + wrapped(angle - middle)


def wrapped(angle: Array) -> Array:
    """Degrees in (−180, 180]. Those that are there already keep every bit."""
    return angle - 360 * np.ceil((angle - 180) / 360)


def _pair(name: str, value: Any) -> tuple[float, float]:
    wanted = "a range of two finite numbers, like (low, high)"
    numbers = host_numbers(name, value, wanted)
    if numbers.shape != (2,) or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be {wanted}, but got {value!r}")
    return float(numbers[0]), float(numbers[1])

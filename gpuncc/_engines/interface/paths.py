"""The two loops of the path search that touch every window.

A window's *key* is one int64: its best total in fixed point, above a label that says which window
it is. A maximum filter over keys, which is separable, then gives the best total within a step and
its owner at once. Integers also make the result the same in every engine.
"""

from dataclasses import dataclass
from math import prod
from typing import Protocol

from gpuncc._backend import Array, Place, Shape


@dataclass(frozen=True)
class PathsProblem:
    """A score adds itself times `scale` if that reaches `least`, and else times `lost_scale`.

    `steps` are shorter than the maps' `shape`, and labels take the lowest `bits` of a key.
    """

    place: Place
    shape: Shape
    steps: Shape
    bits: int
    scale: int
    least: int
    lost_scale: int

    @property
    def size(self) -> int:
        return prod(self.shape)

    def gain(self, score: Array) -> Array:
        """What scores add to a total. NaN counts as 0."""
        xp, score = self.place.xp, self.place.xp.where(score == score, score, 0.0)
        scaled = score * float(self.scale)
        counted = xp.where(scaled >= float(self.least), scaled, score * float(self.lost_scale))
        return xp.astype(counted, xp.int64)


class PathStepper(Protocol):
    def advance(self, keys: Array, scores: Array, salts: list[int], pointers: Array) -> None:
        """Bring `keys` (size,) through the frames of `scores` (n, *shape).

        Before frame t, a window's label is its flat index XOR ``salts[t]``. `pointers` (n, size)
        receives, for each window, the one before it on its path.
        """

    def ancestors(self, pointers: Array, ends: Array) -> Array:
        """The distinct windows, as int64, that `ends` lead back to through all of `pointers`."""

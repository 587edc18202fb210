"""The forward pass: total(x) = score(x) + the best total within a step of x in the frame before.

A state's *key* is one int64: its total in fixed point, above a label that says which state it is.
A maximum filter over keys, which is separable, then gives the best total and its owner at once.
Integers also make the result the same on every device.

Labels settle ties. They are the state's index scrambled anew in each frame, so that paths across
a blank stretch wander into each other and merge, where fixed labels would keep them side by side.
"""

from math import prod
from typing import NamedTuple

from gpuncc._backend import Array, Place, Shape
from gpuncc._engines.cpu import is_usable
from gpuncc._math.sliding import sliding
from gpuncc._tasks.tracking.paths.region import WindowBox

# A score of 1 is this much in a key, which leaves room for totals of ±2¹⁸.
_UNIT = 2**45
_UNREACHED = -(2**17) * _UNIT
# After this many frames, totals are counted from the leader's, and held within 2¹⁶ of it.
_REBASE_FRAMES = 2**14
# Scores under min_score count this many times less. At full weight, a path would give up frames
# that show the target to pick over the noise of a long occlusion. At none, it would stray in dim
# frames.
_LOST_DISCOUNT = 64
# Half the least number of frames that paths are traced through before any is dropped.
_LATTICE_STEPS = 4
# 2⁶⁴ over the golden ratio: its multiples are spread evenly.
_GOLDEN = 0x9E3779B97F4A7C15


class Gains(NamedTuple):
    """A score adds itself times `scale` if that reaches `least`, and else times `lost_scale`."""

    scale: int
    least: int
    lost_scale: int


def is_compiled(place: Place) -> bool:
    """Whether `kernels` can stand in for the two loops that touch every window."""
    return place.abilities.engine == "cpu" and is_usable()


class Trellis:
    """The best total of every state that a path from `start`, or from anywhere, can reach."""

    def __init__(
        self,
        place: Place,
        map_shape: Shape,
        steps: Shape,
        start: Shape | None,
        min_score: float | None,
    ) -> None:
        self.whole, self.steps, self.frames = WindowBox.whole(map_shape), steps, 0
        self._place, self._rebased, self._base = place, 0, 0
        self._bits = (prod(map_shape) - 1).bit_length()
        scale = _UNIT >> self._bits
        least = round(scale * (-1 if min_score is None else min_score))
        self._gains = Gains(scale, least, scale // _LOST_DISCOUNT)
        self._origin = self.whole if start is None else WindowBox(start, (1,) * len(start))
        self._region, self._keys = self._origin, place.arange(self._origin.size) ^ self._salt(0)

    def reach(self, frames: int) -> WindowBox:
        """Where a path can be in the last of the first `frames` frames."""
        return self._origin.grown(tuple(frames * step for step in self.steps), self.whole.shape)

    def advance(self, scores: Array) -> Array:
        """Take in some frames' scores over the `reach` of the last one. NaN counts as 0.

        Returns (frames, windows): for each window of that region, the one before it on its path.
        """
        place, xp, count = self._place, self._place.xp, scores.shape[0]
        region = self.reach(self.frames + count)
        if region != self._region or self.frames >= self._rebased + _REBASE_FRAMES:
            self._rebase(region)
        salts = [self._salt(self.frames + t) for t in range(count + 1)]
        pointers = place.empty((count, region.size), xp.int32 if self._bits < 32 else xp.int64)
        if is_compiled(place):
            from gpuncc._tasks.tracking.paths import kernels

            kernels.advance(
                self._keys, scores, pointers, self.steps, salts, self._bits, self._gains
            )
        else:
            mask, labels = 2**self._bits - 1, place.arange(region.size)
            for t in range(count):
                best, gain = self._best_within_step(), self._gain(xp.reshape(scores[t, ...], (-1,)))
                pointers[t, :] = xp.astype((best & mask) ^ salts[t], pointers.dtype)
                self._keys = (best & ~mask) + gain * (mask + 1) + (labels ^ salts[t + 1])
        self.frames += count
        return pointers

    def leader(self) -> Array:
        """(1,): the first state with the best total."""
        xp = self._place.xp
        first = xp.argmax(xp.astype(self._within(0), xp.uint8), keepdims=True)
        return self._region.renumber(xp.astype(first, xp.int64), self.whole)

    def contenders(self, margin: int) -> Array:
        """The states that trail the leader by at most `margin`, and a lattice of the others.

        Anything that outscores its surroundings draws in the paths from several steps around, so
        the lattice leads back to it however far it trails.
        """
        xp = self._place.xp
        chosen = xp.reshape(self._within(margin), self._region.shape)
        chosen[tuple(slice(0, None, _LATTICE_STEPS * step + 1) for step in self.steps)] = True
        states = xp.astype(xp.nonzero(xp.reshape(chosen, (-1,)))[0], xp.int64, copy=False)
        return self._region.renumber(states, self.whole)

    def ranking(self) -> Array:
        """All reachable states, best first."""
        xp = self._place.xp
        return self._region.renumber(xp.astype(xp.argsort(-self._keys), xp.int64), self.whole)

    def is_best_total(self, scores: Array) -> bool:
        """Whether a path with these scores, one for each frame, has the leader's total."""
        best = self._base + int(self._place.xp.max(self._keys) >> self._bits)
        return sum(self._place.to_host(self._gain(scores)).tolist()) == best

    def _gain(self, score: Array) -> Array:
        xp, (scale, least, lost_scale) = self._place.xp, map(float, self._gains)
        score = xp.where(xp.isnan(score), 0.0, score)
        return xp.astype(
            xp.where(score * scale >= least, score * scale, score * lost_scale), xp.int64
        )

    def _within(self, margin: int) -> Array:
        return self._keys >= (self._place.xp.max(self._keys) & -(2**self._bits)) - margin * _UNIT

    def _salt(self, frame: int) -> int:
        return (frame * _GOLDEN >> 32) % 2**self._bits

    def _rebase(self, region: WindowBox) -> None:
        place, xp, unit = self._place, self._place.xp, _UNIT >> self._bits
        totals = xp.reshape(self._keys >> self._bits, self._region.shape)
        top = int(xp.max(totals))
        totals, self._base = xp.maximum(totals - top, -(2**16) * unit), self._base + top
        keys = place.full(region.shape, _UNREACHED, xp.int64)
        keys[self._region.slices_in(region)] = totals * 2**self._bits
        self._keys = xp.reshape(keys, (-1,)) + (place.arange(region.size) ^ self._salt(self.frames))
        self._region, self._rebased = region, self.frames

    def _best_within_step(self) -> Array:
        place, xp, shape = self._place, self._place.xp, self._region.shape
        steps = tuple(min(step, n - 1) for step, n in zip(self.steps, shape, strict=True))
        padded_shape = tuple(n + 2 * step for n, step in zip(shape, steps, strict=True))
        padded = place.full(padded_shape, -(2**63), xp.int64)
        padded[WindowBox(steps, shape).slices_in(WindowBox.whole(padded_shape))] = xp.reshape(
            self._keys, shape
        )
        return xp.reshape(sliding(xp.maximum, padded, tuple(2 * s + 1 for s in steps)), (-1,))

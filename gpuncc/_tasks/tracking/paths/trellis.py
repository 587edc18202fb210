"""The forward pass: total(x) = score(x) + the best total within a step of x in the frame before.

Labels settle ties. They are the state's index scrambled anew in each frame, so that paths across
a blank stretch wander into each other and merge, where fixed labels would keep them side by side.
"""

from math import prod

from gpuncc._backend import Array, Place, Shape
from gpuncc._engines import engine_for
from gpuncc._engines.interface.paths import PathsProblem, PathStepper

# A score of 1 is this much in a key, which leaves room for totals of ±2¹⁸.
_UNIT = 2**45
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


class Trellis:
    """The best total of every state."""

    def __init__(self, place: Place, shape: Shape, steps: Shape, min_score: float | None) -> None:
        self._bits = bits = (prod(shape) - 1).bit_length()
        scale = _UNIT >> bits
        least = round(scale * (-1 if min_score is None else min_score))
        self.problem = PathsProblem(
            place, shape, steps, bits, scale, least, scale // _LOST_DISCOUNT
        )
        self.stepper: PathStepper = engine_for("paths", place, self.problem)
        self._place, self._keys = place, place.arange(prod(shape))
        self.frames = self._rebased = self._base = 0

    def advance(self, scores: Array) -> Array:
        """Take in some frames' maps, and give each window's predecessor, (frames, windows)."""
        place, xp, count = self._place, self._place.xp, scores.shape[0]
        if self.frames >= self._rebased + _REBASE_FRAMES:
            self._rebase()
        salts = [((self.frames + t) * _GOLDEN >> 32) % 2**self._bits for t in range(count + 1)]
        pointers = place.empty(
            (count, self.problem.size), xp.int32 if self._bits < 32 else xp.int64
        )
        self.stepper.advance(self._keys, scores, salts, pointers)
        self.frames += count
        return pointers

    def leader(self) -> Array:
        """(1,): the first state with the best total."""
        xp = self._place.xp
        return xp.astype(xp.argmax(xp.astype(self._within(0), xp.uint8), keepdims=True), xp.int64)

    def contenders(self, margin: int) -> Array:
        """The states that trail the leader by at most `margin`, and a lattice of the others.

        Anything that outscores its surroundings draws in the paths from several steps around, so
        the lattice leads back to it however far it trails.
        """
        xp, steps = self._place.xp, self.problem.steps
        chosen = xp.reshape(self._within(margin), self.problem.shape)
        chosen[tuple(slice(0, None, _LATTICE_STEPS * step + 1) for step in steps)] = True
        return xp.astype(xp.nonzero(xp.reshape(chosen, (-1,)))[0], xp.int64, copy=False)

    def ranking(self) -> Array:
        """All states, best first."""
        xp = self._place.xp
        return xp.astype(xp.argsort(-self._keys), xp.int64)

    def is_best_total(self, scores: Array) -> bool:
        """Whether a path with these scores, one for each frame, has the leader's total."""
        best = self._base + int(self._place.xp.max(self._keys) >> self._bits)
        return sum(self._place.to_host(self.problem.gain(scores)).tolist()) == best

    def _within(self, margin: int) -> Array:
        return self._keys >= (self._place.xp.max(self._keys) & -(2**self._bits)) - margin * _UNIT

    def _rebase(self) -> None:
        xp, totals, labels = self._place.xp, self._keys >> self._bits, 2**self._bits
        top = int(xp.max(totals))
        totals = xp.maximum(totals - top, -(2**16) * self.problem.scale)
        self._keys = totals * labels + (self._keys & (labels - 1))
        self._base, self._rebased = self._base + top, self.frames

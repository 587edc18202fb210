"""The way back through a few frames: for every window at first, then for the few still wanted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from gpuncc._backend import Array, Place
from gpuncc._math.peaks import fitted, middle_score, scores_around, unravel
from gpuncc._tasks.tracking.paths.trellis import Trellis

# Takes the index, fitted position and score of one window in each frame of a block.
Refiner: TypeAlias = Callable[[Array, Array, Array], Array]

# Frames that cannot be read again are refined before the path is known: at the leading path's
# window and at the best-scoring others, this many in all.
_REFINED_WINDOWS = 4

# Sizes are counted for float32 scores: a pointer and a score for each window of each frame.
DENSE_BYTES = 8


def _bytes_per_trail(frames: int, around: int, refined: bool) -> int:
    return 16 + frames * (8 + 4 * around + 16 * refined)


@dataclass(slots=True)
class Trails:
    """P paths through n frames.

    Attributes
    ----------
    ends, parents : (P,)
        Their states in the last frame, in order, and in the frame before the first.
    states : (n, P)
    around : (n, P, 3 ** ndim)
        See `scores_around`.
    refined : (n, P, ndim), or None
        NaN where a window was not refined.
    """

    ends: Array
    parents: Array
    states: Array
    around: Array
    refined: Array | None

    @property
    def length(self) -> int:
        return int(self.states.shape[0])

    @property
    def bytes_per_trail(self) -> int:
        return _bytes_per_trail(self.length, self.around.shape[2], self.refined is not None)

    def only(self, place: Place, ends: Array) -> "Trails":
        """The trails that end at `ends`, which must all be here."""
        xp = place.xp
        which = xp.searchsorted(self.ends, ends)
        states, around, refined = (
            None if array is None else xp.take(array, which, axis=1)
            for array in (self.states, self.around, self.refined)
        )
        return Trails(ends, xp.take(self.parents, which), states, around, refined)


@dataclass(slots=True)
class Dense:
    """Every path through n frames.

    Attributes
    ----------
    pointers : (n, windows)
        See `Trellis.advance`.
    scores : (n * windows,)
    """

    pointers: Array
    scores: Array
    trellis: Trellis
    refiner: Refiner | None

    @property
    def length(self) -> int:
        return int(self.pointers.shape[0])

    @property
    def nbytes(self) -> int:
        return int(self.scores.shape[0]) * DENSE_BYTES

    @property
    def bytes_per_trail(self) -> int:
        return _bytes_per_trail(
            self.length, 3 ** len(self.trellis.problem.shape), self.refiner is not None
        )

    def parents(self, place: Place, ends: Array | None) -> Array:
        """The states before the first frame that `ends`, or all states, lead back to, in order."""
        ends = place.arange(self.pointers.shape[1]) if ends is None else ends
        return place.xp.sort(self.trellis.stepper.ancestors(self.pointers, ends), stable=False)

    def trails(self, place: Place, ends: Array, lead: Array | None) -> Trails:
        """The paths to `ends`. They are refined only if `lead`, the likeliest end, is given."""
        xp, walked, problem = place.xp, [ends], self.trellis.problem
        for t in reversed(range(self.length)):
            walked.append(xp.take(self.pointers[t, :], walked[-1]))
        parents, states = xp.astype(walked.pop(), xp.int64), xp.stack(walked[::-1])
        in_scores = states + place.arange(self.length)[:, None] * problem.size
        around = scores_around(place, self.scores, problem.shape, in_scores)
        trails = Trails(ends, parents, states, around, None)
        if self.refiner is not None and lead is not None:
            trails.refined = self._refine_likeliest(place, trails, lead, self.refiner)
        return trails

    def _refine_likeliest(
        self, place: Place, trails: Trails, lead: Array, refiner: Refiner
    ) -> Array:
        xp, shape, score = place.xp, self.trellis.problem.shape, middle_score(trails.around)
        refined = place.full((*score.shape, len(shape)), xp.nan, xp.float64)
        claim = xp.where(trails.ends == lead, 2.0, xp.where(xp.isnan(score), -1.0, score))
        for _ in range(min(_REFINED_WINDOWS, trails.ends.shape[0])):
            which = xp.argmax(claim, axis=1, keepdims=True)
            state = xp.take_along_axis(trails.states, which, axis=1)
            spread = xp.broadcast_to(which[..., None], (self.length, 1, trails.around.shape[2]))
            around = xp.take_along_axis(trails.around, spread, axis=1)[:, 0, :]
            index = unravel(place, state[:, 0], shape)
            position = refiner(index, fitted(place, index, around), middle_score(around))
            shared = trails.states == state
            refined = xp.where(shared[..., None], position[:, None, :], refined)
            claim = xp.where(shared, -2.0, claim)
        return refined

"""The way back from every state, kept small.

Followed backwards, the best paths to all windows soon run into each other, until a few trunks are
left. What no state leads back to can never be part of the answer, so dropping it loses nothing.

Paths that stay apart, as with a step of 0, would still fill the memory. Past a limit, or to save
time, only the way back from some states is kept. Totals are not touched, so the winner is still the
true one, and if its way back is gone, `path` says from which frame and state.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from gpuncc._backend import Array, Place
from gpuncc._math.peaks import middle_score, unravel
from gpuncc._tasks.tracking.paths.blocks import Dense, Refiner, Trails
from gpuncc._tasks.tracking.paths.trellis import Trellis

# So few trails cost about as much as the result does, and do not count against the limit.
_FEW = 4
# A dense block gives way to trails once they are this many times smaller. Making trails costs time
# in proportion to their number, and waiting lets more of them merge.
_SAVING = 8


class Goal(NamedTuple):
    """A path must be at `state` (1,) in the last of this many frames."""

    frames: int
    state: Array


@dataclass(slots=True)
class _Entry:
    """A block, how many of its ends are live, and the end that stands in for forgotten ones."""

    block: Dense | Trails
    live: int | None = None
    cost: int = 0
    stand_in: Array | None = None


class History:
    """One target's trellis and blocks.

    Parameters
    ----------
    period
        Frames between sweeps for dead paths.
    limit
        Bytes for the blocks that have been swept.
    margin
        If given, the way back is kept only from `Trellis.contenders`.
    goal
        Where the path ends, if that is known.
    """

    def __init__(
        self,
        place: Place,
        trellis: Trellis,
        period: int,
        limit: int,
        margin: int | None,
        goal: Goal | None,
    ) -> None:
        self.trellis, self._place, self._goal = trellis, place, goal
        self._period, self._limit, self._margin = period, limit, margin
        self._entries: list[_Entry] = []
        self._young: list[Dense] = []
        self._cost = 0

    def extend(self, scores: Array, refiner: Refiner | None) -> None:
        """Take in some frames' maps."""
        if sum(block.length for block in self._young) >= self._period:
            self._sweep()
        pointers, flat = self.trellis.advance(scores), self._place.xp.reshape(scores, (-1,))
        self._young.append(Dense(pointers, flat, self.trellis, refiner))

    def latest(self) -> Trails:
        """The leading path through the last block, unrefined."""
        return self._young[-1].trails(self._place, self.trellis.leader(), None)

    def path(self) -> tuple[list[Trails], Goal | None]:
        """The best path, as one trail for each block, and the goal up to which it is a guess."""
        place, frames, doubt, pieces = self._place, self.trellis.frames, None, []
        state = self.trellis.leader() if self._goal is None else self._goal.state
        for entry in reversed(self._entries + [_Entry(block) for block in self._young]):
            kept, block = self._kept(entry, state), entry.block
            if doubt is None and entry.stand_in is not None and int(kept[0]) != int(state[0]):
                doubt = Goal(frames, state)
            if isinstance(block, Dense):
                pieces.append(block.trails(place, kept, kept))
            else:
                pieces.append(block.only(place, kept))
            state, frames = pieces[-1].parents, frames - block.length
        return pieces[::-1], doubt

    def is_as_good(self, guess: list[Trails]) -> bool:
        """Whether a guess ties with the best path, as it does if it jumps only in blank frames."""
        scores = self._place.xp.concat([middle_score(piece.around)[:, 0] for piece in guess])
        return self.trellis.is_best_total(scores)

    def _sweep(self) -> None:
        roots = None if self._margin is None else self.trellis.contenders(self._margin)
        self._prune(roots, self.trellis.leader(), _SAVING)
        if self._cost > self._limit:
            roots = self._hopeful()
            # One root leaves one trail, which costs nothing.
            while self._cost > self._limit // 2:
                roots = roots[: max(roots.shape[0] // 4, 1)]
                self._prune(roots, roots[:1], 1)
        self._entries += map(_Entry, self._young)
        self._young = []

    def _prune(self, roots: Array | None, lead: Array, saving: int) -> None:
        """Keep only what `roots`, or else all states, lead back to. `lead` is the likeliest."""
        place, xp, live = self._place, self._place.xp, roots
        for young in reversed(self._young):
            live, lead = young.parents(place, live), young.parents(place, lead)
        for entry in reversed(self._entries):
            live, lead = self._kept(entry, live), self._kept(entry, lead)
            # Live sets only shrink. If this one has not, no older one has.
            if live.shape[0] == entry.live and (roots is None or isinstance(entry.block, Trails)):
                break
            block = entry.block = self._smaller(entry.block, live, lead, saving)
            self._cost -= entry.cost
            if isinstance(block, Dense):
                entry.live = live.shape[0] if roots is None else None
                entry.cost = block.nbytes
                live, lead = block.parents(place, live), block.parents(place, lead)
            else:
                entry.live = live.shape[0]
                entry.cost = max(entry.live - _FEW, 0) * block.bytes_per_trail
                if roots is not None:
                    entry.stand_in = lead
                live = _distinct(xp, block.parents)
                lead = xp.take(block.parents, xp.searchsorted(block.ends, lead))
            self._cost += entry.cost

    def _smaller(
        self, block: Dense | Trails, live: Array, lead: Array, saving: int
    ) -> Dense | Trails:
        if isinstance(block, Trails):
            return block.only(self._place, live)
        size = live.shape[0] * block.bytes_per_trail * saving
        worth = live.shape[0] <= _FEW or size < block.nbytes
        return block.trails(self._place, live, lead) if worth else block

    def _kept(self, entry: _Entry, states: Array) -> Array:
        """`states`, with the entry's stand-in for those that it has forgotten."""
        if entry.stand_in is None or isinstance(entry.block, Dense):
            return states
        xp, ends = self._place.xp, entry.block.ends
        nearest = xp.take(ends, xp.searchsorted(ends, states) % ends.shape[0])
        return _distinct(xp, xp.where(nearest == states, states, entry.stand_in))

    def _hopeful(self) -> Array:
        """The states that may yet be on the path, best first."""
        place, trellis, states = self._place, self.trellis, self.trellis.ranking()
        if self._goal is None:
            return states
        xp, shape = place.xp, trellis.problem.shape
        distance = xp.abs(unravel(place, states, shape) - unravel(place, self._goal.state, shape))
        reach = place.put(trellis.problem.steps) * (self._goal.frames - trellis.frames)
        return states[xp.all(distance <= reach, axis=-1)]


def _distinct(xp: Any, states: Array) -> Array:
    return states if states.shape[0] == 1 else xp.sort(xp.unique_values(states))

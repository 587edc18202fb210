"""Which peak of a frame, if any, is a target that has been lost.

A score alone cannot say, since a like object scores as well. So the frame in which the target was
last seen is searched for rivals. If there is none, a good peak is the target. Otherwise the rivals
are followed from frame to frame, and the target is a peak that is none of them, and that comes up
where the target could be. After it has left the frame, that is where the scene has carried it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import Array
from gpuncc._math.following.position import CLOSE, GAIN, RETURNS
from gpuncc._math.following.records import Order, Outcome
from gpuncc._math.following.verdict import DOUBT
from gpuncc._tasks.tracking.clip import Clip
from gpuncc._tasks.tracking.scene import UNKNOWN_SCORE, SceneSearch

# Rivals are followed while they are this share under the bar, so that none creeps over it unknown.
_SLACK = 0.2
# A target whose template habitually lacks this much is also looked for by its recent look.
_CHANGED = 0.1
# A lone peak that broke the step limit as the target vanished is a decoy for this many frames.
_PATIENCE = 32


class SeenFrame(NamedTuple):
    """A frame, with each target's window in it and whether it was there."""

    frame: Clip
    index: Array
    found: Array


@dataclass
class Absence:
    """One target's, from the frame in which following first stopped.

    Attributes
    ----------
    looks, bars
        What is looked for, and the score that each must reach.
    was_alone, is_alone
        Whether nothing else reached a bar before the loss, and nothing is known to now.
    rivals : (R, ndim)
        Where they were last, moved with the scene since.
    place, left, carried
        Where the target was last, whether it was on its way out, and the scene's motion since.
    blind, swept
        Whether some of that motion could not be measured, and whether it has gone far outwards.
    """

    looks: Array
    bars: Array
    was_alone: bool
    is_alone: bool
    rivals: Array
    place: Array
    left: bool
    carried: Array
    frames: int = 0
    blind: bool = False
    swept: bool = False

    @staticmethod
    def begin(
        scene: SceneSearch,
        k: int,
        looks: Array,
        notes: Array,
        row: Array,
        earlier: SeenFrame | None,
    ) -> "Absence":
        """`looks` are the template and the recent one."""
        usual, habit, place = float(notes["usual"]), float(notes["habit"]), notes["index"].copy()
        # After a slow loss, the recent look may be of whatever slid over the target.
        sudden = row["outcome"] == Outcome.OUTSIDE or row["best"] < RETURNS * usual
        levels = np.array([usual * (1 - habit), usual])
        if notes["seen"] < 2:
            usual, levels = 1.0, np.array([(scene.settings.min_score or UNKNOWN_SCORE) / RETURNS])
        elif habit < _CHANGED or notes["wary"] or not sudden:
            levels = levels[:1]
        looks, rival = looks[: len(levels)], np.full(len(levels), -1.0)
        if earlier is not None and earlier.found[k]:
            least = min(RETURNS * levels.min() - GAIN, 1)
            index, score, look = scene.peaks(earlier.frame, k, looks, max(least, GAIN))
            apart = ~_within(index - earlier.index[k], np.divide(scene.geometry.window, 2))
            np.maximum.at(rival, look[apart], score[apart])
        bars = np.maximum(RETURNS * levels, np.minimum(rival + GAIN, DOUBT * usual))
        bars = np.maximum(bars, scene.settings.min_score or 0)
        alone = bool((rival + GAIN <= bars + 1e-9).all())
        if notes["seen"] < 2:
            bars, alone = RETURNS * levels, bool(rival[0] < DOUBT)
        ahead = place + 2 * notes["velocity"]
        left = bool(((ahead < 0) | (ahead >= scene.geometry.map_shape)).any())
        return Absence(looks, bars, alone, alone, np.empty((0, len(place))), place, left, 0 * place)

    def judge(
        self, scene: SceneSearch, k: int, frame: Clip, notes: Array, row: Array, limited: bool
    ) -> tuple[Order, Array | None]:
        """The order for a frame, given the `row` that stopped, and the window to take if any."""
        window = np.array(scene.geometry.window)
        self.left |= bool(row["outcome"] == Outcome.OUTSIDE)
        if self.left:
            moved = scene.motion(frame, k, int(notes["frame"]))
            self.blind |= bool(self.frames and np.isnan(moved).any())
            moved = np.nan_to_num(moved)
            self.carried, self.rivals = self.carried + moved, self.rivals + moved
            self.swept |= self._depth(scene) < -0.5
        if row["outcome"] == Outcome.FOLLOWED:
            self.place, self.carried, self.frames = row["index"].copy(), 0 * self.carried, 0
        if self.frames == _PATIENCE and self.was_alone and len(self.rivals) == 1 and not self.left:
            self.rivals, self.is_alone = self.rivals[:0], True
        index, score, good = self._peaks(scene, k, frame)
        stride = window - 1 if scene.settings.max_step is None else scene.steps
        reach = (self.frames + 1) * stride
        reached = _within(index - self.place, reach)
        known = self._follow_rivals(index, np.maximum(window / 2, scene.steps + 1))
        possible = self._possible(scene, index, reach, limited)
        # Where the scene's motion tells, it overrules what was taken for a rival.
        known &= ~(possible & self._reckons(scene))
        strangers = ~known & ~possible & (good | (not self.is_alone))
        self.rivals = np.concatenate([self.rivals, index[strangers]])
        self.is_alone &= not (strangers & good).any()
        self.frames += 1

        if row["outcome"] == Outcome.OUTSIDE:
            return Order.GO_ON, None
        at_hand = _within(index - row["index"], CLOSE)
        held = row["outcome"] != Outcome.MISSED and not (at_hand & (known | strangers)).any()
        if held and self.left and notes["absent"]:
            # Other things keep coming to the place where it went out.
            there = self._possible(scene, row["index"][None], reach, limited)[0]
            held = there and row["best"] >= self.bars.min()
        # A template that has faded may find the target within its steps, but not after a jump.
        stepped = _within(index - self.place, self.frames * scene.steps)
        vouched = stepped | (score >= DOUBT * notes["usual"])
        takeable = good & ~known & possible & vouched & (reached | (not limited))
        if held:
            takeable &= ~at_hand & (score > row["best"] + GAIN * row["top"])
        if takeable.any():
            return Order.TAKE, index[takeable.argmax()]
        return Order.GO_ON if held else Order.REFUSE, None

    def _peaks(self, scene: SceneSearch, k: int, frame: Clip) -> tuple[Array, Array, Array]:
        """Indices, scores, and whether they reach their bars. One for each place, best first."""
        floors = (1 - _SLACK) * self.bars
        index, score, look = scene.peaks(frame, k, self.looks, min(floors.min(), 1))
        excess = score - self.bars[look]
        order = np.argsort(-excess, kind="stable")
        order = order[(score >= floors[look])[order]]
        same = _within(index[order, None] - index[order], np.divide(scene.geometry.window, 4))
        order = order[~np.tril(same, -1).any(axis=1)]
        return index[order], score[order], excess[order] >= 0

    def _follow_rivals(self, index: Array, reach: Array) -> Array:
        """Pair rivals with peaks, nearest first, and say which peaks are theirs."""
        gaps = abs((index[:, None] - self.rivals) / reach).max(axis=-1, initial=0)
        known, paired = np.zeros(len(index), bool), set()
        pairs = np.argwhere(gaps <= 1)
        for peak, rival in pairs[np.argsort(gaps[gaps <= 1], kind="stable")].tolist():
            if not known[peak] and rival not in paired:
                known[peak], self.rivals[rival] = True, index[peak]
                paired.add(rival)
        return known

    def _possible(self, scene: SceneSearch, index: Array, reach: Array, limited: bool) -> Array:
        """Which peaks are where the target may come up."""
        window, edges = np.array(scene.geometry.window), _edges(scene, index)
        nearby, reached = (_within(index - self.place, x) for x in (window, reach))
        if self._reckons(scene):
            return _within(index - self.place - self.carried, window / 3)
        alone = self.is_alone and not (limited and self.frames == 0)
        if not self.left:
            return alone | (reached & (nearby | ~edges.any(axis=-1)))
        same_edge = (edges & _edges(scene, self.place)).any(axis=-1)
        still = not self.blind and bool(_within(self.carried, window / 2))
        foreseen = nearby | _within(index - self.place - self.carried, window)
        return (alone & (same_edge | still)) | (reached & foreseen)

    def _reckons(self, scene: SceneSearch) -> bool:
        """Whether a camera has panned off the target, and not yet well back over it."""
        return self.swept and not self.blind and self._depth(scene) < 1

    def _depth(self, scene: SceneSearch) -> float:
        """How many template lengths into the map the scene has carried the target."""
        at, geometry = self.place + self.carried, scene.geometry
        return float((np.minimum(at, np.subtract(geometry.map_shape, at)) / geometry.window).min())


def _within(gaps: Array, reach: Any) -> Array:
    return (abs(gaps) <= reach).all(axis=-1)


def _edges(scene: SceneSearch, index: Array) -> Array:
    """(..., 2 ndim): the edges of the map that a step from `index` would cross."""
    steps, shape = scene.steps, scene.geometry.map_shape
    return np.concatenate([index < steps, index + steps >= shape], axis=-1)

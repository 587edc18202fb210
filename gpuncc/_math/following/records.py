"""What the rule is given, what it asks of an engine, and what it answers."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

# The looks: the template, the last patch, the template as adapted, and the keys, oldest first.
FIRST, RECENT, ADAPTED, KEYS, LOOKS = 0, 1, 2, 3, 10
# Once all keys are in use, the newest ones take turns to be replaced.
RENEWED_KEYS = 4
# The template's *core* is the template under a Gaussian, whose sigma is the window over this. It
# ends three sigmas out, short of the window's sides, which hold most of the background.
CORE_SIGMAS = 8


class Order(IntEnum):
    """What the caller has decided about a frame at which following stopped."""

    NONE = 0
    GO_ON = 1
    TAKE = 2
    REFUSE = 3


class Outcome(IntEnum):
    """FOLLOWED is in the map, with a score that is too low to be reported."""

    MISSED = 0
    OUTSIDE = 1
    FOLLOWED = 2
    FOUND = 3


class TargetState(NamedTuple):
    """The numbers that a target carries from frame to frame.

    Attributes
    ----------
    seen
        0 until it is first seen, and under 2 until `usual` has been measured.
    usual, habit
        The mean score of its best look, and the mean share of that which the template lacks.
    absent, wary
        1 if in the last frame it was not found, and if it was not in full view.
    """

    seen: Any
    usual: Any
    habit: Any
    absent: Any
    wary: Any


class Limits(NamedTuple):
    """What is the same for all targets. Tuples have an item for each axis.

    Attributes
    ----------
    step, lead
        How far the search reaches, and how much further along the last step it may.
    last, overhang
        The map's last window, and how far beyond the map a target is followed.
    reach
        From how far the template draws.
    chance
        The least usual score.
    min_score
        Positive, and lower than any score if none was asked for.
    jumps
        1 if the target has no step limit.
    """

    step: Any
    lead: Any
    last: Any
    overhang: Any
    reach: Any
    chance: Any
    min_score: Any
    jumps: Any


class LookPeak(NamedTuple):
    """A look's best window in a box. It is a `top` if none of its neighbours is better."""

    score: Any
    top: Any
    index: Any
    position: Any


class LocalSearch(Protocol):
    """One target's looks, and the samples of one frame around it. Indices are the map's."""

    # The target's last window.
    centre: list[Any]
    # Whether only a few windows are searched.
    glance: Any

    def peak(self, look: int, low: list[Any], high: list[Any]) -> LookPeak:
        """NO_SCORE for an ADAPTED look that is not in use."""

    def at(self, index: list[Any]) -> Any:
        """The template's score."""

    def core(
        self, wanted: Any, index: list[Any], low: list[Any], high: list[Any]
    ) -> tuple[LookPeak, Any]:
        """The peak of the template's core and its score at `index`, or else NO_SCORE."""

    def key_peak(
        self, wanted: Any, index: list[Any], least: Any, low: list[Any], high: list[Any]
    ) -> LookPeak:
        """The peak of the first key that scores over `least` at `index`, or else NO_SCORE."""

    def best_half(self, wanted: Any, low: list[Any], high: list[Any]) -> LookPeak:
        """The best peak among those of the template's two halves along each axis."""

    def score(self, index: list[Any]) -> Any:
        """The score to report: exact, and NaN where the definition's is."""


class Verdict(NamedTuple):
    """One frame's result, and what is to be kept of it unless following `stops` for an order.

    Attributes
    ----------
    index
        The target's window, or where it is missed the likeliest one.
    score, best
        The score to report, and that of the look that matches best.
    anchored
        Whether the position is the template's own peak.
    sure
        Whether it may stand, if it comes from a glance.
    learns, keeps, blends
        Whether the patch at `index` becomes the recent look, a key, and part of the adapted one.
    """

    index: Any
    position: list[Any]
    score: Any
    best: Any
    outcome: Any
    anchored: Any
    top: Any
    sure: Any
    stops: Any
    learns: Any
    keeps: Any
    blends: Any
    state: TargetState

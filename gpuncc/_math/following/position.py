"""Where a target is: the recent look takes the step, and an older look corrects it."""

from functools import reduce
from typing import Any, NamedTuple

from gpuncc._math.following.boxes import box_near, clip, either
from gpuncc._math.following.records import FIRST, RECENT, Limits, LocalSearch, LookPeak
from gpuncc._math.peaks import NO_SCORE

# Shares of the recent look's score. An older look that has ALIKE of it moves the position PULL of
# the way to its own peak, which averages its error over some frames. With SAME it goes all the way.
SAME, ALIKE, PULL = 0.9, 0.8, 0.25
# A peak this many samples away is the same peak.
CLOSE = 2.0
# A score that is higher by this is better, whatever the noise.
MARGIN = 0.05
# The template draws a position that has strayed, if it keeps FAINT of the recent look's score and
# gains GAIN. It draws by DRAW samples for a gain of 1, and at most MOST_DRAW in a frame.
FAINT, GAIN, DRAW, MOST_DRAW = 0.4, 0.1, 5.0, 1.5
# For this gain the recent look has gone with something else, and its whole step is drawn back too.
LARGE_GAIN = 0.2
# Shares of the usual score with which a target stays seen, and with which it is seen again. The
# second frame of Kaso's paper has 0.67, and is a true match.
STAYS, RETURNS = 0.6, 0.8


class Placing(NamedTuple):
    """A target's `peak`, with the score of its best look.

    Attributes
    ----------
    template, held
        The template's score there, and the better of that and its core's.
    anchored
        Whether the peak is the template's own.
    novel
        Whether no older look resembles the target.
    """

    peak: LookPeak
    template: Any
    held: Any
    anchored: Any
    novel: Any


def place_target(
    xp: Any,
    search: LocalSearch,
    limits: Limits,
    first: LookPeak,
    adapted: LookPeak,
    low: list[Any],
    high: list[Any],
) -> Placing:
    """`first` and `adapted` are those looks' peaks from `low` to `high`."""

    def whole(position: list[Any]) -> list[Any]:
        return [clip(xp, xp.nearest(x), low[a], high[a]) for a, x in enumerate(position)]

    recent = search.peak(RECENT, low, high)
    margin = xp.where(_gap(xp, adapted, recent)[1] < CLOSE / 2, 0.0, MARGIN)
    recent = either(xp, adapted.score > recent.score + margin, adapted, recent)
    index, level = whole(recent.position), recent.score
    nearby = box_near(xp, index, limits.reach, low, high)
    here, near = search.at(index), search.peak(FIRST, *nearby)
    # In heavy noise the recent look, which is as noisy as the frame, may peak anywhere.
    near = either(xp, first.score > xp.maximum(level, near.score) + MARGIN, first, near)
    # A new background spoils the template just when the recent look may go with it. The core then
    # stands in, if it matches well and clearly better. Chance favours so few samples, so it never
    # counts as the best look.
    uncored = xp.where(_gap(xp, near, recent)[1] < CLOSE, near.score, here)
    core, there = search.core((near.score < ALIKE * level) & (search.glance ^ True), index, *nearby)
    cored = core.score > xp.maximum(near.score + GAIN, STAYS * level)
    near, here = either(xp, cored, core, near), xp.where(cored, there, here)
    gap, distance = _gap(xp, near, recent)
    close, gain = distance < CLOSE, near.score - here
    better = near.score > level + MARGIN
    anchored = (near.score > level + GAIN) | (close & (near.score > SAME * level))
    # Along an edge all scores are near 1, and a gain counts if it halves what is lacking.
    # Where the box ends short of the peak, only part of the gain shows.
    gains = gain > xp.minimum(GAIN, (1 - near.score) / 2) * xp.where(near.top, 1.0, 0.5)
    draws = better | (gains & (near.score > FAINT * level))
    alike = close & (near.score > ALIKE * level)
    stride = _gap(xp, recent, recent._replace(position=search.centre))[1]
    draw = clip(xp, DRAW * gain, 0.5, MOST_DRAW) + xp.where(gain > LARGE_GAIN, stride, 0.0)
    drawn = xp.minimum(draw / distance, 1.0)
    share = xp.where(draws, drawn, xp.where(alike, PULL, 0.0))

    unheld = (anchored | draws | alike) ^ True
    key = search.key_peak(
        unheld, index, ALIKE * level, *box_near(xp, index, [1] * len(low), low, high)
    )
    keyed = key.score > NO_SCORE
    key_share = xp.where(keyed & key.top, xp.where(key.score > SAME * level, 1.0, PULL), 0.0)
    position = [
        x + share * to_template + xp.where(keyed, key_share * (to_key - x), 0.0)
        for x, to_template, to_key in zip(recent.position, gap, key.position, strict=True)
    ]
    index = whole(position)
    position = [clip(xp, x, i - 0.5, i + 0.5) for x, i in zip(position, index, strict=True)]
    held = xp.where(close | anchored, near.score, here)
    template = xp.where(cored, uncored, held)
    placed = either(xp, anchored, near, LookPeak(level, recent.top, index, position))
    best = reduce(xp.maximum, [level, template, key.score])
    novel = unheld & (keyed ^ True) & (here <= ALIKE * level)
    return Placing(
        placed._replace(score=best),
        template,
        xp.maximum(template, held),
        anchored & (cored ^ True),
        novel,
    )


def _gap(xp: Any, to: LookPeak, origin: LookPeak) -> tuple[list[Any], Any]:
    """The way from one position to the other, and its length, which is never 0."""
    gap = [a - b for a, b in zip(to.position, origin.position, strict=True)]
    return gap, xp.sqrt(sum(x * x for x in gap) + 1e-18)

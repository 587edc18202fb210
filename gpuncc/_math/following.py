"""Where one target is in one frame, and whether it is seen: the rule that every engine follows.

A target has several *looks*. The patch of the last frame says best how far it has moved, but each
step's error stays. The template never drifts, but a target that has changed scores less than its
neighbours. So the recent look takes the step, and the template corrects it as far as it can be
believed. Where it cannot, a *key* does: an earlier look, kept because nothing older resembled it.
Looks are cut at whole samples, and carry the offset of the position from where they were cut.

Scores are judged against the target's own, since noise and content set their scale. The code has no
branches, so that it runs on numbers and on a kernel's values alike. `xp` has the few functions that
differ.
"""

from enum import IntEnum
from functools import reduce
from operator import and_, or_
from typing import Any, NamedTuple, Protocol

from gpuncc._math.quadric import quadric_vertex

# The looks: the template, the last patch, the template as adapted, and the keys, oldest first.
FIRST, RECENT, ADAPTED, KEYS, LOOKS = 0, 1, 2, 3, 10
# Once all keys are in use, the newest ones take turns to be replaced.
RENEWED_KEYS = 4
# The template's *core* is the template under a Gaussian, whose sigma is the window over SIGMAS. It
# ends three sigmas out, short of the window's sides, which hold most of the background.
SIGMAS = 8
# The score of a window that has none.
UNSCORED = -2.0
# For each sample that a window is from the last one, so that ties go to the nearest.
TIE = 1e-5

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
ASTRAY = 0.2

# Shares of the usual score with which a target stays seen, and with which it is seen again. The
# second frame of Kaso's paper has 0.67, and is a true match.
STAYS, RETURNS = 0.6, 0.8
# The template may fall short of the usual score by the rest of those shares, plus HABITS times
# what it habitually does. A rigid target thus has no leeway, and one that keeps changing has much.
# A habit takes time to show, so NOVICE over the square of the frames seen is added.
HABITS, NOVICE = 2.0, 1.0
# A target is partly covered if its template falls short by DENT, while one half of it falls short
# by under INTACT as much. Under CLEAR, the noise of a half's score would mimic that.
DENT, INTACT, CLEAR = 0.12, 0.15, 0.8
# How many windows the edge of a cover may have pushed the template's peak from that of the half.
BIAS = 3
# Under this share of the usual score, a target with no step limit may have jumped.
DOUBT = 0.9
# A first glance covers this many windows each way from the predicted one. It settles the frame if
# its best look lacks no more than twice what it usually does, and SLIGHT, and the template no more
# than its habit and DIP.
GLANCE, SLIGHT, DIP = 2, 0.01, 0.2
# The frames that the usual score and the habit are averaged over.
USUAL_FRAMES, HABIT_FRAMES = 8.0, 32.0
# A patch that scores this is a copy, and says nothing about the noise.
COPY = 0.9999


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


class Standing(NamedTuple):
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


class Sighting(NamedTuple):
    """A look's best window in a box. It is a `top` if none of its neighbours is better."""

    score: Any
    top: Any
    index: Any
    position: Any


class Surroundings(Protocol):
    """One target's looks, and the samples of one frame around it. Indices are the map's."""

    # The target's last window.
    centre: list[Any]
    # Whether only a few windows are searched.
    glance: Any

    def peak(self, look: int, low: list[Any], high: list[Any]) -> Sighting:
        """UNSCORED for an ADAPTED look that is not in use."""

    def at(self, index: list[Any]) -> Any:
        """The template's score."""

    def core(
        self, wanted: Any, index: list[Any], low: list[Any], high: list[Any]
    ) -> tuple[Sighting, Any]:
        """The peak of the template's core and its score at `index`, or else UNSCORED."""

    def key_peak(
        self, wanted: Any, index: list[Any], least: Any, low: list[Any], high: list[Any]
    ) -> Sighting:
        """The peak of the first key that scores over `least` at `index`, or else UNSCORED."""

    def best_half(self, wanted: Any, low: list[Any], high: list[Any]) -> Sighting:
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
    standing: Standing


def may_glance(was: Standing, order: Any) -> Any:
    """Whether to search a few windows first. Most frames need no more."""
    return (order == Order.NONE) & (was.seen > 1) & (was.absent + was.wary == 0)


def search_box(
    xp: Any, limits: Limits, order: Any, glance: Any, index: list[Any], velocity: list[Any]
) -> tuple[list[Any], list[Any]]:
    """The first and the last window to search, around the last `index`."""
    low, high = [], []
    for a, (centre, speed) in enumerate(zip(index, velocity, strict=True)):
        back = limits.step[a] + _clip(xp, 0 - speed, 0, limits.lead[a])
        on = limits.step[a] + _clip(xp, speed, 0, limits.lead[a])
        back, on = (xp.where(order == Order.TAKE, 0, x) for x in (back, on))
        least = xp.maximum(centre - back, 0 - limits.overhang[a])
        most = xp.minimum(centre + on, limits.last[a] + limits.overhang[a])
        ahead = _clip(xp, centre + speed, least, most)
        low.append(xp.where(glance, xp.maximum(ahead - GLANCE, least), least))
        high.append(xp.where(glance, xp.minimum(ahead + GLANCE, most), most))
    return low, high


def sighting(
    xp: Any, last: Any, index: list[Any], around: dict[tuple[int, ...], Any], offset: list[Any]
) -> Sighting:
    """From a best window, the scores at each step of −1, 0 or 1 from it, and its look's offset."""
    cube, ndim = {}, len(index)
    for steps, score in around.items():
        # As in `locate`, a window at the edge of the map has no neighbour beyond it.
        for a in (a for a in range(ndim) if steps[a]):
            score = xp.where(index[a] == (last[a] if steps[a] > 0 else 0), xp.nan, score)
        cube[(*(step + 1 for step in steps), ...)] = score
    middle = around[(0,) * ndim]
    top = reduce(or_, [score > middle + TIE * ndim for score in cube.values()]) ^ True
    position = [
        x + o + i for x, o, i in zip(quadric_vertex(xp, cube, ndim), offset, index, strict=True)
    ]
    return Sighting(xp.where(xp.isnan(middle), UNSCORED, middle), top, index, position)


def decide(
    xp: Any,
    view: Surroundings,
    limits: Limits,
    order: Any,
    was: Standing,
    low: list[Any],
    high: list[Any],
) -> Verdict:
    """The verdict on the windows from `low` to `high`."""
    first, adapted = view.peak(FIRST, low, high), view.peak(ADAPTED, low, high)
    placed, template, held, anchored, novel = _place(xp, view, limits, first, adapted, low, high)
    wary, measured = was.wary > 0, was.seen > 1

    shortfall = 1 - xp.maximum(held, adapted.score) / was.usual
    leeway = HABITS * was.habit + NOVICE / xp.maximum(was.seen * was.seen, 4.0)
    share = xp.where(wary & measured, RETURNS, STAYS)
    matched = (placed.score >= share * was.usual) & (shortfall <= 1 - share + leeway)
    # What slides over a target does so a little at a time, and the recent look would go with it.
    dent = 1 - first.score / was.usual
    suspect = measured & (was.usual > CLEAR) & (dent > DENT) & (wary | (shortfall > DENT + leeway))
    half = view.best_half(suspect, *_near(xp, first.index, [BIAS] * len(low), low, high))
    covered = suspect & half.top & (1 - half.score / was.usual < INTACT * dent)
    placed = _either(xp, covered, half._replace(score=first.score), placed)
    anchored = anchored & (covered ^ True)
    matched = xp.where(covered, dent <= 1 - STAYS, matched)
    matched = (matched | (order == Order.TAKE)) & (order != Order.REFUSE)

    axes = list(zip(placed.index, limits.last, strict=True))
    inside = reduce(and_, [(i >= 0) & (i <= last) for i, last in axes])
    score = view.score([_clip(xp, i, 0, last) for i, last in axes])
    found = matched & inside & (score >= limits.min_score)
    matched = matched & (found | (was.seen > 0))
    learns = matched & inside & (covered ^ True)
    outcome = xp.where(matched, xp.where(inside, Outcome.FOLLOWED, Outcome.OUTSIDE), Outcome.MISSED)
    expected = xp.where(measured, was.usual, xp.where(was.seen > 0, 1.0, 0.0))
    doubt = (limits.jumps > 0) & ((placed.score < DOUBT * expected) | (placed.top ^ True))

    usual_match = placed.score >= xp.maximum(DOUBT * was.usual, 2 * was.usual - 1 - SLIGHT)

    # The frame that a template was cut from is a copy, and so is a frame that a video repeats.
    copy = (placed.score > COPY) & ((was.seen < 1) | (template < COPY))
    seen = xp.where(copy, xp.maximum(was.seen, 1.0), xp.maximum(was.seen + 1, 2.0))
    rate = xp.where(copy, 0.0, xp.where(measured, 1 / USUAL_FRAMES, 1.0))
    usual = xp.maximum(was.usual + rate * (placed.score - was.usual), limits.chance)
    lack = _clip(xp, 1 - template / xp.maximum(usual, placed.score), 0.0, 1.0)
    habit = was.habit + (lack - was.habit) / xp.minimum(seen, HABIT_FRAMES)
    learnt = zip((seen, usual, habit), was, strict=False)
    flags = [xp.where(fine, 0.0, 1.0) for fine in (found, learns)]
    return Verdict(
        placed.index,
        placed.position,
        score,
        placed.score,
        xp.where(found, Outcome.FOUND, outcome),
        anchored,
        placed.top,
        sure=found & placed.top & usual_match & (shortfall <= was.habit + DIP) & (suspect ^ True),
        stops=(order == Order.NONE) & ((found ^ True) | (was.absent > 0) | doubt),
        learns=learns,
        keeps=learns & novel,
        blends=learns & found,
        standing=Standing(*[xp.where(learns, new, old) for new, old in learnt], *flags),
    )


def _place(
    xp: Any,
    view: Surroundings,
    limits: Limits,
    first: Sighting,
    adapted: Sighting,
    low: list[Any],
    high: list[Any],
) -> tuple[Sighting, Any, Any, Any, Any]:
    """The target, by its best look; the template's; that or the core's; anchored; novel."""

    def whole(position: list[Any]) -> list[Any]:
        return [_clip(xp, xp.nearest(x), low[a], high[a]) for a, x in enumerate(position)]

    recent = view.peak(RECENT, low, high)
    margin = xp.where(_gap(xp, adapted, recent)[1] < CLOSE / 2, 0.0, MARGIN)
    recent = _either(xp, adapted.score > recent.score + margin, adapted, recent)
    index, level = whole(recent.position), recent.score
    nearby = _near(xp, index, limits.reach, low, high)
    here, near = view.at(index), view.peak(FIRST, *nearby)
    # In heavy noise the recent look, which is as noisy as the frame, may peak anywhere.
    near = _either(xp, first.score > xp.maximum(level, near.score) + MARGIN, first, near)
    # A new background spoils the template just when the recent look may go with it. The core then
    # stands in, if it matches well and clearly better. Chance favours so few samples, so it never
    # counts as the best look.
    uncored = xp.where(_gap(xp, near, recent)[1] < CLOSE, near.score, here)
    core, there = view.core((near.score < ALIKE * level) & (view.glance ^ True), index, *nearby)
    cored = core.score > xp.maximum(near.score + GAIN, STAYS * level)
    near, here = _either(xp, cored, core, near), xp.where(cored, there, here)
    gap, distance = _gap(xp, near, recent)
    close, gain = distance < CLOSE, near.score - here
    better = near.score > level + MARGIN
    anchored = (near.score > level + GAIN) | (close & (near.score > SAME * level))
    # Along an edge all scores are near 1, and a gain counts if it halves what is lacking.
    # Where the box ends short of the peak, only part of the gain shows.
    gains = gain > xp.minimum(GAIN, (1 - near.score) / 2) * xp.where(near.top, 1.0, 0.5)
    draws = better | (gains & (near.score > FAINT * level))
    alike = close & (near.score > ALIKE * level)
    stride = _gap(xp, recent, recent._replace(position=view.centre))[1]
    draw = _clip(xp, DRAW * gain, 0.5, MOST_DRAW) + xp.where(gain > ASTRAY, stride, 0.0)
    drawn = xp.minimum(draw / distance, 1.0)
    share = xp.where(draws, drawn, xp.where(alike, PULL, 0.0))

    unheld = (anchored | draws | alike) ^ True
    key = view.key_peak(unheld, index, ALIKE * level, *_near(xp, index, [1] * len(low), low, high))
    keyed = key.score > UNSCORED
    key_share = xp.where(keyed & key.top, xp.where(key.score > SAME * level, 1.0, PULL), 0.0)
    position = [
        x + share * to_template + xp.where(keyed, key_share * (to_key - x), 0.0)
        for x, to_template, to_key in zip(recent.position, gap, key.position, strict=True)
    ]
    index = whole(position)
    position = [_clip(xp, x, i - 0.5, i + 0.5) for x, i in zip(position, index, strict=True)]
    held = xp.where(close | anchored, near.score, here)
    template = xp.where(cored, uncored, held)
    placed = _either(xp, anchored, near, Sighting(level, recent.top, index, position))
    best = reduce(xp.maximum, [level, template, key.score])
    novel = unheld & (keyed ^ True) & (here <= ALIKE * level)
    return (
        placed._replace(score=best),
        template,
        xp.maximum(template, held),
        anchored & (cored ^ True),
        novel,
    )


def _near(xp: Any, index: Any, radii: Any, low: Any, high: Any) -> tuple[list[Any], list[Any]]:
    """The part of a box that is within `radii` of `index`."""
    axes = list(zip(index, radii, low, high, strict=True))
    return (
        [xp.maximum(i - r, least) for i, r, least, _ in axes],
        [xp.minimum(i + r, most) for i, r, _, most in axes],
    )


def _gap(xp: Any, to: Sighting, origin: Sighting) -> tuple[list[Any], Any]:
    """The way from one position to the other, and its length, which is never 0."""
    gap = [a - b for a, b in zip(to.position, origin.position, strict=True)]
    return gap, xp.sqrt(sum(x * x for x in gap) + 1e-18)


def _either(xp: Any, condition: Any, yes: Sighting, no: Sighting) -> Sighting:
    def pick(a: Any, b: Any) -> Any:
        return list(map(pick, a, b)) if isinstance(a, list) else xp.where(condition, a, b)

    return Sighting(*map(pick, yes, no))


def _clip(xp: Any, x: Any, least: Any, most: Any) -> Any:
    return xp.minimum(xp.maximum(x, least), most)

"""Whether a target is seen, and what is learnt from the frame."""

from functools import reduce
from operator import and_
from typing import Any

from gpuncc._math.following.boxes import box_near, clip, either
from gpuncc._math.following.position import RETURNS, STAYS, place_target
from gpuncc._math.following.records import (
    ADAPTED,
    FIRST,
    KEYS,
    LOOKS,
    Limits,
    LocalSearch,
    Order,
    Outcome,
    TargetState,
    Verdict,
)

# The template may fall short of the usual score by what STAYS or RETURNS leaves, plus HABIT_LEEWAY
# times what it habitually does. A rigid target thus has no leeway, and one that keeps changing has
# much. A habit takes time to show, so EARLY_LEEWAY over the square of the frames seen is added.
HABIT_LEEWAY, EARLY_LEEWAY = 2.0, 1.0
# A target is partly covered if its template falls short by COVER_DROP, and one half of it by under
# INTACT_SHARE of that. With a usual score under COVER_USUAL, a half's noise would mimic this.
COVER_DROP, INTACT_SHARE, COVER_USUAL = 0.12, 0.15, 0.8
# How many windows the edge of a cover may have pushed the template's peak from that of the half.
COVER_REACH = 3
# Under this share of the usual score, a target with no step limit may have jumped.
DOUBT = 0.9
# A glance settles the frame if its best look lacks no more than twice what it usually does, and
# GLANCE_LACK, and the template no more than its habit and GLANCE_DROP.
GLANCE_LACK, GLANCE_DROP = 0.01, 0.2
# The frames that the usual score and the habit are averaged over.
USUAL_FRAMES, HABIT_FRAMES = 8.0, 32.0
# A patch that scores this is a copy, and says nothing about the noise.
COPY = 0.9999
# Once all keys are in use, the newest ones take turns to be replaced.
RENEWED_KEYS = 4


def decide(
    xp: Any,
    search: LocalSearch,
    limits: Limits,
    order: Any,
    was: TargetState,
    low: list[Any],
    high: list[Any],
) -> Verdict:
    """The verdict on the windows from `low` to `high`."""
    first, adapted = search.peak(FIRST, low, high), search.peak(ADAPTED, low, high)
    placed, template, held, anchored, novel = place_target(
        xp, search, limits, first, adapted, low, high
    )
    wary, measured = was.wary > 0, was.seen > 1

    shortfall = 1 - xp.maximum(held, adapted.score) / was.usual
    leeway = HABIT_LEEWAY * was.habit + EARLY_LEEWAY / xp.maximum(was.seen * was.seen, 4.0)
    share = xp.where(wary & measured, RETURNS, STAYS)
    matched = (placed.score >= share * was.usual) & (shortfall <= 1 - share + leeway)
    # What slides over a target does so a little at a time, and the recent look would go with it.
    drop = 1 - first.score / was.usual
    dropped = (drop > COVER_DROP) & (wary | (shortfall > COVER_DROP + leeway))
    suspect = measured & (was.usual > COVER_USUAL) & dropped
    half = search.best_half(
        suspect, *box_near(xp, first.index, [COVER_REACH] * len(low), low, high)
    )
    covered = suspect & half.top & (1 - half.score / was.usual < INTACT_SHARE * drop)
    placed = either(xp, covered, half._replace(score=first.score), placed)
    anchored = anchored & (covered ^ True)
    matched = xp.where(covered, drop <= 1 - STAYS, matched)
    matched = (matched | (order == Order.TAKE)) & (order != Order.REFUSE)

    axes = list(zip(placed.index, limits.last, strict=True))
    inside = reduce(and_, [(i >= 0) & (i <= last) for i, last in axes])
    score = search.score([clip(xp, i, 0, last) for i, last in axes])
    found = matched & inside & (score >= limits.min_score)
    matched = matched & (found | (was.seen > 0))
    learns = matched & inside & (covered ^ True)
    outcome = xp.where(matched, xp.where(inside, Outcome.FOLLOWED, Outcome.OUTSIDE), Outcome.MISSED)
    expected = xp.where(measured, was.usual, xp.where(was.seen > 0, 1.0, 0.0))
    doubt = (limits.jumps > 0) & ((placed.score < DOUBT * expected) | (placed.top ^ True))

    usual_match = placed.score >= xp.maximum(DOUBT * was.usual, 2 * was.usual - 1 - GLANCE_LACK)
    steady = (shortfall <= was.habit + GLANCE_DROP) & (suspect ^ True)

    # The frame that a template was cut from is a copy, and so is a frame that a video repeats.
    copy = (placed.score > COPY) & ((was.seen < 1) | (template < COPY))
    seen = xp.where(copy, xp.maximum(was.seen, 1.0), xp.maximum(was.seen + 1, 2.0))
    rate = xp.where(copy, 0.0, xp.where(measured, 1 / USUAL_FRAMES, 1.0))
    usual = xp.maximum(was.usual + rate * (placed.score - was.usual), limits.chance)
    lack = clip(xp, 1 - template / xp.maximum(usual, placed.score), 0.0, 1.0)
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
        sure=found & placed.top & usual_match & steady,
        stops=(order == Order.NONE) & ((found ^ True) | (was.absent > 0) | doubt),
        learns=learns,
        keeps=learns & novel,
        blends=learns & found,
        state=TargetState(*[xp.where(learns, new, old) for new, old in learnt], *flags),
    )


def next_notes(xp: Any, verdict: Verdict, was: TargetState, centre: list[Any]) -> dict[str, Any]:
    """What a target that was at `centre` takes to the next frame, besides its looks."""
    matched, axes = verdict.outcome != Outcome.MISSED, list(zip(verdict.index, centre, strict=True))
    moved = matched & (was.seen > 0) & (was.absent == 0)
    return verdict.state._asdict() | {
        "index": [xp.where(matched, new, old) for new, old in axes],
        "velocity": [xp.where(moved, new - old, 0) for new, old in axes],
        "order": Order.NONE,
    }


def key_slot(xp: Any, made: Any) -> Any:
    """The look that takes the next key, after so many were `made`."""
    slot = KEYS + made
    return xp.where(slot < LOOKS, slot, LOOKS - RENEWED_KEYS + (slot - LOOKS) % RENEWED_KEYS)

"""Boxes of windows: the one to search, and a look's peak in one."""

from functools import reduce
from operator import or_
from typing import Any

from gpuncc._math.following.records import Limits, LookPeak, Order, TargetState
from gpuncc._math.peaks import NO_SCORE
from gpuncc._math.quadric import quadric_vertex

# A first glance covers this many windows each way from the predicted one.
GLANCE = 2
# For each sample that a window is from the last one, so that ties go to the nearest.
TIE = 1e-5


def may_glance(was: TargetState, order: Any) -> Any:
    """Whether to search a few windows first. Most frames need no more."""
    return (order == Order.NONE) & (was.seen > 1) & (was.absent + was.wary == 0)


def search_box(
    xp: Any, limits: Limits, order: Any, glance: Any, index: list[Any], velocity: list[Any]
) -> tuple[list[Any], list[Any]]:
    """The first and the last window to search, around the last `index`."""
    low, high = [], []
    for a, (centre, speed) in enumerate(zip(index, velocity, strict=True)):
        back = limits.step[a] + clip(xp, 0 - speed, 0, limits.lead[a])
        on = limits.step[a] + clip(xp, speed, 0, limits.lead[a])
        back, on = (xp.where(order == Order.TAKE, 0, x) for x in (back, on))
        least = xp.maximum(centre - back, 0 - limits.overhang[a])
        most = xp.minimum(centre + on, limits.last[a] + limits.overhang[a])
        ahead = clip(xp, centre + speed, least, most)
        low.append(xp.where(glance, xp.maximum(ahead - GLANCE, least), least))
        high.append(xp.where(glance, xp.minimum(ahead + GLANCE, most), most))
    return low, high


def box_near(xp: Any, index: Any, radii: Any, low: Any, high: Any) -> tuple[list[Any], list[Any]]:
    """The part of a box that is within `radii` of `index`."""
    axes = list(zip(index, radii, low, high, strict=True))
    return (
        [xp.maximum(i - r, least) for i, r, least, _ in axes],
        [xp.minimum(i + r, most) for i, r, _, most in axes],
    )


def look_peak(
    xp: Any, last: Any, index: list[Any], around: dict[tuple[int, ...], Any], offset: list[Any]
) -> LookPeak:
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
    return LookPeak(xp.where(xp.isnan(middle), NO_SCORE, middle), top, index, position)


def either(xp: Any, condition: Any, yes: LookPeak, no: LookPeak) -> LookPeak:
    def pick(a: Any, b: Any) -> Any:
        return list(map(pick, a, b)) if isinstance(a, list) else xp.where(condition, a, b)

    return LookPeak(*map(pick, yes, no))


def clip(xp: Any, x: Any, least: Any, most: Any) -> Any:
    return xp.minimum(xp.maximum(x, least), most)

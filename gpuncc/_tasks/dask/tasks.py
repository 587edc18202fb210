"""What a worker runs. A block is scored as if it were a frame, and only its core is kept."""

from dataclasses import replace
from functools import reduce
from typing import Any

from gpuncc._backend import Array, Place
from gpuncc._engines.interface.options import Subpixel
from gpuncc._math.peaks import Peaks, best_windows
from gpuncc._plan.frames import Frames
from gpuncc._records import Match
from gpuncc._tasks.dask.blocks import Block
from gpuncc._tasks.dask.shared import SharedSearch


def block_scores(block: Block, shared: SharedSearch, frames: Any, mask: Any = None) -> Array:
    maps = shared.part(block.batch).scores(Frames.adopt(frames, mask))
    return maps[(..., *(slice(r.start, r.stop) for r in block.core))]


def locate_in_frames(
    block: Block, shared: SharedSearch, frames: Any, mask: Any = None, **how: Any
) -> Match:
    """The best windows of a block of whole frames."""
    return shared.part(block.batch).locate(Frames.adopt(frames, mask), **how)


def locate_in_core(
    block: Block, shared: SharedSearch, frames: Any, mask: Any = None, *, subpixel: Subpixel
) -> Match:
    """The best windows of a block's core, placed in the whole frame."""
    search, given = shared.part(block.batch), Frames.adopt(frames, mask)
    place = given.samples.place
    with place.active():
        xp, job = place.xp, search.peak_job(given)
        index, position, score = best_windows(place, job.scores(given), block.core)
        before, origin = place.put(job.before), place.put(block.origin)
        peaks = Peaks(index - before, position - xp.astype(before, xp.float64), score)
        match = search.match(given, peaks, subpixel)
        position = match.position + xp.astype(origin, xp.float64)
        return replace(match, position=position, index=match.index + origin)


def best_match(matches: list[Match]) -> Match:
    """For each map, the best of its blocks' matches."""
    with Place.of(matches[0].score).active():
        return reduce(_better, matches)


def _better(a: Match, b: Match) -> Match:
    """NaN ranks lowest, and of equal scores the window that comes first in the map wins."""
    xp = Place.of(a.score).xp
    rank_a, rank_b = (xp.where(xp.isnan(x.score), -2.0, x.score) for x in (a, b))
    earlier = False
    for axis in reversed(range(a.index.shape[-1])):
        i, j = a.index[..., axis], b.index[..., axis]
        earlier = (j < i) | ((j == i) & earlier)
    wins = (rank_b > rank_a) | ((rank_b == rank_a) & earlier)
    return Match(
        xp.where(wins[..., None], b.position, a.position),
        xp.where(wins[..., None], b.index, a.index),
        xp.where(wins, b.score, a.score),
        xp.where(wins, b.found, a.found),
    )

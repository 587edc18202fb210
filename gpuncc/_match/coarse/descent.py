"""One template in one frame, from the coarsest level down until few enough windows are left.

A score on level f stands for a *cell* of f windows on each axis: cell j has those from f·j − f + 1
to f·j. Cells that cannot be ruled out are gathered into *tiles*, and each tile is scored in full on
a patch of the frame, with a halo of one window. Costs are in samples of an exhaustive search.

Positions are Python tuples, since most searches have one patch and take under a millisecond.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import prod
from operator import add, sub
from typing import NamedTuple

import numpy as np

from gpuncc._backend import HOST, Array, Shape
from gpuncc._backend.cache import Cache
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.scores import TOLERANCE
from gpuncc._match.coarse.frame import ReducibleFrame
from gpuncc._match.coarse.levels import ReducedTemplate, reduced_templates
from gpuncc._match.find import FindOptions, find_peaks
from gpuncc._match.jobs import Jobs
from gpuncc._plan.frames import Frames
from gpuncc._plan.template import Template

# Planning and describing one search takes about as long as this many samples do.
CALL_COST = 2**15
# How many patches are scored at a time. Each count is a job to plan, so others are rounded up.
_COUNTS = (1, 2, 4, 6, 8, 12, 16, 24, 32)
# A tile's side over the window's. Less would spend nearly all of a patch on overlap with the next.
_TILE_SHARE = 0.35
# A patch with its copies, maps and flags takes about this many bytes a sample and channel.
_PATCH_BYTES = 64


class Level(NamedTuple):
    """A tile has `cells` on each axis, and needs a `patch` of the frame."""

    template: ReducedTemplate
    jobs: Jobs
    cells: Shape
    patch: Shape


class Window(NamedTuple):
    """One that `is_cut` lies in a patch's halo, so a neighbour may beat it."""

    score: float
    corner: Shape
    position: tuple[float, ...]
    is_cut: bool = False


class Descent:
    """For a template without batch axes, and options whose mode is "valid"."""

    def __init__(self, template: Template, options: Options, cache: Cache) -> None:
        self._full, self._window = Jobs(template, options, cache), template.window
        # Scores this close differ by rounding alone.
        self._tie = TOLERANCE[str(options.dtype)] / 10
        coarse = replace(options, dtype="float32", nan_policy="propagate")
        self.levels = []
        for level in reduced_templates(template, options.demean):
            values, factor, shape = level.values, level.factor, level.values.shape[1:]
            own = Template(values, level.weights, None, HOST, (), len(values), shape, values.dtype)
            cells = tuple(max(round(_TILE_SHARE * m / factor), 3) for m in self._window)
            patch = tuple(n * factor + m + 1 for n, m in zip(cells, self._window, strict=True))
            self.levels.append(Level(level, Jobs(own, coarse, cache), cells, patch))

    @property
    def nbytes(self) -> int:
        return sum(level.jobs.nbytes for level in self.levels)

    def locate(self, frame: ReducibleFrame) -> Window:
        score = 0.0
        for level, scores, allowance in self._maps(frame):
            top = np.unravel_index(_highest(scores), scores.shape)
            first = tuple(int(j) - n // 2 for j, n in zip(top, level.cells, strict=True))
            found = self._best_in(frame, level, [first])
            score = max(score, found[0].score)
            # No score is over 1.
            if found[0].score < 1 - self._tie or found[0].is_cut:
                left = ~(scores < level.template.least_score(score))
                done = zip(first, level.cells, strict=True)
                left[tuple(slice(max(j, 0), j + n) for j, n in done)] = False
                if (tiles := self._tiles(level, left, allowance)) is None:
                    continue
                found += self._best_in(frame, level, tiles)
            # On a ridge, every patch may have its peak in the halo.
            least = max(score, *(window.score for window in found)) - self._tie
            if best := [w for w in found if w.score >= least > 0 and not w.is_cut]:
                return min(best, key=lambda window: (-window.score, window.corner))
            break
        return self._peaks(frame, frame.whole)[0]

    def find(self, frame: ReducibleFrame, threshold: float) -> tuple[Array, Array, Array]:
        """The position, index and score of every local peak, on the host and in no order."""
        wanted = FindOptions(threshold, (0,) * len(frame.shape), None)
        for level, scores, allowance in self._maps(frame, threshold):
            left = ~(scores < level.template.least_score(threshold))
            if (tiles := self._tiles(level, left, allowance)) is None:
                continue
            none, factor = np.empty((0, len(frame.shape)), np.int64), level.template.factor
            parts = [(none * 1.0, none, np.empty(0, self._full.options.dtype))]
            for some, corners, patches in self._patches(frame, level, tiles):
                job = self._full.peak_job(patches)
                position, index, score, batch = find_peaks(job, patches, wanted)
                rows = np.minimum(batch[:, 0], len(some) - 1)
                origin = np.array(corners)[rows]
                cell = -(-(index + origin) // factor) - np.array(some)[rows]
                own = ((cell >= 0) & (cell < level.cells)).all(axis=1) & (batch[:, 0] == rows)
                parts.append(((position + origin)[own], (index + origin)[own], score[own]))
            position, index, score = map(np.concatenate, zip(*parts, strict=True))
            return position, index, score
        return find_peaks(self._full.peak_job(frame.whole), frame.whole, wanted)[:3]

    def _maps(
        self, frame: ReducibleFrame, score: float = 1.0
    ) -> Iterator[tuple[Level, Array, float]]:
        """Each level with its cells' scores, and the cost beyond which the next is better."""
        size, ndim = prod(frame.shape), len(frame.shape)
        levels = [level for level in self.levels if level.template.least_score(score) > 0]
        costs = [size / level.template.factor**ndim + 4 * CALL_COST for level in levels]
        for level, following in zip(levels, [*costs[1:], size], strict=False):
            if not frame.can_be_reduced:
                return
            factor, window = level.template.factor, level.template.values.shape[1:]
            axes = zip(frame.shape, self._window, window, strict=True)
            reduced = frame.reduced(factor, tuple(b - (m - n) // factor for n, m, b in axes))
            scores = frame.place.to_host(level.jobs.peak_job(reduced).scores(reduced))
            yield level, scores[0], min(2 * following, size / 2)

    def _tiles(self, level: Level, left: Array, allowance: float) -> list[Shape] | None:
        """The first cell of each tile with a cell that is `left`, or None if they cost too much."""
        most, count = allowance / prod(level.patch), np.count_nonzero(left)
        if count == 0 or count > most * prod(level.cells):
            return None if count else []
        cells = zip(np.unravel_index(np.flatnonzero(left), left.shape), level.cells, strict=True)
        tiles = set(zip(*((at // n * n).tolist() for at, n in cells), strict=True))
        return sorted(tiles) if len(tiles) <= most else None

    def _patches(
        self, frame: ReducibleFrame, level: Level, tiles: list[Shape]
    ) -> Iterator[tuple[list[Shape], list[Shape], Frames]]:
        """Some tiles at a time, with their patches' corners, and the patches with some repeats."""
        factor, most, step = level.template.factor, self._full.options.max_memory, _COUNTS[-1]
        shape = tuple(map(min, level.patch, frame.shape))
        last = tuple(map(sub, frame.shape, shape))
        if most is not None:
            room = most // (_PATCH_BYTES * prod(shape) * self._full.template.channels)
            step = max(n for n in _COUNTS if n <= max(room, 1))
        for start in range(0, len(tiles), step):
            some = tiles[start : start + step]
            corners = [tuple(map(min, [max(j - 1, 0) * factor for j in t], last)) for t in some]
            repeats = next(n for n in _COUNTS if n >= len(some)) - len(some)
            yield some, corners, frame.patches(corners + corners[:repeats], shape)

    def _best_in(self, frame: ReducibleFrame, level: Level, tiles: list[Shape]) -> list[Window]:
        found = []
        for _, corners, patches in self._patches(frame, level, tiles):
            shape = patches.samples.shape[-len(frame.shape) :]
            for corner, window in zip(corners, self._peaks(frame, patches), strict=False):
                axes = zip(window.corner, corner, shape, self._window, frame.shape, strict=True)
                is_cut = any(i == 0 < c or (i == p - m and c + p < n) for i, c, p, m, n in axes)
                index, position = (tuple(map(add, x, corner)) for x in window[1:3])
                found.append(Window(window.score, index, position, is_cut))
        return found

    def _peaks(self, frame: ReducibleFrame, part: Frames) -> list[Window]:
        peaks = self._full.peak_job(part).peaks(part)
        index, position, score = (frame.place.to_host(array).tolist() for array in peaks)
        return list(map(Window, score, index, position))


def _highest(scores: Array) -> np.intp:
    best = scores.argmax()
    return np.nan_to_num(scores, nan=-1).argmax() if np.isnan(scores.flat[best]) else best

"""One template in one frame, from the coarsest level down until few enough windows are left.

A score on level f stands for a *cell* of f windows on each axis: cell j has those from f·j − f + 1
to f·j. Cells that cannot be ruled out are gathered into *tiles*, and each tile is scored in full on
a patch of the frame, with a halo of one window. Costs are in samples of an exhaustive search.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from gpuncc._backend import HOST, Array
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.scores import TOLERANCE
from gpuncc._match.coarse.frame import ReducibleFrame
from gpuncc._match.coarse.levels import ReducedTemplate, reduced_templates
from gpuncc._match.find import FindOptions, find_peaks
from gpuncc._match.jobs import Jobs
from gpuncc._math.peaks import Peaks
from gpuncc._math.standardise import standardise
from gpuncc._plan.frames import Frames
from gpuncc._plan.template import Template

# Planning and describing one search takes about as long as this many samples do.
CALL_COST = 2**15
# Patches are scored this many at a time, or the next power of two, so that few jobs are planned.
_MOST_PATCHES = 64
# Smaller tiles would spend nearly all their patch on the overlap with the next.
_TILES_A_WINDOW = 4


class Level(NamedTuple):
    """`cells` is how many a tile has on each axis."""

    template: ReducedTemplate
    jobs: Jobs
    cells: Array


class Descent:
    """For a template without batch axes, and options whose mode is "valid"."""

    def __init__(self, template: Template, options: Options) -> None:
        self._full, self._window = Jobs(template, options), np.array(template.window)
        self._tolerance = TOLERANCE[str(options.dtype)]
        coarse = replace(options, dtype="float32", nan_policy="propagate")
        self.levels = []
        for level in _levels_of(template, options.demean):
            values, shape = level.values, level.values.shape[1:]
            reduced = Template(
                values, level.weights, None, HOST, (), len(values), shape, values.dtype
            )
            cells = np.maximum(self._window // (_TILES_A_WINDOW * level.factor), 3)
            self.levels.append(Level(level, Jobs(reduced, coarse), cells))

    @property
    def nbytes(self) -> int:
        return self._full.nbytes + sum(level.jobs.nbytes for level in self.levels)

    def locate(self, frame: ReducibleFrame) -> Peaks:
        """The best window, on the host, with a leading axis of one."""
        found: list[tuple[Peaks, Array]] = []
        score = 0.0
        for level, scores, allowance in self._maps(frame):
            top = np.array([np.unravel_index(_highest(scores), scores.shape)])
            first = top - level.cells // 2
            found += self._best_in(frame, level, first)
            score = max(score, float(found[-1][0].score[0]))
            left = ~(scores < level.template.least_score(score))
            left[tuple(map(slice, np.maximum(first[0], 0), first[0] + level.cells))] = False
            tiles = self._tiles(level, left, allowance)
            if tiles is None:
                continue
            found += self._best_in(frame, level, tiles)
            peaks = Peaks(*map(np.concatenate, zip(*(peaks for peaks, _ in found), strict=True)))
            ranks = np.where(np.concatenate([inner for _, inner in found]), peaks.score, -1)
            best = np.lexsort((*peaks.index.T[::-1], -ranks))[:1]
            # On a ridge, every patch may have its peak in the halo.
            if ranks[best] >= np.fmax.reduce(peaks.score) - self._tolerance:
                return Peaks(*(array[best] for array in peaks))
            break
        return self._peaks(frame, frame.whole)

    def find(self, frame: ReducibleFrame, threshold: float) -> tuple[Array, Array, Array]:
        """The position, index and score of every local peak, on the host and in no order."""
        wanted = FindOptions(threshold, (0,) * len(frame.shape), None)
        for level, scores, allowance in self._maps(frame, threshold):
            tiles = self._tiles(level, ~(scores < level.template.least_score(threshold)), allowance)
            if tiles is None:
                continue
            none, factor = np.empty((0, len(frame.shape)), np.int64), level.template.factor
            parts = [(none * 1.0, none, np.empty(0, self._full.options.dtype))]
            for some, corners, patches in self._patches(frame, level, tiles):
                position, index, score, batch = find_peaks(
                    self._full.peak_job(patches), patches, wanted
                )
                rows = np.minimum(batch[:, 0], len(some) - 1)
                cell = -(-(index + corners[rows]) // factor) - some[rows]
                own = ((cell >= 0) & (cell < level.cells)).all(axis=1) & (batch[:, 0] == rows)
                origin = corners[rows[own]]
                parts.append((position[own] + origin, index[own] + origin, score[own]))
            position, index, score = map(np.concatenate, zip(*parts, strict=True))
            return position, index, score
        return find_peaks(self._full.peak_job(frame.whole), frame.whole, wanted)[:3]

    def _maps(
        self, frame: ReducibleFrame, score: float = 1.0
    ) -> Iterator[tuple[Level, Array, float]]:
        """Each level with its cells' scores, and the cost beyond which the next is better."""
        size, ndim = prod(frame.shape), len(frame.shape)
        levels = [level for level in self.levels if level.template.least_score(score) > 0]
        costs = [size / level.template.factor**ndim + 2 * CALL_COST for level in levels]
        for level, following in zip(levels, [*costs[1:], size], strict=False):
            if not frame.can_be_reduced:
                return
            factor, window = level.template.factor, level.template.values.shape[1:]
            axes = zip(frame.shape, self._full.template.window, window, strict=True)
            reduced = frame.reduced(factor, tuple(b - (m - n) // factor for n, m, b in axes))
            scores = frame.place.to_host(level.jobs.peak_job(reduced).scores(reduced))
            yield level, scores[0], min(3 * following, size / 2)

    def _tiles(self, level: Level, left: Array, allowance: float) -> Array | None:
        """The first cell of each tile with a cell that is `left`, or None if they cost too much."""
        most = allowance / prod(level.cells * level.template.factor + self._window + 1)
        count = np.count_nonzero(left)
        if count > most * prod(level.cells):
            return None
        if count == 0:
            return np.empty((0, left.ndim), np.int64)
        cells = np.unravel_index(np.flatnonzero(left), left.shape)
        taken = np.zeros(-(-np.array(left.shape) // level.cells), bool)
        taken[tuple(at // n for at, n in zip(cells, level.cells, strict=True))] = True
        return np.argwhere(taken) * level.cells if np.count_nonzero(taken) <= most else None

    def _patches(
        self, frame: ReducibleFrame, level: Level, tiles: Array
    ) -> Iterator[tuple[Array, Array, Frames]]:
        """Some tiles at a time, with their patches' corners, and the patches with some repeats."""
        factor, budget = level.template.factor, self._full.options.max_memory
        shape = np.minimum(level.cells * factor + self._window + 1, frame.shape)
        corners = np.minimum(np.maximum((tiles - 1) * factor, 0), frame.shape - shape)
        step = _MOST_PATCHES
        while (
            step > 1 and budget and 64 * step * prod(shape) * self._full.template.channels > budget
        ):
            step //= 2
        for start in range(0, len(tiles), step):
            some = corners[start : start + step]
            padded = some[np.arange(1 << (len(some) - 1).bit_length()) % len(some)]
            yield tiles[start : start + step], some, frame.patches(padded, tuple(shape.tolist()))

    def _best_in(
        self, frame: ReducibleFrame, level: Level, tiles: Array
    ) -> Iterator[tuple[Peaks, Array]]:
        """The best window of each patch, and whether the patch has all that window's neighbours."""
        for _, corners, patches in self._patches(frame, level, tiles):
            index, position, score = (x[: len(corners)] for x in self._peaks(frame, patches))
            last = patches.samples.shape[-len(frame.shape) :] - self._window
            placed = index + corners
            cut = (index == 0) & (placed > 0)
            cut |= (index == last) & (placed < frame.shape - self._window)
            yield Peaks(placed, position + corners, score), ~cut.any(axis=1) & (score > 0)

    def _peaks(self, frame: ReducibleFrame, part: Frames) -> Peaks:
        return Peaks(*map(frame.place.to_host, self._full.peak_job(part).peaks(part)))


def _levels_of(template: Template, demean: bool) -> list[ReducedTemplate]:
    if template.broken is not None:
        return []
    values, shape = template.place.to_host(template.values), template.window
    weights = None if template.weights is None else template.place.to_host(template.weights)
    flat = None if weights is None else weights.reshape(1, -1)
    unit = standardise(np, values.reshape(len(values), -1), flat, demean)
    if flat is not None:
        unit = unit / np.sqrt(np.where(flat > 0, flat, 1))
    return reduced_templates(unit.reshape(-1, *shape), weights, demean)


def _highest(scores: Array) -> np.intp:
    best = scores.argmax()
    return np.nan_to_num(scores, nan=-1).argmax() if np.isnan(scores.flat[best]) else best

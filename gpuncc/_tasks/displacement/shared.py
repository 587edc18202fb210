"""Windows through a block engine: a box of the lattice at a time, with sums shared between them.

Scattered points share nothing, but the engine may still beat the FFT on each one alone.
"""

import itertools
from dataclasses import replace
from math import inf, prod

import numpy as np

from gpuncc._backend import Place, Shape
from gpuncc._engines import engine_for
from gpuncc._engines.interface.blocks import BlockMatcher, BlockSamples
from gpuncc._math.top_peaks import TopPeaks
from gpuncc._plan.patches import Indices, Patches, both
from gpuncc._tasks.displacement.buffer import RECORDING_BYTES, FieldBuffer
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.windows import Lattice


class SharedSums:
    """An engine for boxes of windows `step` apart, as many of `counts` as the budget allows.

    `seconds` estimates one thread's time for all of `counts`. It is infinite if nothing fits.
    """

    def __init__(self, problem: DisplacementProblem, step: Shape, counts: Shape) -> None:
        self._problem, self._blocks = problem, problem.blocks(step)
        if problem.has_missing:
            self._blocks = replace(self._blocks, min_overlap=problem.options.min_overlap)
        self._engine: BlockMatcher = engine_for(
            "blocks", problem.working, self._blocks, portable=problem.options.method != "auto"
        )
        limit = min(problem.budget, self._engine.max_chunk_bytes)
        self._box, one = counts, self._scratch(counts)
        if one > limit:
            # Boxes under two windows long share little, so they go that small only for the budget.
            axes = zip(counts, problem.window, step, strict=True)
            useful = self._scratch(tuple(min(n, m // s + 1) for n, m, s in axes))
            limit = min(problem.budget, max(limit, useful))
            self._box = self._largest_box(counts, limit)
            one = self._scratch(self._box)
        self._most_items = max(1, limit // one)
        self.seconds = inf
        if one <= problem.budget:
            self.seconds = self._engine.seconds(self._box) * prod(counts) / prod(self._box)

    def match_lattice(self, lattice: Lattice, buffer: FieldBuffer) -> Indices:
        """Record every window of the problem, and return the rows that are doubtful."""
        problem, total = self._problem, prod(self._problem.batch)
        doubtful = np.zeros(len(buffer.valid), bool)
        cuts = [
            [range(start, min(start + k, n)) for start in range(0, n, k)]
            for n, k in zip(lattice.counts, self._box, strict=True)
        ]
        for box in itertools.product(*cuts):
            (numbers, nodes), counts = problem.windows.within(box), tuple(map(len, box))
            corner = np.array([r.start for r in box]) * lattice.step + lattice.first
            for first in range(0, total if len(numbers) else 0, self._most_items):
                items = np.arange(first, min(first + self._most_items, total))
                corners = corner[None].repeat(len(items), axis=0)
                peaks = self._peaks(problem.items(items), corners, counts)
                if not isinstance(nodes, slice):
                    picked = ((items - first)[:, None] * prod(counts) + nodes).ravel()
                    peaks = TopPeaks(*(array[..., picked] for array in peaks))
                rows = _as_slice((items[:, None] * problem.per_item + numbers).ravel())
                buffer.record(rows, peaks)
                doubtful[rows] = peaks.doubtful
                del peaks
        return np.flatnonzero(doubtful)

    def match_each(self, rows: Indices, buffer: FieldBuffer) -> Indices:
        """Record `rows`, each as a box of one window, and return those that are doubtful."""
        doubtful = np.zeros(len(rows), bool)
        for first in range(0, len(rows), self._most_items):
            some = slice(first, first + self._most_items)
            peaks = self._peaks(*self._problem.whereabouts(rows[some]), self._box)
            buffer.record(rows[some], peaks)
            doubtful[some] = peaks.doubtful
        return rows[doubtful]

    def _peaks(self, items: Indices, corners: Indices, counts: Shape) -> TopPeaks:
        problem, blocks, place = self._problem, self._blocks, self._problem.working
        reference = problem.read("reference", items, corners, blocks.extent(counts))
        extent = blocks.extent(counts, searched=True)
        moved = problem.read("moved", items, corners - problem.search, extent)

        def samples(patches: Patches) -> BlockSamples:
            usable = both(*(x if x is None else place.put(x) for x in patches[1:]))
            return BlockSamples(place.put(patches.values), usable)

        with place.active():
            peaks = self._engine.peaks(samples(reference), samples(moved), counts)
        # The engine may leave out all that is unusable, but these two kinds make scores NaN.
        if problem.has_missing and moved.inside is not None:
            nodes = np.indices(counts).reshape(problem.ndim, -1).T * blocks.step
            first = (corners[:, None] + nodes).reshape(-1, problem.ndim) - problem.search
            last = first + blocks.extent((1,) * problem.ndim, searched=True)
            peaks.doubtful[((first < 0) | (last > problem.searched)).any(axis=1)] = True
        if problem.has_missing and problem.options.nan_policy == "propagate":
            peaks.doubtful[:] |= any(map(_has_unmasked_nan, (reference, moved)))
        return peaks

    def _scratch(self, counts: Shape) -> int:
        problem = self._problem
        samples = 2 * (problem.sample_bytes + 3) * prod(self._blocks.extent(counts, searched=True))
        rows = RECORDING_BYTES * (3**problem.ndim + 1) * prod(counts)
        return self._engine.scratch(counts) + samples + rows

    def _largest_box(self, counts: Shape, limit: int) -> Shape:
        box, overlap = list(counts), np.divide(self._problem.window, self._blocks.step)
        while self._scratch(tuple(box)) > limit and max(box) > 1:
            # Every cut repeats the sums that windows share across it, so cut where that is least.
            axis = int(np.argmax((np.array(box) - 1) / overlap))
            box[axis] = -(-box[axis] // 2)
        return tuple(box)


def _has_unmasked_nan(patches: Patches) -> bool:
    xp = Place.of(patches.values).xp
    return bool(xp.any(both(~xp.all(xp.isfinite(patches.values), axis=1), patches.present)))


def _as_slice(rows: Indices) -> Indices | slice:
    """Ascending `rows` as a slice if they have no gap, since that is much faster to assign to."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows

"""Weights and missing samples: every window sum by cuFFT, in float64. See masked.cu."""

from math import prod
from typing import NamedTuple

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._engines.cuda.kernels import Kernels, Struct, pieces
from gpuncc._engines.cuda.scores.batched import BatchedPath, TileStatistics
from gpuncc._engines.cuda.scores.constants import HAS_POISON
from gpuncc._engines.cuda.scores.tiling import rescoring_tiling
from gpuncc._engines.cuda.scores.work import Work
from gpuncc._engines.interface.scores import Cost, Problem, least_overlap, refuse_non_finite


class WeightedTemplates(NamedTuple):
    spectra: Array
    facts: Array

    @property
    def nbytes(self) -> int:
        return self.spectra.nbytes + self.facts.nbytes


class MaskedPath(BatchedPath):
    def __init__(self, problem: Problem, kernels: Kernels, frame: Shape) -> None:
        super().__init__(problem, kernels, frame)
        channels, means = problem.channels, problem.channels * problem.options.demean
        missing = problem.may_have_holes
        poison = problem.frame_dtype.kind in "fc" and problem.options.nan_policy == "propagate"
        signals, self._signals = _numbered(channels + 1, present=missing, poison=poison)
        sums, self._sums = _numbered(
            2,
            totals=means,
            counts=missing,
            template_energies=missing,
            template_totals=means * missing,
            poisons=poison,
        )
        self._planes = kernels.struct(
            "Planes",
            signals=self._signals,
            sums=self._sums,
            **signals,
            **sums,
            least_overlap=least_overlap(problem.options),
        )
        self._wide = np.result_type(self.variant.value, np.float64)
        self._parts = rescoring_tiling(frame, problem.window)
        self._words = 3 * pieces(prod(self._parts.padded), 32)

    def cost(self) -> Cost:
        # A plane, its spectrum and a plan's scratch. The list and the bits come after them.
        each = self.samples * self._wide.itemsize + 2 * 16 * prod(self.bins)
        return Cost(
            0,
            self.tiles * self._signals * (each + 80) + prod(self.frame),
            self._signals * each + 8 * prod(self.problem.window),
            self.tiles * self._sums * each,
        )

    def score(self, work: Work) -> None:
        xp, task, present = self.place.xp, self.task(work, self.tiling), work.chunk.present
        present = None if present is None else xp.ascontiguousarray(present)
        given = (*self.templates(work), self.picked(work, self.problem.weights))
        key = ("weighted", self.tiling.padded, self._planes.tobytes())
        templates = self.prepared(work, key, lambda: self._weigh(work, task, given))
        found = self.statistics(work, task, present)
        if self.refuses and (self.place.to_host(found.flags) & HAS_POISON).any():
            refuse_non_finite()
        self._estimate(work, task, present, templates, found)

        blocks = work.frame_count * prod(self._parts.tiles) * len(work.chunk.bank)
        bits = self.empty((blocks, self._words), np.uint32)
        results = (work.maps, self.empty((work.windows,), np.uint32), found.count)
        frames = (*work.frames, present)
        parts = self.task(work, self._parts)
        self.kernels.blocks("list_doubtful", blocks, parts, *frames, found.flags, bits, *results)
        arguments = (task, self._planes, *frames, *given, templates.facts, *results)
        self.repair("repair_weighted", work, *arguments)

    def _weigh(self, work: Work, task: Struct, given: tuple[Array, ...]) -> WeightedTemplates:
        count = len(work.chunk.groups) * len(work.chunk.bank)
        kernels = self.place.zeros((count * self._signals, *self.tiling.padded), self._wide)
        facts, broken = self.empty((count, 3), np.float64), self.picked(work, self.problem.broken)
        arguments = (task, self._planes, *given, broken, kernels, facts)
        self.kernels.blocks("weigh_templates", count, *arguments)
        return WeightedTemplates(self.forward(kernels), facts)

    def _estimate(
        self,
        work: Work,
        task: Struct,
        present: Array,
        templates: WeightedTemplates,
        found: TileStatistics,
    ) -> None:
        launch, both = self.kernels.warps, (task, self._planes)
        tiles = work.frame_count * self.tiles
        maps, bins = tiles * len(work.chunk.bank), prod(self.bins)
        signals = self.empty((tiles * self._signals, *self.tiling.padded), self._wide)
        given = (*work.frames, present, found.centres, found.scales)
        launch("stage_signals", tiles * self.slices, *both, *given, signals, found.energies)
        spectra = self.forward(signals)
        del signals
        products = self.empty((maps * self._sums, *self.bins), np.complex128)
        factors = (np.int32(bins), spectra, templates.spectra)
        self.kernels.threads("multiply_signals", tiles * bins, *both, *factors, products)
        del spectra, factors
        sums = (self.inverse(products, self._wide), found.peaks, found.energies, templates.facts)
        launch("normalise_sums", maps * self.slices, *both, *sums, work.maps, found.flags)


def _numbered(first: int, **counts: int) -> tuple[dict[str, int], int]:
    """Where each kind of plane starts, or -1 if there is none, and how many there are in all."""
    starts = {}
    for name, count in counts.items():
        starts[name] = first if count else -1
        first += count
    return starts, first

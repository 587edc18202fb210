"""Large frames: batched cuFFT between kernels that stage the samples and normalise the scores."""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._engines.cuda.kernels import WARP, Kernels, Struct, pieces, three
from gpuncc._engines.cuda.scores.constants import SLICE
from gpuncc._engines.cuda.scores.tables import MOST_BINS, bin_shape
from gpuncc._engines.cuda.scores.tiles import BlockTiles, moments_bytes, padded_units
from gpuncc._engines.cuda.scores.tiling import rescoring_tiling, transform_tiling, warp_strip
from gpuncc._engines.cuda.scores.transforms import spectrum_shape, transform
from gpuncc._engines.cuda.scores.work import ScorePath, UnitTemplates, Work
from gpuncc._engines.interface.scores import Cost, Problem


class TileStatistics(NamedTuple):
    """Each tile's centres, scale, staged peak and energy; each frame's flags; the list's length.

    The last three start as zeros, for later kernels to fill.
    """

    centres: Array
    scales: Array
    peaks: Array
    energies: Array
    flags: Array
    count: Array


class BatchedPath(ScorePath):
    """What the paths around cuFFT share: their tiles, and finding each one's centre and scale."""

    def __init__(self, problem: Problem, kernels: Kernels, frame: Shape) -> None:
        super().__init__(problem, kernels, frame)
        self.tiling = tiling = transform_tiling(frame, problem.window)
        self.tiles, self.samples = prod(tiling.tiles), prod(tiling.padded)
        self.bins = spectrum_shape(tiling.padded, self.variant.is_complex)
        self.slices = pieces(self.samples, SLICE)

    def statistics(self, work: Work, task: Struct, present: Array | None = None) -> TileStatistics:
        tiles, parts = work.frame_count * self.tiles, self.problem.channels * self.variant.parts
        wide = tiles * (1 + 2 * parts)
        zeros = self.place.zeros((wide + pieces(work.frame_count + 1, 2),), np.uint64)
        ranges, narrow = zeros[tiles:wide], zeros[wide:].view(np.uint32)
        found = TileStatistics(
            self.empty((tiles, parts), np.int64),
            self.empty((tiles,), np.float64),
            self.empty((tiles,), self.variant.real),
            zeros[:tiles],
            narrow[1:],
            narrow[:1],
        )
        launch, given = self.kernels.warps, (task, *work.frames, present, ranges)
        launch("find_ranges", tiles * self.problem.channels * self.slices, *given, found.flags)
        launch("centre_tiles", tiles, *given, found.centres, found.scales, found.peaks)
        return found

    def forward(self, planes: Array) -> Array:
        return transform(self.problem, planes, self.bins, np.result_type(planes.dtype, "c8"))

    def inverse(self, spectra: Array, dtype: np.dtype[Any]) -> Array:
        return transform(self.problem, spectra, self.tiling.padded, dtype, inverse=True)


class TransformPath(BatchedPath):
    def __init__(self, problem: Problem, kernels: Kernels, frame: Shape) -> None:
        super().__init__(problem, kernels, frame)
        self._strip, self._deep = warp_strip(self.tiling), three(problem.window)[0] > 1
        self._sheets = (self.tiling.padded[0], *self.tiling.step[1:])
        self._parts = BlockTiles(self, rescoring_tiling(frame, problem.window))
        bins = prod(bin_shape(self._parts.tiling.padded, self.variant.is_complex))
        self._has_rounds = bins <= MOST_BINS
        # Blocks to a part. Each has memory of its own, and takes its share of the bank in turn.
        bank = problem.templates.shape[1]
        self._copies = min(bank, max(4, pieces(bank, 16)))

    def cost(self) -> Cost:
        variant, channels, parts = self.variant, self.problem.channels, self._parts
        plane = self.samples * variant.value.itemsize
        # A plan of a smooth length has at most one more spectrum as scratch.
        spectrum = prod(self.bins) * variant.complex.itemsize
        sums = self._deep * prod(self._sheets) * moments_bytes(self)
        sums += (channels > 1) * self.samples * variant.real.itemsize
        estimating = self.tiles * channels * (plane + max(spectrum, sums) + 80)
        rescoring = (
            prod(parts.tiling.tiles) * self._copies * (parts.workspace_bytes + parts.plane_bytes)
        )
        return Cost(
            parts.table_bytes,
            self.tiles * channels * spectrum + max(estimating, rescoring),
            channels * (plane + 2 * spectrum + parts.plane_bytes),
            self.tiles * (plane + 2 * spectrum),
        )

    def score(self, work: Work) -> None:
        task = self.task(work, self.tiling, self._strip)
        units = self.units(work, task)
        found = self._estimate(work, task, units)
        listed = (self.empty((work.windows,), np.uint32), found.count)
        self._rescore(work, units, found.flags, listed)
        self.repair("repair", work, task, *work.frames, units.values, work.maps, *listed)
        self.refuse_nan(work)

    def _estimate(self, work: Work, task: Struct, units: UnitTemplates) -> TileStatistics:
        launch, (_, step, padded), variant = self.kernels.warps, self.tiling, self.variant
        kernels = self.prepared(
            work,
            ("cufft", padded),
            lambda: self.forward(padded_units(self, task, padded, units, None)),
        )
        found, tiles = self.statistics(work, task), work.frame_count * self.tiles
        planes = self.empty((tiles * self.problem.channels, *padded), variant.value)
        given = (task, *work.frames, found.centres, found.scales)
        launch("stage", len(planes) * self.slices, *given, planes, found.energies)

        spectra, bins = self.forward(planes), prod(self.bins)
        products = self.empty((tiles * len(work.chunk.bank), *self.bins), variant.complex)
        launch(
            "multiply",
            tiles * pieces(bins, SLICE),
            task,
            np.int32(bins),
            spectra,
            kernels,
            products,
        )
        del spectra
        numerators = self.inverse(products, variant.value)
        del products

        name, sums, warps = "normalise", planes, prod(map(pieces, step, self._strip))
        if self._deep:
            sheets = self.empty((len(planes), *self._sheets, moments_bytes(self)), np.uint8)
            strips = prod(map(pieces, self._sheets, self._strip))
            launch("sum_sheets", len(planes) * strips, task, planes, found.peaks, sheets)
            name, sums, warps = "normalise_deep", sheets, pieces(prod(step[1:]), WARP)
        pooled = self.empty((tiles, *step), variant.real) if self.problem.channels > 1 else None
        launch(
            name,
            tiles * warps,
            *(task, sums, found.peaks, found.energies, numerators, units.l1_norms),
            *(pooled, work.maps, found.flags),
        )
        return found

    def _rescore(
        self, work: Work, units: UnitTemplates, flags: Array, listed: tuple[Array, Array]
    ) -> None:
        parts, copies = self._parts, min(self._copies, len(work.chunk.bank))
        blocks = work.frame_count * prod(parts.tiling.tiles) * copies
        transforms: tuple[Array, ...] = (None,) * 4
        if self._has_rounds:
            bins = bin_shape(parts.tiling.padded, self.variant.is_complex)
            data = self.empty((blocks, *bins), self.variant.complex)
            transforms = (*parts.spectra(work, units), data)
        self.kernels.blocks(
            "rescore",
            blocks,
            *(parts.task(work), np.int32(copies), *work.frames, flags, units.l1_norms),
            *(*transforms, *parts.workspace(blocks), work.maps, *listed),
            threads=parts.threads,
        )

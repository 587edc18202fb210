"""Tiles that one block scores from start to end: in shared memory, or again after cuFFT."""

import weakref
from math import prod
from typing import Any

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._engines.cuda.kernels import BLOCK, WARP, Kernels, Struct, pieces, three
from gpuncc._engines.cuda.ranges import runs
from gpuncc._engines.cuda.scores.constants import RUN
from gpuncc._engines.cuda.scores.tables import bin_shape, make_tables
from gpuncc._engines.cuda.scores.tiling import Tiling, block_strip
from gpuncc._engines.cuda.scores.transforms import kept_on_device
from gpuncc._engines.cuda.scores.work import ScorePath, UnitTemplates, Work, windows_per_launch
from gpuncc._engines.interface.scores import Cost, Problem
from gpuncc._math.peaks import Peaks

# Samples for each thread of a block, below which fewer threads do: four butterflies a pass.
_THREAD_SAMPLES = 32


def shared_samples(kernels: Kernels, most_bytes: int | None = None) -> int:
    """How many fit in a block's shared memory, beside the rows of spreads and the reductions."""
    static = BLOCK * RUN * kernels.variant.real.itemsize + 2048
    return ((most_bytes or kernels.most_shared_bytes) - static) // kernels.variant.value.itemsize


def moments_bytes(path: ScorePath) -> int:
    """The size of a `Moments` in sums.cu."""
    return 8 * path.variant.parts + 2 * path.variant.real.itemsize


class BlockTiles:
    """What the blocks need for one tiling: their task, their spectra and their own memory."""

    def __init__(self, path: ScorePath, tiling: Tiling) -> None:
        # The path holds this. A cycle would keep the matcher's spectra on the device after it.
        self._path: ScorePath = weakref.proxy(path)
        self.tiling, problem, variant = tiling, path.problem, path.variant
        samples, windows = prod(tiling.padded), prod(tiling.step)
        self.threads = min(BLOCK, WARP * pieces(samples, WARP * _THREAD_SAMPLES))
        self.plane_bytes = samples * variant.value.itemsize
        self._strip = block_strip(tiling, self.threads // WARP)
        sheets = tiling.padded[0] * prod(tiling.step[1:]) * (three(problem.window)[0] > 1)
        self._arrays: list[tuple[int, np.dtype[Any]]] = [
            (3 * pieces(samples, 32), np.dtype(np.uint32)),
            (problem.channels * variant.parts, np.dtype(np.int64)),
            (windows, variant.real),
            (windows * (problem.channels > 1), variant.value),
            (sheets * moments_bytes(path), np.dtype(np.uint8)),
        ]
        self.workspace_bytes = sum(count * dtype.itemsize for count, dtype in self._arrays)
        self.table_bytes = 2 * sum(tiling.padded) * (variant.complex.itemsize + 2)

    def task(self, work: Work) -> Struct:
        return self._path.task(work, self.tiling, self._strip)

    def workspace(self, blocks: int) -> list[Array | None]:
        empty = self._path.empty
        return [empty((blocks, count), dtype) if count else None for count, dtype in self._arrays]

    def spectra(self, work: Work, units: UnitTemplates) -> tuple[Array, Array, Array]:
        """The templates' spectra, and the transform's tables."""
        path, variant = self._path, self._path.variant
        bins = bin_shape(self.tiling.padded, variant.is_complex)
        tables = kept_on_device(
            path.problem,
            (bins, variant.complex),
            lambda: make_tables(path.place, bins, variant.complex),
        )

        def build() -> Array:
            planes = padded_units(path, self.task(work), self.tiling.padded, units, tables.roots)
            return planes.view(variant.complex)

        return path.prepared(work, ("block", self.tiling.padded), build), *tables


def padded_units(
    path: ScorePath, task: Struct, padded: Shape, units: UnitTemplates, roots: Array
) -> Array:
    count = prod(units.values.shape[:2])
    planes = path.empty((count, *padded), path.variant.value)
    path.kernels.blocks("pad_templates", count, task, units.values, roots, planes)
    return planes


class TilePath(ScorePath):
    """One launch does it all, the peaks too where a frame is one tile."""

    def __init__(self, problem: Problem, kernels: Kernels, frame: Shape, tiling: Tiling) -> None:
        super().__init__(problem, kernels, frame)
        self._blocks, self._tiles = BlockTiles(self, tiling), prod(tiling.tiles)

    def cost(self) -> Cost:
        blocks = self._blocks
        spectra = self.problem.channels * blocks.plane_bytes
        return Cost(blocks.table_bytes, 0, spectra, self._tiles * blocks.workspace_bytes)

    def score(self, work: Work) -> None:
        search = self.kernels.struct("Search", map=0, corner=0, core=0, maps=0, ndim=0)
        self._launch(work, search, None, None, None)

    def score_and_fit(self, work: Work, search: Struct, peaks: Peaks) -> bool:
        if self._tiles > 1:
            return super().score_and_fit(work, search, peaks)
        self._launch(work, search, *peaks)
        return True

    def _launch(self, work: Work, *fitting: Any) -> None:
        blocks, task = self._blocks, self._blocks.task(work)
        units = self.units(work, task)
        given = (*work.frames, *units, *blocks.spectra(work, units))
        count = work.frame_count * self._tiles * len(work.chunk.bank)
        most = max(1, windows_per_launch(self.problem) // prod(blocks.tiling.step))
        workspace = blocks.workspace(min(count, most))
        for run in runs(count, most):
            self.kernels.blocks(
                "score_tiles",
                len(run),
                *(task, np.int32(run.start), *given, *workspace, work.maps, *fitting),
                threads=blocks.threads,
                shared_bytes=blocks.plane_bytes,
            )
        self.refuse_nan(work)

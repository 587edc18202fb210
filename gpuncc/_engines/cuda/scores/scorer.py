"""The CUDA engine: estimate every score, then repair the doubtful ones, all on the device."""

from math import prod
from typing import Any

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._engines.cuda.kernels import Kernels, holds_exactly, pieces, sample_format, three
from gpuncc._engines.cuda.scores.constants import DIRECT_TAPS, PARTS, SLICE
from gpuncc._engines.cuda.scores.paths import DirectPath, Prepared, TransformPath, Work
from gpuncc._engines.cuda.scores.task import Tiling
from gpuncc._engines.interface.scores import Chunk, Cost, Problem, refuse_non_finite
from gpuncc._math.local_peaks import Candidates, candidates_in
from gpuncc._math.peaks import Peaks

# CuPy's pool rounds each of some twenty buffers up to 512 bytes.
_ROUNDING_BYTES = 2**14


class CudaScorer:
    """Runs on the current device and stream, and waits for them only under nan_policy="raise"."""

    # Some 15 million float32 samples, far more than fill a GPU. The plans of such a chunk still
    # fit the matcher's cache.
    max_chunk_bytes = 2**29

    def __init__(self, problem: Problem, kernels: Kernels) -> None:
        self._problem, self._kernels, self._place = problem, kernels, problem.place
        small = problem.channels * prod(problem.window) <= DIRECT_TAPS
        direct = small and holds_exactly(kernels.variant.real, problem.frame_dtype)
        self._path = DirectPath(problem, kernels) if direct else TransformPath(problem, kernels)

    def cost(self, tile: Shape) -> Cost:
        problem, own = self._problem, self._path.cost(tile)
        windows = prod(problem.map_shape(tile))
        tap = self._kernels.variant.value.itemsize + problem.templates.dtype.itemsize
        # Frames and templates are copied if they are not contiguous. A window has its score, its
        # place in the list of the doubtful, and a flag if NaN is refused.
        return Cost(
            _ROUNDING_BYTES,
            own.per_frame + problem.channels * prod(tile) * problem.frame_dtype.itemsize,
            own.per_template + problem.channels * prod(problem.window) * tap + 16,
            own.per_map + windows * (problem.score_dtype.itemsize + 5) + 80,
        )

    def scores(self, chunk: Chunk, out: Array | None = None) -> Array:
        problem, place, xp = self._problem, self._place, self._place.xp
        (groups, count), bank = chunk.frames.shape[:2], len(chunk.bank)
        frame = tuple(chunk.frames.shape[3:])
        tiling, map_shape = self._path.tiling(frame), problem.map_shape(frame)
        task = self._kernels.struct(
            "Task",
            frame=three(frame),
            window=three(problem.window),
            map=three(map_shape),
            **tiling._asdict(),
            groups=groups,
            frames=count,
            bank=bank,
            channels=problem.channels,
            demean=problem.options.demean,
            part=PARTS.index(problem.part),
        )
        prepared = self._prepared(chunk, task, tiling)
        frames = (xp.ascontiguousarray(chunk.frames), sample_format(problem.frame_dtype))
        maps = out
        if maps is None or not maps.flags.c_contiguous:
            maps = place.empty((groups, count, bank, *map_shape), problem.score_dtype)
        results = (
            maps.view(problem.precision),
            place.empty((maps.size,), np.uint32),
            place.zeros((1,), np.uint32),
        )
        tiles = groups * count * prod(tiling.tiles)
        self._path.estimate(Work(task, tiling, tiles, bank, frames, prepared, results))
        self._kernels.through_list("repair", maps.size, task, *frames, prepared.units, *results)
        # Under this policy no template is broken, so a NaN score means a non-finite sample.
        refuses = problem.options.nan_policy == "raise" and problem.frame_dtype.kind in "fc"
        if refuses and bool(xp.any(xp.isnan(maps))):
            refuse_non_finite()
        return maps

    def peaks(self, chunk: Chunk) -> Peaks:
        maps, empty, ndim = self.scores(chunk), self._place.empty, len(chunk.core)
        batch, core = maps.shape[:3], tuple(map(len, chunk.core))
        search = self._kernels.struct(
            "Search",
            map=three(maps.shape[3:]),
            corner=three(tuple(r.start for r in chunk.core), 0),
            core=three(core),
            maps=prod(batch),
            ndim=ndim,
        )
        slices = prod(batch) * pieces(prod(core), SLICE)
        ranked = (empty((slices,), maps.dtype), empty((slices,), np.int32))
        best = Peaks(
            empty((*batch, ndim), np.int64),
            empty((*batch, ndim), np.float64),
            empty(batch, maps.dtype),
        )
        self._kernels.warps("rank_slices", slices, search, maps, *ranked)
        self._kernels.warps("fit_peaks", prod(batch), search, maps, *ranked, *best)
        return best

    def candidates(self, chunk: Chunk, threshold: float, margin: float) -> Candidates:
        return candidates_in(self._place, self.scores(chunk), chunk.core, threshold, margin)

    def _prepared(self, chunk: Chunk, task: np.ndarray[Any, Any], tiling: Tiling) -> Prepared:
        problem, place, variant = self._problem, self._place, self._kernels.variant
        path = self._path if isinstance(self._path, TransformPath) else None

        def prepare() -> Prepared:
            templates, broken = (
                None if array is None else place.xp.ascontiguousarray(chunk.pick(array))
                for array in (problem.templates, problem.broken)
            )
            count = len(chunk.groups) * len(chunk.bank)
            units = place.empty((count, problem.channels, *problem.window), variant.value)
            masses = place.empty((count,), variant.real)
            planes = path and place.zeros((count * problem.channels, *tiling.padded), units.dtype)
            given = (task, templates, sample_format(problem.templates.dtype), broken)
            self._kernels.blocks("standardise", count, *given, units, planes, masses)
            return Prepared(units, masses, path and path.spectra(planes))

        key = ("cuda", place.lane(), variant, problem.arrangement, path and tiling.padded)
        return problem.cache.get((*key, chunk.groups, chunk.bank), prepare)

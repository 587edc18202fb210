"""The CUDA engine: scores, their peaks and their peak lists, all on the device."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._backend.cache import Cache
from gpuncc._backend.memory import is_out_of_memory
from gpuncc._engines.cuda.kernels import (
    Kernels,
    Struct,
    holds_exactly,
    pieces,
    sample_format,
    three,
)
from gpuncc._engines.cuda.scores.batched import TransformPath
from gpuncc._engines.cuda.scores.constants import DIRECT_TAPS, SLICE
from gpuncc._engines.cuda.scores.direct import DirectPath
from gpuncc._engines.cuda.scores.masked import MaskedPath
from gpuncc._engines.cuda.scores.tiles import TilePath, shared_samples
from gpuncc._engines.cuda.scores.tiling import shared_tiling
from gpuncc._engines.cuda.scores.transforms import forget_plans
from gpuncc._engines.cuda.scores.work import ScorePath, Work, is_masked, windows_per_launch
from gpuncc._engines.interface.scores import Chunk, Cost, Problem
from gpuncc._math.local_peaks import Candidates
from gpuncc._math.peaks import Peaks

# CuPy's pool rounds each of some twenty buffers up to 512 bytes.
_ROUNDING_BYTES = 2**14
# A block repairs its own tile. At the worst that is this many taps, some tens of milliseconds.
_BLOCK_TAPS = 2**27
# Shared memory for one of several tiles, so that most GPUs run two blocks on a multiprocessor.
_SPLIT_BYTES = 48 * 2**10
# Up to this many taps, sums in space cost little more than tiles do, and ignore loud neighbours.
_FEW_TAPS = 64


def choose_path(problem: Problem, kernels: Kernels, frame: Shape) -> ScorePath:
    if is_masked(problem):
        return MaskedPath(problem, kernels, frame)
    taps = problem.channels * prod(problem.window)
    direct = taps <= DIRECT_TAPS and holds_exactly(kernels.variant.real, problem.frame_dtype)
    tiling = shared_tiling(frame, problem.window, shared_samples(kernels))
    if tiling and prod(tiling.tiles) > 1:
        # Each block transforms its tile anew, which cuFFT does once for a whole bank.
        splits = problem.templates.shape[1] == 1 and not (direct and taps <= _FEW_TAPS)
        room = shared_samples(kernels, _SPLIT_BYTES)
        tiling = shared_tiling(frame, problem.window, room) if splits else None
    if tiling and prod(tiling.step) * taps <= _BLOCK_TAPS:
        return TilePath(problem, kernels, frame, tiling)
    return (DirectPath if direct else TransformPath)(problem, kernels, frame)


class CudaScorer:
    """Runs on the current device and stream. Only `candidates` and "raise" wait for them."""

    def __init__(self, problem: Problem, kernels: Kernels, path: ScorePath | None = None) -> None:
        """A trial gives the `path` for its one shape of frame."""
        self._problem, self._kernels, self._place = problem, kernels, problem.place
        self._paths, self._given_path = Cache(16, 0), path
        # Some 15 million float32 samples, far more than fill a GPU, or as many windows as one
        # launch may repair. The plans of such a chunk still fit their cache.
        window_bytes = 128 if is_masked(problem) else 8 * kernels.variant.value.itemsize
        self.max_chunk_bytes = min(2**29, window_bytes * windows_per_launch(problem))

    def cost(self, tile: Shape) -> Cost:
        problem, own = self._problem, self._path(tile).cost()
        windows = prod(problem.map_shape(tile))
        tap = self._kernels.variant.value.itemsize + problem.templates.dtype.itemsize
        # Frames and templates are copied if they are not contiguous. A window has its score, and
        # its place in a list of peaks or a flag if NaN is refused.
        return Cost(
            own.fixed + _ROUNDING_BYTES,
            own.per_frame + problem.channels * prod(tile) * problem.frame_dtype.itemsize,
            own.per_template + problem.channels * prod(problem.window) * tap + 32,
            max(own.per_map, 4 * windows) + windows * problem.score_dtype.itemsize + 80,
        )

    def scores(self, chunk: Chunk, out: Array | None = None) -> Array:
        with self._working(chunk, out) as (path, work, maps):
            path.score(work)
        return maps

    def peaks(self, chunk: Chunk) -> Peaks:
        empty, ndim, search = self._place.empty, len(chunk.core), self._search(chunk)
        with self._working(chunk) as (path, work, maps):
            batch = maps.shape[:3]
            best = Peaks(
                empty((*batch, ndim), np.int64),
                empty((*batch, ndim), np.float64),
                empty(batch, maps.dtype),
            )
            if path.score_and_fit(work, search, best):
                return best
        slices = _slices(chunk)
        ranked = (empty((slices,), maps.dtype), empty((slices,), np.int32))
        self._kernels.warps("rank_slices", slices, search, maps, *ranked)
        self._kernels.warps("fit_peaks", prod(batch), search, maps, *ranked, *best)
        return best

    def candidates(self, chunk: Chunk, threshold: float, margin: float) -> Candidates:
        place, maps, search = self._place, self.scores(chunk), self._search(chunk)
        listed, count = place.empty((maps.size,), np.uint32), place.zeros((1,), np.uint32)
        limits = (maps.dtype.type(threshold), maps.dtype.type(margin))
        self._kernels.warps("list_peaks", _slices(chunk), search, maps, *limits, listed, count)
        rows = place.to_host(count)[0]
        around = place.empty((int(rows), 3 ** len(chunk.core)), maps.dtype)
        if rows:
            self._kernels.threads("surround", int(rows), search, maps, listed, rows, around)
        number, *window = np.unravel_index(
            place.to_host(listed[: int(rows)]).astype(np.int64),
            (prod(maps.shape[:3]), *maps.shape[3:]),
        )
        return Candidates(number, np.stack(window, axis=-1), place.to_host(around))

    def _path(self, frame: Shape) -> ScorePath:
        problem, kernels = self._problem, self._kernels
        return self._given_path or self._paths.get(
            frame, lambda: choose_path(problem, kernels, frame)
        )

    @contextmanager
    def _working(
        self, chunk: Chunk, maps: Array | None = None
    ) -> Iterator[tuple[ScorePath, Work, Array]]:
        problem, frame = self._problem, tuple(chunk.frames.shape[3:])
        try:
            if maps is None or not maps.flags.c_contiguous:
                shape = (*chunk.frames.shape[:2], len(chunk.bank), *problem.map_shape(frame))
                maps = self._place.empty(shape, problem.score_dtype)
            frames = (
                self._place.xp.ascontiguousarray(chunk.frames),
                sample_format(problem.frame_dtype),
            )
            work = Work(chunk, frames, maps.view(problem.precision), maps.size)
            yield self._path(frame), work, maps
        except Exception as error:
            if is_out_of_memory(error):
                forget_plans()
            raise

    def _search(self, chunk: Chunk) -> Struct:
        return self._kernels.struct(
            "Search",
            map=three(self._problem.map_shape(chunk.frames.shape[3:])),
            corner=three(tuple(r.start for r in chunk.core), 0),
            core=three(tuple(map(len, chunk.core))),
            maps=prod(chunk.frames.shape[:2]) * len(chunk.bank),
            ndim=len(chunk.core),
        )


def _slices(chunk: Chunk) -> int:
    """Of the cores of all its maps."""
    maps = prod(chunk.frames.shape[:2]) * len(chunk.bank)
    return maps * pieces(prod(map(len, chunk.core)), SLICE)

"""The kernel's caller: it picks the tiles, widens the samples and starts the threads."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial
from math import prod
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._engines.cpu.blocks.plan import lay_out, three
from gpuncc._engines.cpu.blocks.products import height_for
from gpuncc._engines.cpu.blocks.records import DTYPES, BlockCall, Frame, Strides
from gpuncc._engines.cpu.blocks.spectra import radices_for, twiddles_for
from gpuncc._engines.cpu.blocks.sweep import run_tasks
from gpuncc._engines.cpu.blocks.tiling import BlockTiling, best_tiling
from gpuncc._engines.interface.blocks import BlockProblem, BlockSamples
from gpuncc._jit import checks_bounds, compile_kernel, pack, region_of
from gpuncc._jit.threads import run_kernel
from gpuncc._math.top_peaks import TopPeaks

# How long the kernel runs before it lets Python notice Ctrl-C.
_SECONDS_AT_ONCE = 1e-3

_layout = lru_cache(64)(lay_out)


class CpuBlockMatcher:
    max_chunk_bytes = 2**26

    def __init__(self, blocks: BlockProblem) -> None:
        # Half of the budget is for the threads' tiles.
        self._tile_bytes = blocks.budget // (2 * blocks.workers)
        # The budget drifts with free memory, which would defeat the caches of tilings and layouts.
        self._blocks = replace(blocks, budget=0)
        self._channels = blocks.channels * (1 + blocks.is_complex)

    def scratch(self, counts: Shape) -> int:
        blocks = self._blocks
        samples = self._channels * prod(blocks.extent(counts, searched=True))
        return 16 * samples + blocks.workers * self._tiling(1, counts).scratch

    def seconds(self, counts: Shape) -> float:
        return self._tiling(1, counts).seconds

    def peaks(self, reference: BlockSamples, moved: BlockSamples, counts: Shape) -> TopPeaks:
        blocks, items, ndim = self._blocks, len(moved.values), len(counts)
        tiling, rows = self._tiling(items, counts), items * prod(counts)
        if _may_round(reference.values) or _may_round(moved.values):
            blocks = replace(blocks, holes_are_missing=True, min_overlap=None)
        plan = _layout(blocks, counts, tiling.tile, tiling.spectral)
        found = TopPeaks(
            np.empty(rows, np.int64),
            np.empty((3,) * ndim + (rows,)),
            np.empty(rows),
            np.empty(rows, bool),
        )
        sources = [self._readable(reference), self._readable(moved)]
        tiles = plan.outer.tiles * plan.middle.tiles * plan.last.tiles
        at_once = max(1, int(_SECONDS_AT_ONCE * tiles / tiling.seconds))
        (t, f), results = map(_frame, sources), map(region_of, found)
        radices = radices_for(2 * plan.half)
        tables = [np.array([len(radices), *radices], np.int64), *twiddles_for(radices)]
        call = BlockCall(
            0, items * tiles, at_once, rows, plan, t, f, *map(region_of, tables), *results
        )
        height = 0 if tiling.spectral else height_for(plan.outer.lags)
        kernel = _kernel(ndim, height, checks_bounds())
        threads = min(blocks.workers, -(-call.tasks // at_once))
        run_kernel(kernel, pack(call), 8 * plan.size, threads)
        return found

    def _tiling(self, items: int, counts: Shape) -> BlockTiling:
        threads = -(-self._blocks.workers // items)
        return best_tiling(self._blocks, counts, threads, self._tile_bytes)

    def _readable(self, samples: BlockSamples) -> np.ndarray[Any, Any]:
        """Real channels with contiguous rows, in one of `DTYPES`, with NaN where unusable."""
        (values, usable), channels = samples, self._blocks.channels
        is_plain = values.dtype in DTYPES and values.strides[-1] == values.itemsize
        # A sample that is left out of one channel is left out of all.
        spreads = (
            self._blocks.min_overlap is not None
            and self._channels > 1
            and values.dtype.kind in "fc"
        )
        if spreads and not (finite := np.isfinite(values).all(axis=1)).all():
            usable = finite if usable is None else usable & finite
        if is_plain and usable is None and not self._blocks.is_complex:
            return values
        dtype = np.result_type(values.real.dtype, np.float32).char.replace("g", "d")
        copy = np.empty((len(values), self._channels, *values.shape[2:]), dtype)
        with np.errstate(all="ignore"):
            copy[:, :channels] = values.real
            if self._blocks.is_complex:
                copy[:, channels:] = values.imag
            if _may_round(values):
                # Samples that float64 does not hold become holes, so their windows are doubtful.
                first = copy[:, :channels]
                whole = values.dtype.kind in "iu"
                first[abs(first) >= 2**53 if whole else values != values.astype(complex)] = np.nan
        if usable is not None:
            np.copyto(copy, np.nan, where=~usable[:, None])
        return copy


def _frame(values: np.ndarray[Any, Any]) -> Frame:
    strides = Strides(*values.strides[:2], *three(values.strides[2:], 0))
    return Frame(region_of(values), strides, DTYPES.index(values.dtype))


def _may_round(values: np.ndarray[Any, Any]) -> bool:
    return values.dtype.itemsize > {"f": 8, "c": 16}.get(values.dtype.kind, 4)


@cache
def _kernel(ndim: int, height: int, _checked: bool) -> Callable[[Any, int], int]:
    return compile_kernel(f"blocks_{ndim}d_{height}", partial(run_tasks, ndim, height))

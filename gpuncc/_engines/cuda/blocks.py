"""Luo's shared sums on a CUDA device, in about a dozen launches for any number of windows."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from gpuncc._backend import HOST, Array, Place, Shape
from gpuncc._engines.cuda.kernels import CudaVariant, Kernels, sample_format, three
from gpuncc._engines.cuda.program import Program, compare
from gpuncc._engines.cuda.ranges import launch_range
from gpuncc._engines.interface.blocks import BlockMatcher, BlockProblem, BlockSamples
from gpuncc._engines.portable.blocks import PortableBlockMatcher, least_spread
from gpuncc._math.peaks import NO_SCORE
from gpuncc._math.top_peaks import TopPeaks

# float32 sums so many products of two differences of 8-bit samples exactly.
_EXACT_CHAIN = 256
# Spreads are of samples scaled to about 1. Below this, a product of two inverses could overflow.
_UNDERFLOW = 1e-150
# For each term that is summed. It is no timing, but a count of memory traffic on the scale of the
# estimate for pairs, where a sample costs about 100 bytes.
_TERM_SECONDS = 2e-10


class CudaBlockMatcher:
    def __init__(self, blocks: BlockProblem, kernels: Kernels) -> None:
        self._blocks, self._place, self._kernels = blocks, blocks.place, kernels
        self.max_chunk_bytes = blocks.place.abilities.max_chunk_bytes

    def scratch(self, counts: Shape) -> int:
        blocks, parts = self._blocks, 1 + self._blocks.is_complex
        # Each side has a copy, its values and two sets of tables, and sums are held twice.
        planes = 2 * (4 * blocks.channels * parts + 4) * prod(blocks.extent(counts, searched=True))
        lines = prod(np.maximum(blocks.extent(counts), counts)[:-1].tolist()) * counts[-1]
        return 8 * (planes + 2 * parts * lines * prod(blocks.lags) + 30 * prod(counts))

    def seconds(self, counts: Shape) -> float:
        blocks, extent = self._blocks, self._blocks.extent(counts)
        terms = [prod(extent[:a]) * prod(counts[a:]) * m for a, m in enumerate(blocks.window)]
        return _TERM_SECONDS * prod(blocks.lags) * (sum(terms[:-1]) + blocks.channels * terms[-1])

    def peaks(self, reference: BlockSamples, moved: BlockSamples, counts: Shape) -> TopPeaks:
        blocks, place, kernels, ndim = self._blocks, self._place, self._kernels, len(counts)
        if max(side.values.dtype.itemsize for side in (reference, moved)) == 1:
            kernels = PROGRAM.on(place, CudaVariant("float32")) or kernels
        (t, t_tables), (f, f_tables) = (self._staged(kernels, side) for side in (reference, moved))
        items, lags, wide = len(f), prod(blocks.lags), np.result_type(kernels.variant.value, float)
        shapes = {name: three(getattr(blocks, name)) for name in ("window", "step", "lags")}
        shapes |= {"reference": three(t.shape[2:]), "moved": three(f.shape[2:])}
        flags = {"channels": blocks.channels, "demean": blocks.demean, "modulus": blocks.modulus}

        held = [*t.shape[2:-1], counts[-1]]
        sums = place.empty((items * prod(held) * lags,), wide)
        grid = kernels.struct("BlockGrid", held=three(tuple(held)), **shapes, **flags)
        terms = blocks.channels * blocks.window[-1]
        launch_range(kernels, "sum_products", len(sums), terms, t, f, grid, sums)
        for axis in reversed(range(ndim - 1)):
            terms, before = blocks.window[axis], sums
            sizes = np.array([held[axis], counts[axis], terms, blocks.step[axis]], np.int32)
            held[axis], inner = counts[axis], np.int64(prod(counts[axis + 1 :]) * lags)
            sums = place.empty((items * prod(held) * lags,), wide)
            launch_range(kernels, "sum_axis", len(sums), terms, before, sums, *sizes, inner)
            del before
        rows, maps = items * prod(counts), place.empty((len(sums),), np.float64)
        grid = kernels.struct("BlockGrid", held=three(counts), **shapes, **flags)
        launch_range(
            kernels, "score_lags", len(maps), blocks.channels, sums, t_tables, f_tables, grid, maps
        )
        found = place.empty((rows, 3 + 3**ndim), np.float64)
        kernels.warps("top_two", rows, maps, grid, np.int32(ndim), np.int64(rows), found)
        lag, second_score, doubtful, *around = place.to_host(found).T
        scores = np.where(np.greater(around, NO_SCORE), around, np.nan).reshape(*[3] * ndim, rows)
        return TopPeaks(lag.astype(np.int64), scores, second_score, doubtful != 0)

    def _staged(self, kernels: Kernels, samples: BlockSamples) -> tuple[Array, Array]:
        """Centred values (B, C, *extent), and their tables."""
        blocks, place, xp = self._blocks, self._place, self._place.xp
        raw = xp.ascontiguousarray(samples.values)
        usable = None if samples.usable is None else xp.ascontiguousarray(samples.usable)
        (items, channels, *extent), parts = raw.shape, kernels.variant.parts
        side = kernels.struct(
            "BlockSide",
            extent=three(tuple(extent)),
            window=three(blocks.window),
            channels=channels,
            demean=blocks.demean,
            holes_are_missing=blocks.holes_are_missing,
            least_spread=least_spread(blocks),
            underflow=_UNDERFLOW,
        )
        source: tuple[Any, ...] = (raw, sample_format(raw.dtype))
        origins, scales = (
            place.empty((items, channels, parts), np.int64),
            place.empty((items,), float),
        )
        kernels.blocks("choose_origins", items, *source, usable, side, origins, scales)
        values, count = place.empty(raw.shape, kernels.variant.value), items * prod(extent)
        tables, spare = (place.empty((count, channels * parts + 2), np.float64) for _ in range(2))
        arguments = (*source, usable, side, origins, scales, values, tables)
        launch_range(kernels, "stage_samples", count, channels, *arguments)
        for axis, length in enumerate(blocks.window, 3 - len(extent)):
            arguments = (*source, side, np.int32(axis), tables, spare)
            launch_range(kernels, "sum_tables", count, (2 * channels + 2) * length, *arguments)
            tables, spare = spare, tables
        return values, tables


def _try_kernels(place: Place, kernels: Kernels) -> None:
    rng, is_complex = np.random.default_rng(0), kernels.variant.is_complex
    # Not 8-bit, so that these kernels run whichever they are; but float32 sums them exactly.
    moved = rng.integers(0, 200, (1, 1, 8, 9), np.int16)
    moved = moved + 1j * moved[..., ::-1] if is_complex else moved
    flags = (1, is_complex, is_complex, True, False, "float64")
    blocks = BlockProblem((4, 3), (2, 2), (1, 2), *flags, place, 1, 2**20)
    engines: list[BlockMatcher] = [CudaBlockMatcher(blocks, kernels)]
    engines.append(PortableBlockMatcher(replace(blocks, place=HOST)))
    still = moved[..., 1:7, 1:6]
    found, expected = (
        engine.peaks(BlockSamples(at.put(still), None), BlockSamples(at.put(moved), None), (2, 2))
        for engine, at in zip(engines, (place, HOST), strict=True)
    )
    for name, ours, theirs in zip(TopPeaks._fields, found, expected, strict=True):
        compare(f"values of {name}", ours * 1.0, theirs * 1.0, 1e-9)


PROGRAM = Program(
    "block sums",
    ("blocks.cu",),
    _try_kernels,
    variants=(CudaVariant("float64"), CudaVariant("float64", True), CudaVariant("float32")),
    constants={"NO_SCORE": NO_SCORE, "EXACT_CHAIN": _EXACT_CHAIN},
)


def engine(blocks: BlockProblem) -> CudaBlockMatcher | None:
    kernels = PROGRAM.on(blocks.place, CudaVariant("float64", blocks.is_complex))
    return None if kernels is None else CudaBlockMatcher(blocks, kernels)

"""How long a tile takes, and so which size of tile is best.

Small tiles repeat the sums along their edges, and large ones fall out of the cache.
"""

from functools import lru_cache
from math import prod
from typing import NamedTuple

from gpuncc._backend import Shape
from gpuncc._engines.cpu.blocks.plan import lay_out
from gpuncc._engines.cpu.blocks.records import LANES, BlockLayout
from gpuncc._engines.cpu.blocks.spectra import radices_for
from gpuncc._engines.interface.blocks import BlockProblem

# Arrays of about this size stay in a core's second-level cache.
_CACHE_BYTES = 2**20
# Beyond this size, tiles were measured to run slower still.
_FAR_BYTES = 2**23
# Larger tiles gain nothing, and are slow to interrupt.
_AMPLE_BYTES = 2**25


class BlockWork(NamedTuple):
    """What a tile costs, in vectors but for the last two. `far` ones come from beyond the cache."""

    products: float
    transformed: float
    added: float
    far_added: float
    scored: float
    samples: float
    far_samples: float
    blocks: float
    windows: float


# Nanoseconds for each, fitted to timings of one core of a 2 GHz Xeon.
_COSTS = BlockWork(0.4, 8.0, 2.0, 1.0, 20.0, 55.0, 15.0, 40.0, 100.0)
# That has AVX-512. Beside the time of pairs, a vector half as wide was measured to cost this share.
_SHARE = 1.0 if LANES == 8 else 0.7


class BlockTiling(NamedTuple):
    """Windows in a tile, one thread's bytes of scratch, and its time for the whole grid."""

    tile: Shape
    scratch: int
    seconds: float
    spectral: bool


def best_tiling(blocks: BlockProblem, counts: Shape, threads: int, most_bytes: int) -> BlockTiling:
    """The one that `threads` finish soonest within `most_bytes` each, or else the smallest."""
    # Limited first, so that a drift in free memory does not defeat the cache.
    return _best_way(blocks, counts, threads, min(most_bytes, _AMPLE_BYTES), *ways_for(blocks))


@lru_cache(256)
def _best_way(
    blocks: BlockProblem, counts: Shape, threads: int, most_bytes: int, *ways: bool
) -> BlockTiling:
    options = [_best_tiling(blocks, counts, threads, most_bytes, way) for way in ways]
    return min(options, key=lambda option: (max(option.scratch, most_bytes), option.seconds))


def ways_for(blocks: BlockProblem) -> list[bool]:
    """Whether columns are made by transforms: each answer that may be the quicker."""
    window, lags = blocks.window[0], blocks.lags[0]
    rows, direct = window + lags - 1, min(window, 2 * blocks.step[0]) * lags
    may_gain = len(blocks.window) > 1 and radices_for(rows) and direct > 6 * rows
    return [False, True] if may_gain else [False]


def _best_tiling(
    blocks: BlockProblem, counts: Shape, threads: int, most_bytes: int, spectral: bool
) -> BlockTiling:
    def tiling(tile: Shape) -> BlockTiling:
        plan = lay_out(blocks, counts, tile, spectral)
        work = zip(work_of(plan, blocks), _COSTS, strict=True)
        seconds = 1e-9 * _SHARE * sum(amount * cost for amount, cost in work)
        seconds *= 1 + 0.15 * (8 * plan.size > _FAR_BYTES)
        return BlockTiling(tile, 8 * plan.size, seconds * _tiles(counts, tile), spectral)

    def wait(option: BlockTiling) -> float:
        tiles = _tiles(counts, option.tile)
        return option.seconds / tiles * -(-tiles // threads)

    def cut(tile: Shape, axis: int) -> Shape:
        pieces = -(-counts[axis] // min(tile[axis] - 1, -(-tile[axis] * 2 // 3)))
        return (*tile[:axis], -(-counts[axis] // pieces), *tile[axis + 1 :])

    path = [tiling(counts)]
    while axes := [axis for axis, n in enumerate(path[-1].tile) if n > 1]:
        options = (tiling(cut(path[-1].tile, axis)) for axis in axes)
        path.append(min(options, key=lambda option: option.seconds))
    fitting = [option for option in path if option.scratch <= most_bytes]
    return min(fitting or path[-1:], key=wait)


def work_of(plan: BlockLayout, blocks: BlockProblem) -> BlockWork:
    outer, middle, last, t = plan.outer, plan.middle, plan.last, plan.reference
    window, step, moves = outer.window, outer.step, outer.tile - 1
    rows = window + moves * min(window, max(step, window - step), 2 * step)
    lines, width = (min(n, a.tile * a.window) for n, a in ((t.lines, middle), (t.width, last)))
    # Most float32 work is done in float32, on twice the lanes. One lag over costs little.
    lanes = LANES * (2 if blocks.precision == "float32" and plan.carries else 1)
    vectors = outer.lags * middle.lags * (-(-(last.lags - 1) // lanes) + 1 / lanes)
    products = plan.channels * rows * lines * width * vectors

    turns = 1 if window <= step or window == 2 * step else 2
    calls = plan.channels * lines * last.cells * (turns * outer.tile + (window > step))
    transformed = 0.0
    if plan.half:
        lanes = LANES * (2 if blocks.precision == "float32" else 1)
        vectors = middle.lags * (-(-(last.lags - 1) // lanes) + 2 / lanes)
        own = last.first_width - plan.handed_on
        bands, width = outer.tile + plan.carries, max(width, last.tile * own)
        products = 1.3 * plan.channels * bands * 4 * plan.half * lines * width * vectors
        calls = bands * middle.cells * last.cells
        strips = plan.channels * bands * (t.slab + plan.moved.slab) / lanes
        transformed = 2 * plan.half * (strips + calls * middle.lags * -(-last.lags // lanes))
    windows = outer.tile * middle.tile * last.tile
    along_middle = outer.tile * middle.tile * last.cells * min(middle.per_step, middle.span - 1)
    along_last = windows * min(last.per_step, last.span - 1) + windows / last.tile * (last.span - 1)
    one = plan.maps.size / LANES
    added = (calls + along_middle + along_last) * one
    maps = 8 * plan.maps.size * middle.cells * last.cells * (1 + (plan.carries and window > step))

    samples = plan.channels * (t.plane + plan.moved.plane) / LANES
    far_added, far_samples = added * _missed(maps), samples * _missed(samples * LANES * 28)
    scored = windows * one * plan.channels
    return BlockWork(
        products, transformed, added, far_added, scored, samples, far_samples, calls, windows
    )


def _missed(size: float) -> float:
    """The share of an array of `size` bytes, passed over again and again, that is not in cache."""
    return min(max(size / _CACHE_BYTES - 0.5, 0), 1)


def _tiles(counts: Shape, tile: Shape) -> int:
    return prod(-(-n // k) for n, k in zip(counts, tile, strict=True))

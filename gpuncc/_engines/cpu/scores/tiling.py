"""The tile shape that a cost model expects to be fastest."""

from bisect import bisect_left
from functools import cache, lru_cache
from math import isqrt, prod
from typing import Any, NamedTuple

import numpy as np

from gpuncc._engines.cpu.scores.geometry import round_up, tile_of
from gpuncc._engines.cpu.scores.kernels.direct import MOST_TAPS, RUN
from gpuncc._engines.cpu.scores.kernels.fft import last_radix
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._engines.cpu.scores.schedule import operations
from gpuncc._jit import vector_bytes


class Workload(NamedTuple):
    """What the choice depends on.

    `taps` is the length of a direct sum, or 0 if there can be none. `forward` and `backward` count
    the transforms of one tile, `planes` its buffers in scratch, and `filters` the templates'
    buffers. `budget` is for all the buffers, in bytes.
    """

    shape: Axes
    window: Axes
    four_step: bool
    frames: int
    taps: int
    forward: int
    backward: int
    planes: int
    filters: int
    lanes: int
    itemsize: int
    threads: int
    budget: int


class Terms(NamedTuple):
    """The parts of a tiling's time. Most count vectors."""

    operations: Any  # of the butterflies
    transformed: Any  # each is also copied, transposed and multiplied
    tapped: Any
    loaded: Any
    filled: Any  # with samples or padding
    written: Any
    beyond_level_1: Any
    beyond_level_2: Any
    far_beyond_level_2: Any
    direct_beyond_level_2: Any
    rows: Any
    tiles: Any
    doubtful_numerators: Any  # in float32; small windows are more often nearly flat
    doubtful_spreads: Any  # in float64, where long running sums loosen their bound


# The time of each, fitted as `python -m benchmarks.tiles --fit` does. Only their ratios count.
# The keys are a vector's bytes: AVX-512 on a Xeon, and AVX2 on an EPYC.
WEIGHTS = {
    64: Terms(0.29, 2.4, 1.15, 7, 3, 42, 0.8, 3, 5.5, 8, 25, 980, 60, 0.5),
    32: Terms(0.11, 0, 0.37, 5.5, 0.75, 4.4, 0.39, 0.52, 0.48, 1.7, 12, 280, 21, 0.09),
}[vector_bytes()]
_LEVEL_1_BYTES, _LEVEL_2_BYTES = 2**15, 2**20
# The measured time of a tap in a run of windows, over that of one on its own.
_SHARE_IN_RUNS = 0.75


@lru_cache(maxsize=256)
def choose_tiling(work: Workload) -> tuple[Axes, bool]:
    """The grid and whether to sum directly: the fastest within the budget, or else the smallest."""
    grids, direct, terms = candidates(work)
    times = np.dot(WEIGHTS, terms)
    sizes = needed_bytes(work, grids)
    fits = sizes <= work.budget
    best = np.where(fits, times, np.inf).argmin() if fits.any() else sizes.argmin()
    return Axes(*(int(length[best]) for length in grids)), bool(direct[best])


def needed_bytes(work: Workload, grid: Axes) -> Any:
    return plane_bytes(work, grid) * (work.threads * work.planes + work.filters)


def plane_bytes(work: Workload, grid: Axes) -> Any:
    """The most that one buffer of a tile takes."""
    return work.itemsize * _rows(work, grid) * (grid.x + work.lanes)


@lru_cache(maxsize=256)
def small_grid(work: Workload) -> Axes:
    """The smallest grid that spans twice the window, or else the whole frame."""
    z, y, x = (min(n, 2 * m - 1) for n, m in zip(work.shape, work.window, strict=True))
    if work.four_step:
        return _four_step_grid(_at_least(x, 2 * work.lanes**2)[0], work.lanes)
    return Axes(_at_least(z, 1)[0], _at_least(y, 2)[0], _at_least(x, work.lanes)[0])


def candidates(work: Workload) -> tuple[Axes, Any, Terms]:
    """Arrays of the tilings worth trying (grid, and whether direct), and of their costs."""
    (shape, window), lanes = work[:2], work.lanes
    if work.four_step:
        lengths = _lengths(shape.x, window.x, 2 * lanes * lanes)
        grids = np.array([_four_step_grid(length, lanes) for length in lengths]).T
    else:
        axes = (
            _lengths(shape.z, window.z, 1) if window.z > 1 else [1],
            _lengths(shape.y, window.y, 2) if window.y > 1 else [2 * lanes],
            _lengths(shape.x, window.x, lanes),
        )
        grids = np.reshape(np.meshgrid(*axes, indexing="ij"), (3, -1))
    ways = [False, True] if 0 < work.taps <= MOST_TAPS else [False]
    grid, direct = Axes(*np.tile(grids, len(ways))), np.repeat(ways, grids.shape[1])
    return grid, direct, _terms(work, grid, direct)


def _terms(work: Workload, grid: Axes, direct: Any) -> Terms:
    (shape, window), lanes, tile = work[:2], work.lanes, tile_of(grid, work.four_step)
    windows = Axes(*(n - m + 1 for n, m in zip(shape, window, strict=True)))
    counts = Axes(*(-(-n // (t - m + 1)) for n, m, t in zip(windows, window, tile, strict=True)))
    read = Axes(*(n + c * (m - 1) for n, m, c in zip(windows, window, counts, strict=True)))
    tiles = counts.z * counts.y * counts.x
    # The call may be the only one, so the templates' own transforms count.
    transforms = (tiles * (work.forward + work.backward) + work.filters / 2 / work.frames) * ~direct
    vectors, padded = grid.z * grid.y * grid.x / lanes, _rows(work, grid) * grid.x / lanes
    along_y = _operations(grid.y // 2, folded=True) * (work.four_step or window.y > 1)
    along_x = _operations(grid.x, last=last_radix()) + 8 * work.four_step
    scratch = padded * lanes * work.itemsize * work.planes
    longest = np.maximum(2 * grid.x, grid.z * grid.y) * lanes * work.itemsize
    map_rows = windows.z * windows.y * counts.x
    last = windows.x - (counts.x - 1) * (tile.x - window.x + 1)
    row_vectors = (counts.x - 1) * -((window.x - 1 - tile.x) // lanes) - (-last // lanes)
    written = work.backward * windows.z * windows.y * row_vectors
    spill = _doublings(2 * scratch / _LEVEL_2_BYTES)
    rarity, single = prod(window) ** -0.5, work.itemsize == 4
    terms = Terms(
        operations=transforms * (vectors * (_operations(grid.z) + along_y) + padded * along_x),
        transformed=transforms * padded,
        tapped=written * work.taps * direct * (_SHARE_IN_RUNS if window.y >= RUN else 1),
        loaded=work.forward * read.z * read.y * read.x / lanes,
        filled=tiles * vectors,
        written=written,
        beyond_level_1=transforms * padded * _doublings(2 * longest / _LEVEL_1_BYTES),
        beyond_level_2=transforms * padded * spill,
        far_beyond_level_2=transforms * padded * np.maximum(spill - 2, 0),
        direct_beyond_level_2=written * spill * direct,
        rows=work.forward * read.z * read.y * counts.x + work.backward * map_rows,
        tiles=tiles,
        doubtful_numerators=written * rarity * single * ~direct,
        doubtful_spreads=written * rarity * (not single) * (tile.z + tile.y + tile.x / lanes),
    )
    # Threads take whole tiles, so the last round may leave some of them idle.
    rounds = -(-tiles * work.frames // work.threads)
    return Terms(*(term * rounds / tiles for term in terms))


def _doublings(ratio: Any) -> Any:
    return np.log2(np.maximum(ratio, 1))


def _rows(work: Workload, grid: Axes) -> Any:
    """Real rows, once the complex ones fill whole lines."""
    return 2 * round_up(grid.z * grid.y // 2, work.lanes)


def _operations(lengths: Any, **kind: Any) -> Any:
    distinct, where = np.unique(lengths, return_inverse=True)
    return np.array([operations(int(length), **kind) for length in distinct])[where]


def _four_step_grid(length: int, lanes: int) -> Axes:
    """The squarest grid of a 1-D tile, since each row and each strip has a cost of its own."""
    squares = length // (2 * lanes * lanes)
    half = max(k for k in range(1, isqrt(squares) + 1) if squares % k == 0)
    return Axes(1, 2 * half * lanes, squares // half * lanes)


def _lengths(n: int, m: int, multiple: int) -> list[int]:
    """Tile lengths worth trying on an axis: those that just suffice for some number of tiles."""
    windows = n - m + 1
    counts = {round(1.25**k) for k in range(100) if 1.25**k <= windows} | set(range(1, 9))
    found = set()
    for count in counts:
        need = -(-windows // count) + m - 1
        if count == 1 or need >= 16:
            found.update(_at_least(need, multiple))
    # Tiles of many windows gain nothing more, and leave the cache.
    return sorted(length for length in found if length <= max(16 * m, 1024, 64 * multiple)) or [
        min(found)
    ]


def _at_least(need: int, multiple: int) -> list[int]:
    """The first few lengths that the transforms can take."""
    first = bisect_left(_smooth_numbers(), -(-need // multiple))
    return [multiple * length for length in _smooth_numbers()[first : first + 3]]


@cache
def _smooth_numbers() -> list[int]:
    numbers = [1]
    for prime in (2, 3, 5, 7):
        numbers = [n * prime**k for n in numbers for k in range(41) if n * prime**k <= 2**40]
    return sorted(numbers)

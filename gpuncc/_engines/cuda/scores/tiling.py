"""How a frame is cut into tiles."""

from functools import lru_cache
from itertools import product
from math import prod
from typing import NamedTuple

from gpuncc._backend import Shape
from gpuncc._backend.fft import fast_length
from gpuncc._engines.cuda.kernels import BLOCK, WARP, pieces, three
from gpuncc._engines.cuda.scores.constants import DIRECT_PATCH, DIRECT_WINDOWS, RUN
from gpuncc._engines.cuda.scores.tables import MOST_BINS

# The longest transform of an axis, by the number of axes, unless the template asks for more. A row
# this long still fits a block's shared memory, so cuFFT needs one pass for each axis.
LONGEST_TRANSFORM = {1: 4096, 2: 1024, 3: 256}
# The side of a part that is rescored, for small templates: some thousands of samples for a block.
LEAST_PART = {1: 4096, 2: 64, 3: 20}
# Tiles in shared memory may hold this many times the frame's samples. Beyond that, their
# instructions outweigh the bytes that cuFFT moves, at 12 instructions to a byte as on a T4.
MOST_OVERLAP = 1.5
# A tile's reductions and barriers, in samples.
_TILE_OVERHEAD = 512
_STRIP_WIDTH = WARP * RUN


class Tiling(NamedTuple):
    """A frame as `tiles` of `step` windows, whose samples fit in `padded`. All have three axes."""

    tiles: Shape
    step: Shape
    padded: Shape


def _cut(axis: int, n: int, m: int, longest: int) -> tuple[int, int, int]:
    """Overlap-save on one axis: the fewest even tiles of about `longest` samples or less."""
    windows = n - m + 1
    step = pieces(windows, pieces(windows, longest - m + 1))
    # A real transform of even length runs as a complex one of half that length.
    unit = 2 if axis == 2 else 1
    return pieces(windows, step), step, unit * fast_length(pieces(step + m - 1, unit))


def _tiling(frame: Shape, window: Shape, least: int, templates: float) -> Tiling:
    """Tiles of `least` samples a side, or of so many `templates` if that is more."""
    axes = enumerate(zip(three(frame), three(window), strict=True))
    cuts = (_cut(axis, n, m, max(least, int(templates * m))) for axis, (n, m) in axes)
    return Tiling(*zip(*cuts, strict=True))


def transform_tiling(frame: Shape, window: Shape) -> Tiling:
    return _tiling(frame, window, LONGEST_TRANSFORM[len(frame)], 4)


def rescoring_tiling(frame: Shape, window: Shape) -> Tiling:
    """Small, so that what is loud reaches few windows, but not so small that most is overlap."""
    tilings = [_tiling(frame, window, LEAST_PART[len(frame)], n) for n in (3, 2, 1.5, 1.2)]
    return next((t for t in tilings if prod(t.padded) <= MOST_BINS), tilings[-1])


@lru_cache(maxsize=256)
def shared_tiling(frame: Shape, window: Shape, room: int) -> Tiling | None:
    """One tile of at most `room` samples, or else the least overlap. None if that is too much."""
    whole = _tiling(frame, window, max(frame), 1)
    if prod(whole.padded) <= room:
        return whole
    lengths = [2 * n for n in _smooth_lengths(room // 2)]
    z, y, x = (
        sorted({_cut(axis, n, m, length) for length in lengths if length >= m})
        for axis, (n, m) in enumerate(zip(three(frame), three(window), strict=True))
    )
    fitting = [
        Tiling(*zip(*cuts, strict=True))
        for cuts in product(z, y, x)
        if cuts[0][2] * cuts[1][2] * cuts[2][2] <= room
    ]

    def samples(tiling: Tiling) -> int:
        return prod(tiling.tiles) * (prod(tiling.padded) + _TILE_OVERHEAD)

    best = min(fitting, key=samples, default=None)
    return best if best and samples(best) <= MOST_OVERLAP * prod(frame) else None


@lru_cache(maxsize=16)
def _smooth_lengths(most: int) -> list[int]:
    lengths = [1]
    while (longer := fast_length(lengths[-1] + 1)) <= most:
        lengths.append(longer)
    return lengths


def warp_strip(tiling: Tiling) -> Shape:
    """The windows that one warp sums after cuFFT: enough to repay starting the sums."""
    _, height, width = (p - s + 1 for p, s in zip(tiling.padded, tiling.step, strict=True))
    if tiling.step[1] > 1:
        return 1, max(32, height), _STRIP_WIDTH
    return 1, 1, _STRIP_WIDTH * max(4, pieces(width, _STRIP_WIDTH))


def block_strip(tiling: Tiling, warps: int) -> Shape:
    """The same within a block, so that each of its warps has a strip."""
    across = pieces(tiling.step[2], _STRIP_WIDTH)
    if tiling.step[1] > 1:
        down = max(1, warps // (across * tiling.padded[0]))
        return 1, pieces(tiling.step[1], down), _STRIP_WIDTH
    return 1, 1, _STRIP_WIDTH * pieces(across, warps)


@lru_cache(maxsize=256)
def direct_tiling(frame: Shape, window: Shape, channels: int) -> Tiling:
    """As many windows as a block can hold: a warp's worth along a row, then the least overlap."""
    window = three(window)
    windows = tuple(n - m + 1 for n, m in zip(three(frame), window, strict=True))

    def patch(step: Shape) -> Shape:
        return tuple(s + m - 1 for s, m in zip(step, window, strict=True))

    def fits(step: Shape) -> bool:
        return prod(step) <= BLOCK * DIRECT_WINDOWS and channels * prod(patch(step)) <= DIRECT_PATCH

    step: Shape = (1, 1, 1)
    while True:
        doubled = [(*step[:a], min(2 * step[a], windows[a]), *step[a + 1 :]) for a in range(3)]
        larger = [s for s in doubled if s != step and fits(s)]
        if not larger:
            return Tiling(tuple(map(pieces, windows, step)), step, patch(step))
        step = max(larger, key=lambda s: (min(s[2], WARP), prod(s) / prod(patch(s))))

"""How a frame is cut into tiles."""

from functools import lru_cache
from math import prod
from typing import NamedTuple

from gpuncc._backend import Shape
from gpuncc._backend.fft import fast_length
from gpuncc._engines.cuda.kernels import BLOCK, WARP, pieces, three
from gpuncc._engines.cuda.scores.constants import DIRECT_PATCH, DIRECT_WINDOWS

# The longest transform of an axis, by the number of axes, unless the template asks for more. A row
# this long still fits a block's shared memory, so cuFFT needs one pass for each axis.
LONGEST_TRANSFORM = {1: 4096, 2: 1024, 3: 256}


class Tiling(NamedTuple):
    """A frame as `tiles` of `step` windows, whose samples fit in `padded`. All have three axes."""

    tiles: Shape
    step: Shape
    padded: Shape


@lru_cache(maxsize=256)
def transform_tiling(frame: Shape, window: Shape) -> Tiling:
    """Overlap-save: the fewest even tiles within the longest transform, or four templates."""
    axes = []
    for axis, (n, m) in enumerate(zip(three(frame), three(window), strict=True)):
        windows = n - m + 1
        longest = max(LONGEST_TRANSFORM[len(frame)], 4 * m)
        step = pieces(windows, pieces(windows, longest - m + 1))
        # cuFFT runs a real transform of even length as a complex one of half that length.
        unit = 2 if axis == 2 else 1
        axes.append((pieces(windows, step), step, unit * fast_length(pieces(step + m - 1, unit))))
    return Tiling(*zip(*axes, strict=True))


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

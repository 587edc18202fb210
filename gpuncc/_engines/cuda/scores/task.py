"""The structs that kernels take by value, and how a frame is cut into tiles.

CuPy passes a NumPy array of one element by value. Each dtype here mirrors a struct of the source.
"""

from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import Shape
from gpuncc._backend.fft import fast_length
from gpuncc._engines.cuda.kernels import (
    BLOCK,
    DIRECT_PATCH,
    DIRECT_WINDOWS,
    KINDS,
    WARP,
    pieces,
)

# The longest transform of an axis, by the number of axes, unless the template asks for more. A row
# this long still fits a block's shared memory, so cuFFT needs one pass for each axis.
LONGEST_TRANSFORM = {1: 4096, 2: 1024, 3: 256}


def _layout(shapes: str = "", integers: str = "", doubles: str = "") -> np.dtype[Any]:
    groups = ((shapes, "3i4"), (integers, "i4"), (doubles, "f8"))
    return np.dtype([(name, kind) for names, kind in groups for name in names.split()], align=True)


STRUCTS = {
    "Task": _layout(
        "frame window map tiles step padded", "groups frames bank channels demean part"
    ),
    "Format": _layout(integers="kind bytes parts"),
    "Pass": _layout(integers="axis outer length inner window windows segment"),
    "Rows": _layout("held", "segment", "drift"),
    "Search": _layout("map corner core", "maps ndim"),
}


@lru_cache(maxsize=256)
def struct(name: str, /, **fields: Any) -> np.ndarray[Any, Any]:
    layout = STRUCTS[name]
    return np.array([tuple(fields[field] for field in layout.names or ())], layout)


def sample_format(dtype: np.dtype[Any]) -> np.ndarray[Any, Any]:
    parts = 2 if dtype.kind == "c" else 1
    kind = list(KINDS).index("f" if dtype.kind == "c" else dtype.kind)
    return struct("Format", kind=kind, bytes=dtype.itemsize // parts, parts=parts)


def three(shape: Shape, fill: int = 1) -> Shape:
    """`shape` with leading axes added, up to the three that every kernel works on."""
    return (fill,) * (3 - len(shape)) + tuple(shape)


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

"""The kernels' buffers and transforms for one tile shape."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.fft import last_radix
from gpuncc._engines.cpu.scores.kernels.moments import Plain, Split
from gpuncc._engines.cpu.scores.kernels.records import (
    MARK_PLANES,
    MOST_LISTED_HOLES,
    Axes,
    Geometry,
    Scratch,
    Variant,
)
from gpuncc._engines.cpu.scores.schedule import Schedule, four_step_twiddles
from gpuncc._jit.threads import aligned_empty

_CACHE_LINE = 64


class TileBuffers(NamedTuple):
    """A `Geometry`, its words, the arrays that its regions point into, and a thread's bytes."""

    geometry: Geometry
    words: np.ndarray[Any, Any]
    arrays: tuple[np.ndarray[Any, Any], ...]
    scratch_bytes: int


def round_up(n: Any, multiple: int) -> Any:
    return -(-n // multiple) * multiple


def lanes_of(precision: str) -> int:
    return jit.vector_bytes() // np.dtype(precision).itemsize


def tile_of(grid: Axes, four_step: bool) -> Axes:
    """The samples that a tile spans."""
    return Axes(1, 1, grid.y * grid.x) if four_step else grid


@lru_cache(maxsize=16)
def tile_buffers(
    variant: Variant, grid: Axes, four_step: bool, window: Axes, channels: int, stores: bool
) -> TileBuffers:
    """`grid` is the shape that the transforms see. A tile's spectra are kept if `stores`."""
    size, lanes = np.dtype(variant.work).itemsize, lanes_of(variant.work)
    line, half = _CACHE_LINE // size, grid.y // 2
    tile = tile_of(grid, four_step)
    rows = round_up(tile.z * half, lanes)
    # An odd number of cache lines spreads a column over every cache set.
    pitch = grid.x if four_step else (round_up(tile.x + lanes, line) // line | 1) * line
    plane = grid.z * grid.y * pitch + 4 * _CACHE_LINE
    strip, spectrum = 2 * lanes * rows + line, 2 * rows * grid.x + line
    sums = (Split if variant.work == "float64" else Plain).count
    work = grid.x // lanes * strip * size
    windows = (plane - ((window.z - 1) * tile.y + window.y - 1) * pitch) * size
    mark_words = round_up(plane // 64 + 16, 8)
    sizes = {
        "samples": (line + channels * plane) * size,
        "work": variant.parts * work,
        "line": 2 * lanes * grid.x * size,
        "spectra": (channels + variant.masked + variant.holes) * spectrum * size * stores,
        "inverse": windows,
        "row_peaks": 2 * grid.z * grid.y * lanes * size,
        "column_sums": sums * (tile.x + 4 * lanes) * 8 * (window.z * window.y > 1),
        "plane_sums": sums * tile.y * pitch * 8 * (window.z > 1),
        "marks": len(MARK_PLANES) * mark_words * 8,
        "centres": channels * size,
        "levels": 2 * channels * 8,
        "hole_list": (MOST_LISTED_HOLES + 1) * 8 * variant.holes,
        "overlaps": windows * variant.holes,
        "means": ((channels - 1) * plane * size + windows) * variant.holes,
        "frame_inverse": windows * variant.holes,
        "hole_sums": (1 + variant.parts * channels) * work * variant.holes,
    }
    regions, end = {}, 0
    for name, length in sizes.items():
        regions[name] = jit.Region(end, end, end + length)
        end += round_up(length, _CACHE_LINE)
    # `pad` writes one sample before each row.
    regions["samples"] = regions["samples"]._replace(address=_CACHE_LINE)

    schedule = Schedule()
    along_y = schedule.passes(half, folded=True, outer=tile.z) if four_step or window.y > 1 else []
    columns = along_y + schedule.passes(tile.z, inner=half)
    lines = schedule.passes(grid.x, last=last_radix())
    step_twiddles = aligned_empty(grid.y * grid.x * four_step, np.dtype(variant.work))
    if four_step:
        step_twiddles[:] = four_step_twiddles(half, grid.x, lanes)
    twiddles = schedule.twiddles(variant.work)
    arrays = (np.array(columns, np.int64), np.array(lines, np.int64), twiddles, step_twiddles)
    geometry = Geometry(
        tile=tile,
        window=window,
        channels=channels,
        half=half,
        width=grid.x,
        four_step=four_step,
        rows=rows,
        pitch=pitch,
        plane=plane,
        strip=strip,
        spectrum=spectrum,
        tap_pitch=round_up(window.x, lanes),
        mark_words=mark_words,
        scratch=Scratch(**regions),
        column_passes=jit.region_of(arrays[0]),
        column_pass_count=len(columns),
        row_passes=jit.region_of(arrays[1]),
        row_pass_count=len(lines),
        twiddles=jit.region_of(twiddles),
        step_twiddles=jit.region_of(step_twiddles),
    )
    return TileBuffers(geometry, jit.pack(geometry), arrays, end)

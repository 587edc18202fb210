"""Numerators of small templates, summed in space into `work`.

Each lane works on differences from the first sample of its own window, so its error is relative
to that window's contrast however loud the tile is, and no numerator needs repair.
"""

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import work_row
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._jit import Pointer, Value, Variable, loop, select

# n terms err by (n + 2) roundoffs of the differences' norm, which is at most √(n + 1) times the
# window's. That is 6.1e-5 for this many float32 taps, and leaves the rest of 1e-4 to the spread.
MOST_TAPS = 100
ERROR_SHARE = 0.7
# Rows that share each tap, which is enough sums in flight to hide an addition's latency.
_ROWS = 6


@jit.subroutine()
def correlate_directly(c: Context, size: Axes, taps: Pointer, scale: Value, work: Pointer) -> None:
    g, lanes, scale = c.geometry, c.lanes, scale.to(c.real)
    depth, height, width = c.map_shape(size)
    for z in loop(depth):
        for first in loop(0, height, _ROWS):
            rows = [jit.minimum(first + k, height - 1) for k in range(_ROWS)]
            for x in loop(0, jit.minimum(width, g.width), lanes):
                sums, tap_row = [Variable(c.vector(0)) for _ in rows], Variable(0)
                for channel in loop(g.channels):
                    corners = [c.samples + (channel * g.plane + c.row(z, y) + x) for y in rows]
                    factor = select(c.settings.demean > 0, scale, 0)
                    pivots = [corner.load(0, lanes) * factor for corner in corners]
                    for dz, dy in c.sample_rows(g.window):
                        for dx in loop(g.window.x):
                            tap, at = taps[tap_row + dx], c.row(dz, dy) + dx
                            for total, corner, pivot in zip(sums, corners, pivots, strict=True):
                                total.add((corner.load(at, lanes) * scale - pivot) * tap)
                        tap_row.add(g.tap_pitch)
                for y, total in zip(rows, sums, strict=True):
                    work_row(c, work, z, y)[c.strip_at(x)] = total

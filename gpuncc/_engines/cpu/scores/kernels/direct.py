"""Numerators of small templates, summed in space into `work`.

Each lane works on differences from a sample of its own window, so its error is relative to that
window's contrast however loud the tile is, and no numerator needs repair. A *run* of windows, one
under the other, have such a sample in common, and then share each load and difference.
"""

from collections.abc import Iterable

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import work_row
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._jit import Pointer, Value, Variable, loop, minimum, select

# n terms err by (n + 2) roundoffs of the differences' norm, which is at most √(n + 1) times the
# window's. That is 6.1e-5 for this many float32 taps, and leaves the rest of 1e-4 to the spread.
MOST_TAPS = 100
ERROR_SHARE = 0.7
# Longer runs would gain little, and leave out templates of 3 rows.
RUN = 3


@jit.subroutine()
def correlate_directly(c: Context, size: Axes, taps: Pointer, scale: Value, work: Pointer) -> None:
    shape, scale = c.map_shape(size), scale.to(c.real)
    with jit.branch(minimum(c.geometry.window.y, shape.y) >= RUN) as (tall, low):
        # Enough sums are in flight to hide an addition's latency, and few enough for the registers.
        with tall:
            _correlate(c, shape, taps, scale, work, RUN, jit.vector_bytes() // 16)
        with low:
            _correlate(c, shape, taps, scale, work, 1, 6)


def _correlate(
    c: Context, shape: Axes, taps: Pointer, scale: Value, work: Pointer, run: int, runs: int
) -> None:
    g, lanes = c.geometry, c.lanes
    for z in loop(shape.z):
        for first in loop(0, shape.y, run * runs):
            tops = [minimum(first + k * run, shape.y - run) for k in range(runs)]
            for x in loop(0, minimum(shape.x, g.width), lanes):
                sums = [[Variable(c.vector(0)) for _ in range(run)] for _ in tops]
                for channel in loop(g.channels):
                    corners = [c.samples + (channel * g.plane + c.row(z, y) + x) for y in tops]
                    _add_channel(c, corners, taps + channel * c.channel_taps(), scale, sums)
                for top, totals in zip(tops, sums, strict=True):
                    for k, total in enumerate(totals):
                        work_row(c, work, z, top + k)[c.strip_at(x)] = total


def _add_channel(
    c: Context, corners: list[Pointer], taps: Pointer, scale: Value, sums: list[list[Variable]]
) -> None:
    g, lanes, run = c.geometry, c.lanes, len(sums[0])
    factor = select(c.settings.demean > 0, scale, 0)
    pivots = [corner.load(c.row(0, run - 1), lanes) * factor for corner in corners]

    def add(z: Value, y: Value | int, x: Value, windows: Iterable[int]) -> None:
        """One sample's terms in those windows of each run that hold it."""
        weights = {k: taps[(z * g.window.y + y - k) * g.tap_pitch + x] for k in windows}
        for corner, pivot, totals in zip(corners, pivots, sums, strict=True):
            difference = corner.load(c.row(z, y) + x, lanes) * scale - pivot
            for k, weight in weights.items():
                totals[k].add(difference * weight)

    if run == 1:
        for z, y in c.sample_rows(g.window):
            for x in loop(g.window.x):
                add(z, y, x, [0])
        return
    for z in loop(g.window.z):
        for x in loop(g.window.x):
            for k in range(run - 1):
                add(z, k, x, range(k + 1))
            for y in loop(run - 1, g.window.y):
                add(z, y, x, range(run))
            for k in range(1, run):
                add(z, g.window.y - 1 + k, x, range(k, run))

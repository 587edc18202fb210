"""The spreads Σ (f − f̄)² of box windows, from running sums in float64.

The sums run down z for whole planes, down y for a row of column sums, and along that row in
registers. They leave the memory bus idle, so they also fetch what the next stages will want.
"""

from collections.abc import Callable, Iterator

from gpuncc._engines.cpu import jit
from gpuncc._engines.cpu.jit import F32, F64, Pointer, Value, Variable, loop, maximum, select, when
from gpuncc._engines.cpu.kernels.context import Axes, Context
from gpuncc._engines.cpu.kernels.finish import out_row
from gpuncc._engines.cpu.kernels.spread import invert_row

Sums = tuple[Value, Value]
# The change in Σ x and Σ x² as the vector at one offset enters, and perhaps that at another leaves.
Moments = Callable[[Value, Value | None], Sums]


@jit.subroutine(results=2)
def box_spreads(
    c: Context, size: Axes, scale: Value, out: Pointer, upcoming: Pointer
) -> tuple[Value, Value]:
    """Returns the largest inverse norm, and the largest Σ (f − centre)² of any window.

    `out` is where this tile's scores will go, and `upcoming` the frame of the next tile.
    """
    g, count = c.geometry, size.x - c.geometry.window.x + 1
    worst, energy = Variable(c.vector(0)), Variable(0.0)
    # Sums of float32 cannot leave float64's range, so Σ x is scaled last, which saves operations.
    share = select(c.settings.demean > 0, 1 / c.window_size().to(F64), 0.0)
    share *= scale * scale if c.real == F32 else 1.0

    def source(z: Value, y: Value) -> Pointer:
        return upcoming + (z * c.call.strides.z + y * c.call.strides.y)

    for channel in loop(g.channels):
        samples = _sample_moments(c, c.samples + channel * g.plane, c.centres[channel], scale)
        loudest = Variable(c.wide(0))

        def sweep(z: Value, y: Value, moments: Moments, start: Value | int, fetch: bool) -> None:
            row, target = c.inverse + c.row(z, y), out_row(c, out, z, y)
            sums = _RowSums(c, moments, start)
            for x in loop(0, count, c.lanes):
                target.prefetch(x * c.variant.parts, level=2)
                if fetch:
                    source(z, y).prefetch((x + g.window.x) * c.call.strides.x, level=2)
                halves = []
                for at in range(0, c.lanes, c.wide_lanes):
                    total, squares = sums.advance(x + at)
                    loudest.set(maximum(squares, loudest))
                    halves.append((squares - total * share * total).to(c.real))
                spread = Variable(jit.shuffle(halves[0], halves[-1], range(c.lanes)))
                with when(channel > 0):
                    spread.add(row.load(x, c.lanes))
                row[x] = spread
            with when(channel == g.channels - 1):
                invert_row(c, row, count, worst)

        with jit.branch(g.window.z * g.window.y == 1) as (one_row, taller):
            with one_row:
                for z, y in c.sample_rows(size):
                    sweep(z, y, samples, c.row(z, y), True)
            with taller:
                for z, y, columns in _column_sums(c, size, samples, source):
                    sweep(z, y, columns, 0, False)
        energy.add(loudest.reduce(maximum))
    return worst.reduce(maximum), energy


def _column_sums(
    c: Context, size: Axes, samples: Moments, source: Callable[[Value, Value], Pointer]
) -> Iterator[tuple[Value, Value, Moments]]:
    """Loop over the rows of the map: z, y and the sums down each column of their windows."""
    g, plane = c.geometry, c.geometry.tile.y * c.geometry.pitch
    # One vector of zeros comes first, as the column that leaves when the first window starts.
    first, length = c.column_sums + c.wide_lanes, g.tile.x + 3 * c.lanes
    columns, planes = (first, first + length), (c.plane_sums, c.plane_sums + plane)
    _clear(c, c.plane_sums, select(g.window.z > 1, 2 * plane, 0))
    for z in loop(size.z):
        for y in loop(select(g.window.z > 1, size.y, 0)):
            rows = c.row(z, y), c.row(z - g.window.z, y)
            sums = planes[0] + c.row(0, y), planes[1] + c.row(0, y)
            _slide(c, size, sums, samples, *rows, z >= g.window.z, source(z, y))
        with when(z >= g.window.z - 1):
            _clear(c, c.column_sums, 2 * length)
            for y in loop(size.y):
                step = c.row(0, y), c.row(0, y - g.window.y), y >= g.window.y
                with jit.branch(g.window.z > 1) as (volume, image):
                    with volume:
                        _slide(c, size, columns, _stored_moments(c, planes), *step, None)
                    with image:
                        _slide(c, size, columns, samples, *step, source(z, y))
                with when(y >= g.window.y - 1):
                    yield z - g.window.z + 1, y - g.window.y + 1, _stored_moments(c, columns)


def _sample_moments(c: Context, samples: Pointer, centre: Value, scale: Value) -> Moments:
    centre = centre.to(F64)

    def moments(entering: Value, leaving: Value | None) -> Sums:
        a = samples.load(entering, c.wide_lanes).to(F64)
        b = centre if leaving is None else samples.load(leaving, c.wide_lanes).to(F64)
        if c.real == F32:
            return a - b, (a - b) * ((a + b) * (scale * scale) - 2 * centre * (scale * scale))
        a, b = (x * scale - centre * scale for x in (a, b))
        return a - b, (a - b) * (a + b)

    return moments


def _stored_moments(c: Context, sums: tuple[Pointer, Pointer]) -> Moments:
    def change(stored: Pointer, entering: Value, leaving: Value | None) -> Value:
        new = stored.load(entering, c.wide_lanes)
        return new if leaving is None else new - stored.load(leaving, c.wide_lanes)

    return lambda *offsets: (change(sums[0], *offsets), change(sums[1], *offsets))


def _slide(
    c: Context,
    size: Axes,
    sums: tuple[Pointer, Pointer],
    moments: Moments,
    entering: Value,
    leaving: Value,
    leaves: Value,
    source: Pointer | None,
) -> None:
    """Move a row of running sums on by one row."""
    with jit.branch(leaves) as branches:
        for context, old in zip(branches, (leaving, None), strict=True):
            with context:
                for start in loop(0, size.x, c.lanes):
                    if source is not None:
                        source.prefetch(start * c.call.strides.x, level=2)
                    for x in (start + at for at in range(0, c.lanes, c.wide_lanes)):
                        changes = moments(entering + x, None if old is None else old + x)
                        for stored, change in zip(sums, changes, strict=True):
                            stored[x] = stored.load(x, c.wide_lanes) + change


class _RowSums:
    """Σ x and Σ x² of the windows along a row, a vector at a time. Offset −1 must hold nothing.

    Both sums share one vector, which holds them for every second window. Each lane adds the last L
    changes to its value of one vector ago. That takes log₂ L − 1 shifts across the previous vector,
    and only the last addition waits on the previous result.
    """

    def __init__(self, c: Context, moments: Moments, start: Value | int) -> None:
        lanes, self._last = c.wide_lanes, c.geometry.window.x - 1
        self._moments, self._start = moments, start
        sums = Variable(c.wide(0)), Variable(c.wide(0))
        for x in loop(0, self._last, lanes):
            for total, value in zip(sums, moments(start + x, None), strict=True):
                total.add(select(jit.lane_numbers(lanes) < self._last - x, value, 0))
        self._shifts = [2**level for level in range(1, lanes.bit_length() - 1)]
        even, odd = _interleaved(*sums)
        both = even + odd
        for shift in self._shifts:
            both += jit.shuffle(both, both, range(shift, lanes + shift))
        self._odd = Variable(both)
        self._earlier = [Variable(c.wide(0)) for _ in self._shifts]

    def advance(self, x: Value) -> Sums:
        at = self._start + x
        even, odd = _interleaved(*self._moments(at + self._last, at - 1))
        change, lanes = even + odd, even.lanes
        for shift, earlier in zip(self._shifts, self._earlier, strict=True):
            shifted = jit.shuffle(earlier, change, range(lanes - shift, 2 * lanes - shift))
            earlier.set(change)
            change += shifted
        self._odd.add(change)
        return _interleaved(self._odd - odd, self._odd)


def _interleaved(a: Value, b: Value) -> Sums:
    """The even lanes of `a` and `b` in turns, then the odd ones. It is its own inverse."""
    even = [lane + side for lane in range(0, a.lanes, 2) for side in (0, a.lanes)]
    return jit.shuffle(a, b, even), jit.shuffle(a, b, [lane + 1 for lane in even])


def _clear(c: Context, sums: Pointer, count: Value) -> None:
    for at in loop(0, count, c.wide_lanes):
        sums[at] = c.wide(0)

"""The spreads Σ (f − f̄)² of box windows, from running sums of their `moments`.

The sums run down z for whole planes, down y for a row of column sums, and along that row in
registers. They leave the memory bus idle, so the first template's scores are written meanwhile, and
the next tile is fetched.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.finish import (
    estimates,
    find_top_scores,
    numerators,
    out_row,
    write,
)
from gpuncc._engines.cpu.scores.kernels.holes import Holes
from gpuncc._engines.cpu.scores.kernels.moments import (
    I32,
    U32,
    Moments,
    Plain,
    Split,
    Stored,
    Sums,
    Whole,
    split_unit,
)
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._engines.cpu.scores.kernels.spread import inverted_row
from gpuncc._jit import I64, Pointer, Value, Variable, loop, maximum, select, when


class Sweep(NamedTuple):
    """What goes with the sums.

    It `writes` estimates of the scores to `out`, or else finds each row's top ones, and it fetches
    the next tile's samples from `upcoming`. `flat` is as for `inverted_row`.
    """

    out: Pointer
    writes: Value
    upcoming: Pointer
    flat: Value | float = 0.0


@jit.subroutine(results=2)
def box_spreads(
    c: Context,
    size: Axes,
    scale: Value,
    holes: Holes,
    sweep: Sweep,
    known_energy: Value,
    method: str,
) -> tuple[Value, Value]:
    """Returns the largest inverse norm, and the largest energy Σ (f − centre)² of any window.

    `method` names the `moments`. Only "plain" ones allow for holes, and "split" ones need the
    energy that those give.
    """
    g, count = c.geometry, size.x - c.geometry.window.x + 1
    largest_inverse, energy = Variable(c.vector(0)), Variable(0.0)
    writes, rows = sweep.writes.to(I64), select(g.four_step > 0, c.map_shape(size).y, 1)

    def source(z: Value, y: Value) -> Pointer:
        return sweep.upcoming + (z * c.call.strides.z + y * c.call.strides.y)

    def finish(z: Value, y: Value) -> None:
        inverses = partial(inverted_row, c, z, y, c.row_length(size, y), sweep.flat)
        with jit.branch(sweep.writes) as (write_all, find_tops):
            with write_all:
                for x, inside, inverse in inverses(largest_inverse):
                    write(c, out_row(c, sweep.out, z, y), x, estimates(c, z, y, x, inverse), inside)
            with find_tops:
                find_top_scores(c, z, y, inverses(largest_inverse))

    for channel in loop(g.channels):
        if method == "split":
            samples: Plain = Split(c, channel, scale, split_unit(known_energy))
        else:
            samples = (Whole if method == "whole" else Plain)(c, channel, scale)
        loudest = Variable(_zeros(samples, U32 if method == "whole" else jit.F64))

        def along(z: Value, y: Value, columns: Moments, start: Value | int) -> None:
            ahead = (y + 1 - g.four_step) * writes
            row, target = c.inverse + c.row(z, y), out_row(c, sweep.out, z * writes, ahead)
            running = _RowSums(c, columns, start)
            for x in loop(0, count, c.lanes):
                target.prefetch(x * (writes * c.call.out_strides.x))
                if columns is samples:
                    source(z, y).prefetch((x + g.window.x) * c.call.strides.x, level=2)
                else:
                    numerators(c, z, y, x)[0].prefetch(0)
                halves = running.advance(x)
                for sums in halves:
                    loudest.set(maximum(sums[1].to(loudest.kind), loudest))
                spread = Variable(_narrowed(c, [samples.spread(sums) for sums in halves]))
                if c.variant.holes and method == "plain":
                    with when(holes.reach(c.row(z, y) + x)):
                        spread.set(_spread_of_present(c, samples, halves, channel, c.row(z, y) + x))
                with when(channel > 0):
                    spread.add(row.load(x, c.lanes))
                row[x] = spread
            for each in loop(y, y + select(channel == g.channels - 1, rows, 0)):
                finish(z, each)

        with jit.branch(c.is_one_row() & (method != "whole")) as (one_row, taller):
            with one_row:
                for z, y in c.sample_rows(size) if method != "whole" else ():
                    along(z, y, samples, c.row(z, y))
            with taller:
                for z, y, columns in _column_sums(c, size, samples, source):
                    along(z, y, columns, 0)
        energy.add(loudest.reduce(maximum) * (scale * scale if method == "whole" else 1.0))
    return largest_inverse.reduce(maximum), energy


def _spread_of_present(
    c: Context, samples: Plain, halves: list[Sums], channel: Value, at: Value
) -> Value:
    """A vector of spreads, from sums to which holes add nothing. It also stores the means."""
    counts = (c.overlaps.load(at + k * c.wide_lanes, c.wide_lanes) for k in range(len(halves)))
    means, spreads = zip(*map(samples.mean_and_spread, halves, counts), strict=True)
    c.means[channel * c.geometry.plane + at] = _narrowed(c, means)
    return _narrowed(c, spreads)


def _narrowed(c: Context, halves: Sequence[Value]) -> Value:
    return jit.shuffle(halves[0].to(c.real), halves[-1].to(c.real), range(c.lanes))


def _column_sums(
    c: Context, size: Axes, samples: Moments, source: Callable[[Value, Value], Pointer]
) -> Iterator[tuple[Value, Value, Moments]]:
    """Loop over the rows of the map: z, y and the sums down each column of their windows."""
    g, count = c.geometry, samples.count
    plane, length = g.tile.y * g.pitch, g.tile.x + 4 * c.lanes
    # One vector of zeros comes first, as the column that leaves when the first window starts.
    column_sums, plane_sums = (
        sums.viewed_as(samples.kind) for sums in (c.column_sums, c.plane_sums)
    )
    columns = Stored(column_sums + samples.lanes, length, samples)
    _clear(samples, plane_sums, select(g.window.z > 1, count * plane, 0))
    for z in loop(size.z):
        for y in loop(select(g.window.z > 1, size.y, 0)):
            rows = c.row(z, y), c.row(z - g.window.z, y)
            sums = Stored(plane_sums + c.row(0, y), plane, samples)
            _slide(c, size, sums, samples, *rows, z >= g.window.z, source(z, y))
        with when(z >= g.window.z - 1):
            _clear(samples, column_sums, count * length)
            for y in loop(size.y):
                step = c.row(0, y), c.row(0, y - g.window.y), y >= g.window.y
                with jit.branch(g.window.z > 1) as (volume, image):
                    with volume:
                        _slide(c, size, columns, Stored(plane_sums, plane, samples), *step, None)
                    with image:
                        _slide(c, size, columns, samples, *step, source(z, y))
                with when(y >= g.window.y - 1):
                    yield z - g.window.z + 1, y - g.window.y + 1, columns


def _slide(
    c: Context,
    size: Axes,
    sums: Stored,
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
                    for x in (start + at for at in range(0, c.lanes, sums.lanes)):
                        changes = moments.change(entering + x, None if old is None else old + x)
                        for array, change in zip(sums.arrays, changes, strict=True):
                            array[x] = array.load(x, sums.lanes) + change


class _RowSums:
    """The sums of the windows along a row, a vector at a time. Offset −1 must hold nothing.

    Sums are made one vector early and their changes two, so that no step waits on the one before.
    """

    def __init__(self, c: Context, columns: Moments, start: Value | int) -> None:
        self._columns, self._start, self._last = columns, start, c.geometry.window.x - 1
        self._kind, self._lanes = _along_rows(columns), c.lanes
        sums = [Variable(_zeros(columns, self._kind)) for _ in range(columns.count)]
        for x, inside in c.vectors(self._last, columns.lanes):
            for total, value in zip(sums, columns.change(start + x, None), strict=True):
                total.add(select(inside, value.to(self._kind), 0))
        self._pairs = [_PrefixSums(*sums[k : k + 2]) for k in range(0, len(sums), 2)]
        parts = range(0, c.lanes, columns.lanes)
        self._coming = {at: list(map(Variable, self._changes(at))) for at in parts}
        self._ready = [list(map(Variable, half)) for half in self._summed(0)]

    def advance(self, x: Value) -> list[Sums]:
        """In two halves, if the sums are wider than the scores."""
        halves = [tuple(cell.get() for cell in half) for half in self._ready]
        for cells, half in zip(self._ready, self._summed(x + self._lanes), strict=True):
            jit.assign(cells, half)
        return halves

    def _summed(self, x: Value | int) -> list[Sums]:
        halves = []
        for at, changes in self._coming.items():
            pairs = zip(self._pairs, changes[::2], changes[1::2], strict=True)
            halves.append(tuple(total for pair, a, b in pairs for total in pair.advance(a, b)))
            jit.assign(changes, self._changes(x + self._lanes + at))
        return halves

    def _changes(self, x: Value | int) -> list[Value]:
        ends = self._start + x + self._last, jit.constant(-1, I64) + self._start + x
        return [change.to(self._kind) for change in self._columns.change(*ends)]


class _PrefixSums:
    """Two running sums, which start at the totals of the lanes of `a` and `b`.

    They share one vector, which holds them at every second position. Each lane adds the last L
    changes to its value of one vector ago. That takes log₂ L − 1 shifts across the previous vector,
    and only the last addition waits on the previous result.
    """

    def __init__(self, a: Value, b: Value) -> None:
        self._shifts = [2**level for level in range(1, a.lanes.bit_length() - 1)]
        even, odd = _interleaved(a, b)
        both = even + odd
        for shift in self._shifts:
            both += jit.shuffle(both, both, range(shift, a.lanes + shift))
        self._odd = Variable(both)
        self._earlier = [Variable(jit.constant(0, a.kind, a.lanes)) for _ in self._shifts]

    def advance(self, a: Value, b: Value) -> Sums:
        even, odd = _interleaved(a, b)
        change, lanes = even + odd, a.lanes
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


def _along_rows(moments: Moments) -> jit.Kind:
    return I32 if moments.kind == jit.F32 else moments.kind


def _zeros(moments: Moments, kind: jit.Kind) -> Value:
    return jit.constant(0, kind, moments.lanes)


def _clear(moments: Moments, sums: Pointer, count: Value) -> None:
    for at in loop(0, count, moments.lanes):
        sums[at] = _zeros(moments, sums.kind)

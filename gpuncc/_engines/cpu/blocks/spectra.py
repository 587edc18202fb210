"""Columns by transforms along the outer axis, for searches too wide to multiply out.

The rows under a window and its search are transformed once, and serve every cell along the other
axes. At each frequency, a cell's products are summed along the last axis as they stand, with lanes
over its lags. So lanes always run along rows, and nothing is transposed.

A real column of 2 H rows is a polynomial modulo x²ᴴ + 1, and is kept as its remainder modulo
xᴴ − i: rows k and H + k are the parts of one complex number. Each pass splits a block into its
remainders modulo the factors of its modulus. No wanted lag wraps round.
"""

import cmath
from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations_with_replacement
from math import prod
from typing import Any

import numpy as np

from gpuncc import _jit as jit
from gpuncc._engines.cpu.blocks.passes import CallWords, call_of, cell_of
from gpuncc._engines.cpu.blocks.precision import transforms_in_float32
from gpuncc._engines.cpu.blocks.records import LANES, BlockLayout, Side
from gpuncc._engines.cpu.blocks.samples import TileSource, load_strip
from gpuncc._engines.cpu.scores.kernels.butterfly import Complex, butterfly
from gpuncc._jit import F32, F64, I64, Pointer, Value, Variable, loop, select, when

_RADICES = (8, 7, 6, 5, 4)
# Longer transforms could overflow float32, at the scale that tiles have.
_LONGEST_HALF = 256

# Each vector of lags takes four registers.
_VECTORS_AT_ONCE = (4, 2, 1) if LANES == 8 else (2, 1)

Sums = list[list[Variable]]


@cache
def radices_for(rows: int) -> tuple[int, ...]:
    """Of the shortest transform that holds so many rows, or () if there is none."""
    sets = (s for n in (2, 3) for s in combinations_with_replacement(_RADICES, n))
    return min((s for s in sets if rows <= 2 * prod(s) <= 2 * _LONGEST_HALF), key=prod, default=())


def transform_roundings(half: int) -> int:
    """The most on any path through three transforms and their product. A twiddle takes three."""
    return 3 * sum((radix - 1).bit_length() + 3 for radix in radices_for(2 * half)) + 1


@cache
def twiddles_for(radices: tuple[int, ...]) -> tuple[np.ndarray[Any, Any], ...]:
    """In float64 and float32: for each pass and block, the powers of a root of its modulus."""
    table, angles = [], [cmath.pi / 2]
    for radix in radices:
        table += [cmath.exp(1j * angle * q / radix) for angle in angles for q in range(1, radix)]
        angles = [(angle + 2 * cmath.pi * k) / radix for angle in angles for k in range(radix)]
    parts = np.array(table, complex).view(np.float64)
    return parts, parts.astype(np.float32)


def column_maker(
    words: CallWords, memory: Pointer, sources: list[TileSource], number: Value
) -> Callable[[Value], None]:
    """Makes the columns of the windows with this `number` on the outer axis, up to a given cell.

    If the plan `carries`, `number` counts half windows, and the windows are those that end there.
    """
    plan = call_of(words).layout
    top, last, made = number * plan.outer.step, plan.last, Variable(0)
    height = select(plan.carries != 0, plan.outer.step, plan.outer.window)
    # Each cell takes the precision that it needs, and samples are transformed as they are needed.
    # A spectrum holds the columns from its origin to its edge.
    held = {narrow: [(Variable(0), Variable(0)) for _ in sources] for narrow in (False, True)}
    latest = {narrow: Variable(-2) for narrow in held}

    def make_cell(x: Value, narrow: bool) -> None:
        (start, width), lanes = cell_of(last, x), LANES * (1 + narrow)
        reach, first = (last.lags + (lanes - 1)) // lanes * lanes - 1, start - start % lanes
        sides = (plan.reference, 0, 0), (plan.moved, plan.outer.lags - 1, reach)
        for (side, rows, more), source, span in zip(sides, sources, held[narrow], strict=True):
            (origin, edge), stop = span, start + width + more
            edge.set(jit.maximum(edge, first))
            with when(stop + lanes > origin + side.spectrum_pitch):
                _move_to_front(words, memory, side, first - origin, edge - first, narrow)
                origin.set(first)
            for column in loop(edge.get(), stop, lanes):
                place = (column, column - origin)
                _forward(words, memory, source, side, (top, height + rows), place, narrow)
                edge.set(column + lanes)
        starts = tuple(start - origin for origin, _ in held[narrow])
        for y in loop(plan.middle.cells):
            cell, lines = y * last.cells + x, cell_of(plan.middle, y)
            _correlate(
                words, memory, cell, lines, (*starts, width), latest[narrow] == x - 1, narrow
            )
        latest[narrow].set(x)

    def make_columns(stop: Value) -> None:
        for x in loop(made.get(), stop):
            with jit.branch(transforms_in_float32(plan, memory, number, cell_of(last, x))) as ways:
                for narrow, way in zip((True, False), ways, strict=True):
                    with way:
                        make_cell(x, narrow)
        made.set(stop)

    return make_columns


def _spectrum(plan: BlockLayout, memory: Pointer, side: Side, plane: Any, narrow: bool) -> Pointer:
    """Of one line of one channel."""
    start = memory + (side.narrow_spectra if narrow else side.wide_spectra)
    return start.viewed_as(F32 if narrow else F64) + plane * 2 * plan.half * side.spectrum_pitch


@jit.subroutine()
def _move_to_front(
    words: CallWords, memory: Pointer, side: Side, first: Any, count: Any, narrow: bool
) -> None:
    """Spectra are only a few cells wide, so that they stay in cache, and make room this way."""
    plan, lanes = call_of(words).layout, LANES * (1 + narrow)
    for k in loop(plan.channels * side.lines * 2 * plan.half):
        row = _spectrum(plan, memory, side, 0, narrow) + k * side.spectrum_pitch
        for x in loop(0, count, lanes):
            row[x] = row.load(first + x, lanes)


@jit.subroutine()
def _forward(
    words: CallWords,
    memory: Pointer,
    source: TileSource,
    side: Side,
    rows: tuple[Any, Any],
    place: tuple[Any, Any],
    narrow: bool,
) -> None:
    """One vector of columns, on every line and channel. `place` is in tile and spectrum."""
    plan, lanes = call_of(words).layout, LANES * (1 + narrow)
    pitch, (x, at) = side.spectrum_pitch, place
    for c in loop(plan.channels):
        for y in loop(side.lines):
            strip = _spectrum(plan, memory, side, c * side.lines + y, narrow) + at
            load_strip(plan, memory, source, side, strip, (c, rows[0], y, x), rows[1])
            for z in loop(rows[1], 2 * plan.half):
                strip[z * pitch] = jit.constant(0, strip.kind, lanes)
            _transform(words, strip, pitch, narrow, False)


@jit.subroutine()
def _transform(words: CallWords, strip: Pointer, pitch: Any, narrow: bool, inverse: bool) -> None:
    """In place. The inverse is `half` times too large."""
    call, lanes = call_of(words), LANES * (1 + narrow)
    half, radices = call.layout.half, Pointer.to(call.radices, I64)
    table = Pointer.to(call.narrow_twiddles if narrow else call.wide_twiddles, strip.kind)
    blocks, span = Variable(half if inverse else 1), Variable(pitch * (1 if inverse else half))
    for turn in loop(radices[0]):
        wanted = radices[radices[0] - turn if inverse else turn + 1]
        for radix in _RADICES:
            with when(wanted == radix):
                (blocks if inverse else span).set((blocks if inverse else span) // radix)
                for block in loop(blocks):
                    # The passes before this one have `blocks` − 1 twiddles in all.
                    twiddles = table + 2 * (blocks - 1 + block * (radix - 1))
                    factors = {
                        q: (twiddles[2 * q - 2], twiddles[2 * q - 1]) for q in range(1, radix)
                    }
                    first = block * radix * span
                    for at in loop(first, first + span, pitch):
                        places = [strip + (at + q * span) for q in range(radix)]

                        def load(q: int) -> Complex:
                            return places[q].load(0, lanes), places[q].load(half * pitch, lanes)

                        for q, x in butterfly(load, radix, factors.__getitem__, inverse=inverse):
                            places[q][0], places[q][half * pitch] = x
                (span if inverse else blocks).set((span if inverse else blocks) * radix)


@jit.subroutine()
def _correlate(
    words: CallWords,
    memory: Pointer,
    cell: Any,
    lines: tuple[Any, Any],
    samples: tuple[Any, Any, Any],
    follows: Value,
    narrow: bool,
) -> None:
    """Fill the column of one cell. `samples` is its start in each spectrum, and its width.

    If products are `handed_on`, a cell has three parts. Its second is the next cell's first, and is
    kept in the other of two arrays, for a cell that `follows` in the same precision.
    """
    plan, lanes = call_of(words).layout, LANES * (1 + narrow)
    lags, maps, pitch = plan.last.lags, plan.maps, plan.product_pitch
    start, size = (memory + plan.products).viewed_as(F32 if narrow else F64), 2 * plan.half * pitch
    (t_start, f_start, width), step, scale = samples, plan.handed_on, 1 / plan.half.to(F64)
    own = select(step > 0, (cell & 1) * size, 0)
    products, kept = start + own, start + (size - own)
    # As in `products`, a lag that is left over has its lanes run over the samples. They are
    # summed after the inverse transform, which leaves fewer rows.
    across = lags - (lags % lanes == 1).to(I64)
    padded = (across + (lanes - 1)) // lanes * lanes
    stops = [padded - padded % (vectors * lanes) for vectors in _VECTORS_AT_ONCE]
    spans = [*zip(_VECTORS_AT_ONCE, [0, *stops], stops, strict=False), (0, across, lags)]
    column = maps.columns + cell % maps.slots * maps.size
    carried = maps.carried + cell * maps.size - column

    for dy in loop(plan.middle.lags):
        for part in loop(select(follows & (step > 0), 1, 0), select(step > 0, 3, 1)):
            out, skipped = start + select(part == 1, size - own, own), part * step
            count = select((part < 2) & (step > 0), step, width - skipped)
            some = (t_start + skipped, f_start + skipped, count)
            for vectors, first, stop in spans:
                for dx in loop(first, stop, max(vectors, 1) * lanes):
                    _multiply(plan, memory, out + dx, part < 2, lines, some, (dy, dx), vectors)
        for row in loop(0, select(step > 0, size, 0), pitch):
            for at in loop(row, row + lags, lanes):
                products[at] = products.load(at, lanes) + kept.load(at, lanes)
        for dx in loop(0, lags, lanes):
            _transform(words, products + dx, pitch, narrow, True)
        with jit.branch(plan.carries != 0) as ways:
            for way, carrying in zip(ways, (True, False), strict=True):
                with way:
                    for z in loop(plan.outer.lags):
                        row = memory + (column + (z * plan.middle.lags + dy) * maps.pitch)
                        for dx, sums in _row(products + z * pitch, across, lags):
                            row[dx] = sums * scale + (
                                row.load(carried + dx, LANES) if carrying else 0
                            )
                            if carrying:
                                row[carried + dx] = sums * scale


def _row(sums: Pointer, across: Value, lags: Value) -> Iterator[tuple[Value, Value]]:
    """Each vector of lags in float64, and then the one that may be left over."""
    for dx in loop(0, across, LANES):
        yield dx, sums.load(dx, LANES).to(F64)
    with when(across < lags):
        yield across, sums.load(across, LANES * 8 // sums.kind.size).sum().to(F64).splat(LANES)


def _multiply(
    plan: BlockLayout,
    memory: Pointer,
    out: Pointer,
    afresh: Value,
    lines: tuple[Any, Any],
    samples: tuple[Any, Any, Any],
    lag: tuple[Any, Any],
    vectors: int,
) -> None:
    """Σ moved · conj(reference) at each frequency, for `vectors` of lags, or with 0 for one lag.

    A run of at most two vectors of samples is summed in registers, and then added to `out`,
    unless that starts `afresh`.
    """
    t, f, half, narrow = plan.reference, plan.moved, plan.half, out.kind == F32
    lanes, (t_start, f_start, width) = LANES * (1 + narrow), samples
    is_first = Variable(afresh)

    def add_run(a: Pointer, b: Pointer, add_terms: Callable[..., None], *arguments: Any) -> None:
        for k in loop(half):
            # Real by real, real by imaginary, and so on, so that no sum waits for another.
            sums = [
                [Variable(jit.constant(0, out.kind, lanes)) for _ in range(4)]
                for _ in range(max(vectors, 1))
            ]
            taps = [a + (k + part) * t.spectrum_pitch for part in (0, half)]
            rows = [b + (k + part) * f.spectrum_pitch for part in (0, half)]
            add_terms(sums, taps, rows, *arguments)
            totals = [
                (out + ((k + part) * plan.product_pitch + j * lanes), Variable(value))
                for j, (rr, ri, ir, ii) in enumerate(sums)
                for part, value in ((0, rr + ii), (half, ri - ir))
            ]
            with when(~is_first):
                for place, total in totals:
                    total.add(place.load(0, lanes))
            for place, total in totals:
                place[0] = total
        is_first.set(0)

    for c in loop(plan.channels):
        for y in loop(lines[0], lines[0] + lines[1]):
            for x in loop(0, width, (2 if vectors else 1) * lanes):
                a = _spectrum(plan, memory, t, c * t.lines + y, narrow) + (t_start + x)
                b = _spectrum(plan, memory, f, c * f.lines + y + lag[0], narrow)
                b, left = b + (f_start + lag[1] + x), width - x
                if not vectors:
                    add_run(a, b, _add_one_lag, left)
                    continue
                paired = jit.minimum(jit.maximum(left - lanes, 0), lanes)
                for start, stop, together in (
                    (0, paired, 2),
                    (paired, jit.minimum(left, lanes), 1),
                ):
                    with when(start < stop):
                        add_run(a + start, b + start, _add_lags, stop - start, together)


def _add_lags(
    sums: Sums, taps: list[Pointer], rows: list[Pointer], count: Value, together: int
) -> None:
    """Samples a vector apart go `together`, and share the unaligned loads that set the pace."""
    lanes = sums[0][0].lanes
    for x in loop(count):
        places = [x + j * lanes for j in range(len(sums) + together - 1)]
        moved = [[row.load(at, lanes) for row in rows] for at in places]
        for m in range(together):
            for j, totals in enumerate(sums):
                _add(totals, [tap[places[m]] for tap in taps], moved[j + m])


def _add_one_lag(sums: Sums, taps: list[Pointer], rows: list[Pointer], count: Value) -> None:
    lanes = sums[0][0].lanes
    _add(sums[0], *([p.load_first(0, lanes, count) for p in ps] for ps in (taps, rows)))


def _add(totals: list[Variable], reference: list[Value], moved: list[Value]) -> None:
    for i, total in enumerate(totals):
        total.add(reference[i // 2] * moved[i % 2])

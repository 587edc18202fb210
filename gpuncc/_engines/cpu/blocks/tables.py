"""The sums over a tile's window at every position.

The table of inverses also holds each window's state: 0 if it is flat, and NaN if its scores are
NaN. It is doubtful if it is too large for the loudest window so far; see `is_doubtful`.

A tile seldom fits in cache. So each slab is loaded, summed and inverted before the next is touched,
just before the windows that need it are scored, and the tables are rings.
"""

from collections.abc import Callable, Iterator
from math import inf
from typing import Any

from gpuncc import _jit as jit
from gpuncc._engines.cpu.blocks.holes import index_holes, is_hole
from gpuncc._engines.cpu.blocks.marks import void_holed, zero_flat
from gpuncc._engines.cpu.blocks.passes import CallWords, call_of, fold_slab, lanes_under, vector
from gpuncc._engines.cpu.blocks.records import LANES, SLACK, UNROLL, BlockLayout, Side
from gpuncc._engines.cpu.blocks.samples import TileSource, load_slab, survey
from gpuncc._jit import F64, I64, Pointer, Value, Variable, loop, maximum, minimum, select, when

# Spreads under this, at the scale of the planes, are doubtful: their products may have underflowed.
_UNDERFLOW = 1e-20


@jit.subroutine(results=1)
def start_tables(words: CallWords, memory: Pointer, source: TileSource, side: Side) -> Value:
    """Begin a tile on one side, and return its reach, as `survey` does."""
    integers = memory.viewed_as(I64)
    reach, integers[side.has_holes] = survey(call_of(words).layout, memory, source, side)
    integers[side.summed], integers[side.scanned], memory[side.least] = 0, 0, _UNDERFLOW
    return reach


@jit.subroutine()
def extend_tables(
    words: CallWords, memory: Pointer, source: TileSource, side: Side, count: Any, spectral: bool
) -> None:
    """Go on until `count` slabs of the tables have been filled, or all that the tile has."""
    plan, integers = call_of(words).layout, memory.viewed_as(I64)
    omits, has_holes = plan.most_holes > 0, integers[side.has_holes] != 0
    # Holes are listed for the whole tile at once.
    start, stop = integers[side.summed], select(omits, side.table_slabs, count)
    integers[side.summed] = stop = minimum(stop, side.table_slabs)
    for z in loop(start, stop):
        first, slot = z * side.table_step, z % side.table_kept * side.slab
        end = first + plan.outer.window
        for slab in loop(select(z > 0, end - side.table_step, 0), end):
            load_slab(plan, memory, source, side, slab, spectral)
        _sum_slab(words, memory, side, z, slot, omits & has_holes)
        most_energy, least_spread = Variable(vector(0)), Variable(vector(inf))
        # The usual case has a copy of its own, with no branch in its loop.
        with jit.branch((plan.channels == 1) & ~omits) as ways:
            for way, known in zip(
                ways, (plan._replace(channels=1, most_holes=0), plan), strict=True
            ):
                with way:
                    extremes = (most_energy, least_spread)
                    _invert(known, memory, side, (first, slot), has_holes, spectral, *extremes)
        least = most_energy.reduce(maximum) * plan.least_spread.reinterpret(F64) + _UNDERFLOW
        memory[side.least] = least = maximum(least, memory[side.least])
        inverse = memory + (side.inverse + slot)
        with when((least_spread <= least).bits() != 0):
            zero_flat(words, memory, source, side, first, inverse)
        with when(has_holes & ~omits):
            void_holed(words, memory, source, side, first, inverse)
    with when(omits & (start == 0)):
        integers[side.holes_before + side.plane // LANES] = 0
        with when(has_holes):
            index_holes(memory, side)


def _positions(plan: BlockLayout, side: Side) -> Iterator[tuple[Value, Value, Value]]:
    """For every vector of a table's slab: its offset, the lanes that are windows, its column."""
    count = side.width - plan.last.window + 1
    for y in loop(side.lines - plan.middle.window + 1):
        for x in loop(0, count, LANES):
            yield y * side.pitch + x, lanes_under(count - x), x


def _sum_slab(
    words: CallWords, memory: Pointer, side: Side, z: Value, slot: Value, counts_holes: Value
) -> None:
    """Fill a slot of `sums`, of `inverse` with energies, and if asked `marks` with hole counts."""
    plan, step = call_of(words).layout, side.table_step
    window, box = plan.outer.window, (plan.middle.window, plan.last.window)
    # Starting afresh once in every window's length bounds the rounding that a sum has gathered.
    afresh = (z % maximum(window // step, 1) == 0) | (window <= 2 * step)
    entering, size = select(afresh, window, step), side.kept * side.slab
    new, old = (maximum(z * step + k - entering, 0) % side.kept * side.slab for k in (window, 0))
    energies, holes, totals = (memory + (side.running + k * (side.slab + SLACK)) for k in range(3))

    def ring(at: Value) -> Value:
        return select(at < size, at, at - size)

    def slide(
        plane: Pointer, terms: Callable[[Value], list[Value]], *outs: tuple[Pointer, Any]
    ) -> None:
        """Each of `outs` is a running sum of one term, and whether it starts from 0."""
        lanes = UNROLL * LANES
        for at in loop(0, side.slab, lanes):
            sums = [Variable(select(fresh, 0.0, out.load(at, lanes))) for out, fresh in outs]
            for k in loop(0, entering * side.slab, side.slab):
                for total, term in zip(
                    sums, terms(plane.load(ring(new + k) + at, lanes)), strict=True
                ):
                    total.add(term)
                with when(~afresh):
                    leaving = terms(plane.load(ring(old + k) + at, lanes))
                    for total, term in zip(sums, leaving, strict=True):
                        total.add(-term)
            for (out, _), total in zip(outs, sums, strict=True):
                out[at] = total

    for c in loop(plan.channels):
        plane, total = memory + (side.wide + c * size), totals + c * (side.slab + SLACK)
        slide(plane, lambda x: [x, x * x], (total, afresh), (energies, afresh & (c == 0)))
        fold_slab(words, memory, side, memory + (side.sums + c * side.table + slot), total, box)
    fold_slab(words, memory, side, memory + (side.inverse + slot), energies, box)
    with when(counts_holes):
        slide(memory + side.wide, lambda x: [is_hole(x).to(F64)], (holes, afresh))
        fold_slab(words, memory, side, memory + plan.marks, holes, box)


def _invert(
    plan: BlockLayout,
    memory: Pointer,
    side: Side,
    place: tuple[Value, Value],
    less_holes: Value,
    spectral: bool,
    most_energy: Variable,
    least_spread: Variable,
) -> None:
    """Turn a slab's energies into inverses. A window without its holes has its own mean.

    `place` is the slab at which these windows start, and their offset in the tables.
    """
    first, slab = place
    size = (plan.outer.window * plan.middle.window * plan.last.window).to(F64)
    share = Variable((plan.demean.to(F64) / size).splat(LANES))
    # Lags on the outer axis share a transform, and so its errors.
    apart = (side.searched != 0) & spectral
    band = memory + first // plan.outer.step * side.pitch
    with when(first % plan.outer.step == 0):
        for x in loop(0, side.pitch, LANES):
            for start in (side.ratios, side.peak_energies)[: 1 + spectral]:
                band[start + x] = vector(0)
    for at, own, x in _positions(plan, side):
        energy = select(own, memory.load(side.inverse + slab + at, LANES), 0.0)
        spread = Variable(energy)
        with when(jit.constant(0, I64) < plan.most_holes):
            memory[side.energies + slab + at] = energy
            with when(less_holes):
                present = select(own, size - memory.load(plan.marks + at, LANES), 1.0)
                share.set(plan.demean.to(F64) / maximum(present, 1))
        for c in loop(plan.channels):
            sums = select(own, memory.load(side.sums + c * side.table + slab + at, LANES), 0.0)
            spread.add(-(sums * share) * sums)
        most_energy.set(maximum(most_energy, energy))
        least_spread.set(select(own, minimum(least_spread, spread), least_spread))
        # The tile's largest energy will set a higher bar. This one keeps flat windows out of bands.
        trusted = spread > energy * plan.least_spread.reinterpret(F64) + _UNDERFLOW
        inverse = select(trusted, spread, 1.0).rsqrt()
        memory[side.inverse + slab + at] = select(trusted, inverse, inf)
        ratio = select(trusted, inverse * inverse * select(apart, 1.0, energy), 0.0)
        for start, value in ((side.ratios, ratio), (side.peak_energies, energy))[: 1 + spectral]:
            band[start + x] = maximum(value, band.load(start + x, LANES))

"""The sums over a tile's window at every position.

The table of inverses also holds each window's state: 0 if it is flat, NaN if its scores are NaN,
and infinity if they are doubtful.

A tile seldom fits in cache, so each slab is loaded, summed and inverted before the next is touched.
"""

from collections.abc import Callable, Iterator
from math import inf, nan
from typing import Any

from gpuncc import _jit as jit
from gpuncc._engines.cpu.blocks.holes import index_holes, is_hole
from gpuncc._engines.cpu.blocks.marks import count_changes, count_holes
from gpuncc._engines.cpu.blocks.passes import call_of, fold_slab, lanes_under, vector
from gpuncc._engines.cpu.blocks.records import LANES, SLACK, UNROLL, BlockLayout, Side
from gpuncc._engines.cpu.blocks.samples import TableSource, load_slab, survey
from gpuncc._jit import F64, I64, Pointer, Value, Variable, loop, maximum, minimum, select, when

# Spreads under this, at the scale of the planes, are doubtful: their products may have underflowed.
_UNDERFLOW = 1e-20


@jit.subroutine(results=1)
def prepare(
    words: Pointer, memory: Pointer, source: TableSource, side: Side, spectral: bool
) -> Value:
    """Fill the arrays of one side, and return its reach, as `survey` does."""
    plan = call_of(words).layout
    reach, has_holes = survey(plan, memory, source, side)
    omits, loaded = plan.most_holes > 0, Variable(0)
    most_energy, least_spread = Variable(vector(0)), Variable(vector(inf))
    for z in loop(side.table_slabs):
        stop = z * side.table_step + plan.outer.window
        for slab in loop(loaded.get(), select(z == side.table_slabs - 1, side.slabs, stop)):
            load_slab(plan, memory, source, side, slab, spectral)
        loaded.set(stop)
        _sum_slab(words, memory, side, z, omits & has_holes)
        # The usual case has a copy of its own, with no branch in its loop.
        with jit.branch((plan.channels == 1) & ~omits) as ways:
            for way, known in zip(
                ways, (plan._replace(channels=1, most_holes=0), plan), strict=True
            ):
                with way:
                    _invert(known, memory, side, z, has_holes, spectral, most_energy, least_spread)
    with when(omits):
        memory.viewed_as(I64)[side.holes_before + side.plane // LANES] = 0
        with when(has_holes):
            index_holes(memory, side)

    def restate(state: Callable[[Value, Value], Value]) -> None:
        for z in loop(side.table_slabs):
            for at, _, _ in _positions(plan, side):
                marks, inverse = (
                    memory + (x + z * side.slab + at) for x in (plan.marks, side.inverse)
                )
                inverse[0] = state(marks.load(0, LANES), inverse.load(0, LANES))

    least = most_energy.reduce(maximum) * plan.least_spread.reinterpret(F64) + _UNDERFLOW
    with when(least_spread.reduce(minimum) <= least):
        count_changes(words, memory, source, side)
        restate(lambda changes, x: select(changes == 0, 0.0, select(x * x * least < 1, x, inf)))
    with when(has_holes & ~omits):
        count_holes(words, memory, source, side)
        restate(
            lambda holes, x: select(holes > 0, select(plan.holes_are_missing != 0, inf, nan), x)
        )
    return reach


def _positions(plan: BlockLayout, side: Side) -> Iterator[tuple[Value, Value, Value]]:
    """For every vector of a table's slab: its offset, the lanes that are windows, its column."""
    count = side.width - plan.last.window + 1
    for y in loop(side.lines - plan.middle.window + 1):
        for x in loop(0, count, LANES):
            yield y * side.pitch + x, lanes_under(count - x), x


def _sum_slab(words: Pointer, memory: Pointer, side: Side, z: Value, counts_holes: Value) -> None:
    """Fill a slab of `sums`, of `inverse` with energies, and if asked `marks` with hole counts."""
    plan, step = call_of(words).layout, side.table_step
    window, box = plan.outer.window, (plan.middle.window, plan.last.window)
    # Starting afresh once in every window's length bounds the rounding that a sum has gathered.
    afresh = (z % maximum(window // step, 1) == 0) | (window <= 2 * step)
    entering, size = select(afresh, window, step), side.kept * side.slab
    new, old = (maximum(z * step + k - entering, 0) % side.kept * side.slab for k in (window, 0))
    energies, holes, totals = (memory + (plan.running + k * (side.slab + SLACK)) for k in range(3))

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
        fold_slab(
            words, memory, side, memory + (side.sums + c * side.table + z * side.slab), total, box
        )
    fold_slab(words, memory, side, memory + (side.inverse + z * side.slab), energies, box)
    with when(counts_holes):
        slide(memory + side.wide, lambda x: [is_hole(x).to(F64)], (holes, afresh))
        fold_slab(words, memory, side, memory + plan.marks, holes, box)


def _invert(
    plan: BlockLayout,
    memory: Pointer,
    side: Side,
    z: Value,
    less_holes: Value,
    spectral: bool,
    most_energy: Variable,
    least_spread: Variable,
) -> None:
    """Turn a slab's energies into inverses. A window without its holes has its own mean."""
    size, slab = (plan.outer.window * plan.middle.window * plan.last.window).to(F64), z * side.slab
    share, first = Variable((plan.demean.to(F64) / size).splat(LANES)), z * side.table_step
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
        ratio = select(trusted, inverse * inverse * (1.0 if spectral else energy), 0.0)
        for start, value in ((side.ratios, ratio), (side.peak_energies, energy))[: 1 + spectral]:
            band[start + x] = maximum(value, band.load(start + x, LANES))

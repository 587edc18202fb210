"""From one window's sums of products to its scores, and from those to its two best peaks."""

from collections.abc import Iterator
from itertools import product
from math import inf, nan
from typing import Any

from gpuncc import _jit as jit
from gpuncc._engines.cpu.blocks.holes import gather_holes, score_with_holes
from gpuncc._engines.cpu.blocks.passes import (
    CallWords,
    any_lane,
    call_of,
    is_doubtful,
    lanes_under,
    vector,
)
from gpuncc._engines.cpu.blocks.records import LANES, BlockCall, BlockLayout
from gpuncc._jit import F64, I64, U8, Pointer, Value, Variable, loop, maximum, select
from gpuncc._math.peaks import NO_SCORE


@jit.subroutine()
def finish(
    words: CallWords, memory: Pointer, sums: Any, corner: tuple[Any, Any, Any], row: Any
) -> None:
    """Write `row` of the peaks.

    Its sums of products are those of the two maps at `sums` together.
    `corner` is the window's offset in each side's tables, and in the reference's planes.
    """
    call, ndim = call_of(words), words.ndim
    plan, doubtful, counts = call.layout, Variable(0), [Variable(0), Variable(0)]
    with jit.when(plan.most_holes > 0):
        for count, value in zip(counts, gather_holes(plan, memory, corner[:0:-1]), strict=True):
            count.set(value)
    with jit.branch((counts[1] > 0) & (counts[1] <= plan.most_holes)) as (few_holes, otherwise):
        with few_holes:
            ranked = memory + _origin(plan, ndim)
            doubtful.set(score_with_holes(plan, memory, ranked, sums, corner, list(counts)))
        with otherwise:
            doubtful.set(_score(plan, memory, sums, corner[:2], ndim) | (counts[1] > 0))
    Pointer.to(call.doubtful, U8)[row] = doubtful
    _write_peaks(call, memory, row, ndim)


def _origin(plan: BlockLayout, ndim: int) -> Value:
    """Where the first lag is in the bordered map."""
    maps = plan.maps
    return maps.ranked + LANES + maps.ranked_slab + maps.ranked_pitch * int(ndim == 3)


def _score(
    plan: BlockLayout, memory: Pointer, sums: Any, corner: tuple[Any, Any], ndim: int
) -> Value:
    t, f, maps = plan.reference, plan.moved, plan.maps
    share = plan.demean.to(F64) / (plan.outer.window * plan.middle.window * plan.last.window)
    scale, ranked = memory[t.inverse + corner[0]], memory + _origin(plan, ndim)
    worst, sources = Variable(vector(0)), [Variable(start) for start in sums]
    kept_bits, ring = ~(plan.modulus << 63), f.table_kept * f.slab

    def sweep(channel: Any, is_last: bool) -> None:
        mean = memory[t.sums + channel * t.table + corner[0]] * share
        slot, (first, second) = Variable(corner[1]), (memory + source for source in sources)
        # Row by row, since each row of the tables is likely to be on a page of its own.
        for z in loop(plan.outer.lags):
            for y in loop(plan.middle.lags):
                row, lag = slot + y * f.pitch, (z * plan.middle.lags + y) * maps.pitch
                totals = memory + (f.sums + channel * f.table + row)
                inverses = memory + (f.inverse + row)
                to = ranked + (z * maps.ranked_slab + y * maps.ranked_pitch)
                for x, own in _vectors(plan.last.lags):
                    cross = (first + lag).load(x, LANES) + (second + lag).load(x, LANES)
                    rest = cross - mean * totals.load(x, LANES)
                    if not is_last:
                        memory[maps.partial + lag + x] = rest
                        continue
                    inverse = inverses.load(x, LANES)
                    inverse = inverse if own is None else select(own, inverse, nan)
                    worst.set(maximum(inverse, worst))
                    score = (rest * scale * inverse).reinterpret(I64) & kept_bits
                    to[x] = maximum(score.reinterpret(F64), NO_SCORE)
            slot.add(select(slot < ring - f.slab, f.slab, f.slab - ring))

    for channel in loop(1, plan.channels):
        sweep(channel, False)
        sources[0].set(maps.partial)
        sources[1].set(maps.zeros)
    sweep(0, True)
    return any_lane(is_doubtful(memory, f, worst)) | is_doubtful(memory, t, scale)


def _vectors(count: Value) -> Iterator[tuple[Value, Value | None]]:
    """Where each vector of a row starts, and for the last one which lanes are in the row."""
    last = (count - 1) // LANES * LANES
    for x in loop(0, last, LANES):
        yield x, None
    yield last, lanes_under(count - last)


def _write_peaks(call: BlockCall, memory: Pointer, row: Any, ndim: int) -> None:
    """Walks down each column of vectors. Every lane keeps the two best peaks that it has met."""
    plan, maps = call.layout, call.layout.maps
    ranked = memory + _origin(plan, ndim)
    best, second, where = (
        Variable(vector(NO_SCORE)),
        Variable(vector(NO_SCORE)),
        Variable(vector(0)),
    )

    def read(centre: Pointer) -> list[Value]:
        """The scores there, and the highest neighbours before and after them in their slab."""
        moves = [dy * maps.ranked_pitch + dx for dy in (1,) * (ndim == 3) for dx in (-1, 0, 1)]
        found = [centre.load(0, LANES)]
        for sign in (-1, 1):
            highest = centre.load(sign, LANES)
            for move in moves:
                highest = maximum(highest, centre.load(move * sign, LANES))
            found.append(highest)
        return found

    for y in loop(plan.middle.lags):
        for x in loop(0, plan.last.lags, LANES):
            column = ranked + (y * maps.ranked_pitch + x)
            lag = Variable((jit.lane_numbers(LANES) + (y * plan.last.lags + x)).to(F64))
            score, before, after = map(Variable, read(column))
            above, here = (
                Variable(vector(NO_SCORE)),
                Variable(maximum(maximum(before, after), score)),
            )
            for z in loop(1, plan.outer.lags + 1):
                following = read(column + z * maps.ranked_slab)
                below = maximum(maximum(following[1], following[2]), following[0])
                is_peak = (score > maximum(above, before)) & (score >= maximum(below, after))
                peak = select(is_peak, score, NO_SCORE)
                second.set(maximum(second, jit.minimum(best, peak)))
                where.set(select(peak > best, lag, where))
                best.set(maximum(peak, best))
                lag.add(plan.middle.lags * plan.last.lags)
                above.set(here)
                for variable, value in zip(
                    (here, score, before, after), (below, *following), strict=True
                ):
                    variable.set(value)

    first = select(best == best.reduce(maximum), where, inf).reduce(jit.minimum)
    second_score = select(where == first, second, best).reduce(maximum)
    Pointer.to(call.lag, I64)[row], Pointer.to(call.second_score, F64)[row] = first, second_score
    line = first.to(I64) // plan.last.lags
    z = line // plan.middle.lags if ndim == 3 else line
    y, x = line - z * plan.middle.lags, first.to(I64) - line * plan.last.lags
    top = ranked + (z * maps.ranked_slab + y * maps.ranked_pitch + x)
    strides = (*(maps.ranked_slab, maps.ranked_pitch)[: ndim - 1], 1)
    for k, moves in enumerate(product((-1, 0, 1), repeat=ndim)):
        score = top[sum(move * stride for move, stride in zip(moves, strides, strict=True))]
        Pointer.to(call.around, F64)[k * call.rows + row] = select(score > NO_SCORE, score, nan)

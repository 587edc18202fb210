"""Scores of windows with a few missing samples, by correcting the sums of whole ones.

A hole is stored as −0, so it adds nothing to any sum, and can still be told from a sample. What
remains is to take out of each side's sums the samples that face the other side's holes.
"""

from math import nan
from typing import Any

from gpuncc import _jit as jit
from gpuncc._engines.cpu.blocks.passes import any_lane, is_doubtful, lanes_under, vector
from gpuncc._engines.cpu.blocks.records import LANES, LEAST_SHARE, BlockLayout, Side
from gpuncc._jit import F64, I64, Pointer, Value, Variable, loop, maximum, select, when
from gpuncc._math.peaks import NO_SCORE


def is_hole(samples: Value) -> Value:
    return samples.reinterpret(I64) == -(2**63)


def index_holes(memory: Pointer, side: Side) -> None:
    """List a tile's holes, and note for each vector of its samples how many come before."""
    integers, count = memory.viewed_as(I64), Variable(0)
    for at in loop(0, side.plane, LANES):
        integers[side.holes_before + at // LANES] = count
        for lane in jit.each_bit(is_hole(memory.load(side.wide + at, LANES)).bits()):
            integers[side.holes + count] = at + lane
            count.add(1)
    integers[side.holes_before + side.plane // LANES] = count


def gather_holes(plan: BlockLayout, memory: Pointer, corners: tuple[Any, Any]) -> list[Value]:
    """Fill `near_holes` with the window's holes and then its search's, as far as there is room.

    Returns how many the first has, and both. Each is (z, y, x) from its corner in its plane.
    """
    integers, count, counts = memory.viewed_as(I64), Variable(0), []
    for side, corner, searched in zip((plan.reference, plan.moved), corners, (0, 1), strict=True):
        axes = (plan.outer, plan.middle, plan.last)
        slabs, lines, width = (a.window + (a.lags - 1) * searched for a in axes)
        before = integers + side.holes_before
        with when(before[side.plane // LANES] > 0):
            for z in loop(slabs):
                for y in loop(lines):
                    row = corner + z * side.slab + y * side.pitch
                    for i in loop(before[row // LANES], before[(row + width - 1) // LANES + 1]):
                        x = integers[side.holes + i] - row
                        entry = integers + (
                            plan.near_holes + 3 * jit.minimum(count, plan.most_holes)
                        )
                        entry[0], entry[1], entry[2] = z, y, x
                        count.add(((x >= 0) & (x < width)).to(I64))
        counts.append(count.get())
    return counts


def score_with_holes(
    plan: BlockLayout,
    memory: Pointer,
    ranked: Pointer,
    sums: Any,
    corners: tuple[Any, Any, Any],
    counts: list[Value],
) -> Value:
    """Fill `ranked`, and say whether it is doubtful. `corners` are as in `peaks.finish`."""
    t, f, maps = plan.reference, plan.moved, plan.maps
    size = (plan.outer.window * plan.middle.window * plan.last.window).to(F64)
    scale, doubts = memory[t.inverse + corners[0]], Variable(vector(0))
    for y in loop(plan.middle.lags):
        for x in loop(0, plan.last.lags, LANES):
            own = lanes_under(plan.last.lags - x)
            for z in loop(plan.outer.lags):
                at = corners[1] + z * f.slab + y * f.pitch + x
                lag = memory + ((z * plan.middle.lags + y) * maps.pitch + x)
                cross = Variable(lag.load(sums[0], LANES) + lag.load(sums[1], LANES))
                t_spread = Variable(memory[t.energies + corners[0]].splat(LANES))
                f_spread = Variable(memory.load(f.energies + at, LANES))
                for c in loop(plan.channels):
                    window, lagged = (
                        memory + (side.wide + c * side.plane + corner)
                        for side, corner in ((t, corners[2]), (f, at))
                    )
                    f_lost, f_energy, f_count = _facing_window(plan, memory, lagged, counts[0])
                    t_lost, t_energy, t_count = _facing_search(
                        plan, memory, window, (z, y, x), counts
                    )
                    t_sum = memory[t.sums + c * t.table + corners[0]] - t_lost
                    f_sum = memory.load(f.sums + c * f.table + at, LANES) - f_lost
                    share = plan.demean.to(F64) / (size - f_count - t_count)
                    cross.add(-(t_sum * share) * f_sum)
                    t_spread.add(-(t_sum * share) * t_sum - t_energy)
                    f_spread.add(-(f_sum * share) * f_sum - f_energy)
                inverse = memory.load(f.inverse + at, LANES)
                # The shares of its own spread that each side keeps.
                t_kept, f_kept = t_spread * scale * scale, f_spread * inverse * inverse
                both = scale * inverse
                is_sound = (t_kept >= LEAST_SHARE) & (f_kept >= LEAST_SHARE)
                is_sound &= ~(is_doubtful(memory, t, scale) | is_doubtful(memory, f, inverse))
                doubts.set(select(own & ~is_sound & (both != 0), 1.0, doubts))
                score = cross * both * select(is_sound, t_kept * f_kept, 1.0).rsqrt()
                score = select(own, select(plan.modulus != 0, abs(score), score), nan)
                ranked[z * maps.ranked_slab + y * maps.ranked_pitch + x] = maximum(score, NO_SCORE)
    return any_lane(doubts > 0)


def _facing_window(
    plan: BlockLayout, memory: Pointer, lagged: Pointer, count: Value
) -> list[Value]:
    """The sum, energy and number of the moved samples that face the window's holes."""
    totals, holes = [Variable(vector(0)) for _ in range(3)], memory.viewed_as(I64) + plan.near_holes
    for i in loop(0, 3 * count, 3):
        at = holes[i] * plan.moved.slab + holes[i + 1] * plan.moved.pitch + holes[i + 2]
        samples = lagged.load(at, LANES)
        _tally(totals, samples, ~is_hole(samples))
    return [total.get() for total in totals]


def _facing_search(
    plan: BlockLayout, memory: Pointer, window: Pointer, lag: tuple[Any, ...], counts: list[Value]
) -> list[Value]:
    """The same of the window's samples, holes among them, that face the search's holes."""
    totals, holes = [Variable(vector(0)) for _ in range(3)], memory.viewed_as(I64) + plan.near_holes
    t, unsigned = plan.reference, jit.Kind("u", 64)
    for i in loop(3 * counts[0], 3 * counts[1], 3):
        # As the lag grows, the sample that faces a hole moves back, so lanes are in reverse.
        z, y, x = holes[i] - lag[0], holes[i + 1] - lag[1], holes[i + 2] - lag[2] - (LANES - 1)
        spans = (z, plan.outer.window), (y, plan.middle.window)
        first, second = (index.to(unsigned) < n.to(unsigned) for index, n in spans)
        with when(first & second & (x > -LANES) & (x < plan.last.window)):
            columns = (jit.lane_numbers(LANES).to(I64) + x).to(unsigned)
            inside = columns < plan.last.window
            samples = window.load(z * t.slab + y * t.pitch + x, LANES)
            _tally(totals, select(inside, samples, 0.0), inside)
    return [jit.shuffle(total, total, range(LANES - 1, -1, -1)) for total in totals]


def _tally(totals: list[Variable], samples: Value, counted: Value) -> None:
    totals[0].add(samples)
    totals[1].add(samples * samples)
    totals[2].set(select(counted, totals[2] + 1, totals[2]))

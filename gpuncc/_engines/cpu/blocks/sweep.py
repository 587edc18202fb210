"""The kernel: a tile at a time, sums of products slide over its windows, a whole map at once.

A *column* is the map of one cell of the middle and last axes, summed over one window's length of
the outer axis. Windows add up columns. To move a column on by a step:

- where windows overlap much, it *slides*: the rows that enter are added, and those that leave are
  multiplied again and subtracted, which is cheaper than keeping a map for each of them;
- otherwise it *carries* the sum of its last rows over to the next window, and subtracts nothing.

For wide searches `spectra` makes the columns, in a kernel whose height is 0. It carries only where
windows overlap by half, and else makes each afresh.
"""

from collections.abc import Callable
from typing import Any

from gpuncc import _jit as jit
from gpuncc._engines.cpu.blocks.passes import (
    CallWords,
    call_of,
    cell_of,
    combine,
    vector,
    window_sum,
)
from gpuncc._engines.cpu.blocks.peaks import finish
from gpuncc._engines.cpu.blocks.precision import exact_chain, narrow_chain
from gpuncc._engines.cpu.blocks.products import ProductBlock, add_products
from gpuncc._engines.cpu.blocks.records import LANES, LONGEST_CHAIN, BlockLayout
from gpuncc._engines.cpu.blocks.samples import TileSource
from gpuncc._engines.cpu.blocks.spectra import column_maker
from gpuncc._engines.cpu.blocks.tables import extend_tables, start_tables
from gpuncc._jit import F64, Pointer, Value, Variable, loop, minimum, select, when
from gpuncc._math.peaks import NO_SCORE

# Shorter chains than this spend on adding to the map what float32 gains.
_SHORTEST_NARROW_CHAIN = 64


def run_tasks(ndim: int, height: int, start: Pointer, address: Value) -> Value:
    words = CallWords(start, ndim)
    call = call_of(words)
    plan, maps = call.layout, call.layout.maps
    memory = Pointer.to(jit.Region(0, 0, 8 * plan.size), F64, address)
    for offset, size, value in (
        (maps.ranked, maps.ranked_size, NO_SCORE),
        (maps.zeros, maps.size, 0),
    ):
        for i in loop(0, size, LANES):
            memory[offset + i] = vector(value)
    first = words.fetch_add(0, call.tasks_at_once)
    for task in loop(first, minimum(first + call.tasks_at_once, call.tasks)):
        _run_tile(words, memory, task, height)
    return first + call.tasks_at_once < call.tasks


def _run_tile(words: CallWords, memory: Pointer, task: Value, height: int) -> None:
    call = call_of(words)
    plan, maps = call.layout, call.layout.maps
    axes = outer, middle, last = plan.outer, plan.middle, plan.last
    # The last tile on an axis is moved back to fit, and skips the windows that it then repeats.
    starts: list[Value] = []
    skips: list[Value] = []
    for axis in reversed(axes):
        wanted, task = task % axis.tiles * axis.tile, task // axis.tiles
        starts.insert(0, minimum(wanted, axis.count - axis.tile))
        skips.insert(0, wanted - starts[0])
    z0, y0, x0 = (start * axis.step for start, axis in zip(starts, axes, strict=True))
    sources = []
    for region, strides, dtype in (call.reference, call.moved):
        corner = task * strides.item + z0 * strides.slab + y0 * strides.line + x0 * strides.sample
        sources.append(TileSource(Pointer.to(region, jit.U8) + corner, strides, dtype))
    sides = list(zip(sources, (plan.reference, plan.moved), strict=True))
    exact = exact_chain(*(start_tables(words, memory, *side) for side in sides))

    def add(*arguments: Any) -> None:
        _add_rows(words, memory, *arguments, str(height))

    columns, carried = Variable(maps.columns), Variable(maps.carried)
    # Transforms that carry start with a half that completes no window.
    lead = 0 if height else plan.carries
    for z in loop(skips[0] - lead, outer.tile):
        # The precision of a sum that is carried depends on the next window too.
        ahead = z + plan.carries
        for side, count in zip(sides, (ahead + 1, ahead * outer.step + outer.lags), strict=True):
            extend_tables(words, memory, *side, count, not height)
        t, f, top = plan.reference, plan.moved, jit.maximum(z, 0)
        slabs = (top % t.table_kept, t), (top * outer.step % f.table_kept, f), (z * outer.step, t)
        if height:
            _move_columns(plan, memory, add, columns, carried, exact, z, z == skips[0])
        else:
            make_columns = column_maker(words, memory, sources, z + lead)
            if words.ndim == 3:
                make_columns(last.cells)
        for y in loop(skips[1], middle.tile):
            size, start = last.cells * maps.size, y * middle.per_step
            cells = (columns + start * size, size, middle.span, middle.per_step)
            line = window_sum(memory, maps.line, *cells, y == skips[1])
            row = ((task * outer.count + starts[0] + z) * middle.count + starts[1] + y) * last.count
            for x in loop(skips[2], last.tile):
                if words.ndim < 3 and not height:
                    # Just in time, so that they are scored while they are in cache.
                    make_columns(x * last.per_step + last.span)
                first = line + select(maps.slots < last.cells, 0, x * last.per_step * maps.size)
                corner = tuple(
                    slab * side.slab + y * middle.step * side.pitch + x * last.step
                    for slab, side in slabs
                )
                with when(z >= skips[0]):
                    sums = _two_terms(plan, memory, first, x == skips[2])
                    finish(words, memory, sums, corner, row + starts[2] + x)


def _two_terms(plan: BlockLayout, memory: Pointer, first: Value, afresh: Value) -> tuple[Any, Any]:
    """Two maps that add up to a window's. Scoring adds them, which can save a pass."""
    last, maps = plan.last, plan.maps
    apart = (last.span > 1) & (last.span <= 3 * last.per_step)
    span = select(apart, last.span - 1, last.span)
    most = window_sum(memory, maps.running, first, maps.size, span, last.per_step, afresh)
    return most, select(apart, first + span * maps.size, maps.zeros)


def _move_columns(
    plan: BlockLayout,
    memory: Pointer,
    add: Callable[..., None],
    columns: Variable,
    carried: Variable,
    exact: Value,
    number: Value,
    is_first: Value,
) -> None:
    """Make `columns` those of the windows with this `number` on the outer axis."""
    window, step, zeros, size = plan.outer.window, plan.outer.step, plan.maps.zeros, plan.maps.size
    kept = select(plan.carries != 0, minimum(jit.maximum(window - step, 0), step), 0)
    top = number * step
    with when(kept > 0):
        before = columns.get()
        columns.set(carried)
        carried.set(before)
    for y in loop(plan.middle.cells):
        for x in loop(plan.last.cells):
            at = (y * plan.last.cells + x) * size
            column, carry = columns + at, carried + at
            lines, samples = cell_of(plan.middle, y), cell_of(plan.last, x)
            cell = (lines, samples, narrow_chain(plan, memory, exact, number, samples))
            with jit.branch(is_first | (window <= step)) as (afresh, moving):
                with afresh:
                    add((column, zeros), (top, window - kept), *cell, 1.0)
                with moving, jit.branch(kept > 0) as (carrying, sliding):
                    with carrying:
                        # The rows that neither this window's carry nor the last one's holds.
                        rest = (top + select(window <= 2 * step, kept, 0), window - 2 * kept)
                        add((column, column), rest, *cell, 1.0)
                    with sliding:
                        add((column, column), (top - step, step), *cell, -1.0)
                        add((column, column), (top + window - step, step), *cell, 1.0)
            with when(kept > 0):
                add((carry, zeros), (top + window - kept, kept), *cell, 1.0)
                total = memory + column
                combine(total, total, memory + carry, total, size, False)


@jit.subroutine()
def _add_rows(
    words: CallWords,
    memory: Pointer,
    maps: tuple[Any, Any],
    rows: tuple[Any, Any],
    lines: tuple[Any, Any],
    samples: tuple[Any, Any],
    allowed: Any,
    sign: Any,
    height: str,
) -> None:
    """maps[0] = maps[1] + sign · the products of a box, in blocks of at most a chain of samples."""
    plan = call_of(words).layout
    narrow = allowed >= minimum(rows[1] * samples[1], _SHORTEST_NARROW_CHAIN)
    chain = select(narrow, jit.maximum(allowed, 1), LONGEST_CHAIN)
    tall, wide, before = Variable(jit.maximum(rows[1], 1)), Variable(samples[1]), Variable(maps[1])
    with jit.repeat(lambda: tall * wide > chain):
        # Rows go up to eight at a time, so they are the last to be cut below that.
        cut_rows = (tall > 8) | (wide == 1)
        tall.set(select(cut_rows, select(tall > 8, (tall + 15) // 16 * 8, tall // 2), tall))
        wide.set(select(cut_rows, wide, (wide + 1) // 2))
    for c in loop(plan.channels):
        for y in loop(lines[0], lines[0] + lines[1]):
            for z in loop(0, rows[1], tall):
                for x in loop(0, samples[1], wide):
                    t, f = (
                        c * side.plane + (rows[0] + z) * side.slab + y * side.pitch + samples[0] + x
                        for side in (plan.reference, plan.moved)
                    )
                    block = ProductBlock(
                        t, f, minimum(tall, rows[1] - z), minimum(wide, samples[1] - x)
                    )
                    arguments = (words, memory, (maps[0], before.get()), block, sign, height)
                    with jit.branch(narrow) as (in_float32, in_float64):
                        with in_float32:
                            add_products(*arguments, True)
                        with in_float64:
                            add_products(*arguments, False)
                    before.set(maps[0])

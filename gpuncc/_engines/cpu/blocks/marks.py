"""Exact counts over the windows of a tile, of its holes or of its samples that differ.

Few tiles need them, so they are plain passes over whole planes.
"""

from collections.abc import Callable
from math import inf
from typing import Any

from gpuncc import _jit as jit
from gpuncc._engines.cpu.blocks.passes import call_of, combine, fold_slab, vector, window_sum
from gpuncc._engines.cpu.blocks.records import LANES, BlockLayout, Side
from gpuncc._engines.cpu.blocks.samples import TableSource, copy_slab
from gpuncc._jit import I64, Pointer, Value, Variable, loop, select, when


def count_holes(words: Pointer, memory: Pointer, source: TableSource, side: Side) -> None:
    """Fill `marks` with a count that is 0 just where a window has no hole."""
    plan = call_of(words).layout
    _flag(plan, memory, source, side, lambda x: ~(abs(x.load(0, LANES)) < inf))
    window = (plan.outer.window, plan.middle.window, plan.last.window)
    _box_sums(words, memory, side, plan.marks, plan.spare, window)


@jit.subroutine()
def _box_sums(
    words: Pointer, memory: Pointer, side: Side, table: Any, plane: Any, box: tuple[Any, ...]
) -> None:
    running = call_of(words).layout.running
    for z in loop(side.table_slabs):
        first = plane + z * side.table_step * side.slab
        sums = window_sum(memory, running, first, side.slab, box[0], side.table_step, z == 0)
        fold_slab(words, memory, side, memory + (table + z * side.slab), memory + sums, box[1:])


def _flag(
    plan: BlockLayout,
    memory: Pointer,
    source: TableSource,
    side: Side,
    test: Callable[[Pointer], Value],
) -> None:
    """Fill `spare` with the number of channels whose raw sample passes `test`."""
    for c in loop(plan.channels):
        for z in loop(side.slabs):
            copy_slab(memory + (plan.raw + z * side.slab), source, side, c, z)
        for at in loop(0, side.plane, LANES):
            flags = Variable(select(test(memory + (plan.raw + at)), vector(1), 0.0))
            with when(c > 0):
                flags.add(memory.load(plan.spare + at, LANES))
            memory[plan.spare + at] = flags


def count_changes(words: Pointer, memory: Pointer, source: TableSource, side: Side) -> None:
    """Fill `marks` with a count that is 0 just where a window is flat. It compares raw samples.

    With `demean` it counts the neighbours that differ on each axis, else the nonzero samples.
    """
    plan = call_of(words).layout
    window = (plan.outer.window, plan.middle.window, plan.last.window)
    marks, demean = memory + plan.marks, plan.demean != 0

    def of_axis(axis: Value, values: tuple[Any, ...]) -> Value:
        return select(axis == 0, values[0], select(axis == 1, values[1], values[2]))

    for at in loop(0, side.table, LANES):
        marks[at] = vector(0)
    for axis in loop(select(demean, jit.constant(3, I64), 1)):
        with when(~demean | (of_axis(axis, window) > 1)):
            stride = of_axis(axis, (side.slab, side.pitch, 1))

            def differs(x: Pointer, stride: Value = stride) -> Value:
                return x.load(0, LANES) != select(demean, x.load(stride, LANES), 0.0)

            _flag(plan, memory, source, side, differs)
            box = tuple(m - (demean & (axis == a)).to(I64) for a, m in enumerate(window))
            _box_sums(words, memory, side, plan.more_marks, plan.spare, box)
            combine(marks, marks, memory + plan.more_marks, marks, side.table, False)

"""What a task's number stands for: one tile of one frame, against a part of the bank."""

from typing import NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.records import Axes, Span
from gpuncc._jit import U8, Pointer, Value, Variable, maximum, select, when


class Task(NamedTuple):
    """`start` and `size` are those of the part of the tile within the frame.

    `first` and `stop` span the bank.
    """

    number: Value
    start: Axes
    size: Axes
    source: Pointer
    present: Pointer
    out: Pointer
    group: Value
    first: Value
    stop: Value


def find_task(c: Context, number: Value) -> Task:
    g, call, rest = c.geometry, c.call, Variable(number)

    def digit(base: Value) -> Value:
        value, quotient = rest.get(), rest // base
        rest.set(quotient)
        return value - quotient * base

    part, x, y, z, frame = map(digit, (call.bank_parts, *call.tiles[::-1], call.batch))
    group = rest.get()
    start = Axes(*(i * (n - m + 1) for i, n, m in zip((z, y, x), g.tile, g.window, strict=True)))
    size = Axes(
        *(jit.minimum(n, total - s) for n, total, s in zip(g.tile, call.shape, start, strict=True))
    )

    def offset(strides: Axes) -> Value:
        return start.z * strides.z + start.y * strides.y + start.x * strides.x

    source = Pointer.to(call.frames, U8) + offset(call.strides)
    source += group * call.group_stride + frame * call.frame_stride
    present = Pointer.to(call.present, U8) + offset(call.present_strides)
    present += group * call.present_group_stride + frame * call.present_frame_stride
    out = Pointer.to(call.out, U8) + offset(call.out_strides)
    out += group * call.out_group_stride + frame * call.out_frame_stride
    first, stop = (k * call.bank // call.bank_parts for k in (part, part + 1))
    return Task(number, start, size, source, present, out, group, first, stop)


@jit.subroutine()
def report_span(c: Context, task: Task, k: Value, row: Value) -> None:
    """Say that template `k` has its best window in this row of the tile, or for −1 in any."""
    g, call = c.geometry, c.call
    with when(call.has_boxes > 0):
        tiles, tile = call.tiles.z * call.tiles.y * call.tiles.x, task.number // call.bank_parts
        slot = (tile // tiles * call.bank + k) * tiles + tile % tiles
        shape, known = c.map_shape(task.size), row >= 0
        z, y = maximum(row, 0) // shape.y, maximum(row, 0) % shape.y
        start = Axes(z, select(g.four_step > 0, 0, y), g.four_step * y * g.width)
        row_stop = Axes(z + 1, start.y + 1, jit.minimum(start.x + g.width, shape.x))
        axes = zip(row_stop, task.size, g.window, strict=True)
        stop = Axes(*(select(known, end, n - m + 1) for end, n, m in axes))
        for i, (corner, offset) in enumerate(zip((*start, *stop), task.start * 2, strict=True)):
            c.integers(call.boxes)[slot * jit.word_count(Span) + i] = corner + offset

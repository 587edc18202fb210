"""Sums of flat arrays in scratch, which serve for tables of samples and for maps of lags alike."""

from collections.abc import Callable
from typing import Any

from gpuncc import _jit as jit
from gpuncc._engines.cpu.blocks.records import LANES, SLACK, UNROLL, Axis, BlockCall, Side
from gpuncc._jit import F64, I64, Pointer, Value, Variable, loop


class CallWords(Pointer):
    """The words of a call, in the kernel for problems with `ndim` axes."""

    def __init__(self, words: Pointer, ndim: int) -> None:
        vars(self).update(vars(words), ndim=ndim)

    ndim: int

    def rebuilt(self, convert: Callable[[Any], Any]) -> "CallWords":
        return CallWords(super().rebuilt(convert), self.ndim)


def call_of(words: CallWords) -> BlockCall:
    """Only a volume has a middle axis. Elsewhere constants stand for it, and its loops vanish."""
    call = jit.unpack(BlockCall, words)
    if words.ndim == 3:
        return call
    plan, one = call.layout, jit.constant(1, I64)
    middle = Axis._make([one] * len(Axis._fields))._replace(second_width=one - 1)
    sides = {name: getattr(plan, name)._replace(lines=one) for name in ("reference", "moved")}
    return call._replace(layout=plan._replace(middle=middle, **sides))


def vector(number: float) -> Value:
    return jit.constant(number, F64, LANES)


def lanes_under(count: Any, lanes: int = LANES) -> Value:
    return jit.lane_numbers(lanes) < jit.minimum(count, lanes)


def any_lane(flags: Value) -> Value:
    return flags.bits() != 0


def is_doubtful(memory: Pointer, side: Side, inverse: Value) -> Value:
    """Whether a window is too quiet for the sums of the tile so far."""
    return inverse * inverse * memory[side.least] >= 1


def cell_of(axis: Axis, number: Value) -> tuple[Value, Value]:
    """A cell's first sample and its width."""
    halves = axis.per_step - 1
    is_second = (number & halves) != 0
    start = (number >> halves) * axis.step + jit.select(is_second, axis.first_width, 0)
    return start, jit.select(is_second, axis.second_width, axis.first_width)


@jit.subroutine()
def combine(
    out: Pointer, a: Pointer, b: Pointer, less: Pointer, size: Any, subtracts: bool
) -> None:
    """out = a + b, less `less` if it `subtracts`. `size` is a whole number of vectors."""
    for i in loop(0, size, LANES):
        added = b.load(i, LANES) - less.load(i, LANES) if subtracts else b.load(i, LANES)
        out[i] = a.load(i, LANES) + added


def window_sum(
    memory: Pointer, total: Value, first: Value, size: Any, span: Any, step: Any, restart: Value
) -> Value:
    """Where the sum of `span` consecutive arrays of `size`, from offset `first`, is to be found.

    Unless it is to `restart`, `total` holds the same sum from `step` arrays earlier.
    """
    out, result = memory + total, Variable(first)
    with jit.branch(restart | (span <= 3 * step)) as (afresh, sliding):
        with afresh, jit.when(span > 1):
            _add_runs(out, size, (memory + first, span, size), (out, 0, 0))
            result.set(total)
        with sliding:
            for i in loop(span - step, span):
                entering = memory + (first + i * size)
                combine(out, out, entering, entering + (0 - span * size), size, True)
            result.set(total)
    return result.get()


@jit.subroutine()
def fold_slab(
    words: CallWords, memory: Pointer, side: Side, out: Pointer, slab: Pointer, box: tuple[Any, ...]
) -> None:
    """The sums of a slab over a `box` of lines and columns, at every position."""
    spare = memory + call_of(words).layout.folds
    lines, size = spare + (side.slab + SLACK), side.slab - (box[0] - 1) * side.pitch
    with jit.branch(box[0] > 1) as (thick, thin):
        with thick:
            _fold(lines, slab, spare, side.slab, box[0], side.pitch)
            _fold(out, lines, spare, size, box[1], 1)
        with thin:
            _fold(out, slab, spare, size, box[1], 1)


def _fold(
    out: Pointer, values: Pointer, spare: Pointer, size: Any, count: Any, stride: Any
) -> None:
    """out[i] = Σ values[i + j · stride] for j under `count`, in two passes of about √count."""
    # Along a row, groups of a vector's length are summed in registers, and read back aligned.
    in_registers = (count >= LANES) & (count <= 4 * LANES**2) & isinstance(stride, int)
    group = jit.select(in_registers, LANES, count.to(F64).sqrt().to(I64))
    groups, starts = count // group, size - (group - 1) * stride
    with jit.branch(in_registers) as (shifting, loading):
        with shifting:
            _add_neighbours(spare, values, starts)
        with loading:
            _add_runs(spare, starts, (values, group, stride), (values, 0, 0))
    rest = (values + groups * group * stride, count - groups * group, stride)
    _add_runs(out, size - (count - 1) * stride, (spare, groups, group * stride), rest)


@jit.subroutine()
def _add_neighbours(out: Pointer, values: Pointer, size: Any) -> None:
    """out[i] = Σ values[i + j] for j under `LANES`, by doubling. It goes from the end."""
    later = [Variable(vector(0)) for _ in range(LANES.bit_length() - 1)]
    last = (size + (LANES - 1)) // LANES * LANES
    for back in loop(0, last + 1, LANES):
        sums = values.load(last - back, LANES)
        for level, following in enumerate(later):
            shifted = jit.shuffle(sums, following, range(2**level, 2**level + LANES))
            following.set(sums)
            sums = sums + shifted
        out[last - back] = sums


@jit.subroutine()
def _add_runs(out: Pointer, size: Any, *runs: tuple[Pointer, Any, Any]) -> None:
    """The sum of arrays of `size`. A run is where they start, how many, and how far apart."""
    for i in loop(0, size, UNROLL * LANES):
        sums = [Variable(vector(0)) for _ in range(UNROLL)]
        for values, count, stride in runs:
            for j in loop(count):
                for k, total in enumerate(sums):
                    total.add((values + (i + j * stride)).load(k * LANES, LANES))
        for k, total in enumerate(sums):
            out[i + k * LANES] = total

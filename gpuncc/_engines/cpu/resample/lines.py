"""What both kernels share: their arguments, their tasks, and the ends of their work.

Every problem has three axes, and the missing ones have length 1. Rows of samples are contiguous.
A task is a *run* of at most `RUN` results along the last axis, so that its scratch stays in cache.
"""

from collections.abc import Iterator
from math import inf
from typing import Any, NamedTuple

import numpy as np

from gpuncc import _jit as jit
from gpuncc._engines.interface.resample import integer_range
from gpuncc._jit import F64, I64, Kind, Pointer, Region, Value, Variable, loop, maximum, minimum
from gpuncc._jit.values import I32, call_intrinsic

RUN = 1024


class ResampleDtypes(NamedTuple):
    """The dtypes that a kernel reads, sums in and writes."""

    source: str
    real: str
    result: str

    @property
    def lanes(self) -> int:
        return jit.vector_bytes() // np.dtype(self.real).itemsize


class Triple(NamedTuple):
    z: Any
    y: Any
    x: Any


class Planes(NamedTuple):
    """An array (items, channels, z, y, x). Strides count elements."""

    region: Region
    item: Any
    channel: Any
    strides: Triple
    shape: Triple

    def line(self, kind: Kind, item: Any, channel: Any = 0, z: Any = 0, y: Any = 0) -> Pointer:
        plane = item * self.item + channel * self.channel
        return Pointer.to(self.region, kind) + (plane + z * self.strides.z + y * self.strides.y)


class Runs(NamedTuple):
    """The first words of a call. Threads take tasks from the counter that leads them."""

    next_task: Any
    tasks: Any
    tasks_at_once: Any
    scratch: Any
    channels: Any
    fill: Any
    extend: Any
    frames: Planes
    out: Planes


class Run(NamedTuple):
    row: Value
    start: Triple
    length: Value


class AxisTaps(NamedTuple):
    """The taps of one result along one axis."""

    weights: Pointer
    number: Any
    first: Any
    nearest: Any


def claimed(words: Pointer, runs: Runs, more: Variable) -> Iterator[Run]:
    """A loop over the next few tasks. It sets `more` if others remain."""
    first, shape = words.fetch_add(0, runs.tasks_at_once), runs.out.shape
    more.set(first + runs.tasks_at_once < runs.tasks)
    per_line = (shape.x + (RUN - 1)) // RUN
    line, slab = first // per_line, first // (per_line * shape.y)
    x, y, z, row = map(
        Variable, (first % per_line * RUN, line % shape.y, slab % shape.z, slab // shape.z)
    )
    for _ in loop(first, minimum(first + runs.tasks_at_once, runs.tasks)):
        yield Run(row.get(), Triple(z.get(), y.get(), x.get()), minimum(shape.x - x, RUN))
        x.add(RUN)
        for index, length, outer in zip((x, y, z), shape[::-1], (y, z, row), strict=True):
            with jit.when(index >= length):
                index.set(0)
                outer.add(1)


def clamped(value: Any, low: Any, high: Any) -> Value:
    """NaN becomes `low`."""
    return minimum(maximum(value, low), high)


@jit.subroutine(results=1)
def careful_sum(plane: Pointer, frames: Planes, axes: tuple[AxisTaps, ...], fill: Value) -> Value:
    """One result from the definition, for taps that are missing or beyond the edge."""

    def offset(axis: int, index: Value) -> Value:
        return clamped(index, 0, frames.shape[axis] - 1) * frames.strides[axis]

    def summed(axis: int, start: Pointer) -> Value:
        if axis == 0:
            sample = start[0].to(F64)
            return jit.select(abs(sample) < inf, sample, middle)
        taps, total = axes[axis], Variable(0.0)
        for k in loop(taps.number):
            total.add(taps.weights[k] * summed(axis + 1, start + offset(axis, taps.first + k)))
        return total.get()

    middle = plane[sum(offset(a, axes[a].nearest) for a in range(-len(axes), 0))].to(F64)
    return jit.select(abs(middle) < inf, summed(-len(axes), plane), fill)


def store(out: Pointer, values: Value, count: Value) -> None:
    """The first `count` lanes, rounded and clipped if `out` holds integers."""
    kind = out.kind
    if kind.letter != "f":
        values = clamped(values, *integer_range(np.dtype(f"{kind.letter}{kind.size}")))
        name = f"llvm.roundeven.{values.kind.suffix(values.lanes)}"
        values = Value(call_intrinsic(name, values.ir.type, [values.ir]), values.kind)
        values = values.to(I32 if kind.bits < 32 else I64)
    with jit.branch(count >= values.lanes) as (full, part):
        with full:
            out[0] = values
        with part, jit.when(count > 0):
            out.store_first(0, values, count)

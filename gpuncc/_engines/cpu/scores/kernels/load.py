"""Copy a tile of any dtype and strides into `samples`, and find its centre and scale."""

from collections.abc import Iterator
from math import inf, nan
from typing import NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.marks import WORD
from gpuncc._engines.cpu.scores.kernels.records import LOADABLE, PRESENT, USABLE, Axes
from gpuncc._jit import Pointer, Value, Variable, loop, maximum, minimum, select, when

# The hardware prefetcher starts afresh on each row of a tile, so rows are asked for this far ahead.
_ROWS_AHEAD = 3
# Distances between samples that are loaded as vectors: those of complex and of colour frames.
_VECTOR_STEPS = {"uint8": (1, 3), "float32": (1, 2), "float64": (1, 2)}


class SampleRange(NamedTuple):
    """Of a tile or one of its channels. `check` is NaN if a sample is not finite.

    Otherwise it is 0 if all the samples are integers, and positive if not.
    """

    low: Value
    high: Value
    mean: Value
    check: Value


class _RangeFinder:
    def __init__(self, c: Context, *, floats: bool = True) -> None:
        self._floats = floats
        self._low, self._high = Variable(c.vector(inf)), Variable(c.vector(-inf))
        self._total, self._check = Variable(c.vector(0)), Variable(c.vector(0))
        self._count, self._seen = Variable(0), Variable(jit.lane_numbers(c.lanes) * 0)

    def see(self, x: Value) -> None:
        self._low.set(minimum(x, self._low))
        self._high.set(maximum(x, self._high))
        self._total.add(x)
        if self._floats:
            self._check.add(x - x.floor())
        self._count.add(x.lanes)

    def see_some(self, x: Value, flags: Value) -> None:
        some = select(flags, x, nan)
        self._low.set(minimum(some, self._low))
        self._high.set(maximum(some, self._high))
        self._total.add(select(flags, x, 0))
        self._seen.add(flags.to(self._seen.kind))

    def result(self) -> SampleRange:
        low, high = self._low.reduce(minimum), self._high.reduce(maximum)
        # Any centre gives right scores, and the limits give one where the total has overflowed.
        mean = minimum(maximum(self._total.sum() / (self._count + self._seen.sum()), low), high)
        return SampleRange(low, high, mean, self._check.sum())


@jit.subroutine(results=3)
def load_tile(c: Context, size: Axes, source: Pointer) -> tuple[Value, Value, Value]:
    """Returns the largest magnitude, the largest deviation from `centres`, and a `check`."""
    call = c.call
    loadable = LOADABLE if c.real.bits == 64 else LOADABLE[:5]
    summary = _Summary(c)
    for channel in loop(c.geometry.channels):
        # Imaginary parts follow all the real ones.
        imaginary = channel >= call.complex_channels
        start = (
            source
            + select(imaginary, channel - call.complex_channels, channel) * call.channel_stride
        )
        samples = c.samples + channel * c.geometry.plane
        found = [Variable(0.0) for _ in SampleRange._fields]
        for code, dtype in enumerate(loadable):
            with when(call.dtype == code):
                first = start + select(imaginary, jit.kind_of(dtype).size, 0)
                jit.assign(found, _copy(c, size, first, samples, dtype))
        summary.add(size, channel, SampleRange(*found))
    return summary.result()


@jit.subroutine(results=3)
def fill_tile(c: Context, size: Axes) -> tuple[Value, Value, Value]:
    """Replace missing and unusable samples with the centre of the others, which then counts as 0.

    Returns what `load_tile` does, with a check of 1, or of NaN if there are no others.
    """
    lanes, summary = c.lanes, _Summary(c)

    def kept(word: Value) -> Value:
        bits = c.marks(USABLE)[word]
        return bits & c.marks(PRESENT)[word] if c.variant.holes else bits

    for channel in loop(c.geometry.channels):
        samples, finder = c.samples + channel * c.geometry.plane, _RangeFinder(c)
        for z, y in c.sample_rows(size):
            for x, inside in c.vectors(size.x):
                at = c.row(z, y) + x
                bits = kept(at // WORD) >> at % WORD
                finder.see_some(samples.load(at, lanes), bits.flags(lanes) & inside)
        found = finder.result()
        some = found.low <= found.high
        values = (select(some, value, 0).to(jit.F64) for value in found[:3])
        summary.add(size, channel, SampleRange._make([*values, select(some, 1.0, nan)]))
        centre = c.centres[channel]
        for word in loop((c.end(size) + WORD - 1) // WORD):
            bits = kept(word)
            for k in loop(0, select(bits == -1, 0, WORD), lanes):
                at = word * WORD + k
                samples[at] = select((bits >> k).flags(lanes), samples.load(at, lanes), centre)
    return summary.result()


@jit.subroutine()
def pad(c: Context, size: Axes, samples: Pointer, value: Value) -> None:
    """Fill the rest of a channel of `samples`, beyond `size`, with `value`."""
    whole, filler = c.geometry.tile, value.to(c.real).splat(c.lanes)
    for z in loop(whole.z):
        for y in loop(whole.y):
            row = samples + c.row(z, y)
            for x in loop(select((z < size.z) & (y < size.y), size.x, 0), whole.x, c.lanes):
                row[x] = filler
            # Sums straight along a row read a little past both of its ends.
            with when(c.is_one_row()):
                row[whole.x] = filler
                row[-1] = value


class _Summary:
    """Takes each channel's range, sets its centre and pads it with that, which transforms as 0."""

    def __init__(self, c: Context) -> None:
        self._c = c
        self._largest, self._deviation, self._check = Variable(0.0), Variable(0.0), Variable(0.0)

    def add(self, size: Axes, channel: Value, found: SampleRange) -> None:
        c = self._c
        centre = select(found.check == 0, (found.mean + 0.5).floor(), found.mean)
        centre = select(c.settings.demean > 0, minimum(centre, found.high), 0.0)
        c.centres[channel] = centre
        pad(c, size, c.samples + channel * c.geometry.plane, centre)
        self._largest.set(maximum(self._largest, maximum(found.high, -found.low)))
        deviation = maximum(found.high - centre, centre - found.low)
        self._deviation.set(maximum(self._deviation, deviation))
        self._check.add(found.check)

    def result(self) -> tuple[Value, Value, Value]:
        return self._largest, self._deviation, self._check


@jit.subroutine(results=4)
def _copy(c: Context, size: Axes, source: Pointer, samples: Pointer, dtype: str) -> SampleRange:
    lanes, strides, kind = c.lanes, c.call.strides, jit.kind_of(dtype)
    finder, copied = _RangeFinder(c, floats=kind.letter == "f"), Variable(0)

    def rows() -> Iterator[tuple[Pointer, Pointer]]:
        for z, y in c.sample_rows(size):
            yield source + (z * strides.z + y * strides.y), samples + c.row(z, y)

    for step in _VECTOR_STEPS.get(dtype, (1,)):
        with when((strides.x == step * kind.size) & (size.x >= lanes)):
            copied.set(1)
            for row, target in rows():
                for start in loop(0, size.x, lanes):
                    # The last vector overlaps the one before, so as not to leave the row.
                    x = minimum(start, size.x - lanes)
                    (row + _ROWS_AHEAD * strides.y).viewed_as(kind).prefetch(x * step)
                    span = row.viewed_as(kind).load(x * step, (lanes - 1) * step + 1)
                    values = jit.shuffle(span, span, range(0, span.lanes, step)).to(c.real)
                    target[x] = values
                    finder.see(values)
    result = [Variable(value.to(jit.F64)) for value in finder.result()]
    with when(copied == 0):
        for row, target in rows():
            for x in loop(size.x):
                target[x] = (row + x * strides.x).viewed_as(kind)[0]
        jit.assign(result, _range_of(c, size, samples))
    return SampleRange(*result)


@jit.subroutine(results=4)
def _range_of(c: Context, size: Axes, samples: Pointer) -> SampleRange:
    finder, first = _RangeFinder(c), samples[0]
    for z, y in c.sample_rows(size):
        for x in loop(0, size.x, c.lanes):
            inside = jit.lane_numbers(c.lanes) < size.x - x
            finder.see(select(inside, samples.load(c.row(z, y) + x, c.lanes), first))
    return finder.result()

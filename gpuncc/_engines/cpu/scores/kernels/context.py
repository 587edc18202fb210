"""The data that the scoring kernel works on.

Every search has three axes (z, y, x), some of length 1, and real channels: a complex channel is
two. The kernel scores one *tile* at a time, in scratch that is sized to stay in cache:

samples : [channel][z][y][x]
    An exact copy of the tile, so that flat windows and repairs see the true values.
work : [part][x // L][z][y % H][y // H][x % L], with L lanes and H half the tile's height
    The tile as a complex array of half the height: the upper half is its real part and the lower
    half its imaginary part. That is the tile modulo yᴴ − i, whose products are negacyclic
    correlations: these differ from cyclic ones only in the wrapped rows, which are discarded.
    So a real transform costs half a complex one, with nothing to untangle. A *strip* of L
    columns is contiguous, and its L transforms along y and z ride in the lanes of one vector.
line : [x][real, imaginary][L]
    L rows of `work`, transposed, so that the transforms along x ride in lanes too.
spectra : [channel][row // L][x][real, imaginary][L]
    All the lines of a tile. Template spectra have the same layout.
inverse : [z][y][x]
    1 / √Σ(f − f̄)² of each window; 0 if it is flat, and NaN if it holds a NaN.
row_peaks : [z][y][inverse norm, score][L]
    The largest that each lane holds in a row of the map, so that most rows need no second look.
marks : [plane][z][y][x], a bit each
    See `marks`, and `holes` for the buffers that only tiles with missing samples use.

Rows are `pitch` apart, which is never a power of two, so that columns do not collide in cache.

A long 1-D tile would fill only one lane, so it takes a *four-step* transform, which sees it as
rows of `width` samples laid end to end. After the pass along y, row k is a remainder modulo
x^width − ρₖ, and one more twiddle for each sample makes its transform along x an ordinary one.
"""

from collections.abc import Callable, Iterator
from typing import Any

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.records import Arguments, Axes, Variant
from gpuncc._jit import F64, I64, U8, Pointer, Region, Value


def _in_scratch(name: str, kind: jit.Kind | None = None) -> Any:
    """A property that points to a buffer, by default of the working precision."""
    return property(
        lambda c: Pointer.to(getattr(c.geometry.scratch, name), kind or c.real, c.origin)
    )


class Context(jit.Staged):
    """Everything above, as the values that a kernel sees.

    Stages also take the `size` of the part of the tile that lies within the frame.
    """

    def __init__(self, variant: Variant, words: Pointer, origin: Value) -> None:
        self.variant, self.words, self.origin = variant, words, origin
        self.real = jit.kind_of(variant.work)
        self.roundoff = 2.0 ** -{32: 24, 64: 53}[self.real.bits]
        self.lanes = jit.vector_bytes() // self.real.size
        self.wide_lanes = jit.vector_bytes() // F64.size
        arguments: Arguments = jit.unpack(Arguments, words)
        self.queue, self.geometry, self.settings, self.call = arguments

    samples, work, line = _in_scratch("samples"), _in_scratch("work"), _in_scratch("line")
    spectra, inverse, centres = map(_in_scratch, ("spectra", "inverse", "centres"))
    column_sums, plane_sums = _in_scratch("column_sums", F64), _in_scratch("plane_sums", F64)
    levels, hole_list = _in_scratch("levels", F64), _in_scratch("hole_list", I64)
    overlaps, means = _in_scratch("overlaps"), _in_scratch("means")
    frame_inverse, hole_sums = _in_scratch("frame_inverse"), _in_scratch("hole_sums")

    def marks(self, plane: Any) -> Pointer:
        first = Pointer.to(self.geometry.scratch.marks, I64, self.origin)
        return first + plane * self.geometry.mark_words

    def largest_inverses(self, z: Any, y: Any) -> Pointer:
        first = Pointer.to(self.geometry.scratch.row_peaks, self.real, self.origin)
        return first + (z * 2 * self.geometry.half + y) * (2 * self.lanes)

    def top_scores(self, z: Any, y: Any) -> Pointer:
        return self.largest_inverses(z, y) + self.lanes

    def taps(self, number: Value) -> Pointer:
        """Of a filter, as are the next two."""
        return self.reals(self.settings.filters.taps) + number * self.channel_taps()

    def spectrum(self, number: Value) -> Pointer:
        return self.reals(self.settings.filters.spectra) + number * self.geometry.spectrum

    def norm(self, number: Value, order: int) -> Value:
        return self.reals(self.settings.filters.norms)[2 * number + order - 1].to(F64)

    def score_bytes(self) -> Any:
        """Of a real score in the caller's maps."""
        return self.settings.result_bytes if self.real == F64 else self.real.size

    @property
    def states(self) -> Pointer:
        return Pointer.to(self.call.states, U8)

    def rebuilt(self, convert: Callable[[Any], Any]) -> "Context":
        return Context(self.variant, convert(self.words), convert(self.origin))

    def reals(self, region: Region) -> Pointer:
        return Pointer.to(region, self.real)

    def integers(self, region: Region) -> Pointer:
        return Pointer.to(region, I64)

    def vector(self, number: float) -> Value:
        return jit.constant(number, self.real, self.lanes)

    def wide(self, number: float) -> Value:
        """A vector of float64."""
        return jit.constant(number, F64, self.wide_lanes)

    def row(self, z: Any, y: Any) -> Value:
        """Where a row starts in `samples`, `inverse` or the marks."""
        return (z * self.geometry.tile.y + y) * self.geometry.pitch

    def strip_at(self, x: Value) -> Value:
        """Where the strip that starts with column `x` lies in `work`."""
        return x * (self.geometry.strip // self.lanes)

    def sample_rows(self, size: Axes) -> Iterator[tuple[Value, Value]]:
        """Loop over z and y."""
        for z in jit.loop(size.z):
            for y in jit.loop(size.y):
                yield z, y

    def map_shape(self, size: Axes) -> Axes:
        """A tile's windows on each axis, but that y counts the rows that a four-step tile fills."""
        g = self.geometry
        z, y, x = (n - m + 1 for n, m in zip(size, g.window, strict=True))
        return Axes(z, jit.select(g.four_step > 0, (x + g.width - 1) // g.width, y), x)

    def window_rows(self, size: Axes) -> Iterator[tuple[Value, Value, Value]]:
        """Loop over a tile's map as `work` holds it: z, y and the number of windows."""
        for z, y in self.sample_rows(self.map_shape(size)):
            yield z, y, self.row_length(size, y)

    def row_length(self, size: Axes, y: Value) -> Value:
        g = self.geometry
        return jit.minimum(size.x - g.window.x + 1 - g.four_step * y * g.width, g.width)

    def vectors(self, count: Value, lanes: int = 0) -> Iterator[tuple[Value, Value]]:
        """Loop over a row: x and the lanes within it. Only a partial vector pays for its flags."""
        lanes = lanes or self.lanes
        last = count // lanes * lanes
        for x in jit.loop(0, last, lanes):
            yield x, jit.lane_numbers(lanes) >= 0
        with jit.when(last < count):
            yield last, self.first_lanes(count - last, lanes)

    def first_lanes(self, count: Value, lanes: int = 0) -> Value:
        """Flags for the first `count` lanes of a vector."""
        return jit.lane_numbers(lanes or self.lanes) < jit.minimum(count, self.lanes)

    def end(self, size: Axes) -> Value:
        """Just past the last sample."""
        return self.row(size.z - 1, size.y - 1) + size.x

    def channel_taps(self) -> Value:
        """From one channel of a filter's taps to the next."""
        return self.geometry.window.z * self.geometry.window.y * self.geometry.tap_pitch

    def is_one_row(self) -> Value:
        return self.geometry.window.z * self.geometry.window.y == 1

    def window_size(self) -> Value:
        window = self.geometry.window
        return window.z * window.y * window.x


def unit_scale(largest: Value) -> Value:
    """The normal power of two that brings `largest`, which may be 0 or infinite, nearest to 1."""
    kind = largest.kind
    fraction_bits, bias = {32: (23, 127), 64: (52, 1023)}[kind.bits]
    exponent = abs(largest).reinterpret(jit.Kind("i", kind.bits)) >> fraction_bits
    return (jit.maximum(2 * bias - 1 - exponent, 1) << fraction_bits).reinterpret(kind)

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
marks : [z][y][x], a bit each
    Which windows are flat, or finite.

Rows are `pitch` apart, which is never a power of two, so that columns do not collide in cache.

A long 1-D tile would fill only one lane, so it is *coiled*: the transforms see it as rows of
`width` samples laid end to end. After the pass along y, row k is a remainder modulo x^width − ρₖ,
and one more twiddle for each sample makes its transform along x an ordinary one.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from gpuncc._engines.cpu import jit
from gpuncc._engines.cpu.jit import F64, I64, U8, Pointer, Region, Value

# The dtypes that a kernel loads; float32 kernels load only the first five, which they hold exactly.
LOADABLE = ("uint8", "int8", "uint16", "int16", "float32", "uint32", "int32", "float64")

# The state of a task.
DONE, WAITING, NEEDS_FLOAT64, NOT_FINITE = range(4)


class Variant(NamedTuple):
    """What is fixed when a kernel is compiled. Two `parts` are a complex score's."""

    work: str
    result: str
    masked: bool
    parts: int


class Axes(NamedTuple):
    z: Any
    y: Any
    x: Any


class Scratch(NamedTuple):
    """Offsets into a thread's scratch."""

    samples: Region
    work: Region
    line: Region
    spectra: Region
    inverse: Region
    column_sums: Region
    plane_sums: Region
    marks: Region
    centres: Region


class Geometry(NamedTuple):
    """Lengths, in elements, that follow from the shapes of the tile and the window."""

    tile: Axes
    window: Axes
    channels: Any
    half: Any  # H
    width: Any  # the tile's, unless it is coiled
    coiled: Any
    rows: Any  # of a strip: z × H, rounded up to whole lines
    pitch: Any
    plane: Any  # one channel of `samples`
    strip: Any  # from one strip to the next
    spectrum: Any  # one channel of `spectra`
    tap_pitch: Any
    scratch: Scratch
    column_passes: Region
    column_pass_count: Any
    row_passes: Region
    row_pass_count: Any
    twiddles: Region
    coil: Region  # the twiddles of a coiled tile, laid out as a spectrum


class Filters(NamedTuple):
    """Arrays that slide over a tile: templates, or masks.

    taps : [filter][channel][z][y][tap_pitch], padded with zeros
    spectra : [filter][channel][spectrum]
    gains : [filter][channel], the largest modulus in each spectrum
    """

    taps: Region
    spectra: Region
    gains: Region


class Settings(NamedTuple):
    """What a matcher's prepared templates add to the geometry."""

    templates: Filters  # [template][part]
    masks: Filters
    template_filters: Any  # how many spectra the templates have
    mask_facts: Region  # [mask][total weight, offset of the heaviest sample]
    mask_step: Any  # 0 if all templates share one mask
    raw_taps: Any  # whether the kernel is to standardise the templates as it prepares them
    direct: Any  # whether numerators are summed in space, so that there are no spectra
    demean: Any
    modulus: Any
    mends: Any  # whether to deal with NaN, or to report it


class Queue(NamedTuple):
    next_task: Any
    tasks: Any
    wanted: Any  # the state of the tasks to run; DONE asks to prepare the filters instead
    claim_ahead_until: Any  # from this task on, threads take one at a time, and so end together


class Call(NamedTuple):
    """One chunk. Frame strides count bytes, and strides of `out` real elements."""

    states: Region
    frames: Region
    dtype: Any
    complex_channels: Any
    group_stride: Any
    frame_stride: Any
    channel_stride: Any
    strides: Axes
    shape: Axes
    out: Region
    out_group_stride: Any
    out_frame_stride: Any
    out_bank_stride: Any
    out_strides: Axes
    batch: Any
    bank: Any
    bank_parts: Any
    tiles: Axes


class Arguments(NamedTuple):
    queue: Queue
    geometry: Geometry
    settings: Settings
    call: Call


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
        self.real, self.result = jit.kind_of(variant.work), jit.kind_of(variant.result)
        self.lanes = jit.vector_bytes() // self.real.size
        self.wide_lanes = jit.vector_bytes() // F64.size
        arguments: Arguments = jit.unpack(Arguments, words)
        self.queue, self.geometry, self.settings, self.call = arguments

    samples, work, line = _in_scratch("samples"), _in_scratch("work"), _in_scratch("line")
    spectra, inverse, centres = map(_in_scratch, ("spectra", "inverse", "centres"))
    column_sums, plane_sums = _in_scratch("column_sums", F64), _in_scratch("plane_sums", F64)
    marks = _in_scratch("marks", I64)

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
        """Where a row starts in `samples`, `inverse` or `marks`."""
        return (z * self.geometry.tile.y + y) * self.geometry.pitch

    def sample_rows(self, size: Axes) -> Iterator[tuple[Value, Value]]:
        """Loop over z and y."""
        for z in jit.loop(size.z):
            for y in jit.loop(size.y):
                yield z, y

    def map_shape(self, size: Axes) -> Axes:
        """A tile's windows on each axis, except that y counts the rows that a coiled tile fills."""
        g = self.geometry
        z, y, x = (n - m + 1 for n, m in zip(size, g.window, strict=True))
        return Axes(z, jit.select(g.coiled > 0, (x + g.width - 1) // g.width, y), x)

    def window_rows(self, size: Axes) -> Iterator[tuple[Value, Value, Value]]:
        """Loop over a tile's map as `work` holds it: z, y and the number of windows."""
        g, shape = self.geometry, self.map_shape(size)
        for z, y in self.sample_rows(shape):
            yield z, y, jit.minimum(shape.x - g.coiled * y * g.width, g.width)

    def end(self, size: Axes) -> Value:
        """Just past the last sample."""
        return self.row(size.z - 1, size.y - 1) + size.x

    def channel_taps(self) -> Value:
        """From one channel of a filter's taps to the next."""
        return self.geometry.window.z * self.geometry.window.y * self.geometry.tap_pitch

    def window_size(self) -> Value:
        window = self.geometry.window
        return window.z * window.y * window.x


def unit_scale(largest: Value) -> Value:
    """The normal power of two that brings `largest`, which may be 0 or infinite, nearest to 1."""
    kind = largest.kind
    fraction_bits, bias = {32: (23, 127), 64: (52, 1023)}[kind.bits]
    exponent = abs(largest).reinterpret(jit.Kind("i", kind.bits)) >> fraction_bits
    return (jit.maximum(2 * bias - 1 - exponent, 1) << fraction_bits).reinterpret(kind)

"""A tile's transforms: from `samples` to its spectrum, and from a product back to `work`."""

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.butterfly import product
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.fft import load_complex, multiply, transform
from gpuncc._engines.cpu.scores.kernels.marks import marks_at
from gpuncc._jit import Pointer, Value, Variable, loop, maximum

# A correlation errs by at most this many roundoffs times: its largest value; the loudest window's
# RMS times the filter's 1-norm; and the largest sample times its 2-norm. The terms are the errors
# of the inverse transform, of the forward ones on a tone or plateau, and of those on a spike. The
# 1-norm stands in for the filter's largest gain, since the roundings of equal taps add up even
# where the taps themselves cancel. `python -m benchmarks.bounds` measures the constants.
PEAK_ROUNDOFFS, TONE_ROUNDOFFS, SPIKE_ROUNDOFFS = 6, 2.5, 6


def measures_peak(c: Context) -> bool:
    """Whether to find the largest numerator for the error bound, wrapped outputs included.

    float64 has digits to spare for a looser bound, and leaves the wrapped columns unfinished.
    """
    return c.real == jit.F32


@jit.subroutine()
def forward_columns(c: Context, channel: Value, scale: Value, source: str, used: Value) -> None:
    """Centre, scale and fold a channel into `work`, and transform it along y and z.

    That is for the `source` "samples". "squares" is the sum of the squares of all the channels, and
    "unmarked" is 1 wherever the plane of `marks` with the channel's number is clear.
    Past the first `used` columns, the source is known to be 0.
    """
    g, lanes = c.geometry, c.lanes
    scale = scale.to(c.real)

    def centred(channel: Value, at: Value, centre: Value) -> Value:
        return c.samples.load(channel * g.plane + at, lanes) * scale - centre

    def value(at: Value) -> Value:
        if source == "samples":
            return centred(channel, at, centre)
        if source == "unmarked":
            return jit.select(marks_at(c.marks(channel), at).flags(lanes), c.vector(0), 1)
        total = Variable(c.vector(0))
        for each in loop(g.channels):
            x = centred(each, at, c.centres[each] * scale)
            total.add(x * x)
        return total

    centre = c.centres[channel if source == "samples" else 0] * scale
    for x in loop(0, g.width, lanes):
        strip, depth = c.work + c.strip_at(x), jit.select(x < used, g.tile.z, 0)
        for z in loop(depth):
            for y in loop(g.half):
                element, at = strip + (z * g.half + y) * (2 * lanes), c.row(z, y) + x
                element[0], element[lanes] = value(at), value(at + g.half * g.pitch)
        for spare in loop(depth * g.half * 2, g.rows * 2):
            strip[spare * lanes] = c.vector(0)
        with jit.when(x < used):
            transform(c, strip, c.integers(g.column_passes), g.column_pass_count, False)


@jit.subroutine(results=1)
def backward_columns(c: Context, work: Pointer) -> Value:
    """Finish the inverse transform. Returns the largest magnitude if it `measures_peak`, or 0."""
    g, lanes = c.geometry, c.lanes
    peaks = [Variable(c.vector(0)) for _ in range(4)]
    for x in loop(0, _wanted_columns(c), lanes):
        strip = work + c.strip_at(x)
        transform(c, strip, c.integers(g.column_passes), g.column_pass_count, True)
        for at in loop(0, g.rows * 2 * lanes * measures_peak(c), len(peaks) * lanes):
            for k, peak in enumerate(peaks):
                peak.set(maximum(abs(strip.load(at + k * lanes, lanes)), peak))
    return maximum(maximum(*peaks[:2]), maximum(*peaks[2:])).reduce(maximum)


@jit.subroutine()
def forward_line(c: Context, row: Value, line: Pointer, passes: Value) -> None:
    """Transpose the rows of `work` from `row` on into `line`, and run `passes` along x."""
    g, lanes = c.geometry, c.lanes
    for x in loop(0, g.width, lanes):
        _transpose(c, c.work + (c.strip_at(x) + row * 2 * lanes), line + x * 2 * lanes)
    _twiddle_rows(c, row, line, False)
    transform(c, line, c.integers(g.row_passes), passes, False)


@jit.subroutine()
def backward_line(c: Context, row: Value, work: Pointer) -> None:
    """Undo the passes along x that `multiply` left, and transpose `line` into `work`."""
    g, lanes = c.geometry, c.lanes
    transform(c, c.line, c.integers(g.row_passes), g.row_pass_count - 1, True)
    _twiddle_rows(c, row, c.line, True)
    for x in loop(0, _wanted_columns(c), lanes):
        _transpose(c, c.line + x * 2 * lanes, work + (c.strip_at(x) + row * 2 * lanes))


def forward(
    c: Context, channel: Value | int, scale: Value | float, spectrum: Pointer, source: str
) -> None:
    """The whole spectrum of a channel."""
    forward_columns(c, channel, scale, source, c.geometry.width)
    forward_rows(c, spectrum)


@jit.subroutine()
def forward_rows(c: Context, spectrum: Pointer) -> None:
    g = c.geometry
    for row in loop(0, g.rows, c.lanes):
        forward_line(c, row, spectrum + row * 2 * g.width, g.row_pass_count)


@jit.subroutine(results=1)
def backward(
    c: Context, spectra: Pointer, kernel: Pointer, channels: Value, work: Pointer
) -> Value:
    """The correlation of stored spectra with a kernel's, pooled over channels, and its peak."""
    g = c.geometry
    for row in loop(0, g.rows, c.lanes):
        at = row * 2 * g.width
        multiply(c, spectra + at, kernel + at, channels, False)
        backward_line(c, row, work)
    return backward_columns(c, work)


@jit.subroutine(results=1)
def correlate_at_once(
    c: Context, channel: Value, scale: Value, kernel: Pointer, source: str
) -> Value:
    """`forward` and `backward` for one channel and kernel, each line while it is in cache."""
    g = c.geometry
    forward_columns(c, channel, scale, source, g.width)
    for row in loop(0, g.rows, c.lanes):
        forward_line(c, row, c.line, g.row_pass_count - 1)
        multiply(c, c.line, kernel + row * 2 * g.width, 1, True)
        backward_line(c, row, c.work)
    return backward_columns(c, c.work)


def work_row(c: Context, work: Pointer, z: Value, y: Value) -> Pointer:
    """The first vector of a row of a correlation. The next is one strip further on."""
    half, lanes = c.geometry.half, c.lanes
    return work + (2 * (z * half + y) - jit.select(y < half, 0, 2 * half - 1)) * lanes


def work_plane(c: Context, work: Pointer, number: Value | int) -> Pointer:
    """One of several correlations that lie end to end."""
    return work + number * (c.geometry.width // c.lanes) * c.geometry.strip


def _wanted_columns(c: Context) -> Value:
    g = c.geometry
    return g.width if measures_peak(c) else jit.minimum(g.width, g.tile.x - g.window.x + 1)


def _twiddle_rows(c: Context, row: Value, line: Pointer, inverse: bool) -> None:
    g, lanes = c.geometry, c.lanes
    twiddles = c.reals(g.step_twiddles) + row * 2 * g.width
    for at in loop(0, g.four_step * g.width * 2 * lanes, 2 * lanes):
        x, twiddle = (load_complex(p + at, lanes) for p in (line, twiddles))
        line[at], line[at + lanes] = product(x, twiddle, conjugate=inverse)


def _transpose(c: Context, source: Pointer, target: Pointer) -> None:
    """A square of complex elements."""
    lanes = c.lanes
    for part in loop(0, 2 * lanes, lanes):
        rows = [source.load(part + 2 * lanes * i, lanes) for i in range(lanes)]
        for i, column in enumerate(jit.transpose(rows)):
            target[part + 2 * lanes * i] = column

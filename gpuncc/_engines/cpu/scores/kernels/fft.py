"""In-place transforms of vectors: [element][real, imaginary][lanes], one transform a lane.

Real and imaginary parts are apart and the lanes are independent, so a butterfly needs no shuffle.
A pass splits each block, a polynomial modulo xⁿ − c, into its remainders modulo the `radix`
factors of xⁿ − c. Its twiddles are then the same throughout a block, any c comes free, and the
digit-reversed order of the result does not matter to a correlation. `schedule` lists the passes.
"""

from typing import Any, NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.butterfly import Complex, Inputs, butterfly, product
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._jit import Pointer, Value, Variable

RADICES = (8, 4, 6, 5, 3, 7, 2)
# The radices that are worth the time to compile a second time, without twiddles.
PLAIN_RADICES = RADICES[:4]
# Spectra come from beyond the level-2 cache, and are asked for a page ahead.
_BYTES_AHEAD = 4096


class Pass(NamedTuple):
    """`first` and `span` count elements. Each block has radix − 1 twiddles, all 1 if `plain`."""

    radix: Any
    first: Any
    blocks: Any
    span: Any
    first_twiddle: Any
    plain: Any


def last_radix() -> int:
    """Of every transform along x. Its butterfly and the product must fit in the registers."""
    return jit.vector_bytes() // 8


@jit.subroutine()
def transform(c: Context, data: Pointer, passes: Pointer, count: Value, inverse: bool) -> None:
    """Run the passes, or undo them up to a factor of the length."""
    for i in jit.loop(count):
        step = _read_pass(passes, count - 1 - i if inverse else i)
        for plain, radices in ((False, RADICES), (True, PLAIN_RADICES)):
            for radix in radices:
                with jit.when((step.radix == radix) & (step.plain == plain)):
                    _run_pass(c, data, step, str(radix), inverse, plain)


@jit.subroutine()
def multiply(c: Context, line: Pointer, kernel: Pointer, channels: Value, unfinished: bool) -> None:
    """Sum `line` · conj(`kernel`) over channels into `c.line`, and undo the last pass along x.

    An `unfinished` line, of one channel, gets that pass first. All of this stays in registers.
    """
    g, lanes, radix = c.geometry, c.lanes, last_radix()
    step, element = _read_pass(c.integers(g.row_passes), g.row_pass_count - 1), 2 * c.lanes
    for block in jit.loop(step.blocks):
        twiddle, start = _twiddles(c, step, block, radix), block * radix * element

        def read(spectrum: Pointer, channel: Value | int, fetches: bool = True) -> Inputs:
            first = spectrum + (start + channel * g.spectrum)
            for ahead in range(0, radix * element * c.real.size * fetches, 64):
                first.prefetch((_BYTES_AHEAD + ahead) // c.real.size, level=2)
            return lambda q: load_complex(first + q * element, lanes)

        x, factor = read(line, 0, not unfinished), read(kernel, 0)
        if unfinished:
            terms = butterfly(x, radix, twiddle, inverse=False)
        else:
            terms = ((q, x(q)) for q in range(radix))
        sums = {q: product(value, factor(q), conjugate=True) for q, value in terms}
        if not unfinished:
            sums = {q: (Variable(a), Variable(b)) for q, (a, b) in sums.items()}
            for channel in jit.loop(1, channels):
                x, factor = read(line, channel), read(kernel, channel)
                for q, (real, imaginary) in sums.items():
                    (a, b), (u, v) = x(q), factor(q)
                    jit.assign(sums[q], (real + a * u + b * v, imaginary + b * u - a * v))
        for q, value in butterfly(sums.__getitem__, radix, twiddle, inverse=True):
            c.line[start + q * element], c.line[start + q * element + lanes] = value


def load_complex(place: Pointer, lanes: int) -> Complex:
    return place.load(0, lanes), place.load(lanes, lanes)


def _read_pass(passes: Pointer, index: Value) -> Pass:
    words = len(Pass._fields)
    return Pass._make(passes[index * words + k] for k in range(words))


@jit.subroutine()
def _run_pass(c: Context, data: Pointer, step: Pass, name: str, inverse: bool, plain: bool) -> None:
    radix, lanes, span = int(name), c.lanes, step.span * 2 * c.lanes
    for block in jit.loop(1 if plain else step.blocks):
        twiddles = None if plain else _twiddles(c, step, block, radix)
        start = step.first * 2 * lanes + block * radix * span
        for at in jit.loop(start, start + span, 2 * lanes):
            places = [data + (at + q * span) for q in range(radix)]
            for k, x in butterfly(
                lambda q: load_complex(places[q], lanes), radix, twiddles, inverse=inverse
            ):
                places[k][0], places[k][lanes] = x


def _twiddles(c: Context, step: Pass, block: Value, radix: int) -> Inputs:
    table = c.reals(c.geometry.twiddles) + (step.first_twiddle + block * 2 * (radix - 1))
    return lambda q: (table[2 * q - 2], table[2 * q - 1])

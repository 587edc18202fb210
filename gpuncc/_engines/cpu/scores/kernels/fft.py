"""In-place transforms of vectors: [element][real, imaginary][lanes], one transform a lane.

Real and imaginary parts are apart and the lanes are independent, so a butterfly needs no shuffle.
A pass splits each block, a polynomial modulo xⁿ − c, into its remainders modulo the `radix`
factors of xⁿ − c. Its twiddles are then the same throughout a block, any c comes free, and the
digit-reversed order of the result does not matter to a correlation. `schedule` lists the passes.
"""

from typing import Any, NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.butterfly import Complex, dft, product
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


def last_radix(lanes: int) -> int:
    """Of every transform along x, whose length is a multiple of `lanes`."""
    return min(lanes, 8)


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
    g, lanes, radix = c.geometry, c.lanes, last_radix(c.lanes)
    step = _read_pass(c.integers(g.row_passes), g.row_pass_count - 1)
    for block in jit.loop(step.blocks):
        twiddles, start = _twiddles(c, step, block, radix), block * radix * 2 * lanes
        places = range(0, radix * 2 * lanes, 2 * lanes)

        # Unlike 0, −0 changes no sum, so LLVM drops it where there is one channel.
        sums = [(Variable(c.vector(-0.0)), Variable(c.vector(-0.0))) for _ in places]
        for channel in [0] if unfinished else jit.loop(channels):
            source, factors = (p + (start + channel * g.spectrum) for p in (line, kernel))
            for ahead in range(_BYTES_AHEAD, _BYTES_AHEAD + places.stop * c.real.size, 64):
                for spectrum in [factors] if unfinished else [factors, source]:
                    spectrum.prefetch(ahead // c.real.size, level=2)
            xs = [load_complex(source + at, lanes) for at in places]
            xs = _butterfly(xs, twiddles, False) if unfinished else xs
            for (real, imaginary), x, at in zip(sums, xs, places, strict=True):
                factor = load_complex(factors + at, lanes)
                real.set(real + x[0] * factor[0] + x[1] * factor[1])
                imaginary.set(imaginary + x[1] * factor[0] - x[0] * factor[1])
        target = c.line + start
        for at, x in zip(places, _butterfly(list(sums), twiddles, True), strict=True):
            target[at], target[at + lanes] = x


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
            xs = _butterfly([load_complex(place, lanes) for place in places], twiddles, inverse)
            for place, (real, imaginary) in zip(places, xs, strict=True):
                place[0], place[lanes] = real, imaginary


def _twiddles(c: Context, step: Pass, block: Value, radix: int) -> Pointer:
    return c.reals(c.geometry.twiddles) + (step.first_twiddle + block * 2 * (radix - 1))


def _butterfly(xs: list[Complex], twiddles: Pointer | None, inverse: bool) -> list[Complex]:
    def twisted(xs: list[Complex]) -> list[Complex]:
        if twiddles is None:
            return xs
        return xs[:1] + [
            product(x, (twiddles[2 * q], twiddles[2 * q + 1]), conjugate=inverse)
            for q, x in enumerate(xs[1:])
        ]

    return twisted(dft(xs, -1)) if inverse else dft(twisted(xs), 1)

"""In-place transforms of vectors: [element][real, imaginary][lanes], one transform a lane.

Real and imaginary parts are apart and the lanes are independent, so a butterfly needs no shuffle.
A pass splits each block, a polynomial modulo xⁿ − c, into its remainders modulo the `radix`
factors of xⁿ − c. Its twiddles are then the same throughout a block, any c comes free, and the
digit-reversed order of the result does not matter to a correlation. `schedule` lists the passes.
"""

from typing import Any, NamedTuple

from gpuncc._engines.cpu import jit
from gpuncc._engines.cpu.jit import Pointer, Value, Variable
from gpuncc._engines.cpu.kernels.butterfly import Complex, add, dft, product
from gpuncc._engines.cpu.kernels.context import Context

RADICES = (8, 4, 6, 5, 3, 7, 2)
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
        for radix in RADICES:
            with jit.when(step.radix == radix), jit.branch(step.plain > 0) as branches:
                for branch, plain in zip(branches, (True, False), strict=True):
                    with branch:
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

        def products(first: Value) -> list[Complex]:
            for ahead in range(_BYTES_AHEAD, _BYTES_AHEAD + places.stop * c.real.size, 64):
                for spectrum in [kernel] if unfinished else [kernel, line]:
                    spectrum.prefetch(first + ahead // c.real.size, level=2)
            xs = [load_complex(line + (first + at), lanes) for at in places]
            xs = _butterfly(xs, twiddles, False) if unfinished else xs
            factors = (load_complex(kernel + (first + at), lanes) for at in places)
            return [product(*pair, conjugate=True) for pair in zip(xs, factors, strict=True)]

        sums = [(Variable(real), Variable(imaginary)) for real, imaginary in products(start)]
        if not unfinished:
            for channel in jit.loop(1, channels):
                for total, term in zip(sums, products(start + channel * g.spectrum), strict=True):
                    for cell, value in zip(total, add(total, term), strict=True):
                        cell.set(value)
        for at, x in zip(places, _butterfly(list(sums), twiddles, True), strict=True):
            c.line[start + at], c.line[start + at + lanes] = x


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

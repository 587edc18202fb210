"""The butterfly of any radix and direction, on complex values whose parts are apart.

Each input is asked for when it is first needed, and each output is given as soon as it is known.
Where registers are few, that order spills far fewer of them than loading all and storing all.
"""

import cmath
from collections.abc import Callable, Iterator
from math import pi, sqrt

from gpuncc._jit import Value, in_order, multiply_add

Complex = tuple[Value, Value]
# A function of an input's number, and the outputs with their numbers.
Inputs = Callable[[int], Complex]
Outputs = Iterator[tuple[int, Complex]]


def butterfly(x: Inputs, radix: int, twiddle: Inputs | None, *, inverse: bool) -> Outputs:
    """Σ x(q) · twiddle(q) · exp(2πi · kq / radix) for each k, or what undoes that up to a factor.

    The radix is odd, twice that, 4 or 8. Input 0 has no twiddle.
    """

    def twisted(q: int, value: Complex) -> Complex:
        return product(value, twiddle(q), conjugate=inverse) if twiddle and q else value

    if inverse:
        return ((k, twisted(k, value)) for k, value in _dft(x, radix, -1))
    return _dft(lambda q: twisted(q, x(q)), radix, 1)


def product(a: Complex, b: Complex, *, conjugate: bool) -> Complex:
    """a · b, or a · conj(b)."""
    if conjugate:
        return in_order(a[0] * b[0] + a[1] * b[1]), in_order(a[1] * b[0] - a[0] * b[1])
    return in_order(a[0] * b[0] - a[1] * b[1]), in_order(a[1] * b[0] + a[0] * b[1])


def _dft(x: Inputs, n: int, sign: int) -> Outputs:
    half = n // 2
    if n == 2:
        yield from enumerate(_sum_and_difference(x(0), x(1)))
    elif n % 2:
        yield from _odd_dft(x, n, sign)
    elif half % 2:
        # Good and Thomas: with coprime factors, an index shuffle stands in for the twiddles.
        pairs = [_sum_and_difference(x(2 * q), x((2 * q + half) % n)) for q in range(half)]
        for parity, terms in enumerate(zip(*pairs, strict=True)):
            for k, value in _odd_dft(terms.__getitem__, half, sign):
                yield k + half * ((k + parity) % 2), value
    else:
        even = dict(_dft(lambda q: x(2 * q), half, sign))
        for j, odd in _dft(lambda q: x(2 * q + 1), half, sign):
            for k in (j, j + half):
                yield k, _add_turned(even[j], odd, sign * k * 8 // n)


def _odd_dft(x: Inputs, n: int, sign: int) -> Outputs:
    """Terms q and n − q share their cosines and sines, which halves the products."""
    pairs = range(1, n // 2 + 1)
    sums, differences = zip(*[_sum_and_difference(x(q), x(n - q)) for q in pairs], strict=True)
    total = constant = x(0)
    for term in sums:
        total = _add(total, term)
    yield 0, total
    for k in pairs:
        roots = [cmath.exp(sign * 2j * pi * k * q / n) for q in pairs]
        # The first sine is factored out, and comes back in with the last addition.
        cosines, sines, first = constant, differences[0], roots[0].imag
        for root, term in zip(roots, sums, strict=True):
            cosines = _add(cosines, term, root.real)
        for root, term in zip(roots[1:], differences[1:], strict=True):
            sines = _add(sines, term, root.imag / first)
        yield k, _add_turned(cosines, sines, 2, first)
        yield n - k, _add_turned(cosines, sines, 6, first)


def _sum_and_difference(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    return _add(a, b), _add(a, b, -1)


def _add(a: Complex, b: Complex, factor: float = 1) -> Complex:
    """a + factor · b, in two instructions."""
    real, imaginary = (
        in_order(x + y if factor == 1 else x - y if factor == -1 else multiply_add(y, factor, x))
        for x, y in zip(a, b, strict=True)
    )
    return real, imaginary


def _add_turned(a: Complex, b: Complex, eighths: int, factor: float = 1) -> Complex:
    """a + factor · b · exp(2πi · eighths/8). LLVM folds the negations into the sums."""
    if eighths % 2:
        b, factor = (b[0] - b[1], b[0] + b[1]), factor * sqrt(0.5)
    if eighths % 4 >= 2:
        b = (-b[1], b[0])
    return _add(a, b, factor if eighths % 8 < 4 else -factor)

"""The butterfly of any radix and direction, on complex values whose parts are apart."""

import cmath
from math import pi, sqrt

from gpuncc._jit import Value, multiply_add

Complex = tuple[Value, Value]


def dft(xs: list[Complex], sign: int) -> list[Complex]:
    """Σ xs[q] · exp(sign · 2πi · kq/n) for each k, where n is odd, twice that, 4 or 8."""
    n = len(xs)
    if n == 2:
        return [_add(xs[0], xs[1]), _add(xs[0], xs[1], -1)]
    if n % 2:
        return _odd_dft(xs, sign)
    half = n // 2
    if half % 2:
        # Good and Thomas: with coprime factors, an index shuffle stands in for the twiddles.
        even, odd = (dft([xs[(2 * q + s) % n] for q in range(half)], sign) for s in (0, half))
        return [_add(even[k % half], odd[k % half], (-1) ** k) for k in range(n)]
    even, odd = dft(xs[::2], sign), dft(xs[1::2], sign)
    return [_add_turned(even[k % half], odd[k % half], sign * k * 8 // n) for k in range(n)]


def _add(a: Complex, b: Complex, factor: float = 1) -> Complex:
    """a + factor · b, in two instructions."""
    if abs(factor) == 1:
        return (a[0] + b[0], a[1] + b[1]) if factor > 0 else (a[0] - b[0], a[1] - b[1])
    return multiply_add(b[0], factor, a[0]), multiply_add(b[1], factor, a[1])


def product(a: Complex, b: Complex, *, conjugate: bool) -> Complex:
    """a · b, or a · conj(b)."""
    if conjugate:
        return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]
    return a[0] * b[0] - a[1] * b[1], a[1] * b[0] + a[0] * b[1]


def _odd_dft(xs: list[Complex], sign: int) -> list[Complex]:
    """Terms q and n − q share their cosines and sines, which halves the products."""
    n, pairs = len(xs), range(1, len(xs) // 2 + 1)
    sums, differences = ([_add(xs[q], xs[n - q], s) for q in pairs] for s in (1, -1))
    result = [xs[0]] * n
    for term in sums:
        result[0] = _add(result[0], term)
    for k in pairs:
        roots = [cmath.exp(sign * 2j * pi * k * q / n) for q in pairs]
        # The first sine is factored out, and comes back in with the last addition.
        cosines, sines, first = xs[0], differences[0], roots[0].imag
        for root, term in zip(roots, sums, strict=True):
            cosines = _add(cosines, term, root.real)
        for root, term in zip(roots[1:], differences[1:], strict=True):
            sines = _add(sines, term, root.imag / first)
        result[k], result[n - k] = (_add_turned(cosines, sines, turn, first) for turn in (2, 6))
    return result


def _add_turned(a: Complex, b: Complex, eighths: int, factor: float = 1) -> Complex:
    """a + factor · b · exp(2πi · eighths/8). LLVM folds the negations into the sums."""
    if eighths % 2:
        b, factor = (b[0] - b[1], b[0] + b[1]), factor * sqrt(0.5)
    if eighths % 4 >= 2:
        b = (-b[1], b[0])
    return _add(a, b, factor if eighths % 8 < 4 else -factor)

"""The passes and twiddles of the kernels' transforms (see `kernels.fft`)."""

from functools import cache
from math import prod
from typing import Any

import numpy as np

from gpuncc._engines.cpu.scores.kernels.fft import PLAIN_RADICES, Pass

# Vector operations for each element of a pass, counted from the butterflies. A radix-2 pass has
# only 4, but waits on its loads and stores.
_OPERATIONS = {8: 10.0, 7: 12.0, 6: 9.3, 5: 9.6, 4: 7.0, 3: 6.7, 2: 6.0}


@cache
def radices(length: int) -> tuple[int, ...] | None:
    """The cheapest passes for a length, or None if it has a prime factor above 7."""
    if length == 1:
        return ()
    splits = ((r, radices(length // r)) for r in _OPERATIONS if length % r == 0)
    options = [(r, *rest) for r, rest in splits if rest is not None]
    return min(options, key=_cost, default=None)


@cache
def operations(length: int, *, folded: bool = False, last: int = 1) -> float:
    """For each element of a transform. See `Schedule.passes` for the arguments."""
    factors = _factors(length, last)
    plain = [radix for radix in factors[:1] if radix in PLAIN_RADICES and not folded]
    return _cost(factors) - sum(4 * (radix - 1) / radix for radix in plain)


def _factors(length: int, last: int) -> tuple[int, ...]:
    return (*(radices(length // last) or ()), *[last] * (last > 1))


def _cost(passes: tuple[int, ...]) -> float:
    return sum(_OPERATIONS[radix] for radix in passes)


class Schedule:
    """Collects the passes of several transforms, which share one table of twiddles."""

    def __init__(self) -> None:
        self._tables: list[np.ndarray[Any, Any]] = []

    def passes(
        self, length: int, *, folded: bool = False, inner: int = 1, outer: int = 1, last: int = 1
    ) -> list[Pass]:
        """The transform of the middle axis of an (outer, length, inner) array of elements.

        It works modulo x^length − i if `folded`, and otherwise modulo x^length − 1. The final pass
        has the radix `last`, if that is given.
        """
        factors, passes = _factors(length, last), []
        for level, radix in enumerate(factors):
            blocks, start = prod(factors[:level]), sum(map(len, self._tables))
            roots = _powers(factors[:level], folded, np.arange(1, radix), radix)
            self._tables.append(roots.ravel())
            plain = level == 0 and not folded and radix in PLAIN_RADICES
            passes.append(Pass(radix, 0, blocks, length * inner // blocks // radix, start, plain))
        return [each._replace(first=i * length * inner) for i in range(outer) for each in passes]

    def twiddles(self, precision: str) -> np.ndarray[Any, Any]:
        return np.concatenate(self._tables).astype(precision)


def four_step_twiddles(half: int, width: int, lanes: int) -> np.ndarray[Any, Any]:
    """ρₖ^(x / width) for row k of a four-step tile, in the layout of a spectrum."""
    roots = _powers(radices(half) or (), True, np.arange(width), width)
    return roots.reshape(half // lanes, lanes, width, 2).transpose(0, 2, 3, 1).ravel()


def _powers(
    done: tuple[int, ...], folded: bool, exponents: np.ndarray[Any, Any], root: int
) -> np.ndarray[Any, Any]:
    """c^(exponent / root) as (block, cosine and sine), for blocks modulo xⁿ − c after `done`."""
    # Angles are fractions of a turn, in exact integers until they are within an eighth of one.
    turns, whole = np.array([int(folded)]), 4
    for radix in done:
        turns, whole = np.add.outer(turns, whole * np.arange(radix)).ravel(), whole * radix
    whole *= root
    quadrant, rest = np.divmod(4 * np.outer(turns, exponents) + whole // 2, whole)
    near_one = np.exp(0.5j * np.pi * (rest - whole // 2) / whole)
    return (near_one * np.array([1, 1j, -1, -1j])[quadrant % 4]).view(np.float64)

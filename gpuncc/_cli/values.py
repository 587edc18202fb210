"""Types for the parser: from an argument's text to its value."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from fractions import Fraction
from typing import Any


def per_axis(kind: type[int] | type[float]) -> Callable[[str], tuple[Any, ...]]:
    """A type for one number, or one for each axis."""

    def numbers(text: str) -> tuple[Any, ...]:
        try:
            values = tuple(map(kind, re.split(r"[,x\s]+", text.strip("[]() "))))
        except ValueError:
            values = ()
        if not 1 <= len(values) <= 3 or not all(map(math.isfinite, values)):
            number = "a whole number" if kind is int else "a number"
            raise ArgumentTypeError(
                f"expected {number}, or one for each axis like 16,24, but got {text!r}"
            )
        return values

    return numbers


def byte_count(text: str) -> int:
    found = re.fullmatch(r"(\d+\.?\d*(?:e\d\d?)?) ?([kmgt]?)i?b?", text.lower())
    if not found:
        raise ArgumentTypeError(f"expected a size like 500M or 2G, but got {text!r}")
    return int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " "))


def frame_range(text: str) -> slice:
    found = re.fullmatch(r"(-?\d+)?(:(-?\d+)?(?::([1-9]\d*)?)?)?", text.strip("[] "))
    if not found or not found[0]:
        raise ArgumentTypeError(
            f"expected START:STOP or START:STOP:STEP, like 10:50 or ::2, but got {text!r}"
        )
    start, stop, step = (None if end is None else int(end) for end in found.group(1, 3, 4))
    return slice(start, stop, step) if found[2] else slice(start, int(found[1]) + 1 or None)


def frame_rate(text: str) -> float:
    try:
        rate = float(Fraction(text))
    except (ValueError, ArithmeticError):
        rate = 0
    if rate <= 0:
        raise ArgumentTypeError(f"expected frames a second, like 25 or 30000/1001; got {text!r}")
    return rate


def channel_axis(text: str) -> int | str:
    if text.lower() == "none":
        return "none"
    if text not in ("-1", "-2", "-3", "-4"):
        raise ArgumentTypeError(f"expected -1 to -4, counted from the end, or none; got {text!r}")
    return int(text)


def for_axes(values: tuple[Any, ...] | None, ndim: int, flag: str) -> tuple[Any, ...] | None:
    """The result of `per_axis`, with one number for each of `ndim` axes."""
    if values is None or len(values) == ndim:
        return values
    if len(values) > 1:
        raise ValueError(f"{flag} has {len(values)} numbers, but {ndim} axes are searched")
    return values * ndim

"""Checks of small arguments: choices, numbers, and numbers for each searched axis."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from gpuncc._backend import Shape, adopt


def check_choice(name: str, value: object, choices: tuple[str | None, ...]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        kind = ValueError if value is None or isinstance(value, str) else TypeError
        raise kind(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {value!r}")
    return bool(value)


def check_integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    if type(value) is int and low <= value and (high is None or value <= high):
        return value
    wanted = f"an integer of at least {low}" if high is None else f"an integer from {low} to {high}"
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be {wanted}, but got {value!r}")
    if int(value) < low or (high is not None and int(value) > high):
        raise ValueError(f"{name} must be {wanted}, but got {value!r}")
    return int(value)


def check_number(name: str, value: Any, low: float, high: float) -> float:
    wanted = f"{name} must be a number from {low:g} to {high:g}, but got {value!r}"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(wanted)
    if not low <= float(value) <= high:
        raise ValueError(wanted)
    return float(value)


def host_numbers(name: str, value: Any, wanted: str) -> np.ndarray[Any, Any]:
    """A small real argument, from any library or device, as float64."""
    try:
        source = adopt(value, name)
    except (TypeError, ValueError):
        source = None
    if source is None or source.dtype.kind not in "uif":
        raise TypeError(f"{name} must be {wanted}, but got {value!r}")
    if source.missing is not None and source.missing.any():
        raise ValueError(f"{name} has masked elements, but must be {wanted}; leave them out")
    return source.place.to_host(source.read()).astype(np.float64)


def per_axis(name: str, value: Any, ndim: int, *, is_size: bool = False) -> tuple[float, ...]:
    """Distances, which may be 0 or infinite, or with `is_size` sizes, which may not."""
    if type(value) in (int, float) and 0 < value < 2**53:
        return (float(value),) * ndim
    kind = "a positive, finite number" if is_size else "a number of at least 0"
    wanted = f"{kind}, or {ndim} of them, one for each searched axis" if ndim > 1 else kind
    numbers = host_numbers(name, value, wanted)
    allowed = (numbers > 0) & np.isfinite(numbers) if is_size else numbers >= 0
    if numbers.shape not in ((), (ndim,)) or not allowed.all():
        raise ValueError(f"{name} must be {wanted}, but got {value!r}")
    return tuple(np.broadcast_to(numbers, ndim).tolist())


def lengths(name: str, value: Any, ndim: int, least: int) -> Shape:
    """An argument that counts samples: one integer, or one for each axis."""
    if type(value) is int and least <= value < 2**53:
        return (value,) * ndim
    wanted = f"an integer of at least {least}"
    wanted += f", or {ndim} of them, one for each searched axis" * (ndim > 1)
    numbers = host_numbers(name, value, wanted)
    if numbers.shape not in ((), (ndim,)):
        hint = f"; pass ndim={numbers.size} for a batch" if 0 < numbers.size < ndim else ""
        raise ValueError(f"{name} must be {wanted}, but got {value!r}{hint}")
    if not (np.isfinite(numbers) & (numbers >= least) & (numbers == np.floor(numbers))).all():
        raise ValueError(f"{name} must be {wanted}, but got {value!r}")
    return tuple(map(int, np.broadcast_to(numbers, ndim)))

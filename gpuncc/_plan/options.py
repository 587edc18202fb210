"""The options of a `Matcher`, checked once."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import fields
from functools import lru_cache
from typing import Any, TypedDict, get_args

import numpy as np

from gpuncc._engines.interface.options import (
    Boundary,
    MethodName,
    Mode,
    NanPolicy,
    Options,
    Part,
    SubpixelName,
)
from gpuncc._plan.arguments import check_choice, check_flag, check_integer, check_number

METHODS, SUBPIXEL = get_args(MethodName), (None, *get_args(SubpixelName))

_CHOICES = {
    name: get_args(kind)
    for name, kind in Options.__annotations__.items()
    if name in ("mode", "boundary", "method", "part", "nan_policy")
}


class _CommonKeywords(TypedDict, total=False):
    ndim: int | None
    method: MethodName
    part: Part
    demean: bool
    nan_policy: NanPolicy
    min_overlap: float
    channel_axis: int | None
    dtype: Any
    device: str | None
    workers: int | None
    max_memory: float | None


class MatcherKeywords(_CommonKeywords, total=False):
    """The options of `Matcher`, which describes them, besides its `mask`."""

    mode: Mode
    boundary: Boundary


class SearchKeywords(MatcherKeywords, total=False):
    """The options of a call that slides a template over whole frames."""

    mask: Any


class WindowKeywords(_CommonKeywords, total=False):
    """The options of a call that places its own windows, and so has no mode."""

    mask: Any


def parse_options(given: Mapping[str, Any]) -> Options:
    """Check a caller's keywords and bring each to one spelling. The mask is not among them."""
    if "mask" in given:
        given = {name: value for name, value in given.items() if name != "mask"}
    try:
        return _remembered(**given)
    except TypeError:  # A value has no hash, or is wrong, which is then found again.
        pass
    return _parsed(**given)


def _parsed(**given: Any) -> Options:
    return Options(**{name: _checked(name, value) for name, value in given.items()})


# By type too, since 1, 1.0 and True are equal but not equally allowed.
_remembered = lru_cache(maxsize=64, typed=True)(_parsed)


def _checked(name: str, value: Any) -> Any:
    if name in _CHOICES:
        check_choice(name, value, _CHOICES[name])
        return value
    if name == "demean":
        return check_flag(name, value)
    if name == "min_overlap":
        return check_number(name, value, 0, 1)
    if name not in _OPTIONAL:
        known = [option.name for option in fields(Options)] + ["mask"]
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"did you mean {close[0]!r}? " if close else ""
        raise TypeError(f"unknown option {name!r}; {hint}the options are {', '.join(known)}")
    return None if value is None else _OPTIONAL[name](value)


def _precision(value: Any) -> str:
    wanted = f"dtype must be float32 or float64, but got {value!r}"
    try:
        # Other libraries' dtypes print as "library.name".
        foreign = type(value).__module__.partition(".")[0] not in ("builtins", "numpy")
        name = np.dtype(str(value).rpartition(".")[2] if foreign else value).name
    except TypeError:
        raise TypeError(wanted) from None
    name = {"complex64": "float32", "complex128": "float64"}.get(name, name)
    if name not in ("float32", "float64"):
        raise ValueError(wanted)
    return name


def _device(value: Any) -> str:
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(value)):
        kind = ValueError if isinstance(value, str) else TypeError
        raise kind(f"device must be 'cpu', 'cuda' or 'cuda:N', but got {value!r}")
    return str(value)


def _max_memory(value: Any) -> int:
    # People write sizes as 2e9.
    if isinstance(value, float) and np.isfinite(value):
        value = int(value)
    return check_integer("max_memory (in bytes)", value, 1024)


_OPTIONAL = {
    "ndim": lambda value: check_integer("ndim", value, 1, 3),
    "channel_axis": lambda value: check_integer("channel_axis", value, -4, -1),
    "dtype": _precision,
    "device": _device,
    "workers": lambda value: check_integer("workers", value, 1),
    "max_memory": _max_memory,
}

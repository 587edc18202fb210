"""Choosing one of the arrays in a file that holds several."""

import re
from collections.abc import Iterable, Mapping
from math import prod

from gpuncc._backend import Shape
from gpuncc._read.faults import listing
from gpuncc._read.options import ReadOptions

# An array of no more numbers than this is a setting, such as a frame rate or a voxel's size.
_SETTING = 4


def choose_key(
    name: object, shapes: Mapping[str, Shape], options: ReadOptions, aside: Iterable[str] = ()
) -> str:
    """The key that was given, or else the only one that could be meant.

    Those `aside`, such as coordinates, are meant only if they are named.
    """
    if not shapes:
        raise ValueError(f"{name} holds no array of numbers")
    if options.key is not None:
        if len(found := _matching(options.key, shapes)) == 1:
            return found[0]
        if not options.key_is_hint:
            fault = "several arrays" if found else "no array of numbers"
            raise ValueError(
                f"{name} has {fault} with the key {options.key!r}; "
                f"give one of {_described(found or shapes, shapes)}"
            )
    unlikely = {*aside, *(key for key in shapes if prod(shapes[key]) <= _SETTING)}
    likely = [key for key in shapes if key not in unlikely] or list(shapes)
    if len(likely) > 1:
        raise ValueError(
            f"{name} holds {len(likely)} arrays: {_described(likely, shapes)}; "
            f"choose one with --key or key=, such as {likely[0]!r}"
        )
    return likely[0]


def refuse_key(name: object, options: ReadOptions) -> None:
    if options.key is not None and not options.key_is_hint:
        raise ValueError(f"{name} holds one array with no name, so leave out key or --key")


def _matching(key: str, keys: Iterable[str]) -> list[str]:
    """The key itself, or those that end with its parts, whether / or . stands between them."""
    if key in keys:
        return [key]
    wanted = re.split(r"[./]", key.strip("/").casefold())
    parts = {other: re.split(r"[./]", other.casefold()) for other in keys}
    whole = [other for other in keys if parts[other] == wanted]
    return whole or [other for other in keys if parts[other][-len(wanted) :] == wanted]


def _described(keys: Iterable[str], shapes: Mapping[str, Shape]) -> str:
    return listing((f"{key!r} {tuple(shapes[key])}" for key in keys), 12)

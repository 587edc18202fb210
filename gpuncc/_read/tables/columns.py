"""Choosing a table's columns by number, name, range or complex pair."""

import re
from collections.abc import Iterable
from numbers import Integral
from typing import Any

from gpuncc._read.options import Columns


def check_columns(columns: Any) -> Columns | None:
    """A caller's `columns` as one plain number or string, or a list of them."""

    def plain(item: Any) -> int | str:
        if isinstance(item, bool) or not isinstance(item, Integral | str):
            raise TypeError(
                f"columns must be numbers or names, or a range like '2:10', but got {item!r}"
            )
        return str(item) if isinstance(item, str) else int(item)

    if isinstance(columns, Iterable) and not isinstance(columns, str):
        return list(map(plain, columns))
    return None if columns is None else plain(columns)


def choose(columns: Columns, names: list[str], width: int) -> list[tuple[int, ...]]:
    """For each column of the result, its column in the file, or its real and imaginary ones."""
    if isinstance(columns, str) and columns not in names:
        columns = [item.strip() for item in columns.split(",")]
    chosen: list[tuple[int, ...]] = []
    for item in [columns] if isinstance(columns, int | str) else columns:
        if isinstance(item, int):
            chosen.append((_numbered(item, width),))
        elif item in names:
            chosen.append((_find(item, names, width),))
        elif span := re.fullmatch(r"(-?\d+)?:(-?\d+)?", item):
            start, stop = (None if end is None else int(end) for end in span.groups())
            if stop is not None and stop > 0:
                _numbered(stop - 1, width)
            chosen += [(at,) for at in range(width)[start:stop]]
        elif pair := re.fullmatch(r"(.+)\+(.+)[ij]", item):
            chosen.append(tuple(_find(part, names, width) for part in pair.groups()))
        else:
            chosen.append((_find(item, names, width),))
    if not chosen:
        raise ValueError(f"has {width} columns, and {columns!r} chooses none of them")
    return chosen


def _find(word: str, names: list[str], width: int) -> int:
    if re.fullmatch(r"-?\d+", word):
        return _numbered(int(word), width)
    found = [at for at, name in enumerate(names) if name == word]
    found = found or [at for at, name in enumerate(names) if name.casefold() == word.casefold()]
    if len(found) > 1:
        raise ValueError(f"has the name {word!r} on columns {found}; choose one by its number")
    if not found:
        known = f"its names are {', '.join(filter(None, names))}" if names else "it has no header"
        raise ValueError(
            f"has no column {word!r}: {known}; numbers count from 0, and 1+2j is a complex pair"
        )
    return _numbered(found[0], width)


def _numbered(number: int, width: int) -> int:
    if not -width <= number < width:
        raise ValueError(f"has no column {number}: its {width} are numbered 0 to {width - 1}")
    return number % width

"""The order of frames by their files' names, and what the names show to be missing or astray."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import date
from fractions import Fraction
from itertools import pairwise, takewhile
from math import prod
from pathlib import Path

from gpuncc._read.axes import missing_numbers
from gpuncc._read.faults import listing, warn

_ENDING = re.compile(r"(\.(ome|seq|zarr))?\.[a-z]\w{,7}?(\.(gz|bz2|xz))?$|\.3gp$")
_DATE = re.compile(r"(?<!\d)(\d\d?)([-_.])(\d\d?)\2((?:19|20)\d\d)(?!\d)")
# Fewer files than this show no pattern that another could break.
_PATTERN = 3


def stem(path: Path) -> str:
    """The path without its ending, in lower case."""
    return _ENDING.sub("", str(path).casefold())


def pattern_of(path: Path) -> str:
    """What the names of numbered files share."""
    return re.sub(r"[-+]?\d+(\.\d+)*", "#", stem(path))


def in_natural_order(name: str, paths: Sequence[Path]) -> list[Path]:
    """frame2 before frame10, z-2 before z-1 and z0, and t0.25 before t0.5."""
    stems = _with_iso_dates(name, _stems(paths))
    sign = _sign(stems)
    whole, decimal = rf"({sign}\d+)", rf"({sign}(?:(?<![\d.])\d+\.\d+(?!\.?\d)|\d+))"
    orders = [
        sorted(range(len(paths)), key=lambda at: (_key(re.split(number, stems[at])), paths[at]))
        for number in (whole, decimal)
    ]
    # A decimal that every name has says nothing of those that differ.
    found = [set(re.findall(r"\d+\.\d+", text)) for text in stems]
    varied = set.union(*found) - set.intersection(*found)
    fractions = [number.partition(".")[2] for number in varied]
    # Only a counter goes from 1.9 to 1.10: a decimal would drop the zero, or have it throughout.
    counted = any(digits[-1] == "0" != digits[0] for digits in fractions)
    if orders[0] != orders[1] and not counted:
        values = [sum(map(Fraction, re.findall(decimal, stems[at]))) for at in orders[1]]
        small = any(".0" in number or number.startswith("0.") for number in varied)
        if not small and len({b - a for a, b in pairwise(values)}) > 1:
            warn(
                f"the names in {name} are put in order as decimals, with 1.25 before 1.5; "
                "if they are two counters, give a list of the files"
            )
    return [paths[at] for at in orders[not counted]]


def _stems(paths: Sequence[Path]) -> list[str]:
    """Without the folders that they share, whose names have no say."""
    levels = zip(*(path.parts[:-1] for path in paths), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    return [stem(Path(*path.parts[shared:])) for path in paths]


def _key(parts: list[str]) -> list[Fraction | int | str]:
    return [
        part if at % 2 == 0 else Fraction(part) if "." in part else int(part)
        for at, part in enumerate(parts)
    ]


def _sign(stems: list[str]) -> str:
    """The pattern of a number's sign.

    A hyphen that every name has in one place is a minus only where it separates nothing, as in
    z_-2, and then not before a counter's zeros, as in -000.
    """
    plain, signed = ({re.sub(rf"{s}\d+", "#", text) for text in stems} for s in ("", "[-+]?"))
    if len(signed) == 1 < len(plain):
        return "[-+]?"
    minus = r"(?:(?<=[_=/\\])-|^-)"
    padded = any(re.search(rf"{minus}0\d*+(?!\.\d)", text) for text in stems)
    return "" if padded and len(plain) == 1 else f"{minus}?"


def _with_iso_dates(name: str, stems: list[str]) -> list[str]:
    """Dates that end with the year, written to start with it."""
    readings = []
    for month, day in ((3, 1), (1, 3)):
        try:
            readings.append(
                [
                    _DATE.sub(lambda d: f"{date(int(d[4]), int(d[month]), int(d[day]))}", text)  # noqa: B023
                    for text in stems
                ]
            )
        except ValueError:
            continue
    orders = {tuple(sorted(range(len(stems)), key=reading.__getitem__)) for reading in readings}
    if len(orders) > 1:
        warn(
            f"the dates in the names in {name} are taken as day, month, year; if the month is "
            "first, give a list of the files in their order"
        )
    return readings[0] if readings else stems


def report_irregular(name: str, paths: Sequence[Path]) -> None:
    """Warn where numbered names show frames that are missing, repeated or of another set."""
    patterns = [pattern_of(path) for path in paths]
    usual, count = Counter(patterns).most_common(1)[0]
    if count < _PATTERN and count < len(paths):
        return
    own = [path for path, pattern in zip(paths, patterns, strict=True) if pattern == usual]
    if count < len(paths):
        others = [path.name for path, p in zip(paths, patterns, strict=True) if p != usual]
        warn(
            f"{name} has {count} files like {own[0].name}, and also {listing(others)}; all are "
            "taken as frames, so give a pattern if some are not"
        )
    stems = _stems(own)
    number = re.compile(rf"{_sign(stems)}\d+")
    rows = [tuple(map(int, number.findall(text))) for text in stems]
    # Decimals are no counters.
    if len(set(map(len, rows))) > 1 or len({(*re.findall(r"\d\.\d+", t),) for t in stems}) > 1:
        return
    counters = [column for column in zip(*rows, strict=True) if len(set(column)) > 1]
    if len(counters) == 1:
        if absent := missing_numbers(counters[0]):
            warn(
                f"{name} has a gap: the files from {own[0].name} to {own[-1].name} lack number "
                f"{listing(absent)}, so later frames move up"
            )
    elif len(counters) > 1 and prod(len(set(column)) for column in counters) == count:
        warn(
            f"the names in {name} count {len(counters)} things, from {own[0].name} to "
            f"{own[-1].name}, and are read as one run of frames; to follow one, give a pattern"
        )
    if twins := [own[at].name for at in range(1, count) if rows[at] == rows[at - 1]]:
        warn(f"{name} has two files with the number of {listing(twins)}; both are taken as frames")

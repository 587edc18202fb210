"""Numbers as people and programs write them."""

import re
from collections.abc import Iterable
from functools import lru_cache

# What spreadsheets, R, pandas and databases write for a missing value, each before any that it
# contains.
MISSING_WORDS = ("#N/A", "N/A", "n/a", "NULL", "null", "None", "NA")
_MISSING = frozenset(("", *map(str.lower, MISSING_WORDS)))
_THOUSANDS = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}'\u2019 \xa0\u202f]\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
# Digits that read as a whole number with a thousands separator, or as one with three decimals.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])d(?=[-+]?\d)")


def parse(cell: str, decimal: str) -> float | complex | None:
    """The cell's value, NaN if it is missing, or None if it is no number with that decimal mark."""
    if _THOUSANDS[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{decimal}]", "", cell)
    # Python alone reads 1_000 as a number.
    if "_" in cell or (decimal == "," and "." in cell):
        return None
    cell = cell.replace(decimal, ".")
    try:
        return float(cell)
    except ValueError:
        cell = _FORTRAN_EXPONENT.sub("e", cell.lower())
    if cell in _MISSING:
        return float("nan")
    # A lone i or j is a column's name.
    if not any(map(str.isdigit, cell)):
        return None
    try:
        if imaginary := re.fullmatch(r"\((.*)[ij]\)|(.*)[ij]", cell):
            return complex(re.sub(r" ?([-+]) ?", r"\1", imaginary[1] or imaginary[2] or "") + "j")
        return float(cell)
    except ValueError:
        return None


@lru_cache(maxsize=1024)
def is_number(cell: str) -> bool:
    """Whether the cell has a number, with either decimal mark. An empty cell has none."""
    return bool(cell) and (parse(cell, ".") is not None or parse(cell, ",") is not None)


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str | None) -> str:
    """The mark that the cells, each with its line number, show to be the decimal one."""
    doubtful: tuple[int, str] | None = None
    small_whole = False
    for line, cell in cells:
        if "." not in cell and "," not in cell:
            small_whole |= cell.lstrip("+-").isdigit()
        elif _EITHER.fullmatch(cell):
            doubtful = doubtful or (line, cell)
        elif is_number(cell):
            return "." if parse(cell, ".") is not None else ","
    if doubtful is None:
        return "."
    line, cell = doubtful
    mark = "," if "," in cell else "."
    # Semicolons go with decimal commas. The unusual mark is in doubt, above all where whole
    # numbers stand beside it, as they would if it separated thousands.
    usual = "," if delimiter == ";" else "."
    if mark == usual or (mark == "." and not small_whole):
        return mark
    raise ValueError(
        f"line {line}: {cell} may be {cell.replace(mark, '')} or {cell.replace(mark, '.')}; "
        "say which mark is the decimal one, with --decimal or decimal='.' or ','"
    )

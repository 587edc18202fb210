"""Tables that NumPy's parser can read, which is many times faster than a look at each cell."""

import re
from collections.abc import Iterator

import numpy as np

from gpuncc._read.lazy import Samples
from gpuncc._read.tables.dialect import Dialect
from gpuncc._read.tables.numbers import MISSING_WORDS, decimal_mark

# Stands for an empty cell, so that a column of them can be told from a column of NaN.
_EMPTY = "-7.31e-301"
_DECIMAL_POINT = re.compile(r"(?<!\d)0\.|\.(?!\d{3}\b)")


def read_in_bulk(
    lines: list[str], start: int, dialect: Dialect, decimal: str | None
) -> tuple[Samples, list[bool]] | None:
    """The table, and whether each column has any cell filled; or None if cells need a look."""
    delimiter, body = dialect.delimiter, lines[start:]
    stored = text = "\n".join(body)
    if delimiter != "," and "," in text:
        cells = ((number, cell) for number, own in dialect.rows(lines, start) for cell in own)
        if "." in text or (decimal or _mark(cells, delimiter)) != ",":
            return None
        text = text.replace(",", ".")
    elif "." in text and (decimal == "," or _may_separate_thousands(text, delimiter, decimal)):
        return None
    if any(letter in text for letter in "ANal"):
        text = text.replace("NAN", "nan")
        for word in MISSING_WORDS:
            text = text.replace(word, "nan")
    # CSV writers quote a lone empty cell, to tell it from a blank line.
    text = text.replace('\n""\n', "\nnan\n").replace('\n""\n', "\nnan\n")
    if delimiter is not None:
        # A last line that lacks its line end and its last value may have been cut off.
        if text.rstrip(" ").endswith(delimiter):
            return None
        twice, filled = 2 * delimiter, f"{delimiter}{_EMPTY}{delimiter}"
        text = text.replace(twice, filled).replace(twice, filled) if twice in text else text
        text = text.replace(f"\n{delimiter}", f"\n{_EMPTY}{delimiter}")
        text = text.replace(f"{delimiter}\n", f"{delimiter}{_EMPTY}\n")
        text = _EMPTY + text if text.startswith(delimiter) else text
    try:
        source = body if text == stored else text.split("\n")
        table = np.loadtxt(source, delimiter=delimiter, ndmin=2, comments=None)
    except ValueError:
        return None
    empty = table == float(_EMPTY)
    table[empty] = np.nan
    return table, (~empty.all(axis=0)).tolist()


def _mark(cells: Iterator[tuple[int, str]], delimiter: str | None) -> str | None:
    """None where it is in doubt, which it need not be in the columns that are wanted."""
    try:
        return decimal_mark(cells, delimiter)
    except ValueError:
        return None


def _may_separate_thousands(text: str, delimiter: str | None, decimal: str | None) -> bool:
    """Beside semicolons a point may, unless some number shows that it does not."""
    return delimiter == ";" and decimal is None and not _DECIMAL_POINT.search(text)

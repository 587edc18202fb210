"""Text tables of numbers, as programs, spreadsheets and people save them."""

import csv
import re
from collections import Counter
from pathlib import Path

import numpy as np

from gpuncc._read.columns import choose
from gpuncc._read.dialect import Dialect, Row, detect, filled, find_body
from gpuncc._read.lazy import Samples
from gpuncc._read.numbers import decimal_mark, is_number, parse
from gpuncc._read.options import ReadOptions
from gpuncc._read.stack import Stack
from gpuncc._read.text import read_lines


def open_table(path: Path, options: ReadOptions) -> Stack:
    lines = read_lines(path)
    try:
        table = _parse(lines, options)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}{',' * str(error).startswith('line')} {error}") from None
    samples = table.reshape(-1) if 1 in table.shape else table
    # Columns that someone chose are signals. Otherwise rows are, as in any array.
    return Stack(samples, frame_axis=0 if options.columns is None else samples.ndim - 1)


def column_names(path: Path, options: ReadOptions) -> list[str]:
    """The names in a table's header, or [] if it has none."""
    lines = read_lines(path)
    return next(iter(find_body(lines, detect(lines, options.decimal))[1]), [])


def _parse(lines: list[str], options: ReadOptions) -> Samples:
    dialect = detect(lines, options.decimal)
    start, headers = find_body(lines, dialect)
    # The names may stand under a title or above units; the row that has the wanted ones is used.
    wanted = set(re.findall(r"\w+", str(options.columns or "").casefold()))
    names = max(
        headers, key=lambda row: len(wanted & set(" ".join(row).casefold().split())), default=[]
    )
    clean = _clean_table(lines[start:], dialect) if options.decimal != "," else None
    rows = list(dialect.rows(lines, start)) if clean is None else []
    width = _width(rows, filled(names), len(lines)) if clean is None else clean.shape[1]
    if options.columns is None:
        first = int(width > 1 and _has_row_labels(lines, start, names, dialect))
        kept = _data_columns(rows, names, range(first, width), dialect)
        if not kept:
            raise ValueError("holds no numbers but its row labels")
        chosen: list[tuple[int, ...]] = [(at,) for at in kept]
    else:
        chosen = choose(options.columns, names, width)
    used = sorted({at for parts in chosen for at in parts})
    values = _convert(rows, used, dialect, options.decimal) if clean is None else clean[:, used]
    if chosen == [(at,) for at in used]:
        return np.ascontiguousarray(values)
    column = dict(zip(used, values.T, strict=True))
    return np.stack([_joined(*(column[at] for at in parts)) for parts in chosen], axis=1)


def _has_row_labels(lines: list[str], start: int, names: list[str], dialect: Dialect) -> bool:
    """Whether the first column is pandas' or R's index: unnamed, and text or a count of rows."""
    if len(names) < 2 or names[0]:
        return False
    labels = [cells[0] for _, cells in dialect.rows(lines, start)]
    counts = ([str(first + n) for n in range(len(labels))] for first in (0, 1))
    return labels in counts or not any(map(is_number, labels))


def _data_columns(rows: list[Row], names: list[str], kept: range, dialect: Dialect) -> list[int]:
    """The columns, less empty ones that only indent or align the others."""
    used = [
        at
        for at in kept
        if not rows or any(names[at : at + 1]) or any(cells[at] for _, cells in rows)
    ]
    return used if dialect.delimiter == "\t" or not used else list(range(used[0], kept.stop))


def _joined(real: Samples, imaginary: Samples | None = None) -> Samples:
    return real if imaginary is None else real + 1j * imaginary


def _clean_table(lines: list[str], dialect: Dialect) -> Samples | None:
    """The table if NumPy's parser, which is many times faster, can read it as it stands."""
    # Beside semicolons a point may separate thousands, which needs a look at every cell.
    if dialect.delimiter == ";":
        return None
    try:
        return np.loadtxt(lines, delimiter=dialect.delimiter, ndmin=2, comments=None)
    except ValueError:
        return None


def _width(rows: list[Row], named: int, last_line: int) -> int:
    """The number of columns. Every row must reach it, if only with empty cells."""
    usual = Counter(filled(cells) for _, cells in rows).most_common(1)[0][0]
    widest = max(filled(cells) for _, cells in rows)
    # A column may be empty in most rows or in all, but then they all have its separator.
    reach = min(len(cells) for _, cells in rows)
    width = max(widest, min(named, reach)) if reach >= widest else usual
    for number, cells in rows:
        # A last line without its line end and its last value was cut off.
        short = len(cells) < width or (number == last_line and filled(cells) < usual)
        if short or filled(cells) > width:
            cut = short and number == rows[-1][0] and is_number(cells[0])
            other = next(line for line, cells in rows if filled(cells) == usual)
            raise ValueError(
                f"line {number}: {filled(cells)} values, but line {other} has {usual}; "
                + ("the file looks truncated" if cut else "every row needs the same number")
            )
    return width


def _convert(rows: list[Row], used: list[int], dialect: Dialect, decimal: str | None) -> Samples:
    decimal = decimal or decimal_mark(
        ((number, cells[at]) for number, cells in rows for at in used), dialect.delimiter
    )
    table = []
    for number, cells in rows:
        values = [parse(cells[at], decimal) for at in used]
        if None in values:
            at = used[values.index(None)]
            other = parse(cells[at], "." if decimal == "," else ",") is not None
            raise ValueError(
                f"line {number}: {cells[at][:40]!r} in column {at} is not a number"
                + (f" with the decimal mark {decimal!r}; use one mark throughout" if other else "")
                + ("" if other else "; correct it, start the line with #, or choose other columns")
            )
        table.append(values)
    return np.array(table)

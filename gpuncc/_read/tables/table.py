"""Text tables of numbers, as programs, spreadsheets and people save them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np

from gpuncc._read.faults import listing, warn
from gpuncc._read.lazy import Samples
from gpuncc._read.options import ReadOptions
from gpuncc._read.stack import Stack
from gpuncc._read.tables.bulk import read_in_bulk
from gpuncc._read.tables.columns import choose
from gpuncc._read.tables.dialect import (
    Dialect,
    Row,
    are_row_labels,
    detect,
    filled,
    find_body,
    first_cells,
    is_quoted_label,
)
from gpuncc._read.tables.layouts import are_fractions, as_declared, refuse_foreign
from gpuncc._read.tables.numbers import decimal_mark, is_number, parse
from gpuncc._read.tables.text import UNKNOWN, read_lines

_TABLE_NAME = re.compile(r".*\.(csv|tsv|tab|txt|dat|asc)(\.gz|\.bz2|\.xz)?", re.IGNORECASE)
_MARKUP = re.compile(r"\s*(<[?!a-z]|\{|\[\s*[\[{\d\"-])")


def open_table(path: Path, options: ReadOptions) -> Stack:
    lines = read_lines(path)
    with _naming(path, lines):
        table = _parse(path, lines, options)
    samples = table.reshape(-1) if 1 in table.shape else table
    # Columns that someone chose are signals. Otherwise rows are, as in any array.
    return Stack(samples, frame_axis=0 if options.columns is None else samples.ndim - 1)


def header_rows(path: Path, options: ReadOptions) -> list[list[str]]:
    """The rows above the numbers that have a cell for each column: a title, names or units."""
    lines = read_lines(path)
    with _naming(path, lines):
        return find_body(lines, detect(lines, options))[1]


@contextmanager
def _naming(path: Path, lines: list[str]) -> Iterator[None]:
    """Errors get the file's name. One that was never a table is not called a bad one."""
    try:
        refuse_foreign(lines)
        yield
    except (ValueError, csv.Error) as error:
        fault, some = str(error), [line for line in lines[:: len(lines) // 200 + 1] if line.strip()]
        numeric = sum(any(map(is_number, re.split(r"[\s,;|]+", line)[:9:2])) for line in some)
        unlike = not _TABLE_NAME.fullmatch(path.name) and 3 * numeric < 2 * len(some)
        if not fault.startswith("is ") and (unlike or _MARKUP.match("".join(lines[:3]))):
            fault = f"is {UNKNOWN}"
        raise ValueError(f"{path}{',' * fault.startswith('line')} {fault}") from None


def _parse(path: Path, lines: list[str], options: ReadOptions) -> Samples:
    dialect = detect(lines, options)
    start, headers = find_body(lines, dialect)
    lines, start = _with_empty_rows(path, lines, start, bool(headers), dialect)
    # The names may stand under a title or above units; the row that has the wanted ones is used.
    wanted = set(re.findall(r"\w+", str(options.columns or "").casefold()))
    names = max(
        headers, key=lambda row: len(wanted & set(" ".join(row).casefold().split())), default=[]
    )
    rows: list[Row] = []
    if bulk := read_in_bulk(lines, start, dialect, options.decimal):
        table, occupied = bulk
        width = max(int(np.flatnonzero(occupied)[-1]) + 1, min(filled(names), len(occupied)))
    else:
        rows = list(dialect.rows(lines, start))
        width = _width(rows, filled(names), len(lines))
        occupied = [any(cells[at] for _, cells in rows) for at in range(width)]
    if options.columns is None:
        first = int(width > 1 and _has_row_labels(lines, start, names, dialect))
        kept = _data_columns(occupied, names, range(first, width), dialect)
        if not kept:
            raise ValueError("holds no numbers but its row labels")
        chosen: list[tuple[int, ...]] = [(at,) for at in kept]
    else:
        chosen = choose(options.columns, names, width)
    used = sorted({at for parts in chosen for at in parts})
    values = _convert(rows, used, dialect, options.decimal) if rows else table[:, used]
    values = as_declared(
        values, lines[:start], unnamed=len(used) == width and not _fit(names, width)
    )
    counting = [str(at) for at in range(width)]
    if (
        width > 1
        and not names
        and dialect.split(lines[start]) == counting
        and are_fractions(values[1:])
    ):
        warn(
            f"{path} starts with {listing(counting)}, which is read as a row; if it is the header "
            "that pandas writes, start it with #, or save with header=False"
        )
    if width == 1:
        _report_blank_lines(path, lines, start)
    if chosen == [(at,) for at in used]:
        return np.ascontiguousarray(values)
    column = dict(zip(used, values.T, strict=True))
    return np.stack([_joined(*(column[at] for at in parts)) for parts in chosen], axis=1)


def _fit(names: list[str], width: int) -> bool:
    """Whether these are the names of columns, and not the words of a title."""
    return filled(names) == width and not any(is_number(name.strip(",")) for name in names)


def _with_empty_rows(
    path: Path, lines: list[str], start: int, named: bool, dialect: Dialect
) -> tuple[list[str], int]:
    """The lines with NaN in each row of empty cells, and where the rows then start."""
    if (delimiter := dialect.delimiter) is None:
        return lines, start
    cells, blank = dialect.split(lines[start]), f' "{delimiter}'
    # A stray tab is white space.
    least = max(filled(cells) - 1, 1) if delimiter == "\t" else 1
    top = start
    while top and not lines[top - 1].strip(blank):
        top -= 1
    # Between a title and the numbers, such a row is only a space.
    top = top if named or top == 0 else start
    empty = [
        at
        for at in range(top, len(lines))
        if not lines[at].strip(blank) and lines[at].count(delimiter) >= least
    ]
    if len(empty) > 1 and sum(map(bool, lines[empty[0] :])) == len(empty):
        warn(
            f"{path} ends with {len(empty)} rows of empty cells, which are read as NaN; if a "
            f"spreadsheet added them, delete line {empty[0] + 1} and those after it"
        )
    lines = list(lines)
    for at in empty:
        lines[at] = delimiter.join("nan" * bool(cell) for cell in cells)
    return lines, min([start, *empty[:1]])


def _report_blank_lines(path: Path, lines: list[str], start: int) -> None:
    """In a table of one column, a spreadsheet saves an empty cell as a blank line."""
    if "" not in lines[start:-1]:
        return
    numbers = [at for at in range(start, len(lines)) if lines[at].strip()]
    blank = [a + 2 for a, b in pairwise(numbers) if b > a + 1]
    if 0 < len(blank) < len(numbers) - 1:
        warn(
            f"{path} has one column, and its blank line {listing(blank)} is skipped; if a sample "
            "is missing there, write nan"
        )


def _has_row_labels(lines: list[str], start: int, names: list[str], dialect: Dialect) -> bool:
    """Whether the first column is pandas' or R's index: unnamed, and text or a count of rows."""
    unnamed, quoted = len(names) > 1 and not names[0], is_quoted_label(lines[start])
    if unnamed and quoted:
        return True
    labels = first_cells(lines, start, dialect) if unnamed or (quoted and not names) else []
    return bool(labels) and are_row_labels(labels)


def _data_columns(
    occupied: list[bool], names: list[str], kept: range, dialect: Dialect
) -> list[int]:
    """The columns, less empty ones that only indent or align the others."""
    used = [at for at in kept if occupied[at] or any(names[at : at + 1])]
    return used if dialect.delimiter == "\t" or not used else list(range(used[0], kept.stop))


def _joined(real: Samples, imaginary: Samples | None = None) -> Samples:
    return real if imaginary is None else real + 1j * imaginary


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

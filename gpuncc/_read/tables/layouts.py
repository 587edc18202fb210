"""Text that other programs lay out in their own way, and that only looks like a plain table."""

import re

import numpy as np

from gpuncc._read.lazy import Samples

# Each is known by a line near its start.
_FOREIGN = {
    "a Matrix Market file": r"\A%%MatrixMarket",
    "a VTK file": r"\A# vtk DataFile",
    "a mesh": r"\A(ply\nformat|C?OFF\s+\d)",
    "a JCAMP-DX spectrum": r"^##JCAMP",
    "a compressed SLIST or TSPAIR seismogram": r"\ATIMESERIES \S+, \d+ samples",
    "a GSE seismogram": r"^WID[12] ",
    "a Seismic Handler file": r"\ADELTA: .*\nLENGTH: ",
    "a text SAC file": r"\A(( *\S+)( +\S+){4} *\n){14}( *-?\d+( +-?\d+){4} *\n){8}.*-12345",
    "a wrapped LAS well log": r"^ *WRAP *\. +YES",
    "an Octave file of more than a matrix": r"^# ndims: |^# type: sparse|^# name: [^\0]*^# name: ",
    "a PDF or PostScript document": r"\A%(PDF-|!PS)",
}
_HEAD_LINES = 60
_NO_DATA = re.compile(
    r"(?im)^\W*(?:no[_ ]?data(?:[_ ]value)?|null *\.|(?:missing|fill)[_ ]value)[\s=:,;]*"
    r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)"
)
_COUNT = re.compile(
    r"(?i)(\d+) +(?:samples|(?:data )?points)\b|(?:npts|samples|points)\b[\s=:]*(\d+)"
)
_SHAPE = re.compile(r"(?i)shape\W*(\d+(?:, *\d+){2,})")
_REMEDY = "load it with a library for that format, and save the array as .npy"


def refuse_foreign(lines: list[str]) -> None:
    head = "\n".join(lines[:_HEAD_LINES])
    # Octave's second variable may be anywhere.
    if "# name: " in head:
        head = "\n".join(line for line in lines if line.startswith("#"))
    for name, signature in _FOREIGN.items():
        if re.search(signature, head, re.MULTILINE):
            raise ValueError(f"is {name}, which gpuncc does not read; {_REMEDY}")


def as_declared(table: Samples, preamble: list[str], *, unnamed: bool) -> Samples:
    """The table with its declared missing value as NaN; refused if it is declared to be another.

    `unnamed` says that it is whole, and that no header names its columns.
    """
    text = "\n".join(preamble)
    rows, columns = table.shape
    if unnamed and rows > 1:
        counts = [int(first or second) for first, second in _COUNT.findall(text)]
        if columns > 1 and table.size in counts:
            raise ValueError(
                f"declares {table.size} samples, which it wraps {columns} to a line; put one on "
                "each line, or remove the count if the lines are rows"
            )
        if (found := _SHAPE.search(text)) and np.prod(_numbers(found[1])) == table.size:
            raise ValueError(
                f"declares the shape ({found[1]}), but a table has two axes; {_REMEDY}"
            )
        grid = re.search(r"(?i)ncols +(\d+)\s+nrows +(\d+)", text)
        if grid and (int(grid[2]), int(grid[1])) != table.shape:
            raise ValueError(f"declares {grid[2]} rows of {grid[1]}, but has {rows} of {columns}")
        sizes = [rows - 1, columns][:columns]
        if table[0].tolist() == sizes and are_fractions(table[1:]):
            raise ValueError(
                f"starts with {' '.join(map(str, sizes))}, which is the size of the rest; start "
                "that line with #, or if it is data, put a header above it"
            )
    if found := _NO_DATA.search(text):
        return np.where(table == float(found[1]), np.nan, table)
    return table


def are_fractions(rows: Samples) -> bool:
    """Whether a row of whole numbers would stand out above these."""
    return len(rows) > 2 and bool((np.nan_to_num(rows.real) % 1 > 0).mean() > 0.9)


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.split(",")]

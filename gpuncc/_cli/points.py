"""A table of positions, whose header may say which column is which axis."""

import re
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuncc._cli.inputs import split_key
from gpuncc._read.faults import warn
from gpuncc._read.formats import format_of
from gpuncc._read.lazy import Samples
from gpuncc._read.options import ReadOptions
from gpuncc._read.series import open_path
from gpuncc._read.tables.table import header_rows

# Counted from the last axis, which runs across the screen. XM and YM are ImageJ's.
_AXES = (
    ("x", "xm", "col", "cols", "column", "columns", "c", "j", "position"),
    ("y", "ym", "row", "rows", "r", "i"),
    ("z", "zm", "plane", "planes", "slice"),
)
# Too short or too common to name an axis within a longer name, such as position_y.
_ONLY_ALONE = ("c", "r", "i", "j", "position")
# Of x and column, or y and row, either may be the pixels and the other a place or a grid's index.
_EQUALS = {"x", "col", "column", "y", "row"}
_LENGTHS = {"m", "cm", "mm", "um", "µm", "μm", "nm", "micron", "microns"}


def read_points(name: str, ndim: int, paths: list[Path], args: Namespace) -> Samples:
    """The positions (count, ndim), in array order. Their file is added to `paths`."""
    file, key = split_key(name)
    path, options = Path(file).expanduser(), ReadOptions(None, args.decimal, key, width=ndim)
    paths.append(path)
    if path.is_file() and format_of(path) is None and (rows := header_rows(path, options)):
        options = replace(options, columns=_axis_columns(rows, ndim, name))
    points = np.asarray(open_path(file, options))
    if points.ndim == 1 and ndim in (1, len(points)):
        points = points.reshape(-1, ndim)
    if points.shape[1:] != (ndim,):
        raise ValueError(
            f"--points {name} has shape {points.shape}, but needs {ndim} columns, one for each "
            "searched axis, or a header that names them, like row,column or x,y"
        )
    # A spreadsheet may end with rows of empty cells.
    return points[: max(np.flatnonzero((points == points).any(axis=1)), default=-1) + 1]


def _axis_columns(rows: list[list[str]], ndim: int, file: str) -> list[int] | None:
    """The column of each axis in array order, or None if the header names no axis."""
    # The names may stand under a title or above units.
    names = next((row for row in rows[::-1] if any(_candidates(row, ndim))), rows[-1])
    found = _candidates(names, ndim)
    header = ", ".join(filter(None, names))
    if not any(found):
        if ndim > 1 and not all(name.isdigit() for name in names if name):
            warn(
                f"the header of {file} ({header}) names no axis, so rows are taken to come "
                "first; name the columns row and column, or x and y"
            )
        return None
    if any(len(columns) != 1 for columns in found) or len({c[0] for c in found}) < ndim:
        raise ValueError(
            f"--points {file} has the columns {header}, which do not name each of {ndim} axes "
            "once; name them row and column, or x and y, and for volumes also plane or z"
        )
    for cell in (row[at] for row in rows[rows.index(names) :] for (at,) in found):
        if _LENGTHS.intersection(_words(cell)):
            raise ValueError(f"--points {file} has {cell!r}, but positions must be in pixels")
    return [at for (at,) in found]


def _words(name: str) -> list[str]:
    """CenterX, x_px, X (px) and x0 all have the word x."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _candidates(names: list[str], ndim: int) -> list[list[int]]:
    """For each axis in array order, the columns that may be meant."""
    words = list(map(_words, names))
    # napari and scikit-image number the axes.
    numbered = [at for at, own in enumerate(words) if own[:1] in (["axis"], ["centroid"])]
    if any(words[at][-1].isdigit() for at in numbered):
        return [[at] for at in numbered] if len(numbered) == ndim else [[], numbered]
    if ndim == 3 and ["k"] in words:
        return [[at for at, own in enumerate(words) if own == [axis]] for axis in "ijk"]
    return [_named(words, _AXES[axis]) for axis in range(ndim)][::-1]


def _named(words: list[list[str]], spellings: tuple[str, ...]) -> list[int]:
    """The columns with the first of these names that is there, or else with one within theirs."""
    for names in (_EQUALS.intersection(spellings), *({spelling} for spelling in spellings)):
        if whole := [at for at, own in enumerate(words) if len(own) == 1 and own[0] in names]:
            return whole
    parts = {
        form
        for spelling in spellings
        if spelling not in _ONLY_ALONE
        for form in (spelling, f"{spelling}pos", f"pos{spelling}", f"{spelling}c", f"c{spelling}")
    }
    return [at for at, own in enumerate(words) if parts.intersection(own)]

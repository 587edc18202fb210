"""Results as a table, written as CSV or JSON a block of rows at a time."""

import csv
import json
import math
import re
import sys
from argparse import Namespace
from collections.abc import Generator, Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np
from tqdm import tqdm

from gpuncc._cli.files import atomic
from gpuncc._cli.frames import FrameFiles, chosen_frames
from gpuncc._cli.values import for_axes
from gpuncc._read.lazy import Samples
from gpuncc.plot._panels import AXES

Block = dict[str, Samples]

# Of a pixel, far below what any estimate resolves.
_DECIMALS = 6
_TIME_DECIMALS = 9
_NOT_TABLES = re.compile(r"\.(np[yz]|mat|xlsx?|png|jpg|tiff?|pdf|svg)")


class Report:
    """The columns that the commands share, for one set of frames.

    Attributes
    ----------
    spacing, unit
        From the flags or the file. The spacing is None where neither gives one.
    """

    def __init__(self, frames: FrameFiles, args: Namespace) -> None:
        self._frames, self._args = frames, args
        self._axes = AXES[len(frames.shape)]
        self._files = np.array([_as_text(path) for path in frames.files], object)
        self._printed = args.output in (None, "-")
        self.spacing = for_axes(args.spacing, len(frames.shape), "--spacing") or frames.spacing
        self.unit = args.unit or (frames.unit if args.spacing is None else "mm")
        self._numbers = np.array(frames.numbers)
        chosen_frames(frames.count, frames.name, args)
        if args.slice_axis is not None and args.slice is None:
            raise ValueError("--slice-axis names the axis of --slice; give both, or neither")
        if args.unit is not None and args.spacing is None:
            raise ValueError("--unit names the unit of --spacing; give both, or neither")
        if args.spacing is not None and min(args.spacing) <= 0:
            raise ValueError(f"--spacing must be positive, but has {min(args.spacing):g}")
        self._suffix = Path(args.output or "").suffix.lower()
        if args.format is None and _NOT_TABLES.fullmatch(self._suffix):
            raise ValueError(
                f"--output {args.output}: results are CSV or JSON, so end it in .csv or .json; "
                "--plot saves a picture"
            )

    def frames(self, *, streamed: bool) -> Generator[Samples]:
        """The frames, counted on a terminal unless rows are `streamed` to that terminal."""
        crowded = streamed and self._printed and sys.stdout.isatty()
        hidden = self._args.quiet or crowded or not sys.stderr.isatty()
        with tqdm(self._frames, unit="frame", leave=False, disable=hidden) as frames:
            yield from frames

    def frame(self, numbers: Samples) -> Block:
        """Which frame each row is about, and when that was.

        `numbers` count the frames that are searched; the column counts those of the input.
        """
        block = {"frame": self._numbers[numbers]}
        if len(self._files):
            block["file"] = self._files[numbers]
        if self._frames.times is not None:
            block["time"] = self._frames.times[block["frame"]].round(_TIME_DECIMALS)
        return block

    def place(self, numbers: Samples, position: Samples) -> Block:
        """The `frame` of each row, and where in it."""
        frames = self._frames
        block = self.frame(numbers) | self.vector("", position.round(_DECIMALS))
        if frames.times is None and frames.unit == "s" and frames.spacing is not None:
            block["time"] = (position[:, 0] * frames.spacing[0]).round(_TIME_DECIMALS)
        return block

    def vector(self, name: str, values: Samples, unit: str = "") -> Block:
        """A column for each axis: index_row and index_column, or for signals just index."""
        axes = ("",) if name and len(self._axes) == 1 else self._axes
        return {
            "_".join(filter(None, (name, axis, unit))): column
            for axis, column in zip(axes, values.T, strict=True)
        }

    def shift(self, pixels: Samples) -> Block:
        block = self.vector("shift", pixels.round(_DECIMALS))
        if self.spacing is not None:
            digits = _DECIMALS - math.floor(math.log10(min(self.spacing)))
            block |= self.vector("shift", (pixels * self.spacing).round(digits), self.unit)
        return block

    def write(self, blocks: Iterable[Block]) -> None:
        kind = self._args.format or ("json" if self._suffix == ".json" else "csv")
        target = nullcontext(sys.stdout) if self._printed else atomic(self._args.output, text=True)
        # The time goes last, so that the other columns have one place with it and without.
        blocks = (dict(sorted(b.items(), key=lambda item: item[0] == "time")) for b in blocks)
        with target as file:
            if kind == "json":
                _write_json(file, blocks)
            else:
                _write_csv(file, blocks, "\t" if self._suffix == ".tsv" else ",")


def _as_text(path: Path) -> str:
    """A name that still opens the file, and that a spreadsheet takes for no formula or number."""
    name = str(path).encode(errors="backslashreplace").decode()
    safe = path.is_absolute() or re.fullmatch(r"[^\W\d_].*\.[A-Za-z]\w*|\.\./.*", name)
    return name if safe else f"./{name}"


def _values(column: Samples) -> list[Any]:
    if column.dtype == np.float32:
        # Through its shortest decimal form, or 0.9 would print as 0.8999999761581421.
        column = column.astype(str).astype(np.float64)
    # Adding zero turns -0.0 into 0.0.
    return (column + 0.0 if column.dtype.kind == "f" else column).tolist()


def _write_csv(file: IO[str], blocks: Iterable[Block], delimiter: str) -> None:
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    for number, block in enumerate(blocks):
        if number == 0:
            writer.writerow(block)
        columns = (c.astype(np.uint8) if c.dtype == bool else c for c in block.values())
        writer.writerows(zip(*map(_values, columns), strict=True))


def _write_json(file: IO[str], blocks: Iterable[Block]) -> None:
    """An array with an object for each row. JSON has no NaN or infinity, so they become null."""
    opening = "["
    for block in blocks:
        for row in zip(*map(_values, block.values()), strict=True):
            finite = (None if isinstance(v, float) and not math.isfinite(v) else v for v in row)
            file.write(f"{opening}\n  {json.dumps(dict(zip(block, finite, strict=True)))}")
            opening = ","
    file.write("[]\n" if opening == "[" else "\n]\n")

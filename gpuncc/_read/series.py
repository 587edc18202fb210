"""Folders, patterns and lists of files, as one stack with an entry for each file."""

import errno
import glob
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuncc._read.dicom import open_dicom_series
from gpuncc._read.formats import format_of, open_file
from gpuncc._read.lazy import Decoded, Samples
from gpuncc._read.options import ReadOptions
from gpuncc._read.stack import Stack


def open_path(name: str, table: ReadOptions) -> Stack:
    """A file, a folder or a pattern. A name that exists is never taken as a pattern."""
    name = os.path.expanduser(name)
    path = Path(name)
    if name and path.is_dir():
        return open_series(name, _frames_in(path), table, sort=True)
    if name and path.exists():
        return open_file(path, table)
    if glob.escape(name) == name:
        raise FileNotFoundError(errno.ENOENT, "No such file or folder", name)
    paths = [Path(match) for match in glob.glob(name, recursive=True) if os.path.isfile(match)]
    if not paths:
        raise FileNotFoundError(errno.ENOENT, "No file matches the pattern", name)
    return open_series(name, paths, table, sort=True)


def open_series(name: str, paths: list[Path], table: ReadOptions, *, sort: bool) -> Stack:
    if sort:
        paths = sorted(paths, key=_natural)
    for path in paths:
        if not path.is_file():
            raise FileNotFoundError(errno.ENOENT, "No such file", str(path))
    if table.columns is None and all(format_of(path) == "DICOM" for path in paths):
        return open_dicom_series(name, paths, sort=sort)
    first = open_file(paths[0], table)

    def decode_from(start: int) -> Iterator[Samples]:
        for path in paths[start:]:
            stack = first if path is paths[0] else open_file(path, table)
            if stack.shape != first.shape or not np.can_cast(stack.dtype, first.dtype):
                raise ValueError(
                    f"{path} is {stack.shape} {stack.dtype}, but {paths[0]} is {first.shape} "
                    f"{first.dtype}; give a pattern that matches files of one shape and type"
                )
            yield np.asarray(stack)

    data = Decoded(name, len(paths), decode_from, first)
    return replace(first, data=data, frame_axis=0, files=paths)


def _natural(path: Path) -> tuple[list[int | str], str]:
    """A key that puts frame2 before frame10."""
    parts = re.split(r"(\d+)", str(path).casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], str(path)


def _frames_in(folder: Path) -> list[Path]:
    """The files of the folder's one format. Notes and results beside the frames are left out."""
    images: dict[str, list[Path]] = {}
    tables: dict[str, list[Path]] = {}
    notes: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or not path.is_file():
            continue
        suffix = path.suffix.lower()
        if name := format_of(path):
            images.setdefault(name, []).append(path)
        elif suffix in (".csv", ".dat", ".tsv"):
            tables.setdefault(suffix, []).append(path)
        elif suffix == ".txt" and not path.stem.lower().startswith(("readme", "licen")):
            notes.setdefault(suffix, []).append(path)
    kinds = list((images or tables or notes).values())
    if not kinds:
        raise ValueError(f"{folder} holds no images, arrays or tables; subfolders are not searched")
    if len(kinds) > 1:
        kinds.sort(key=len, reverse=True)
        listed = ", ".join(f"{len(paths)} like {paths[0].name}" for paths in kinds)
        raise ValueError(
            f"{folder} holds files of several formats ({listed}); "
            f"give a pattern, such as '{folder / ('*' + kinds[0][0].suffix)}'"
        )
    return kinds[0]

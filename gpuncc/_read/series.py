"""Folders, patterns and lists of files, as one stack with an entry for each file."""

import errno
import glob
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuncc._read.dicom.images import open_dicom_series
from gpuncc._read.faults import warn
from gpuncc._read.folders import frames_in
from gpuncc._read.formats import FORMATS, format_of, open_file
from gpuncc._read.lazy import Decoded, Samples
from gpuncc._read.names import in_natural_order, report_irregular, stem
from gpuncc._read.options import ReadOptions
from gpuncc._read.pictures import open_picture, picture_layout
from gpuncc._read.stack import Stack
from gpuncc._read.zarr import is_zarr


def open_path(name: str, options: ReadOptions) -> Stack:
    """A file, a folder or a pattern. A name that exists is never taken as a pattern."""
    name = os.path.expanduser(name)
    path = Path(name)
    if name and path.is_dir() and not is_zarr(path):
        return open_series(name, frames_in(path), options, sort=True)
    if name and path.exists():
        return open_file(path, options)
    if glob.escape(name) == name:
        raise FileNotFoundError(errno.ENOENT, "No such file or folder", name)
    paths = list(filter(_holds_an_array, map(Path, set(glob.glob(name, recursive=True)))))
    if not paths:
        raise FileNotFoundError(errno.ENOENT, "No file matches the pattern", name)
    return open_series(name, paths, options, sort=True)


def open_series(name: str, paths: list[Path], options: ReadOptions, *, sort: bool) -> Stack:
    for path in paths:
        if not _holds_an_array(path):
            raise FileNotFoundError(errno.ENOENT, "No such file", str(path))
    if options.columns is None and all(format_of(path) == "DICOM" for path in paths):
        return open_dicom_series(name, paths, options, sort=sort)
    if sort:
        paths = in_natural_order(name, paths)
    first = open_file(paths[0], options)
    if first.parts and format_of(paths[0]) == "TIFF":
        # Each file of an OME set describes the whole set.
        members = {path.resolve() for path in (paths[0], *first.parts)}
        given = {path.resolve() for path in paths}
        if sort and members == given:
            return replace(first, parts=[*paths])
        if sort and members < given:
            paths = _one_of_each_set(paths, options)
        else:
            options = replace(options, alone=True)
            first = open_file(paths[0], options)
    elif first.parts and sort:
        # Header and samples may both have been matched.
        paths = _one_of_each_set(paths, options)
    if sort and all(stem(part) == stem(paths[0]) for part in first.parts):
        report_irregular(name, paths)

    def entry(path: Path) -> Stack:
        stack = first if path is paths[0] else open_file(path, options)
        if stack.shape != first.shape or not np.can_cast(stack.dtype, first.dtype):
            raise ValueError(
                f"{path} is {stack.shape} {stack.dtype}, but {paths[0]} is {first.shape} "
                f"{first.dtype}; give a pattern that matches files of one shape and type"
            )
        if stack.spacing != first.spacing:
            warn(f"the files of {name} differ in spacing, so a sample is not one size throughout")
        return stack

    def decode_from(start: int) -> Iterator[Samples]:
        return (np.asarray(entry(path)) for path in paths[start:])

    spacing, parts = first.spacing, list(first.parts)
    if options.check_series or first.parts:
        for stack in map(entry, _unlike(paths)):
            parts += stack.parts
            spacing = spacing if stack.spacing == spacing else None
    return replace(
        first,
        data=Decoded(name, len(paths), decode_from, first),
        spacing=spacing,
        frame_axis=0,
        slice_axis=None if first.slice_axis is None else first.slice_axis + 1,
        times=None,
        files=paths,
        parts=parts,
    )


def _holds_an_array(path: Path) -> bool:
    return path.is_file() or (path.is_dir() and is_zarr(path))


def _one_of_each_set(paths: list[Path], options: ReadOptions) -> list[Path]:
    """The files that are not part of an earlier one."""
    kept: list[Path] = []
    taken: set[Path] = set()
    for path in paths:
        if path.resolve() not in taken:
            kept.append(path)
            taken.update(part.resolve() for part in open_file(path, options).parts)
    return kept


def _unlike(paths: list[Path]) -> Iterator[Path]:
    """The files that must be opened to know all shapes. To open a picture is to decode it."""
    seen = set()
    for path in paths:
        name = format_of(path)
        layout = picture_layout(path) if name and FORMATS[name].open is open_picture else path
        if layout not in seen:
            seen.add(layout)
            yield path

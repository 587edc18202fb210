"""NumPy's .npy files, mapped into memory, and .npz archives. Nothing is ever unpickled."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from gpuncc._backend import Shape
from gpuncc._read.faults import decoding, require_length
from gpuncc._read.keys import choose_key
from gpuncc._read.lazy import transposed
from gpuncc._read.options import ReadOptions
from gpuncc._read.packed import streamed
from gpuncc._read.stack import Stack


def open_npy(path: Path) -> Stack:
    with decoding(path, "a .npy file"), path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        _require_numbers(path, dtype)
        require_length(path, file.tell() + prod(shape) * dtype.itemsize)
        mapped = np.memmap(path, dtype, "r", file.tell(), shape, "F" if fortran else "C")
        return Stack(mapped, color=None)


def open_npz(path: Path, options: ReadOptions) -> Stack:
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is truncated, or is no .npz archive: its directory is missing")
    with decoding(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        headers = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    headers[name.removesuffix(".npy")] = (*_header(file), file.tell())
        numeric = [key for key in headers if headers[key][2].kind in "buifc"]
        # What is not numbers is chosen only to say what it is.
        offered = headers if not numeric or options.key in headers else numeric
        key = choose_key(path, {key: headers[key][0] for key in offered}, options)
        shape, fortran, dtype, offset = headers[key]
        _require_numbers(path, dtype)
        size, held = offset + prod(shape) * dtype.itemsize, archive.getinfo(f"{key}.npy").file_size
    if size > held or 0 in shape:
        raise ValueError(f"{path} declares {shape} samples for {key!r}, but has {held:,} bytes")

    @contextmanager
    def member() -> Iterator[Any]:
        with zipfile.ZipFile(path) as archive, archive.open(f"{key}.npy") as file:
            yield file

    step = -1 if fortran else 1
    data = streamed(path, member, offset, shape[::step], dtype)
    return Stack(transposed(path, data, range(len(shape))[::step]), color=None)


def _header(file: Any) -> tuple[Shape, bool, np.dtype[Any]]:
    old = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)


def _require_numbers(path: Path, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "buifc":
        held = "Python objects, which are never unpickled" if dtype.hasobject else dtype
        raise ValueError(f"{path} holds {held}; save a plain numeric array")

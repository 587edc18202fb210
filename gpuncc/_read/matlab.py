"""MATLAB's .mat files, through SciPy, or from version 7.3 through h5py.

An array has the shape that MATLAB shows, except that a row or a column has one axis.
"""

import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._read.faults import decoding, require_length
from gpuncc._read.hdf5 import datasets, hdf5_file, sliced_dataset
from gpuncc._read.keys import choose_key
from gpuncc._read.lazy import Data, Sliced, require_memory, transposed
from gpuncc._read.options import ReadOptions
from gpuncc._read.stack import Stack

_KIND = "a MATLAB file"
_CLASSES = {"double": "f8", "single": "f4", "logical": "?", "sparse": "f8"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER = 128


def open_matlab(path: Path, options: ReadOptions) -> Stack:
    from scipy.io import matlab

    with decoding(path, _KIND):
        version = matlab.matfile_version(path, appendmat=False)[0]
        if version == 1:
            _require_whole(path)
        data = _from_hdf5(path, options) if version == 2 else _from_scipy(path, options)
    if len(data.shape) == 2 and 1 in data.shape:
        data = transposed(path, data, [int(data.shape[0] == 1)])
    return Stack(data, color=None, frame_axis=None)


def _require_whole(path: Path) -> None:
    """Each variable starts with its length. SciPy lists those of a cut file as if they were all."""
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER).endswith(b"IM") else ">"
        while tag := file.read(8):
            end = file.tell() + (struct.unpack(f"{order}II", tag)[1] if len(tag) == 8 else 8)
            require_length(path, end)
            file.seek(end)


def _from_scipy(path: Path, options: ReadOptions) -> Data:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Any:
        shape, kind = listed[name]
        require_memory(path, shape, np.dtype(_CLASSES.get(kind, "O")))
        value = loadmat(path, appendmat=False, variable_names=[name])[name]
        if isinstance(value, str):
            raise ValueError(value)
        return value

    # SciPy is changing which class of sparse array it returns; either will do.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        everything = whosmat(path, appendmat=False)
        listed = {name: (shape, kind) for name, shape, kind in everything if name[:2] != "__"}
        shapes: dict[str, Shape] = {n: s for n, (s, kind) in listed.items() if kind in _CLASSES}
        inner = {
            key: array
            for name, (_, kind) in listed.items()
            if kind in ("struct", "cell") and options.key not in shapes
            for key, array in _within(name, load(name))
        }
        shapes |= {key: array.shape for key, array in inner.items()}
        key = choose_key(path, {k: shape for k, shape in shapes.items() if all(shape)}, options)
        if key in inner:
            return inner[key]
        array = load(key)
    array = array.toarray() if hasattr(array, "toarray") else array
    # MATLAB stores whole numbers in the smallest type that holds them.
    return array if array.dtype.kind == "c" else array.astype(_CLASSES[listed[key][1]], copy=False)


def _within(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays in a struct or a cell array, each with MATLAB's expression for it."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "buifc":
        yield name, value
    elif value.dtype.hasobject:
        for number, item in enumerate(value.ravel("F"), 1):
            if not value.dtype.names:
                yield from _within(f"{name}{{{number}}}", item)
            for field in value.dtype.names or ():
                yield from _within(f"{name}{f'({number})' * (value.size > 1)}.{field}", item[field])


def _from_hdf5(path: Path, options: ReadOptions) -> Data:
    with hdf5_file(path, f"{_KIND} of version 7.3") as file:
        found = {
            name.replace("/", "."): dataset
            for name, dataset in datasets(file, options).items()
            if not name.startswith("#") and _class(dataset) in _CLASSES
        }
        # Cells are references to datasets under #refs#.
        for name, cell in file.items():
            if _class(cell) == "cell":
                items = enumerate((file[reference] for reference in cell[()].ravel()), 1)
                found |= {f"{name}{{{n}}}": item for n, item in items if _class(item) in _CLASSES}
        dataset = found[choose_key(path, {k: d.shape[::-1] for k, d in found.items()}, options)]
        data = stored = sliced_dataset(path, _KIND, dataset.name, dataset)
        if _class(dataset) == "logical":
            data = Sliced(path, stored.shape, bool, stored.__getitem__, stored.chunks)
    # MATLAB's first axis is the fastest, and HDF5's last.
    return transposed(path, data, range(len(data.shape))[::-1])


def _class(item: Any) -> str | None:
    """MATLAB's class of a dataset, or None for a group and for what stands for an empty array."""
    if not hasattr(item, "shape") or item.attrs.get("MATLAB_empty"):
        return None
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else name

"""HDF5, and so netCDF-4, through h5py."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._backend.extras import require
from gpuncc._read.axes import millimetres
from gpuncc._read.faults import decoding, require_length, require_part, warn
from gpuncc._read.keys import choose_key
from gpuncc._read.lazy import Samples, Sliced, require_memory
from gpuncc._read.options import ReadOptions
from gpuncc._read.scaling import Scaling, holds_numbers
from gpuncc._read.stack import Stack


def open_hdf5(path: Path, options: ReadOptions) -> Stack:
    with hdf5_file(path, "HDF5") as file:
        found = datasets(file, options)
        coordinates = [key for key, dataset in found.items() if dataset.is_scale]
        shapes = {key: dataset.shape for key, dataset in found.items()}
        key = choose_key(path, shapes, options, coordinates)
        # As Fiji and ilastik write it.
        steps = np.ravel(found[key].attrs.get("element_size_um", ()))[-len(shapes[key]) :]
        spacing = millimetres(steps, ["um"] * len(steps))
        return Stack(sliced_dataset(path, "HDF5", key, found[key]), spacing=spacing, color=None)


@contextmanager
def hdf5_file(path: Path, kind: str) -> Iterator[Any]:
    h5py = require("h5py", f"reading {path} as {kind}")
    with decoding(path, kind), h5py.File(path, "r") as file:
        yield file


def datasets(file: Any, options: ReadOptions) -> dict[str, Any]:
    """The datasets of numbers, by their paths. An alias counts only if the key names it."""
    names: list[str] = []
    links: list[str] = []
    file.visit(names.append)
    file.visit_links(links.append)
    for name in links:
        if target := getattr(file.get(name, getlink=True), "filename", None):
            if file.get(name) is None:
                warn(f"{file.filename} links {name!r} to {target}, which is missing or lacks it")
            names.append(name)
    if options.key and options.key in file:
        names.append(options.key.strip("/"))
    return {
        name: item
        for name in names
        if getattr(item := file.get(name), "shape", None)
        and item.size
        and holds_numbers(item.dtype)
    }


def sliced_dataset(path: Path, kind: str, key: str, dataset: Any) -> Sliced:
    """The file is open only while it is read, so that a stack never holds its lock."""
    scaling = Scaling.from_attributes(dataset.attrs, dataset.dtype)
    dtype = scaling.dtype(dataset.dtype)
    _require_filters(path, dataset)
    if dataset.is_virtual:
        for source in dataset.virtual_sources():
            # HDF5 reads a missing source as the fill value.
            if source.file_name != "." and "%" not in source.file_name:
                require_part(path, Path(dataset.file.filename).parent / source.file_name)
    elif dataset.chunks:
        count = prod(-(-n // m) for n, m in zip(dataset.shape, dataset.chunks, strict=True))
        report_absent_chunks(path, dataset.shape, dtype, dataset.id.get_num_chunks(), count)
    elif not dataset.external:
        require_length(Path(dataset.file.filename), prod(dataset.shape) * dataset.dtype.itemsize)
        report_absent_chunks(path, dataset.shape, dtype, int(dataset.id.get_storage_size() > 0), 1)

    def read(box: tuple[slice, ...]) -> Samples:
        with hdf5_file(path, kind) as file:
            return scaling(file[key][box])

    return Sliced(path, dataset.shape, dtype, read, dataset.chunks)


def report_absent_chunks(
    path: Path, shape: Shape, dtype: np.dtype[Any], stored: int, count: int
) -> None:
    """A chunked array may declare any size, and reads as its fill value where nothing is stored."""
    if 1000 * stored < count:
        require_memory(path, shape, dtype)
    if stored < count:
        warn(
            f"{path} stores {stored:,} of the {count:,} chunks of its {shape} array, and the "
            "rest read as its fill value; unless they are blank, it was not written or copied whole"
        )


def _require_filters(path: Path, dataset: Any) -> None:
    settings, filters = dataset.id.get_create_plist(), import_module("h5py").h5z
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not filters.filter_avail(code):
            # Importing it registers Blosc, LZ4, Zstandard and others.
            with suppress(ImportError):
                import_module("hdf5plugin")
        if not filters.filter_avail(code):
            raise ImportError(
                f"reading {path} needs the HDF5 filter {name.decode(errors='replace') or code}; "
                "run: pip install hdf5plugin"
            )

"""Zarr arrays and groups, OME-Zarr among them, through zarr."""

import os
import re
import zipfile
from base64 import b64decode
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend.extras import require
from gpuncc._read.axes import elapsed, millimetres, usual_order
from gpuncc._read.faults import decoding
from gpuncc._read.hdf5 import report_absent_chunks
from gpuncc._read.keys import choose_key, refuse_key
from gpuncc._read.lazy import Samples, Sliced, transposed
from gpuncc._read.options import ReadOptions
from gpuncc._read.scaling import Scaling, holds_numbers
from gpuncc._read.stack import Stack

_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def is_zarr(folder: Path) -> bool:
    return folder.suffix == ".zarr" or any((folder / name).is_file() for name in _MARKERS)


def is_zipped_zarr(path: Path) -> bool:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return not set(_MARKERS).isdisjoint(archive.namelist())
    return False


def open_zarr(path: Path, options: ReadOptions) -> Stack:
    zarr = require("zarr", f"reading {path} as Zarr")
    if path.is_dir() and not any((path / name).is_file() for name in _MARKERS):
        raise ValueError(f"{path} is no whole Zarr store: it has none of {', '.join(_MARKERS)}")
    with decoding(path, "Zarr"):
        store = zarr.storage.ZipStore(path, mode="r") if path.is_file() else path
        root = zarr.open(store=store, mode="r")
        array, level = root, None
        if isinstance(root, zarr.Array):
            refuse_key(path, options)
        else:
            array, level = _member(path, root, options)
        if "'pickle'" in str(array.metadata.to_dict()) or not holds_numbers(array.dtype):
            raise ValueError(f"{path} holds objects or text; save a plain numeric array")
        attributes = dict(array.attrs)
        # In version 2, xarray keeps its fill value as the array's own.
        if "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:
            attributes["_FillValue"] = array.fill_value
        elif isinstance(attributes.get("_FillValue"), str):
            # In version 3 it keeps that of floats in base 64.
            attributes["_FillValue"] = np.frombuffer(b64decode(attributes["_FillValue"]), "<f8")
        scaling = Scaling.from_attributes(attributes, array.dtype)
        dtype, chunks = scaling.dtype(array.dtype), array.shards or array.chunks
        count = prod(-(-n // m) for n, m in zip(array.shape, chunks, strict=True))
        report_absent_chunks(path, array.shape, dtype, _stored_chunks(path, array.path), count)

        def read(box: tuple[slice, ...]) -> Samples:
            with decoding(path, "Zarr"):
                return scaling(np.asarray(array[box]))

        data = Sliced(path, array.shape, dtype, read, array.chunks)
        return Stack(data, color=None) if level is None else _image(path, data, *level)


def _stored_chunks(path: Path, key: str) -> int:
    """Counted from the files, since zarr's own count visits every chunk that is declared."""
    if path.is_dir():
        names = [name for _, _, own in os.walk(path / key) for name in own]
    else:
        with zipfile.ZipFile(path) as archive:
            within = (name for name in archive.namelist() if name.startswith(key + "/" * bool(key)))
            names = [name.rpartition("/")[2] for name in within]
    return sum(bool(re.fullmatch(r"c|(c\.)?\d[.\d]*", name)) for name in names)


def _member(path: Path, root: Any, options: ReadOptions) -> tuple[Any, tuple[Any, Any] | None]:
    """The array that is meant; and if it is a level of an OME image, its axes and its scale."""
    members = dict(sorted(root.members(max_depth=None), key=lambda member: member[0]))
    arrays = {k: m for k, m in members.items() if hasattr(m, "dtype") and holds_numbers(m.dtype)}
    levels: dict[str, tuple[Any, Any]] = {}
    aside = []
    for name, group in {"": root, **members}.items():
        for image in group.attrs.get("ome", group.attrs).get("multiscales", ()):
            keys = [f"{name}/{level['path']}".lstrip("/") for level in image["datasets"]]
            aside += keys if name.startswith("labels") else keys[1:]
            for key, level in zip(keys, image["datasets"], strict=True):
                steps = [
                    step["scale"]
                    for owner in (level, image)
                    for step in owner.get("coordinateTransformations", ())
                    if "scale" in step
                ]
                levels[key] = image.get("axes", "tczyx"), np.prod(steps, 0) if steps else None
    for key, array in arrays.items():
        named = getattr(array.metadata, "dimension_names", None)
        # A coordinate is named after its own axis.
        if list(array.attrs.get("_ARRAY_DIMENSIONS", named) or ()) == [key.rpartition("/")[2]]:
            aside.append(key)
    key = choose_key(path, {key: array.shape for key, array in arrays.items()}, options, aside)
    return arrays[key], levels.get(key)


def _image(path: Path, data: Sliced, axes: Any, scale: Any) -> Stack:
    """As an OME-TIFF comes: channels last, and without axes of length 1."""
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    letters = "".join(axis["name"][0].upper() for axis in described)
    units = [axis.get("unit") for axis in described]
    scale = np.zeros(len(letters)) if scale is None else scale
    order = [at for at in usual_order(letters) if data.shape[at] > 1 or letters[at] in "YX"]
    space, first = [at for at in order if letters[at] in "ZYX"], order[0]
    return Stack(
        transposed(path, data, order),
        spacing=millimetres(scale[space], [units[at] for at in space]),
        color=letters[order[-1]] == "C",
        times=elapsed(np.arange(data.shape[first]) * scale[first], units[first]),
    )

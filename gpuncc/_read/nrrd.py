"""NRRD, with its header read by pynrrd. The slowest axis comes first, as in ITK's arrays."""

import re
from dataclasses import replace
from io import BytesIO
from itertools import takewhile
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._backend.extras import require
from gpuncc._read.axes import elapsed, millimetres
from gpuncc._read.faults import decoding, require_length
from gpuncc._read.lazy import Data, Samples, Sliced, transposed
from gpuncc._read.packed import compressed, mapped
from gpuncc._read.sequences import data_files, frame_times, joined
from gpuncc._read.stack import Stack

_SPACE = ("domain", "space", "???", "none")
_FRAMES = ("list", "time")
_TEXT = ("ascii", "text", "txt")


def open_nrrd(path: Path) -> Stack:
    nrrd = require("nrrd", f"reading {path} as NRRD")
    with decoding(path, "NRRD"):
        header, parts, end = _header(path, nrrd)
        shape = tuple(map(int, header["sizes"]))[::-1]
        # An array of no samples gets pynrrd to name the dtype without reading any.
        empty = {"encoding": "raw", "sizes": np.zeros(1, int), "dimension": 1}
        typed = {name: header[name] for name in ("type", "endian") if name in header}
        dtype = nrrd.read_data({"endian": "little"} | typed | empty, BytesIO()).dtype
        if dtype.kind not in "uif":
            raise ValueError("it holds blocks, not numbers")
        data = joined(path, parts, shape, lambda part, own: _samples(part, end, own, dtype, header))
        stack = _arranged(path, data, header)
    return replace(stack, parts=[part for part in parts if part != path])


def _header(path: Path, nrrd: Any) -> tuple[dict[str, Any], list[Path], int]:
    """The fields, the files with the samples, and where in those the samples start."""
    with path.open("rb") as file:
        lines = [line.decode(errors="replace") for line in takewhile(bytes.strip, file)]
        end = file.tell()
    # Names of data files may follow the last field, which pynrrd does not expect.
    last = next((n for n, line in enumerate(lines) if re.match(r"data ?file: LIST", line)), None)
    count = len(lines) if last is None else last + 1
    header = nrrd.read_header(lines[:count])
    for name in ("sizes", "type", "encoding"):
        if name not in header:
            raise ValueError(f"{path} is truncated or damaged: its header has no {name}")
    if value := header.get("data file", header.get("datafile")):
        return header, data_files(path, value, lines[count:]), 0
    return header, [path], end


def _samples(path: Path, start: int, shape: Shape, dtype: np.dtype[Any], header: Any) -> Data:
    encoding, skip = header["encoding"].lower(), header.get("byte skip", header.get("byteskip", 0))
    if dtype.itemsize > 1 and "endian" not in header and encoding not in _TEXT:
        raise ValueError("its header does not give the byte order; add endian: little or big")
    with path.open("rb") as file:
        file.seek(start)
        for _ in zip(range(header.get("line skip", header.get("lineskip", 0))), file, strict=False):
            pass
        if encoding == "raw":
            return mapped(path, -1 if skip < 0 else file.tell() + skip, shape, dtype)
        if encoding in ("gzip", "gz", "bzip2", "bz2"):
            return compressed(path, file.tell(), shape, dtype, skip)
        if skip < 0:
            raise ValueError(f"its byte skip is {skip}, which text cannot have; give the count")
        require_length(path, prod(shape))
        text = file.read()[skip:].decode()
    if encoding == "hex":
        values = np.frombuffer(bytes.fromhex(text), dtype)
    elif encoding in _TEXT:
        values = np.array(text.replace(",", " ").split(), dtype)
    else:
        raise ValueError(f"its encoding {encoding} is unknown; save it as raw or gzip")
    if len(values) < prod(shape):
        raise ValueError(f"{path} is truncated: it has {len(values)} of {prod(shape)} samples")
    return values[: prod(shape)].reshape(shape)


def _arranged(path: Path, data: Data, header: dict[str, Any]) -> Stack:
    """Frames first and channels last, wherever the header's kinds put them."""
    rank = len(data.shape)
    steps, units = _steps(header, rank)
    kinds = [kind.lower() for kind in header.get("kinds", ["???"] * rank)][::-1]
    for axis in range(rank):
        # An axis that has no direction, while others have, is not one of space.
        if kinds[axis] in ("???", "none") and "space directions" in header and not steps[axis]:
            kinds[axis] = "list"
    frames = [axis for axis in range(rank) if kinds[axis] in _FRAMES]
    space = [axis for axis in range(rank) if kinds[axis] in _SPACE]
    channels = [axis for axis in range(rank) if axis not in frames + space]
    if len(channels) > 1:
        raise ValueError(f"it has several axes of components ({kinds[::-1]}); save one component")
    data = transposed(path, data, frames + space + channels)
    kind = kinds[channels[0]] if channels else None
    if kind == "complex":
        data, kind = _as_complex(path, data), None
    times = frame_times(path, header, data.shape[0])
    if frames and times is None:
        times = _times(header, rank - 1 - frames[0], data.shape[0], steps[frames[0]])
    space = space[-3:] if frames or times is None else space[1:]
    return Stack(
        data,
        spacing=millimetres([steps[axis] for axis in space], [units[axis] for axis in space]),
        # Many programs save colour and name no kinds.
        color=kind is not None if "kinds" in header else None,
        alpha=kind == "rgba-color",
        times=times,
    )


def _steps(header: dict[str, Any], rank: int) -> tuple[list[float], list[str]]:
    """The distance between samples on each axis, or 0, and its unit; the slowest axis first."""
    steps = np.nan_to_num(header.get("spacings", np.zeros(rank)))
    units = [unit or "mm" for unit in header.get("units", [""] * rank)]
    for axis, direction in enumerate(header.get("space directions", ())):
        if direction is not None and (length := np.linalg.norm(direction)) > 0:
            steps[axis], units[axis] = length, header.get("space units", [""])[0] or "mm"
    return list(steps[::-1]), units[::-1]


def _times(header: dict[str, Any], axis: int, count: int, step: float) -> Samples | None:
    """As 3D Slicer lists them for a sequence, or else from the spacing of an axis of time."""
    unit = header["units"][axis] if "units" in header else ""
    stamps = header.get(f"axis {axis} index values", "").split()
    label = header["labels"][axis] if "labels" in header else ""
    if len(stamps) == count and label == "time":
        return elapsed(stamps, unit or "s")
    return elapsed(np.arange(count) * step, unit)


def _as_complex(path: Path, pairs: Data) -> Sliced:
    def read(box: tuple[slice, ...]) -> Samples:
        piece = pairs[box]
        return piece[..., 0] + 1j * piece[..., 1]

    return Sliced(path, pairs.shape[:-1], np.result_type(pairs.dtype, np.complex64), read)

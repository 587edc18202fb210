"""MetaImage: .mha, or .mhd with its samples in other files.

The shape is ITK's array: (z, y, x), with any channels last. The header is plain lines of
``Name = value``, and is read here because ITK is ten times the size of all the other readers.
"""

from pathlib import Path

import numpy as np

from gpuncc._backend import Shape
from gpuncc._read.axes import millimetres
from gpuncc._read.faults import decoding, require_length
from gpuncc._read.lazy import Data
from gpuncc._read.packed import compressed, mapped
from gpuncc._read.sequences import data_files, frame_times, joined
from gpuncc._read.stack import Stack

# MetaIO's LONG has four bytes on every system.
_INTEGERS = {"CHAR": 1, "SHORT": 2, "INT": 4, "LONG": 4, "LONG_LONG": 8}
_TYPES = {"FLOAT": "f4", "DOUBLE": "f8"} | {
    f"{prefix}{name}": f"{kind}{size}"
    for name, size in _INTEGERS.items()
    for prefix, kind in (("", "i"), ("U", "u"))
}
_LONGEST_LINE = 2**16


def open_metaimage(path: Path) -> Stack:
    with decoding(path, "MetaImage"):
        header, parts, end = _header(path)
        sizes = tuple(map(int, header["DimSize"].split()))[: int(header.get("NDims", 99))][::-1]
        channels = int(header.get("ElementNumberOfChannels", 1))
        shape = (*sizes, channels) if channels != 1 else sizes
        name = header["ElementType"].removeprefix("MET_").removesuffix("_ARRAY")
        if name not in _TYPES:
            raise ValueError(f"its ElementType {header['ElementType']} is no type of number")
        big = _is_set(header, "BinaryDataByteOrderMSB") or _is_set(header, "ElementByteOrderMSB")
        dtype = np.dtype("<>"[big] + _TYPES[name])
        offset = int(header.get("HeaderSize", 0)) or end

        def open_part(part: Path, own: Shape) -> Data:
            if _is_set(header, "CompressedData"):
                length = int(header.get("CompressedDataSize", 0)) if len(parts) == 1 else 0
                return compressed(part, max(offset, end), own, dtype, length=length)
            if _is_set(header, "BinaryData", "True"):
                return mapped(part, offset, own, dtype)
            require_length(part, int(np.prod(own, dtype=object)))
            return np.array(part.read_bytes()[offset:].split(), float).astype(dtype).reshape(own)

        data = joined(path, parts, shape, open_part)
        steps = header.get("ElementSpacing", header.get("ElementSize", "")).split()[: len(sizes)]
        times = frame_times(path, header, sizes[0]) if len(sizes) > 2 else None
        # A sequence counts frames on its last axis, and so does any file of four.
        listed = times is not None or header.get("Kinds", "").endswith(("list", "time"))
        steps = steps[: min(len(sizes) - listed, 3)][::-1]
        spacing = millimetres(steps, [header.get("DistanceUnits", "mm")] * len(steps))
    others = [part for part in parts if part != path]
    return Stack(data, spacing=spacing, color=channels > 1, times=times, parts=others)


def _header(path: Path) -> tuple[dict[str, str], list[Path], int]:
    """The fields, the files with the samples, and where in those the samples start."""
    header: dict[str, str] = {}
    with path.open("rb") as file:
        while "ElementDataFile" not in header and (line := file.readline(_LONGEST_LINE)):
            name, _, value = line.decode(errors="replace").partition("=")
            header[name.strip("\ufeff \t")] = value.strip()
        for name in ("DimSize", "ElementType", "ElementDataFile"):
            if not header.get(name):
                raise ValueError(f"{path} is truncated or is no MetaImage: it has no {name}")
        if (value := header["ElementDataFile"]).upper() == "LOCAL":
            return header, [path], file.tell()
        return header, data_files(path, value, file.read().decode().splitlines()), 0


def _is_set(header: dict[str, str], name: str, default: str = "False") -> bool:
    return header.get(name, default).startswith(("T", "t", "1"))

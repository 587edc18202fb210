"""Netpbm: PBM, PGM, PPM, PAM and PFM. Samples are as stored, whatever the greatest may be.

Pillow would stretch them to 8 or 16 bits, cut deep colour to 8, and read one image of several.
"""

import re
from collections.abc import Iterator
from math import prod
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuncc._backend import Shape
from gpuncc._read.faults import decoding, require_length
from gpuncc._read.lazy import Samples, frames_or_image
from gpuncc._read.stack import Stack

_FIELD = rb"(?:\s|#[^\r\n]*+)++([-+.\deE]++)"
_END = rb"(?:#[^\r\n]*+)?\s"
_HEADER = re.compile(
    rb"\s*P(?:([14])%b|([2356fF])%b|(7)\s(.{,4096}?)ENDHDR\n)"
    % (_FIELD * 2 + _END, _FIELD * 3 + _END),
    re.DOTALL,
)


class _Raster(NamedTuple):
    """One image of a file. `kind` follows the P of its signature."""

    kind: str
    shape: Shape
    dtype: str
    start: int
    stop: int


def open_netpbm(path: Path) -> Stack:
    with decoding(path, "Netpbm"):
        with path.open("rb") as file, mmap(file.fileno(), 0, access=ACCESS_READ) as content:
            rasters = list(_rasters(path, content))
        if not rasters:
            raise ValueError("its header is cut short or damaged")
        if len({(raster.shape, raster.dtype) for raster in rasters}) > 1:
            raise ValueError("its images differ in size or depth; split them with pamsplit")

    def decode_from(start: int) -> Iterator[Samples]:
        with decoding(path, "Netpbm"), path.open("rb") as file:
            for raster in rasters[start:]:
                file.seek(raster.start)
                yield _decode(raster, file.read(raster.stop - raster.start))

    channels = rasters[0].shape[2:]
    data = frames_or_image(path, len(rasters), decode_from)
    return Stack(data, color=bool(channels), alpha=channels in ((2,), (4,)))


def _rasters(path: Path, content: mmap) -> Iterator[_Raster]:
    stop = 0
    while found := _HEADER.match(content, stop):
        kind, *fields = (group.decode("latin-1") for group in found.groups() if group is not None)
        depth = "3" if kind in "36F" else "1"
        if kind == "7":
            named = dict(re.findall(r"(?m)^(\w+) +(\d+)", fields[0]))
            *fields, depth = (named[name] for name in ("WIDTH", "HEIGHT", "MAXVAL", "DEPTH"))
        width, height, top = int(fields[0]), int(fields[1]), float(fields[-1])
        shape = (height, width) if int(depth) == 1 else (height, width, int(depth))
        if min(shape) <= 0:
            raise ValueError(f"it declares the shape {shape}")
        # The sign of a float image's scale gives the byte order.
        dtype = "<>"[top > 0] + "f4" if kind in "fF" else ">u2" if top > 255 else "u1"
        dtype = "?" if kind in "14" else dtype
        size = prod(shape) * (1 if kind in "123" else np.dtype(dtype).itemsize)
        stop = found.end() + (height * -(-width // 8) if kind == "4" else size)
        require_length(path, stop)
        # A file of text holds one image.
        stop = len(content) if kind in "123" else stop
        # On Windows some programs end the header with two bytes.
        shift = stop + 1 == len(content) and content[found.end() - 1 : found.end() + 1] == b"\r\n"
        yield _Raster(kind, shape, dtype, found.end() + shift, stop := stop + shift)
    if stop and content[stop : stop + 1] == b"P":
        raise ValueError(f"{path} is truncated within the header of its last image")


def _decode(raster: _Raster, content: bytes) -> Samples:
    kind, shape, dtype = raster[:3]
    if kind == "4":
        rows = np.frombuffer(content, np.uint8).reshape(shape[0], -1)
        return np.unpackbits(rows, axis=1, count=shape[1]) == 0
    if kind in "123":
        words = re.findall(rb"\d" if kind == "1" else rb"\d+", re.sub(rb"#[^\r\n]*", b"", content))
        if len(words) != prod(shape):
            raise ValueError(f"it has {len(words):,} samples, but declares {prod(shape):,}")
        values = np.array(list(map(int, words)), dtype).reshape(shape)
        # In a bitmap, 1 is black.
        return ~values if kind == "1" else values
    samples = np.frombuffer(content, dtype).reshape(shape).astype(dtype.lstrip("<>"))
    # A float image is stored from its lowest row up.
    return samples[::-1] if kind in "fF" else samples

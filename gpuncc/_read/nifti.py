"""NIfTI, through nibabel: voxel axes (i, j, k) as stored, with time moved to the front."""

from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from gpuncc._backend.extras import require
from gpuncc._read.faults import decoding, require_length
from gpuncc._read.lazy import Samples, frames_or_image, require_memory
from gpuncc._read.stack import Stack

# The most that DEFLATE can shrink anything (zlib's technical notes).
_GZIP_RATIO = 1032
# Files that name no unit are in millimetres by custom.
_MILLIMETRES = {"meter": 1e3, "mm": 1.0, "micron": 1e-3, "unknown": 1.0}


def open_nifti(path: Path) -> Stack:
    nibabel = require("nibabel", f"reading {path}")
    with decoding(path, "NIfTI"):
        image = nibabel.load(path)
        stored = image.dataobj
        packed = path.suffix.lower() == ".gz"
        size = stored.offset + prod(stored.shape) * stored.dtype.itemsize
        require_length(path, size, _GZIP_RATIO if packed else 1)
        if prod(stored.shape[4:]) > 1:
            raise ValueError(
                f"{path} has shape {stored.shape}; save one component of its fifth axis"
            )
        volume, count = stored.shape[:3], prod(stored.shape[3:])
        # A single slice is an image, so a cine of one slice is a stack of images.
        shape = volume[:2] if volume[2:] == (1,) else volume
        scaled = (stored.slope, stored.inter) != (1, 0)
        require_memory(path, shape, np.dtype(np.float64) if scaled else stored.dtype)
        unit = _MILLIMETRES[image.header.get_xyzt_units()[0]]
        # The header's float32 is given its shortest decimal form: 2.2, not 2.2000000477.
        spacing = tuple(unit * float(str(zoom)) for zoom in image.header.get_zooms()[: len(shape)])

    def decode_from(start: int) -> Iterator[Samples]:
        layout = ((*shape, count), stored.dtype, stored.offset, stored.slope, stored.inter)
        with decoding(path, "NIfTI"), nibabel.openers.ImageOpener(path) as file:
            proxy = nibabel.arrayproxy.ArrayProxy(file, layout, mmap=False)
            for number in range(start, count):
                samples = proxy[..., number]
                yield structured_to_unstructured(samples) if samples.dtype.names else samples

    channels = stored.dtype.names or ()
    return Stack(
        frames_or_image(path, count, decode_from),
        spacing=spacing,
        color=bool(channels),
        alpha="A" in channels,
        frame_axis=len(shape) - 1 if count == 1 else 0,
        slice_axis=2 + (count > 1) if len(shape) == 3 else None,
    )

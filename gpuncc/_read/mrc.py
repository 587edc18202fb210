"""MRC and CCP4 maps, through mrcfile: (sections, rows, columns) as stored."""

import warnings
from pathlib import Path

import numpy as np

from gpuncc._backend.extras import require
from gpuncc._read.axes import millimetres
from gpuncc._read.faults import decoding
from gpuncc._read.packed import compressed, mapped
from gpuncc._read.stack import Stack

# IMOD marks its files at this place. Its bytes are unsigned, unless the next word is odd.
_IMOD_STAMP, _IMOD_OFFSET = 1146047817, 152


def open_mrc(path: Path) -> Stack:
    mrcfile = require("mrcfile", f"reading {path} as MRC")
    with decoding(path, "MRC"):
        # Many microscopes leave out the signature or the stamp of the byte order.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            with mrcfile.open(path, permissive=True, header_only=True) as file:
                header, packed = file.header.copy(), type(file) is not mrcfile.mrcfile.MrcFile
        dtype = mrcfile.utils.data_dtype_from_header(header)
        shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)))
        stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_OFFSET)
        if header.mode == 0 and stamp == _IMOD_STAMP and flags % 2 == 0:
            dtype = np.dtype(np.uint8)
        offset = header.nbytes + max(int(header.nsymbt), 0)
        data = (
            compressed(path, 0, shape, dtype, offset)
            if packed
            else mapped(path, offset, shape, dtype)
        )
        cell = zip(header.cella.item(), (header.mx, header.my, header.mz), strict=True)
        steps = {
            at: np.float32(size / (count or np.inf)) for at, (size, count) in enumerate(cell, 1)
        }
        # The header says which of x, y and z each axis is. A stack of images has no depth.
        axes = [header.maps] * bool(header.ispg and len(shape) > 2) + [header.mapr, header.mapc]
        spacing = millimetres([steps.get(int(axis)) for axis in axes], ["angstrom"] * 3)
    return Stack(data, spacing=spacing)

"""A DICOM file's stored samples, a frame at a time."""

from collections.abc import Iterator
from itertools import islice
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._backend.extras import require
from gpuncc._read.faults import require_length
from gpuncc._read.lazy import Samples

# Compressions that hospitals' archives use and Pillow lacks, with imagecodecs' decoder for each.
# pydicom's own plugin for them is under the GPL.
_DECODERS = {
    "1.2.840.10008.1.2.4.51": "jpeg8_decode",  # 12-bit JPEG
    "1.2.840.10008.1.2.4.57": "jpeg8_decode",  # lossless JPEG
    "1.2.840.10008.1.2.4.70": "jpeg8_decode",
    "1.2.840.10008.1.2.4.80": "jpegls_decode",
    "1.2.840.10008.1.2.4.81": "jpegls_decode",
}
# An element's tag, value representation and length.
_ELEMENT_HEADER = 12


def stored_frames(path: Path, header: Any, shape: Shape, start: int) -> Iterator[Samples]:
    """Frames from `start` on, with YBR turned to RGB. `shape` ends with the samples a pixel."""
    from pydicom.pixels.utils import iter_pixels

    syntax, source = header.file_meta.get("TransferSyntaxUID"), path
    if syntax in _DECODERS and header.PhotometricInterpretation.startswith(("MONO", "RGB")):
        return _through_imagecodecs(path, header, shape[0], start)
    if syntax is None or syntax.is_deflated or header.preamble is None:
        # pydicom reads frames straight from a file only if that is plain and has a preamble.
        source = _whole(path)
    elif not syntax.is_compressed:
        # YBR_FULL_422 stores two samples a pixel.
        samples = 2 if header.PhotometricInterpretation.endswith("422") else shape[3]
        size = prod(shape[:3]) * samples * header.BitsAllocated // 8
        require_length(path, header.pixel_element_offset + size)
    # Without indices, pydicom walks compressed frames once instead of seeking for each.
    return iter_pixels(source, indices=range(start, shape[0]) if start else None)


def _whole(path: Path) -> Any:
    from pydicom import dcmread, uid

    dataset = dcmread(path, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit, little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    return dataset


def _through_imagecodecs(path: Path, header: Any, count: int, start: int) -> Iterator[Samples]:
    from pydicom import encaps

    codecs = require("imagecodecs", f"reading {path}")
    decode = getattr(codecs, _DECODERS[header.file_meta.TransferSyntaxUID])
    dtype = np.dtype(f"{'ui'[header.PixelRepresentation]}{header.BitsAllocated // 8}")
    unused = header.BitsAllocated - header.BitsStored
    with path.open("rb") as file:
        file.seek(header.pixel_element_offset + _ELEMENT_HEADER)
        for encoded in islice(encaps.generate_frames(file, number_of_frames=count), start, None):
            # A JPEG decoder fills in what is cut off.
            if b"\xff\xd9" not in encoded[-8:]:
                raise ValueError(f"{path} is truncated: a compressed frame has no end")
            # The codecs know no sign; shifting up and back spreads the top stored bit.
            yield decode(encoded).astype(dtype) << unused >> unused

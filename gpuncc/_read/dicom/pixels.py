"""A DICOM file's samples, a frame at a time."""

from collections.abc import Iterator
from itertools import islice
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._backend.extras import require
from gpuncc._read.dicom.geometry import Plane
from gpuncc._read.faults import decoding, require_length
from gpuncc._read.lazy import Samples, require_memory
from gpuncc._read.packed import DEFLATE_RATIO

# Compressions that hospitals' archives use and Pillow lacks, or reads only in part, with
# imagecodecs' decoder for each. pydicom's own plugin for them is under the GPL.
_DECODERS = {
    "1.2.840.10008.1.2.4.51": "jpeg8_decode",  # 12-bit JPEG
    "1.2.840.10008.1.2.4.57": "jpeg8_decode",  # lossless JPEG
    "1.2.840.10008.1.2.4.70": "jpeg8_decode",
    "1.2.840.10008.1.2.4.80": "jpegls_decode",
    "1.2.840.10008.1.2.4.81": "jpegls_decode",
} | {f"1.2.840.10008.1.2.4.{end}": "jpeg2k_decode" for end in (90, 91, 201, 202, 203)}
# The colours that those decoders give as they are wanted. JPEG 2000 undoes its own transforms.
_DECODED = ("MONO", "RGB", "PALETTE", "YBR_RCT", "YBR_ICT")
# An element's tag, value representation and length; and an item's tag and length.
_ELEMENT_HEADER, _ITEM_HEADER = 12, 8


def frame_shape(header: Any) -> Shape:
    return header.Rows, header.Columns, header.get("SamplesPerPixel", 1)


def require_frames(path: Path, header: Any) -> int:
    """The number of frames, which the file must be long enough to hold."""
    count, shape = int(header.get("NumberOfFrames") or 1), frame_shape(header)
    syntax = header.file_meta.get("TransferSyntaxUID")
    # YBR_FULL_422 stores two samples a pixel.
    samples = 2 if header.PhotometricInterpretation.endswith("422") else shape[2]
    size = count * prod(shape[:2]) * samples * header.BitsAllocated // 8
    if count < 1 or 0 in shape:
        raise ValueError(f"{path} declares {count} frames of {shape}, and so no samples")
    if syntax is not None and syntax.is_deflated:
        require_length(path, size, DEFLATE_RATIO)
    elif syntax is None or not syntax.is_compressed:
        require_length(path, _pixels_offset(header) + size)
    else:
        require_length(path, count * _ITEM_HEADER)
        with path.open("rb") as file:
            file.seek(_pixels_offset(header))
            # Compressed frames are items, each of which starts with its length.
            while (item := file.read(_ITEM_HEADER)).startswith(b"\xfe\xff\x00\xe0"):
                require_length(path, file.seek(int.from_bytes(item[4:], "little"), 1))
        if not item:
            raise ValueError(f"{path} is truncated: its compressed frames have no end")
    require_memory(path, shape, np.dtype(f"u{max(header.BitsAllocated // 8, 1)}"))
    return count


def _pixels_offset(header: Any) -> int:
    """Where the value of the pixel element starts."""
    implicit = header.pixel_element_is_implicit
    return header.pixel_element_offset + (_ITEM_HEADER if implicit else _ELEMENT_HEADER)


def _rescale(plane: Plane) -> tuple[float, float]:
    slope, intercept = (
        plane.get("PixelValueTransformationSequence", name)
        for name in ("RescaleSlope", "RescaleIntercept")
    )
    return float(slope or 1), float(intercept or 0)


def rescaled_dtype(planes: list[Plane]) -> type[np.floating[Any]] | None:
    """None if no frame is rescaled, float32 if it holds every value exactly, else float64."""
    pairs = set(map(_rescale, planes))
    if pairs == {(1, 0)}:
        return None
    top = 2 ** max(plane.header.BitsAllocated for plane in planes)
    exact = all(
        a.is_integer() and b.is_integer() and abs(a) * top + abs(b) <= 2**24 for a, b in pairs
    )
    return np.float32 if exact else np.float64


def values(planes: list[Plane], dtype: type[np.floating[Any]] | None) -> Iterator[Samples]:
    """Consecutive frames of a file in the modality's units; YBR and palettes as RGB."""
    from pydicom.pixels.processing import apply_color_lut, apply_modality_lut

    path, header = planes[0].path, planes[0].header
    with decoding(path, "DICOM"):
        frames = _stored(path, header, range(planes[0].frame, planes[-1].frame + 1))
        for plane in planes:
            if (frame := next(frames, None)) is None:
                raise ValueError(f"{path} is truncated: it ends before frame {plane.frame}")
            if header.PhotometricInterpretation == "PALETTE COLOR":
                frame = apply_color_lut(frame, header)[..., :3]
            elif header.get("ModalityLUTSequence"):
                frame = apply_modality_lut(frame, header)
            elif dtype is not None:
                slope, intercept = _rescale(plane)
                frame = frame.astype(dtype) * slope + intercept
            yield frame


def _stored(path: Path, header: Any, numbers: range) -> Iterator[Samples]:
    from pydicom.pixels.utils import iter_pixels

    syntax, source = header.file_meta.get("TransferSyntaxUID"), path
    if syntax in _DECODERS and header.PhotometricInterpretation.startswith(_DECODED):
        return _through_imagecodecs(path, header, numbers.start)
    mislabelled = syntax is None or (header.pixel_element_is_implicit and syntax.is_compressed)
    if mislabelled or syntax.is_deflated or header.preamble is None:
        # pydicom reads frames straight from a file only if that is plain and has a preamble.
        source = _whole(path)
    # Without indices, pydicom walks compressed frames once instead of seeking for each.
    return iter_pixels(source, indices=numbers if numbers.start else None)


def _whole(path: Path) -> Any:
    from pydicom import dcmread, uid

    dataset = dcmread(path, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit, little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    return dataset


def _through_imagecodecs(path: Path, header: Any, start: int) -> Iterator[Samples]:
    from pydicom import encaps
    from pydicom.pixels.utils import get_j2k_parameters

    name, count = _DECODERS[header.file_meta.TransferSyntaxUID], header.get("NumberOfFrames") or 1
    decode = getattr(require("imagecodecs", f"reading {path}"), name)
    dtype = np.dtype(f"{'ui'[header.PixelRepresentation]}{header.BitsAllocated // 8}")
    with path.open("rb") as file:
        file.seek(_pixels_offset(header))
        for encoded in islice(encaps.generate_frames(file, number_of_frames=count), start, None):
            bits = header.BitsStored
            if name == "jpeg2k_decode":
                # The codestream has a depth of its own, which outranks the header's (PS3.5, 8.2.4).
                own = get_j2k_parameters(encoded)
                depth = int(own.get("precision", bits))
                bits = min(bits, depth) if dtype.kind == "i" and not own.get("is_signed") else depth
            elif b"\xff\xd9" not in encoded[-8:]:
                # A JPEG decoder fills in what is cut off.
                raise ValueError(f"{path} is truncated: a compressed frame has no end")
            # A codec may know no sign; shifting up and back spreads the top stored bit.
            unused = max(header.BitsAllocated - bits, 0)
            yield decode(encoded).astype(dtype) << unused >> unused

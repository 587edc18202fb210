"""DICOM images, multi-frame files and series, through pydicom."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend.extras import require
from gpuncc._read.dicom_geometry import arrange, frame_attribute, pixel_spacing, slice_spacing
from gpuncc._read.dicom_pixels import stored_frames
from gpuncc._read.faults import decoding
from gpuncc._read.lazy import Decoded, Samples, frames_or_image, require_memory
from gpuncc._read.stack import Stack


def open_dicom(path: Path) -> Stack:
    header = _header(path)
    if "Rows" not in header:
        raise ValueError(f"{path} is DICOM, but holds no image, or is cut short before it")
    with decoding(path, "DICOM"):
        count, dtype = _count(header), _rescaled_dtype([header])
        spacing = pixel_spacing(header)
        if spacing and count > 1:
            spacing = (*slice_spacing([(header, frame) for frame in _described(header)]), *spacing)
    data = frames_or_image(path, count, lambda start: _frames(path, header, dtype, start))
    return Stack(data, spacing=spacing, color=_is_color(header))


def open_dicom_series(name: str, paths: list[Path], *, sort: bool) -> Stack:
    """One entry for each file; or for each volume, where the same slices are taken repeatedly."""
    headers = {path: header for path in paths if "Rows" in (header := _header(path))}
    if not headers:
        raise ValueError(f"{name} holds DICOM files, but no images")
    with decoding(Path(name), "a DICOM series"):
        listed = [path for path in paths if path in headers]
        groups = arrange(name, headers) if sort else [[path] for path in listed]
        dtype, first = _rescaled_dtype(list(headers.values())), headers[groups[0][0]]
        slices = groups[0] if len(groups[0]) > 1 else [group[0] for group in groups]
        spacings = {pixel_spacing(header) for header in headers.values()}
        spacing = spacings.pop() if len(spacings) == 1 else None
        if spacing and _count(first) == 1:
            spacing = (*slice_spacing([(headers[path], 0) for path in slices]), *spacing)
    for path, header in headers.items():
        if _shape(header) != _shape(first):
            raise ValueError(
                f"{path} has shape {_shape(header)}, but {groups[0][0]} has {_shape(first)}; "
                "give a pattern that matches files of one shape"
            )

    def decode_from(start: int) -> Iterator[Samples]:
        for group in groups[start:]:
            planes = [plane for path in group for plane in _frames(path, headers[path], dtype, 0)]
            yield planes[0] if len(planes) == 1 else np.stack(planes)

    files = [path for group in groups for path in group]
    data = Decoded(name, len(groups), decode_from)
    return Stack(data, spacing=spacing, color=_is_color(first), files=files)


def _header(path: Path) -> Any:
    pydicom = require("pydicom", f"reading {path}")
    with decoding(path, "DICOM"), path.open("rb") as file:
        # Older equipment writes no preamble.
        header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        header.pixel_element_offset = file.tell()
        return header


def _count(header: Any) -> int:
    return int(header.get("NumberOfFrames") or 1)


def _described(header: Any) -> range:
    """The frames that have attributes of their own, or the first, which stands for all."""
    return range(len(header.get("PerFrameFunctionalGroupsSequence") or [None]))


def _shape(header: Any) -> tuple[int, ...]:
    return _count(header), header.Rows, header.Columns, header.get("SamplesPerPixel", 1)


def _is_color(header: Any) -> bool:
    return not header.get("PhotometricInterpretation", "MONO").startswith("MONO")


def _rescale(header: Any, frame: int) -> tuple[float, float]:
    slope, intercept = (
        frame_attribute(header, frame, "PixelValueTransformationSequence", name)
        for name in ("RescaleSlope", "RescaleIntercept")
    )
    return float(slope or 1), float(intercept or 0)


def _rescaled_dtype(headers: list[Any]) -> type[np.floating[Any]] | None:
    """None if no frame is rescaled, float32 if it holds every value exactly, else float64."""
    pairs = {_rescale(header, frame) for header in headers for frame in _described(header)}
    if pairs == {(1, 0)}:
        return None
    top = 2 ** max(header.BitsAllocated for header in headers)
    exact = all(
        a.is_integer() and b.is_integer() and abs(a) * top + abs(b) <= 2**24 for a, b in pairs
    )
    return np.float32 if exact else np.float64


def _frames(
    path: Path, header: Any, dtype: type[np.floating[Any]] | None, start: int
) -> Iterator[Samples]:
    """Frames in the modality's units; colour, YBR and palettes included, as RGB."""
    from pydicom.pixels.processing import apply_color_lut, apply_modality_lut

    with decoding(path, "DICOM"):
        shape = _shape(header)
        require_memory(path, shape[1:], np.dtype(dtype or f"u{max(header.BitsAllocated // 8, 1)}"))
        planes = stored_frames(path, header, shape, start)
        for frame in range(start, shape[0]):
            plane = next(planes, None)
            if plane is None:
                raise ValueError(f"{path} is truncated: it has {frame} of {shape[0]} frames")
            if header.PhotometricInterpretation == "PALETTE COLOR":
                plane = apply_color_lut(plane, header)[..., :3]
            elif header.get("ModalityLUTSequence"):
                plane = apply_modality_lut(plane, header)
            elif dtype is not None:
                slope, intercept = _rescale(header, frame)
                plane = plane.astype(dtype) * slope + intercept
            yield plane

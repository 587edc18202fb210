"""DICOM images, multi-frame files and series."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby, islice
from math import isqrt, prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend.extras import require
from gpuncc._read.axes import report_time_gaps
from gpuncc._read.dicom.arrange import Arrangement, arrange, listed_gap, select
from gpuncc._read.dicom.geometry import Plane, frame_times, pixel_spacing
from gpuncc._read.dicom.pixels import frame_shape, require_frames, rescaled_dtype, values
from gpuncc._read.faults import decoding, listing, warn
from gpuncc._read.keys import refuse_key
from gpuncc._read.lazy import Decoded, Samples, require_memory
from gpuncc._read.names import in_natural_order, report_irregular
from gpuncc._read.options import ReadOptions
from gpuncc._read.stack import Stack

# pydicom's remarks on attributes that break the standard's rules of spelling.
_SPELLING_WARNINGS = "Invalid value for VR|The value length|Expected (im|ex)plicit VR|.*[Ee]ncoding"


def open_dicom(path: Path, options: ReadOptions) -> Stack:
    with _reading(path, "DICOM"):
        header = _header(path)
        if "Rows" not in header:
            raise ValueError(f"{path} is DICOM, but holds no image, or is cut short before it")
        planes = select(path, _planes(path, header), options)
        stack = _stack(path, arrange(path, planes, options))
    return replace(stack, data=stack[0], times=None) if len(planes) == 1 else stack


def open_dicom_series(name: str, paths: list[Path], options: ReadOptions, *, sort: bool) -> Stack:
    """One entry for each file; or for each volume, where the same slices are taken repeatedly."""
    with _reading(Path(name), "a DICOM series"):
        with warnings.catch_warnings():
            # Names decide only where the clocks do not, so doubts about them rarely matter.
            warnings.simplefilter("ignore")
            paths = in_natural_order(name, paths) if sort else paths
        headers = {path: _header(path) for path in paths}
        images = [_planes(path, headers[path]) for path in paths if "Rows" in headers[path]]
        if not images:
            raise ValueError(f"{name} holds DICOM files, but no images")
        if passed := [
            path.name
            for path, header in headers.items()
            if "Rows" not in header and "DirectoryRecordSequence" not in header
        ]:
            warn(f"{name} is read without {listing(passed)}: DICOM with no image, or cut short")
        planes = [plane for image in images for plane in image]
        if sort:
            planes = select(name, planes, options)
            if all(plane.get("", "InstanceNumber") is None for plane in planes):
                report_irregular(name, [image[0].path for image in images])
            images = _by_file(planes)
        else:
            refuse_key(name, options)
        _require_alike([image[0] for image in images])
        if len(planes) == len(images):
            listed = Arrangement([[plane] for plane in planes], listed_gap(planes))
            return _stack(name, arrange(name, planes, options) if sort else listed)
        if sort and len(images) > 1 and _are_pieces(images):
            return _stack(name, arrange(name, planes, options))
        parts = (arrange(image[0].path, image, options) for image in images)
        return _stack(name, *parts, by_file=True)


def _by_file(planes: list[Plane]) -> list[list[Plane]]:
    files: dict[Path, list[Plane]] = {}
    for plane in planes:
        files.setdefault(plane.path, []).append(plane)
    return list(files.values())


def _are_pieces(images: list[list[Plane]]) -> bool:
    """Whether multi-frame files make one run or volume between them, and not one each."""
    if all("ConcatenationUID" in image[0].header for image in images):
        return True
    depths = [{plane.depth and round(plane.depth, 1) for plane in image} for image in images]
    return len(set.union(*depths)) > 1


def _stack(name: object, *parts: Arrangement, by_file: bool = False) -> Stack:
    """(times, slices, rows, columns), less an axis of one entry; `by_file`, one for each part."""
    volumes, gap = parts[0]
    planes = [plane for part in parts for volume in part.volumes for plane in volume]
    layout = tuple(n for n in (len(volumes), len(volumes[0])) if n > 1)
    if len({(len(part.volumes), len(part.volumes[0])) for part in parts}) > 1:
        raise ValueError("its files differ in how many frames they have; give a pattern")
    layout = (len(parts), *layout) if by_file else layout or (1,)
    header, dtype = planes[0].header, rescaled_dtype(planes)
    require_memory(name, (*layout[1:], *frame_shape(header)), np.dtype(dtype or np.uint8))
    if header.PhotometricInterpretation == "MONOCHROME1":
        warn(
            f"{name} is MONOCHROME1: viewers show its lowest value as white, so a template from an "
            "exported picture scores −1; cut the template from these samples, or negate it"
        )
    tiles = _mosaic_tiles(name, header)
    if tiles:
        gap = abs(float(header.get("SpacingBetweenSlices") or 0))
    spacings = {pixel_spacing(plane) for plane in planes if plane.frame == 0 or plane is planes[0]}
    spacing = spacings.pop() if len(spacings) == 1 else None
    each = prod(layout[1:])

    def decode_from(start: int) -> Iterator[Samples]:
        frames = (_untiled(frame, tiles) for frame in _frames(planes[start * each :], dtype))
        for _ in range(start, layout[0]):
            own = list(islice(frames, each))
            yield np.reshape(own if each > 1 else own[0], (*layout[1:], *own[0].shape))

    times = None
    # A list of slices has one for each entry, and no time.
    if not by_file and not (parts[0].gap and len(layout) == 1):
        times = frame_times([volume[0] for volume in volumes])
        report_time_gaps(name, times)
    files = [] if isinstance(name, Path) else [path for path, _ in groupby(p.path for p in planes)]
    return Stack(
        Decoded(name, layout[0], decode_from),
        spacing=(gap, *spacing) if gap and spacing else spacing,
        color=not header.PhotometricInterpretation.startswith("MONO"),
        times=times,
        files=files,
    )


def _frames(planes: list[Plane], dtype: Any) -> Iterator[Samples]:
    """A run of consecutive frames of one file is decoded in one pass."""
    for _, run in groupby(enumerate(planes), lambda item: (item[1].path, item[1].frame - item[0])):
        yield from values([plane for _, plane in run], dtype)


def _mosaic_tiles(name: object, header: Any) -> int:
    """How many slices Siemens has laid side by side in the image, or 0."""
    if "MOSAIC" not in (header.get("ImageType") or ()):
        return 0
    try:
        count = header.get_private_item(0x19, 0x0A, "SIEMENS MR HEADER").value
    except KeyError:
        with warnings.catch_warnings():
            # nibabel warns that its DICOM readers are experimental.
            warnings.simplefilter("ignore")
            reader = require("nibabel.nicom.csareader", f"reading {name}")
        notes = reader.get_csa_header(header)
        count = notes and reader.get_n_mosaic(notes)
    count = int.from_bytes(count, "little") if isinstance(count, bytes) else int(count or 0)
    if not count or any(n % (isqrt(count - 1) + 1) for n in (header.Rows, header.Columns)):
        warn(f"{name} is a mosaic of slices, but does not say how many; it is read as one picture")
        return 0
    return count


def _untiled(frame: Samples, tiles: int) -> Samples:
    if not tiles:
        return frame
    side = isqrt(tiles - 1) + 1
    return np.stack(
        [tile for row in np.split(frame, side) for tile in np.split(row, side, 1)][:tiles]
    )


def _require_alike(planes: list[Plane]) -> None:
    shapes = [(*frame_shape(plane.header), plane.header.BitsAllocated) for plane in planes]
    signs = [plane.header.get("PixelRepresentation") for plane in planes]
    rescaled = rescaled_dtype(planes) is not None
    for plane, shape, sign in zip(planes, shapes, signs, strict=True):
        if shape[:3] != shapes[0][:3]:
            raise ValueError(
                f"it has {plane.path}, of shape {shape[:3]}, and {planes[0].path}, of "
                f"{shapes[0][:3]}; give a pattern that matches files of one shape"
            )
        if not rescaled and (shape[3] > shapes[0][3] or sign != signs[0]):
            raise ValueError(
                f"{plane.path.name} and {planes[0].path.name} differ in depth or sign; "
                "give a pattern that matches files of one type"
            )


def _header(path: Path) -> Any:
    pydicom = require("pydicom", f"reading {path}")
    with decoding(path, "DICOM"), path.open("rb") as file:
        # Older equipment writes no preamble.
        header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        header.pixel_element_offset = file.tell()
        # Some files declare explicit value representations, and have none.
        header.pixel_element_is_implicit = not file.read(6)[4:].isalpha()
        return header


def _planes(path: Path, header: Any) -> list[Plane]:
    with decoding(path, "DICOM"):
        known: dict[str, Any] = {}
        return [Plane(path, header, frame, known) for frame in range(require_frames(path, header))]


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    with decoding(path, kind), warnings.catch_warnings():
        warnings.filterwarnings("ignore", _SPELLING_WARNINGS, module="pydicom")
        yield

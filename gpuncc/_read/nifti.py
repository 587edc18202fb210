"""NIfTI and Analyze, through nibabel: voxel axes (i, j, k) as stored, with time moved first."""

import re
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from gpuncc._backend.extras import require
from gpuncc._read.axes import elapsed, millimetres
from gpuncc._read.faults import decoding, logged, require_length, require_part
from gpuncc._read.lazy import Samples, frames_or_image, require_memory
from gpuncc._read.packed import require_unpacked
from gpuncc._read.stack import Stack

_KIND = "NIfTI or Analyze"


def open_nifti(path: Path) -> Stack:
    nibabel = require("nibabel", f"reading {path} as {_KIND}")
    # It logs each field of a header that it corrects.
    with decoding(path, _KIND), logged("nibabel.global"):
        files = _files(path)
        image = _load(nibabel, files)
        stored, voxels = image.dataobj, files[-1]
        size = stored.offset + prod(stored.shape) * stored.dtype.itemsize
        (require_unpacked if voxels.suffix.lower() == ".gz" else require_length)(voxels, size)
        if prod(stored.shape[4:]) > 1:
            raise ValueError(
                f"{path} has shape {stored.shape}; save one component of its fifth axis"
            )
        volume, count = stored.shape[:3], prod(stored.shape[3:])
        # A single slice is an image, so a cine of one slice is a stack of images.
        shape = volume[:2] if volume[2:] == (1,) else volume
        scaled = (stored.slope, stored.inter) != (1, 0)
        require_memory(path, shape, np.dtype(np.float64) if scaled else stored.dtype)
        header, length, time = image.header, "unknown", "unknown"
        if hasattr(header, "get_xyzt_units"):
            length, time = header.get_xyzt_units()
        # Files that name no unit of length are in millimetres by custom. Time has no such custom.
        zooms, length = header.get_zooms(), length.replace("unknown", "mm")
        times = elapsed(np.arange(count) * float(str(zooms[3])), time) if count > 1 else None

    def decode_from(start: int) -> Iterator[Samples]:
        layout = ((*shape, count), stored.dtype, stored.offset, stored.slope, stored.inter)
        with decoding(path, _KIND), nibabel.openers.ImageOpener(voxels) as file:
            proxy = nibabel.arrayproxy.ArrayProxy(file, layout, mmap=False)
            for number in range(start, count):
                samples = proxy[..., number]
                yield structured_to_unstructured(samples) if samples.dtype.names else samples

    channels = stored.dtype.names or ()
    return Stack(
        frames_or_image(path, count, decode_from),
        spacing=millimetres(zooms[: len(shape)], [length] * 3),
        color=bool(channels),
        alpha="A" in channels,
        frame_axis=len(shape) - 1 if count == 1 else 0,
        slice_axis=2 + (count > 1) if len(shape) == 3 else None,
        times=times,
        parts=[file for file in files if file != path],
    )


def _files(path: Path) -> list[Path]:
    """The file itself, or the header and the voxels of a pair."""
    found = re.fullmatch(r"(.*\.)(hdr|img)(\.gz)?", path.name, re.IGNORECASE)
    if not found:
        return [path]
    files = []
    for end in ("HDR", "IMG") if found[2].isupper() else ("hdr", "img"):
        names = [path.with_name(found[1] + end + gz) for gz in (found[3] or "", "", ".gz")]
        files.append(require_part(path, next(filter(Path.is_file, names), names[0])))
    return files


def _load(nibabel: Any, files: list[Path]) -> Any:
    """By the header, since nibabel's own choice goes by the name and wants both packed alike."""
    with nibabel.openers.ImageOpener(files[0]) as file:
        head = file.read(nibabel.Nifti2Header.sizeof_hdr)
    single = (nibabel.Nifti1Image, nibabel.Nifti2Image)
    paired = (nibabel.Nifti1Pair, nibabel.Nifti2Pair, nibabel.Spm2AnalyzeImage)
    for kind in single if len(files) == 1 else paired:
        if kind.header_class.may_contain_header(head):
            # SPM may keep an affine beside a pair, in a .mat file, which is not used here.
            names = {"header": files[0], "image": files[-1], "mat": files[0] / "absent"}
            return kind.from_file_map(kind.make_file_map({k: str(n) for k, n in names.items()}))
    raise ValueError("its header is cut short, or is of another format")

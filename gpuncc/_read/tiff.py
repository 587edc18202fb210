"""TIFF images, stacks and hyperstacks, through tifffile."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._backend.extras import require
from gpuncc._read.faults import decoding, require_length
from gpuncc._read.lazy import Decoded, Samples, require_memory
from gpuncc._read.stack import Stack

# Values of the PhotometricInterpretation and ExtraSamples tags (TIFF 6.0).
_PALETTE = 3
_ALPHAS = (1, 2)


def open_tiff(path: Path) -> Stack:
    tifffile = require("tifffile", f"reading {path}")
    with decoding(path, "TIFF"), _strictly(path), tifffile.TiffFile(path) as tiff:
        shape, axes, pages = _layout(path, tiff)
        series, key = tiff.series[0], tiff.series[0].keyframe
        palette = None if tiff.is_imagej else _palette(key)
        channels = _channel_axis(axes, tiff.is_shaped)
        ends = map(sum, zip(key.dataoffsets, key.databytecounts, strict=False))
        require_length(path, max(ends))

        def arranged(samples: Samples) -> Samples:
            if palette is not None:
                return palette[samples]
            return samples if channels is None else np.moveaxis(samples, channels, -1)

        def decode_from(start: int) -> Iterator[Samples]:
            each = len(pages) // shape[0]
            with decoding(path, "TIFF"), tifffile.TiffFile(path) as tiff:
                for first in range(start * each, len(pages), each):
                    planes = [tiff.pages[page].asarray() for page in pages[first : first + each]]
                    yield arranged(np.reshape(planes, shape[1:]))

        data: Samples | Decoded
        whole = shape == series.shape
        if whole and series.dataoffset is not None and palette is None:
            require_length(path, series.dataoffset + series.nbytes)
            dtype = series.dtype.newbyteorder(tiff.byteorder)
            data = arranged(np.memmap(path, dtype, "r", series.dataoffset, shape))
        elif len(pages) > 1 and len(pages) % shape[0] == 0 and channels != -len(shape):
            require_memory(path, shape[1:], series.dtype)
            data = Decoded(path, shape[0], decode_from)
        else:
            require_memory(path, shape, series.dtype)
            data = arranged(series.asarray())
        alpha = channels is not None and any(extra in _ALPHAS for extra in key.extrasamples[-1:])
        color = channels is not None if palette is None else palette.ndim == 2
        return Stack(data, color=color, alpha=alpha)


def _palette(key: Any) -> Samples | None:
    """The colour or the grey of each index. None where the samples are brightness already."""
    if key.photometric != _PALETTE:
        return None
    palette = key.colormap.T
    # The table has 16 bits, into which most programs spread 8 by a factor of 256 or 257.
    if not (palette % 256).any() or not (palette % 257).any():
        palette = (palette >> 8).astype(np.uint8)
    if np.ptp(palette, axis=1).any():
        return palette
    return None if np.array_equal(palette[:, 0], np.arange(len(palette))) else palette[:, 0]


def _layout(path: Path, tiff: Any) -> tuple[Shape, str, list[Any]]:
    """The shape, tifffile's letters for its axes, and the pages that hold it, if all are here."""
    parts = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
    if not parts or not prod(parts[0].shape):
        raise ValueError(f"{path} holds no image")
    first = parts[0]
    for other in parts:
        if (other.shape, other.dtype) != (first.shape, first.dtype):
            raise ValueError(
                f"{path} holds images of {first.shape} {first.dtype} and of {other.shape} "
                f"{other.dtype}; save those that belong together in a file of their own"
            )
    # Programs that append a frame at a time leave one series for each.
    shape, axes = first.shape, first.axes
    if len(parts) > 1:
        shape, axes = (len(parts), *shape), "I" + axes
    elif first.dataoffset is not None or first.is_multifile:
        return shape, axes, []
    return shape, axes, [page.index for series in parts for page in series.pages]


def _channel_axis(axes: str, shaped: bool) -> int | None:
    """The axis of samples (S) or else of a microscope's channels (C), counted from the end."""
    # Unless told otherwise, tifffile stores a plain stack as colour planes or ImageJ channels.
    if axes == "CYX" or (shaped and axes == "SYX"):
        return None
    return next((axes.index(letter) - len(axes) for letter in "SC" if letter in axes), None)


@contextmanager
def _strictly(path: Path) -> Iterator[None]:
    """tifffile logs a broken chain of pages and carries on with fewer; that must be an error."""
    faults: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        faults.extend([record.getMessage()] * (record.levelno >= logging.ERROR))
        return record.levelno < logging.ERROR

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    if faults:
        raise ValueError(f"{path} is truncated or damaged: {faults[0]}")

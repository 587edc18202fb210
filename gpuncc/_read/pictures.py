"""PNG, JPEG, BMP, GIF, WebP and Netpbm, through Pillow."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend.extras import require
from gpuncc._read.faults import decoding
from gpuncc._read.lazy import Samples, frames_or_image, require_memory
from gpuncc._read.stack import Stack

# Only these decoders see a file, whatever its name: Pillow's EPS reader would run a program.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "WEBP", "PPM")
# Where a PNG's header keeps its bit depth; its colour type follows, and is 0 for plain grey.
_PNG_DEPTH = 24


def open_picture(path: Path) -> Stack:
    with decoding(path, "an image"), _open(path) as image:
        # A camera's JPEG may carry a preview as a second frame.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        mode = _plain_mode(image, count)
        # Pillow keeps up to four bytes a pixel, whatever the mode.
        require_memory(path, (image.height, image.width, 4), np.dtype(np.uint8))
        if count == 1 and _has_deep_channels(path, image):
            samples = require("imagecodecs", f"reading {path}").png_decode(path.read_bytes())
            return Stack(samples, color=True, alpha=samples.shape[-1] != 3)

    def decode_from(start: int) -> Iterator[Samples]:
        with decoding(path, "an image"), _open(path) as image:
            for number in range(start, count):
                image.seek(number)
                # Turned as viewers show it, so that a region read off the screen is right.
                upright = require("PIL.ImageOps", f"reading {path}").exif_transpose(image)
                yield np.array(upright if upright.mode == mode else upright.convert(mode))

    data = frames_or_image(path, count, decode_from)
    return Stack(data, color=mode in ("LA", "RGB", "RGBA"), alpha=mode in ("LA", "RGBA"))


def _open(path: Path) -> Any:
    pillow = require("PIL.Image", f"reading {path}")
    with warnings.catch_warnings():
        # The size is checked against the free memory instead.
        warnings.simplefilter("ignore", pillow.DecompressionBombWarning)
        return pillow.open(path, formats=_FORMATS)


def _plain_mode(image: Any, count: int) -> str:
    """The mode whose samples are brightness, not palette indices or ink."""
    if image.mode == "P":
        if image.has_transparency_data:
            return "RGBA"
        # Later frames may bring palettes of their own.
        grey = count == 1 and not np.ptp(np.reshape(image.getpalette(), (-1, 3)), axis=1).any()
        return "L" if grey else "RGB"
    return "RGB" if image.mode in ("CMYK", "YCbCr") else image.mode


def _has_deep_channels(path: Path, image: Any) -> bool:
    """Whether this is a 16-bit PNG with several channels, which Pillow would cut to 8 bits."""
    with path.open("rb") as file:
        file.seek(_PNG_DEPTH)
        return image.format == "PNG" and file.read(1) == b"\x10" and file.read(1) != b"\0"

"""PNG, JPEG, BMP, GIF and WebP, through Pillow."""

import warnings
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend.extras import require
from gpuncc._read.apng import animation, decode_png
from gpuncc._read.axes import elapsed, upright
from gpuncc._read.faults import decoding
from gpuncc._read.lazy import Samples, frames_or_image, require_memory
from gpuncc._read.stack import Stack

# Only these decoders see a file, whatever its name: Pillow's EPS reader would run a program.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "WEBP")
# Where a PNG's header keeps its bit depth; its colour type follows, and is 0 for plain grey.
_PNG_DEPTH = 24
_ORIENTATION = 0x0112


def open_picture(path: Path) -> Stack:
    with decoding(path, "an image"), _open(path) as image:
        # Pillow keeps up to four bytes a pixel, whatever the mode.
        require_memory(path, (image.height, image.width, 4), np.dtype(np.uint8))
        count = _count(image)
        deep = _is_deep(path, image) and image.mode.startswith(("RGB", "LA"))
        if deep or (image.format == "PNG" and count > 1):
            return _png(path, image)
        mode, times = _plain_mode(image, count), None
        if count > 1:
            shown = [(f.info.get("duration", 0), f.mode) for f in _frames(image, 0, count)]
            times = elapsed(np.cumsum([0, *(duration for duration, _ in shown[:-1])]), "ms")
            # A GIF that starts grey may turn to colour.
            mode = shown[-1][1] if mode == "L" else mode

    def decode_from(start: int) -> Iterator[Samples]:
        with decoding(path, "an image"), _open(path) as image:
            for frame in _frames(image, start, count):
                samples = np.array(frame if frame.mode == mode else frame.convert(mode))
                # Turned as viewers show it, so that a region read off the screen is right.
                yield upright(samples, frame.getexif().get(_ORIENTATION, 1))

    data = frames_or_image(path, count, decode_from)
    return Stack(
        data, color=mode in ("LA", "RGB", "RGBA"), alpha=mode in ("LA", "RGBA"), times=times
    )


def picture_layout(path: Path) -> Hashable:
    """Equal for pictures that give one shape and dtype. It is found without decoding."""
    with decoding(path, "an image"), _open(path) as image:
        count = _count(image)
        turn = image.getexif().get(_ORIENTATION) if "exif" in image.info else None
        return image.size, count, _plain_mode(image, count), turn, _is_deep(path, image)


def _open(path: Path) -> Any:
    pillow = require("PIL.Image", f"reading {path}")
    with warnings.catch_warnings():
        # The size is checked against the free memory instead.
        warnings.simplefilter("ignore", pillow.DecompressionBombWarning)
        return pillow.open(path, formats=_FORMATS)


def _count(image: Any) -> int:
    # A camera's JPEG may carry a preview as a second frame.
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


def _frames(image: Any, start: int, count: int) -> Iterator[Any]:
    for number in range(start, count):
        image.seek(number)
        image.load()
        yield image


def _plain_mode(image: Any, count: int) -> str:
    """The mode whose samples are brightness, not palette indices or ink."""
    if image.mode == "P":
        if image.has_transparency_data:
            return "RGBA"
        # Later frames may bring palettes of their own.
        grey = count == 1 and not np.ptp(np.reshape(image.getpalette(), (-1, 3)), axis=1).any()
        return "L" if grey else "RGB"
    return "RGB" if image.mode in ("CMYK", "YCbCr") else image.mode


def _is_deep(path: Path, image: Any) -> bool:
    with path.open("rb") as file:
        file.seek(_PNG_DEPTH)
        return image.format == "PNG" and file.read(1) == b"\x10"


def _png(path: Path, image: Any) -> Stack:
    """An animation, or 16 bits in several channels, which Pillow would cut to 8."""
    turn = image.getexif().get(_ORIENTATION, 1) if "exif" in image.info else 1
    durations, draw = [0.0], lambda _: iter([decode_png(path, path.read_bytes())])
    if _count(image) > 1:
        durations, draw = animation(path)
    data = frames_or_image(path, len(durations), lambda n: (upright(f, turn) for f in draw(n)))
    color = len(data.shape) == 3 + (len(durations) > 1)
    times = elapsed(np.cumsum([0, *durations[:-1]]))
    return Stack(data, color=color, alpha=color and data.shape[-1] != 3, times=times)

"""Animated PNG. Each frame is decoded as a plain PNG, and drawn as the specification says.

Pillow cuts 16 bits to 8, and draws wrongly after a frame that restores the one before it.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuncc._backend.extras import require
from gpuncc._read.faults import decoding, logged
from gpuncc._read.lazy import Samples

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
# What becomes of a frame's region after it is shown.
_CLEARED, _RESTORED = 1, 2


class _Frame(NamedTuple):
    """The fields of an fcTL chunk, and the pieces of compressed samples that follow it."""

    width: int
    height: int
    left: int
    top: int
    delay: int
    delay_unit: int
    disposal: int
    blended: int
    pieces: list[bytes]


def decode_png(path: Path, content: bytes) -> Samples:
    with logged("imagecodecs"):
        return require("imagecodecs", f"reading {path}").png_decode(content)


def animation(path: Path) -> tuple[list[float], Callable[[int], Iterator[Samples]]]:
    """Each frame's duration in seconds, and a function that draws the frames from one on."""
    shared: dict[bytes, bytes] = {}
    frames: list[_Frame] = []
    for name, body in _chunks(path):
        if name == b"fcTL":
            frames.append(_Frame._make((*struct.unpack(">4I2H2B", body[4:]), [])))
        # Samples before the first frame are a still for viewers that cannot play it.
        elif name in (b"IDAT", b"fdAT") and frames:
            frames[-1].pieces.append(body[4:] if name == b"fdAT" else body)
        elif name in (b"IHDR", b"PLTE", b"tRNS", b"acTL"):
            shared[name] = body
    declared = int.from_bytes(shared.pop(b"acTL")[:4])
    if len(frames) != declared:
        raise ValueError(f"{path} is damaged: it declares {declared} frames, and has {len(frames)}")

    def draw() -> Iterator[Samples]:
        canvas = None
        for frame in frames:
            size = struct.pack(">II", frame.width, frame.height)
            own = {b"IHDR": size + shared[b"IHDR"][8:], b"IDAT": b"".join(frame.pieces)}
            with decoding(path, "an animated PNG"):
                patch = decode_png(path, _assembled(shared | own | {b"IEND": b""}))
                if canvas is None:
                    width, height = struct.unpack(">II", shared[b"IHDR"][:8])
                    canvas = np.zeros((height, width, *patch.shape[2:]), patch.dtype)
                region = canvas[frame.top :, frame.left :][: frame.height, : frame.width]
                before = region.copy()
                opaque = not frame.blended or patch.shape[2:] not in ((2,), (4,))
                region[...] = patch if opaque else _over(patch, before)
            yield canvas.copy()
            if frame.disposal in (_CLEARED, _RESTORED):
                region[...] = before if frame.disposal == _RESTORED else 0

    durations = [frame.delay / (frame.delay_unit or 100) for frame in frames]
    return durations, lambda start: islice(draw(), start, None)


def _over(top: Samples, ground: Samples) -> Samples:
    most = np.iinfo(top.dtype).max
    own = top[..., -1:] / most
    through = ground[..., -1:] / most * (1 - own)
    color = (top * own + ground * through)[..., :-1] / np.maximum(own + through, 1e-12)
    return np.rint(np.concatenate([color, (own + through) * most], -1))


def _chunks(path: Path) -> Iterator[tuple[bytes, bytes]]:
    content, at, name = path.read_bytes(), len(_SIGNATURE), b""
    while name != b"IEND":
        end = at + 8 + int.from_bytes(content[at : at + 4])
        if zlib.crc32(content[at + 4 : end]).to_bytes(4) != content[end : end + 4]:
            raise ValueError(f"{path} is truncated or damaged at byte {at:,}")
        name = content[at + 4 : at + 8]
        yield name, content[at + 8 : end]
        at = end + 4


def _assembled(chunks: dict[bytes, bytes]) -> bytes:
    return _SIGNATURE + b"".join(
        len(body).to_bytes(4) + name + body + zlib.crc32(name + body).to_bytes(4)
        for name, body in chunks.items()
    )

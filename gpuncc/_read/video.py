"""Video, through PyAV."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend.extras import require
from gpuncc._read.faults import decoding
from gpuncc._read.lazy import Decoded, Samples
from gpuncc._read.stack import Stack


def open_video(path: Path) -> Stack:
    with _video_stream(path) as stream:
        count = _count_frames(path, stream)

    def decode_from(start: int) -> Iterator[Samples]:
        with _video_stream(path) as stream:
            layout = None
            for frame in islice(stream.container.decode(stream), start, None):
                layout = layout or _plain_layout(frame.format)
                # Phones store the sensor's rows, and the turn that players apply.
                yield np.rot90(frame.to_ndarray(format=layout), round(frame.rotation / 90))

    frames = Decoded(path, count, decode_from)
    return Stack(frames, color=len(frames.shape) == 4)


@contextmanager
def _video_stream(path: Path) -> Iterator[Any]:
    av = require("av", f"reading {path}")
    # A playlist under a video's name must not make FFmpeg fetch anything.
    local = {"protocol_whitelist": "file"}
    with decoding(path, "video"), av.open(str(path.absolute()), options=local) as container:
        if not container.streams.video:
            raise ValueError(f"{path} has no video stream")
        yield container.streams.video[0]


def _count_frames(path: Path, stream: Any) -> int:
    """Count packets, which needs no decoding, and check them against what the header declares."""
    count, end, damaged = 0, 0.0, False
    container = stream.container
    for packet in container.demux():
        if packet.size and packet.stream.index == stream.index:
            count += not packet.is_discard
            damaged |= packet.is_corrupt
        if (time := packet.dts if packet.pts is None else packet.pts) is not None:
            end = max(end, float((time + (packet.duration or 0)) * packet.time_base))
    rate = float(stream.average_rate or stream.guessed_rate or 1)
    declared = (container.duration or 0) / 1e6
    # An AVI's duration is worked out from the length of the file, so it hides a truncation.
    if container.format.name == "avi":
        declared = float(stream.frames * stream.time_base)
    # The last frame's duration may be unknown, and durations are rounded.
    if damaged or end < declared - 2.5 / rate:
        raise ValueError(
            f"{path} is truncated or damaged: it declares {declared:.2f} s, and has {count} "
            f"frames in {end:.2f} s; to keep those, run: ffmpeg -i FILE -c:v ffv1 whole.mkv"
        )
    return count


def _plain_layout(stored: Any) -> str:
    """Grey stays grey, and more than 8 bits become 16."""
    deep = stored.components[0].bits > 8
    if stored.name.startswith(("gray", "mono")):
        return "gray16le" if deep else "gray"
    return "rgb48le" if deep else "rgb24"

"""Video, through PyAV."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend.extras import require
from gpuncc._read.axes import elapsed, report_time_gaps, usual_step
from gpuncc._read.faults import decoding, listing, warn
from gpuncc._read.keys import choose_key
from gpuncc._read.lazy import Decoded, Samples
from gpuncc._read.options import ReadOptions
from gpuncc._read.stack import Stack

# The sizes of MPEG-TS packets: plain, with a camera's time stamp, and with error correction.
# Each has the distance from its sync byte to its end. A flag says that it is padded.
_TRANSPORT_PACKETS = {188: 188, 192: 188, 204: 204}
_SYNC, _PADDED = 0x47, 0x20
# An MPEG-4 packet of fewer bytes may hold no picture.
_PLACEHOLDER = 20
# FFmpeg's field order for a stream that is not interlaced.
_PROGRESSIVE = 1


class _Packet(NamedTuple):
    shown: int | None
    decoded: int | None
    key: bool
    size: int


def open_video(path: Path, options: ReadOptions) -> Stack:
    with _container(path) as container:
        streams = {
            str(number): stream
            for number, stream in enumerate(container.streams.video)
            if not stream.disposition & stream.disposition.attached_pic
        }
        if not streams:
            raise ValueError(f"{path} has no video stream")
        shapes = {key: (stream.height, stream.width) for key, stream in streams.items()}
        first, *others = streams
        key = choose_key(path, shapes, options, aside=others)
        if others and key == first != options.key:
            warn(f"{path} has {len(streams)} video streams; the first is read, and key= chooses")
        stream = streams[key]
        index, tick, is_avi = stream.index, float(stream.time_base), container.format.name == "avi"
        packets, slots = _packets(path, stream), stream.frames
        unsure = _may_hide_frames(stream, packets)
    stamps = [packet.decoded if is_avi else packet.shown for packet in packets]
    if unsure or not _is_plain(packets, stamps):
        shown = _decoded_stamps(path, index)
        # An AVI has no times of showing, only the places of its packets.
        stamps = stamps[len(stamps) - len(shown) :] if is_avi else shown
    else:
        stamps.sort(key=lambda stamp: stamp or 0)
    ticks = np.array(stamps, np.float64)
    repeats, times = np.ones(len(ticks), int), elapsed(ticks * tick)
    if is_avi and times is not None:
        repeats, times = _with_dropped_frames(path, ticks, slots, tick)
    report_time_gaps(path, times)

    def all_frames() -> Iterator[Any]:
        with _container(path) as container:
            frames = container.decode(container.streams[index])
            for number, count in enumerate(repeats):
                if (frame := next(frames, None)) is None:
                    raise ValueError(
                        f"{path} is damaged: {number} of its {len(repeats)} frames can be decoded; "
                        "to keep those, run: ffmpeg -i FILE -c:v ffv1 whole.mkv"
                    )
                yield from repeat(frame, count)

    def decode_from(start: int) -> Iterator[Samples]:
        layout, matrix = None, None
        with decoding(path, "video"):
            for number, frame in enumerate(all_frames()):
                if layout is None:
                    layout, matrix = _plain_layout(frame.format), _display_matrix(frame)
                if number >= start:
                    yield _as_shown(frame.to_ndarray(format=layout), matrix)

    frames = Decoded(path, int(repeats.sum()), decode_from)
    return Stack(frames, color=len(frames.shape) == 4, times=times)


@contextmanager
def _container(path: Path) -> Iterator[Any]:
    av = require("av", f"reading {path} as video")
    # A playlist under a video's name must not make FFmpeg fetch anything. Given as `options`,
    # this would go to each stream as well, which crashes PyAV before 18 on MPEG files.
    local = {"protocol_whitelist": "file"}
    with (
        decoding(path, "video"),
        av.open(str(path.absolute()), container_options=local) as container,
    ):
        yield container


def _packets(path: Path, stream: Any) -> list[_Packet]:
    """The packets, which need no decoding, checked against what the header declares."""
    packets, end, damaged = [], 0.0, False
    container = stream.container
    for packet in container.demux():
        if packet.size and packet.stream.index == stream.index:
            if not packet.is_discard:
                packets.append(_Packet(packet.pts, packet.dts, packet.is_keyframe, packet.size))
            damaged |= packet.is_corrupt
        if (time := packet.dts if packet.pts is None else packet.pts) is not None:
            end = max(end, float((time + (packet.duration or 0)) * packet.time_base))
    rate = float(stream.average_rate or stream.guessed_rate or 1)
    declared = (container.duration or 0) / 1e6
    # An AVI's duration is worked out from the length of the file, so it hides a truncation.
    if container.format.name == "avi":
        declared = 0 if _is_whole_riff(path) else float(stream.frames * stream.time_base)
    if container.format.name == "mpegts" and packets:
        damaged |= _is_cut_transport_stream(path, stream.index)
    # The last frame's duration may be unknown, and durations are rounded.
    if damaged or end < declared - 2.5 / rate:
        raise ValueError(
            f"{path} is truncated or damaged: it declares {declared:.2f} s, and has {len(packets)} "
            f"frames in {end:.2f} s; to keep those, run: ffmpeg -i FILE -c:v ffv1 whole.mkv"
        )
    return packets


def _is_cut_transport_stream(path: Path, index: int) -> bool:
    """It declares no length, so its last packet must be whole, and its last frame too."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 3 * max(_TRANSPORT_PACKETS), 0))
        tail = file.read()
    ends = [
        tail[-last:]
        for size, last in _TRANSPORT_PACKETS.items()
        if set(tail[-last::-size]) == {_SYNC}
    ]
    # The packet that ends a frame is padded, unless the frame happens to fill it.
    if not ends or ends[0][3] & _PADDED:
        return not ends
    with _container(path) as container:
        stream = container.streams[index]
        stream.codec_context.options = {"err_detect": "explode"}
        failed = False
        for packet in (each for each in container.demux(stream) if each.size):
            try:
                failed = False
                packet.decode()
            except require("av", "video").FFmpegError:
                failed = True
    return failed


def _is_whole_riff(path: Path) -> bool:
    with path.open("rb") as file:
        return 8 + int.from_bytes(file.read(8)[4:], "little") == path.stat().st_size


def _may_hide_frames(stream: Any, packets: list[_Packet]) -> bool:
    """Whether a packet need not be a frame: it may be hidden, a placeholder, or one field."""
    codec = stream.codec_context
    if codec.name == "mpeg4":
        return any(packet.size < _PLACEHOLDER for packet in packets)
    broadcast = stream.container.format.name in ("mpegts", "mpeg")
    return codec.name == "vp8" or (broadcast and getattr(codec, "field_order", 0) != _PROGRESSIVE)


def _is_plain(packets: list[_Packet], stamps: list[int | None]) -> bool:
    """Whether each packet has a time of its own, and none depends on a frame before the first."""
    known = {stamp for stamp in stamps if stamp is not None}
    return len(known) == len(stamps) > 0 and packets[0].key and stamps[0] == min(known)


def _decoded_stamps(path: Path, index: int) -> list[int | None]:
    stamps, sizes = [], set()
    with _container(path) as container:
        for frame in container.decode(container.streams[index]):
            stamps.append(frame.pts)
            sizes.add((frame.height, frame.width))
    if len(sizes) > 1:
        raise ValueError(f"{path} has frames of {listing(sorted(sizes))}; all must be alike")
    return stamps


def _with_dropped_frames(
    path: Path, ticks: Samples, slots: int, tick: float
) -> tuple[Samples, Samples]:
    """How often each stored frame is shown, and the times. An AVI keeps a dropped frame's place."""
    steps = np.diff(ticks)
    # Some programs count time finer than frames, and leave the places between empty.
    usual = usual_step(steps)
    last = max((slots - ticks[-1]) // usual, 1) if slots <= 2 * ticks[-1] + 100 else 1
    repeats = np.append(np.maximum(np.rint(steps / usual), 1), last).astype(int)
    starts = np.cumsum(repeats) - repeats
    if (dropped := repeats.sum() - len(repeats)) > 0:
        warn(
            f"{path} has dropped {dropped} frames, after frame {listing(starts[repeats > 1])}; "
            "as in a player, the frame before stands in their place"
        )
    own = np.arange(repeats.sum()) - np.repeat(starts, repeats)
    return repeats, (np.repeat(ticks - ticks[0], repeats) + own * usual) * tick


def _display_matrix(frame: Any) -> Samples | None:
    """How players turn and mirror the sensor's rows: (x, y) goes to (x, y) times this."""
    if (entry := frame.side_data.get("DISPLAYMATRIX")) is None:
        return None
    return np.frombuffer(bytes(entry), np.int32).reshape(3, 3)[:2, :2].astype(float)


def _as_shown(samples: Samples, matrix: Samples | None) -> Samples:
    if matrix is None:
        return samples
    if abs(matrix[0, 1]) > abs(matrix[0, 0]):
        samples, matrix = samples.swapaxes(0, 1), matrix[::-1]
    return samples[:: -1 if matrix[1, 1] < 0 else 1, :: -1 if matrix[0, 0] < 0 else 1]


def _plain_layout(stored: Any) -> str:
    """Grey stays grey and keeps its values. Colour of more than 8 bits becomes 16."""
    bits = stored.components[0].bits
    if stored.name.startswith(("gray", "mono", "ya")):
        return (
            "grayf32le" if "f" in stored.name else f"gray{min(bits, 16)}le" if bits > 8 else "gray"
        )
    return "rgb48le" if bits > 8 else "rgb24"

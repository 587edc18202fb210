"""WAV, through SciPy: (samples,), or (samples, channels)."""

import struct
import warnings
from pathlib import Path

from gpuncc._read.faults import decoding, require_length
from gpuncc._read.stack import Stack

# What a program writes for a length while it streams, and cannot go back to correct.
_UNKNOWN = 2**32 - 1


def open_wav(path: Path) -> Stack:
    from scipy.io import wavfile

    with decoding(path, "WAV"), warnings.catch_warnings():
        # Its warnings are of chunks that it skips, and of a short file, which is checked here.
        warnings.simplefilter("ignore", wavfile.WavFileWarning)
        _require_whole(path)
        try:
            rate, samples = wavfile.read(path, mmap=True)
        except ValueError as error:
            if "Unknown wave file format" in str(error):
                raise ValueError(f"{error}; to convert it, run: ffmpeg -i FILE plain.wav") from None
            # Samples of three bytes cannot be mapped.
            rate, samples = wavfile.read(path)
        if not samples.size:
            raise ValueError(f"{path} holds no samples")
    return Stack(samples, spacing=(1 / rate,) if rate else None, unit="s", color=samples.ndim > 1)


def _require_whole(path: Path) -> None:
    with path.open("rb") as file:
        order, long = ">" if file.read(12).startswith(b"RIFX") else "<", 0
        while len(head := file.read(8)) == 8:
            name, size = struct.unpack(f"{order}4sI", head)
            end = file.tell() + size
            if name == b"data":
                return require_length(path, file.tell() + long if size == _UNKNOWN else end)
            if name == b"ds64":
                long = struct.unpack("<QQ", file.read(16))[1]
            file.seek(end + size % 2)
    raise ValueError(f"{path} is truncated or is no WAV file: it ends before its samples")

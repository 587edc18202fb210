"""A movie that streams from its files, through `stabilize`, into a TIFF or .npy file."""

from itertools import islice
from typing import IO, Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._backend.extras import require
from gpuncc._cli.frames import FrameFiles
from gpuncc._read.lazy import Samples

TIFF_ENDINGS = (".tif", ".tiff")


class FrameStack:
    """Frames as a lazy stack. Those that are asked for in order are decoded in one pass."""

    def __init__(self, frames: FrameFiles) -> None:
        first = frames[0]
        self.shape: Shape = (len(frames), *first.shape)
        self.dtype = np.result_type(first.dtype, np.uint8)
        self._frames, self._stream, self._next = frames, iter(frames), 0

    def __getitem__(self, index: tuple[Any, ...]) -> Samples:
        numbers = range(self.shape[0])[index[0]]
        if numbers.start != self._next:
            return np.stack([self._frames[n] for n in numbers], dtype=self.dtype)
        self._next = numbers.stop
        return np.stack(list(islice(self._stream, len(numbers))), dtype=self.dtype)


class MovieSink:
    """An `out` whose frames, which come in order, go straight to a file and into their `mean`."""

    def __init__(self, file: IO[bytes] | None, like: FrameStack, *, summed: bool) -> None:
        self.shape, self.dtype, self._file, self._summed = like.shape, like.dtype, file, summed
        self.mean = np.zeros(self.shape[1:])

    def __getitem__(self, index: Any) -> Samples:
        raise TypeError("the movie is only written")

    def __setitem__(self, index: Any, frames: Samples) -> None:
        if self._file is not None:
            self._file.write(np.ascontiguousarray(frames).data)
        if self._summed:
            self.mean = self.mean + np.nansum(frames / self.shape[0], axis=0)


def write_header(file: IO[bytes], suffix: str, stack: FrameStack, frames: FrameFiles) -> None:
    """Leave `file` where the samples go, as one contiguous block."""
    if suffix not in TIFF_ENDINGS:
        header = {"descr": stack.dtype.str, "fortran_order": False, "shape": stack.shape}
        return np.lib.format.write_array_header_1_0(file, header)
    ndim, channels = len(frames.shape), frames.channels
    offset, _ = require("tifffile", "a TIFF movie").imwrite(
        file,
        shape=stack.shape,
        dtype=stack.dtype,
        photometric="rgb" if channels == 3 else "minisblack",
        planarconfig=channels and "contig",
        metadata={"axes": "T" + "ZYX"[-ndim:] + "S" * bool(channels)},
        returnoffset=True,
    )
    file.seek(offset)

"""Samples that stand one after another behind a header, plain or compressed."""

import bz2
import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._read.faults import decoding, require_length
from gpuncc._read.lazy import Data, Decoded, Samples, deferred, require_memory

# The most that DEFLATE can shrink anything (zlib's technical notes).
DEFLATE_RATIO = 1032
_PIECE = 2**20

Opener = Callable[[], AbstractContextManager[Any]]


def mapped(path: Path, offset: int, shape: Shape, dtype: np.dtype[Any]) -> Samples:
    """An offset of −1 puts the samples at the end of the file."""
    size = _size(path, shape, dtype)
    require_length(path, max(offset, 0) + size)
    return np.memmap(path, dtype, "r", offset if offset >= 0 else path.stat().st_size - size, shape)


def compressed(
    path: Path, offset: int, shape: Shape, dtype: np.dtype[Any], skip: int = 0, length: int = 0
) -> Data:
    """A gzip, zlib or bzip2 stream at `offset`, with `skip` bytes in it before the samples.

    A `skip` of −1 puts the samples at its end. `length` is the stream's, if the header gives it.
    """
    size = _size(path, shape, dtype)
    if skip < 0:
        with decoding(path, "compressed samples"), _unpacking(path, offset) as stream:
            skip = max(sum(map(len, iter(lambda: stream.read(_PIECE), b""))) - size, 0)
    require_unpacked(path, skip + size, offset, length)
    return streamed(path, lambda: _unpacking(path, offset), skip, shape, dtype)


def require_unpacked(path: Path, size: int, offset: int = 0, length: int = 0) -> None:
    """Refuse a stream that unpacks to less than `size`; by a trailer or `length` if possible."""
    with decoding(path, "compressed samples"), path.open("rb") as file:
        file.seek(offset)
        if file.read(2) != b"BZ":
            require_length(path, size, DEFLATE_RATIO)
        require_length(path, offset + length)
        # gzip ends with the size of what it holds.
        file.seek(-4, io.SEEK_END)
        if length or int.from_bytes(file.read(4), "little") == size % 2**32:
            return
        held = 0
        with _unpacking(path, offset) as stream:
            while held < size:
                held += len(_exactly(path, stream, min(_PIECE, size - held)))


def streamed(path: Path, opener: Opener, skip: int, shape: Shape, dtype: np.dtype[Any]) -> Data:
    """Samples in a stream that cannot be mapped. A stack is unpacked an entry at a time."""
    count, each = (shape[0], shape[1:]) if len(shape) > 2 else (1, shape)
    require_memory(path, each, dtype)
    size = prod(each) * dtype.itemsize

    def decode_from(start: int) -> Iterator[Samples]:
        with decoding(path, "compressed samples"), opener() as stream:
            for done in range(0, before := skip + start * size, _PIECE):
                _exactly(path, stream, min(_PIECE, before - done))
            for number in range(start, count):
                entry = np.frombuffer(_exactly(path, stream, size), dtype).reshape(each)
                if number == count - 1:
                    # A checksum is tested only on reading past the end.
                    stream.read(1)
                yield entry

    if len(shape) > 2:
        return Decoded(path, count, decode_from, np.broadcast_to(np.zeros((), dtype), each))
    return deferred(path, shape, dtype, lambda: next(decode_from(0)))


def _size(path: Path, shape: Shape, dtype: np.dtype[Any]) -> int:
    if min(shape, default=1) <= 0:
        raise ValueError(f"{path} declares the shape {shape}, which holds no samples")
    return prod(shape) * dtype.itemsize


def _exactly(path: Path, stream: Any, size: int) -> bytes:
    try:
        content = stream.read(size)
    except EOFError:
        content = b""
    if len(content) < size:
        raise ValueError(f"{path} is truncated: it has fewer samples than its header declares")
    return content


@contextmanager
def _unpacking(path: Path, offset: int) -> Iterator[Any]:
    with path.open("rb") as file:
        file.seek(offset)
        kinds: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}
        unpack = kinds.get(file.read(2), _Inflater)
        file.seek(offset)
        yield unpack(file)


class _Inflater:
    """A zlib stream as a file, which the standard library offers only for gzip."""

    def __init__(self, file: Any) -> None:
        self._file, self._state = file, zlib.decompressobj()

    def read(self, size: int) -> bytearray:
        content, state = bytearray(), self._state
        while len(content) < size and not state.eof:
            packed = state.unconsumed_tail or self._file.read(_PIECE // 16)
            piece = state.decompress(packed, size - len(content))
            if not packed and not piece:
                break
            content += piece
        return content

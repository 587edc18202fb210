"""Arrays whose samples stay in their file until they are indexed."""

import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import groupby, islice
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuncc._backend import HOST, Shape, require_room

Samples = NDArray[Any]

# A stride up to this decodes the frames between, which spares a video a restart for each frame.
_LONGEST_SKIP = 16
# Bytes of frames to fetch at once: enough that opening the file again costs little beside them.
_BLOCK = 2**22


def require_memory(name: object, shape: Shape, dtype: np.dtype[Any]) -> None:
    """Refuse a declared shape before anything is allocated for it."""
    require_room(
        HOST,
        prod(shape) * dtype.itemsize,
        f"{name}, which declares {shape} samples of {dtype},",
        "read a long stack with lazy=True; if it is not one, its header is damaged",
    )


class Decoded:
    """An array whose first axis is decoded in order, from any start.

    The decoder stays open between calls, so consecutive slices cost one pass even where the
    format cannot seek, as in a video or a gzip stream. `first` has the shape and dtype of an
    entry; without it, one is decoded to find them.
    """

    def __init__(
        self,
        name: object,
        count: int,
        decode_from: Callable[[int], Iterator[Samples]],
        first: Any = None,
    ) -> None:
        self._name, self._decode_from = name, decode_from
        if first is None and (first := next(decode_from(0), None)) is None:
            raise ValueError(f"{name} holds no frames")
        self.shape, self.dtype = (count, *first.shape), first.dtype.newbyteorder("=")
        self._cursor: tuple[int, Iterator[Samples]] | None = None
        self._lock = threading.Lock()

    def _entries(self, start: int) -> Iterator[Samples]:
        # The iterator must not refer to self: in a cycle, its file would stay open too long.
        return _alike(self._name, self._decode_from(start), self.shape[1:], self.dtype)

    def __iter__(self) -> Iterator[Samples]:
        return self._entries(0)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Samples:
        require_memory(self._name, self.shape, self.dtype)
        whole = np.empty(self.shape, self.dtype)
        for number, entry in zip(range(len(whole)), self, strict=True):
            whole[number] = entry
        return whole

    def __getitem__(self, index: Any) -> Samples:
        first, *rest = (index if isinstance(index, tuple) else (index,)) or (slice(None),)
        if first is Ellipsis:
            is_spare = sum(item is not None for item in rest) == len(self.shape)
            first, *rest = rest if is_spare else [slice(None), ..., *rest]
        if not isinstance(first, slice):
            if not -self.shape[0] <= operator.index(first) < self.shape[0]:
                raise IndexError(f"{self._name} has {self.shape[0]} frames, so no frame {first}")
            return np.array(self._entry(first % self.shape[0])[tuple(rest)])
        numbers = range(self.shape[0])[first]
        shape = (len(numbers), *np.broadcast_to(0, self.shape[1:])[tuple(rest)].shape)
        require_memory(self._name, shape, self.dtype)
        piece = np.empty(shape, self.dtype)
        for number in sorted(numbers):
            piece[numbers.index(number)] = self._entry(number)[tuple(rest)]
        return piece

    def _entry(self, number: int) -> Samples:
        with self._lock:
            cursor, self._cursor = self._cursor, None
            if cursor is None or not 0 <= number - cursor[0] <= _LONGEST_SKIP:
                cursor = number, self._entries(number)
            entry = next(islice(cursor[1], number - cursor[0], None), None)
            if entry is None:
                raise ValueError(f"{self._name} ends before frame {number} of {self.shape[0]}")
            self._cursor = number + 1, cursor[1]
            return entry


def _alike(
    name: object, entries: Iterator[Samples], shape: Shape, dtype: np.dtype[Any]
) -> Iterator[Samples]:
    for entry in entries:
        if entry.shape != shape or not np.can_cast(entry.dtype, dtype):
            raise ValueError(
                f"{name} has a frame of {entry.shape} {entry.dtype}, but its first is {shape} "
                f"{dtype}; all frames must be alike"
            )
        yield entry.astype(dtype, copy=False)


class Sliced:
    """An array of which a library can read any box.

    `read` takes a rising slice for each axis. `chunks` is the box that costs as much to read in
    part as whole; by default that is one entry of the first axis, as in a plain file.
    """

    def __init__(
        self,
        name: object,
        shape: Shape,
        dtype: Any,
        read: Callable[[tuple[slice, ...]], Samples],
        chunks: Shape | None = None,
    ) -> None:
        self._name, self._read = name, read
        self.shape, self.dtype = tuple(map(int, shape)), np.dtype(dtype).newbyteorder("=")
        self.chunks = chunks or (1, *self.shape[1:])

    def __iter__(self) -> Iterator[Samples]:
        return self.along(0, range(self.shape[0]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Samples:
        return np.asarray(self[...])

    def __getitem__(self, index: Any) -> Samples:
        # NumPy checks the index, and gives the result's shape.
        shape = np.broadcast_to(False, self.shape)[index].shape
        require_memory(self._name, shape, self.dtype)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        items = list(index if isinstance(index, tuple) else (index,))
        if not all(item is ... or isinstance(item, slice | int | np.integer) for item in items):
            return self[...][index]
        at = items.index(...) if ... in items else len(items)
        items[at : at + 1] = [slice(None)] * (len(self.shape) - len(items) + (... in items))
        box, within = [], []
        for item, length in zip(items, self.shape, strict=True):
            numbers = range(length)[item]
            if isinstance(numbers, int):
                box.append(slice(numbers, numbers + 1, 1))
                within.append(slice(None))
            else:
                low, high = sorted((numbers[0], numbers[-1]))
                box.append(slice(low, high + 1, abs(numbers.step)))
                within.append(slice(None, None, 1 if numbers.step > 0 else -1))
        return self._read(tuple(box))[tuple(within)].reshape(shape).astype(self.dtype, copy=False)

    def along(self, axis: int, numbers: range) -> Iterator[Samples]:
        """Entries of one axis, fetched by whole chunks, so that none is unpacked twice."""
        layer = prod(self.shape) // self.shape[axis] * self.dtype.itemsize * self.chunks[axis]
        count = self.chunks[axis] * max(_BLOCK // layer, 1)
        for _, group in groupby(numbers, lambda number: number // count):
            own = list(group)
            wanted = slice(own[0], own[-1] + 1, numbers.step)
            yield from np.moveaxis(self[(*[slice(None)] * axis, wanted)], axis, 0)


Data = Samples | Decoded | Sliced


def deferred(name: object, shape: Shape, dtype: Any, load: Callable[[], Samples]) -> Sliced:
    """An array that can only be read whole, which happens when it is first indexed."""
    require_memory(name, shape, np.dtype(dtype))
    whole = cache(load)
    return Sliced(name, shape, dtype, lambda box: whole()[box], shape)


def transposed(name: object, data: Data, axes: Sequence[int]) -> Data:
    """`data` with these axes in this order. Those that are left out must have length 1."""
    if list(axes) == list(range(len(data.shape))):
        return data
    order = [*axes, *(axis for axis in range(len(data.shape)) if axis not in axes)]
    kept: Any = (..., *[0] * (len(order) - len(axes)))
    if isinstance(data, np.ndarray):
        return data.transpose(order)[kept]

    def read(box: tuple[slice, ...]) -> Samples:
        spans = dict(zip(axes, box, strict=True))
        stored = tuple(spans.get(axis, slice(None)) for axis in range(len(order)))
        return data[stored].transpose(order)[kept]

    chunks = data.chunks if isinstance(data, Sliced) else (1, *data.shape[1:])
    shape, chunks = (tuple(sizes[axis] for axis in axes) for sizes in (data.shape, chunks))
    return Sliced(name, shape, data.dtype, read, chunks)


def entries(data: Data, axis: int, numbers: range) -> Iterator[Samples]:
    """The entries of one axis with these rising numbers, each decoded once."""
    if isinstance(data, Sliced):
        return data.along(axis, numbers)
    source = data if axis == 0 else np.moveaxis(np.asarray(data), axis, 0)
    return (source[number] for number in numbers)


def frames_or_image(
    name: object, count: int, decode_from: Callable[[int], Iterator[Samples]]
) -> Samples | Decoded:
    """A file of one frame is that frame, without a leading axis."""
    return next(decode_from(0)) if count == 1 else Decoded(name, count, decode_from)

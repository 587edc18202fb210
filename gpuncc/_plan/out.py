"""The array that receives a caller's maps."""

import weakref
from collections import deque
from math import prod
from typing import Any

import numpy as np

from gpuncc._backend import HOST, Array, Shape, Source, adopt

# From the first size on, glibc maps fresh pages for each array, and the system's clearing of them
# takes an eighth of a search's time. The second limits what a matcher may hold idle.
_RECYCLED_BYTES = range(2**25, 2**27 + 1)


class ResultMemory:
    """Host memory for results. That of the latest large one to be dropped serves the next."""

    def __init__(self) -> None:
        self._idle: deque[Array] = deque(maxlen=1)

    def empty(self, shape: Shape, dtype: np.dtype[Any]) -> Array:
        if (size := prod(shape) * dtype.itemsize) not in _RECYCLED_BYTES:
            return np.empty(shape, dtype)
        try:
            block = self._idle.pop()
        except IndexError:
            block = None
        if block is None or block.size != size:
            block = np.empty(size, np.uint8)
        # Every view refers to this array and not to the block, since a memoryview parts the two.
        lent = np.frombuffer(block.data, dtype)
        weakref.finalize(lent, _hand_back, weakref.ref(self._idle), block)
        return lent.reshape(shape)


def _hand_back(owner: "weakref.ref[deque[Array]]", block: Array) -> None:
    if (idle := owner()) is not None:
        idle.append(block)


def is_plain(array: Any) -> bool:
    """Whether an engine can write straight into it."""
    flags = getattr(array, "flags", None)
    return flags is not None and flags.c_contiguous and array.dtype.isnative


def checked_out(out: Any, shape: Shape, dtype: np.dtype[Any], frames: Source) -> Source:
    if not hasattr(out, "shape") or not hasattr(out, "__setitem__"):
        raise TypeError(f"out must be a writable array of shape {shape}, but got {type(out)}")
    target = adopt(out, "out")
    if not target.lazy and target.missing is not None and target.missing.any():
        raise ValueError("out has masked elements, which would hide their scores; pass out.data")
    if target.place != frames.place:
        raise TypeError(f"out is on {target.place.name}, but must be on {frames.place.name}")
    if target.shape != shape:
        raise ValueError(f"out has shape {target.shape}, but the result has shape {shape}")
    if target.dtype.name != dtype.name:
        raise TypeError(
            f"out has dtype {target.dtype}, but the result is {dtype}; change out, or pass dtype"
        )
    if target.place is HOST and not target.lazy and not target.array.flags.writeable:
        raise ValueError("out is read-only; pass a writable array")
    if target.overlaps(frames):
        raise ValueError(
            "out shares memory with frames, which it would overwrite; pass a new array"
        )
    return target

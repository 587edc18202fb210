"""The array that receives a caller's maps."""

from typing import Any

import numpy as np

from gpuncc._backend import HOST, Shape, Source, adopt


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

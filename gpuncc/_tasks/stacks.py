"""Stacks of frames, with time as their first axis. Masked samples stay masked."""

from typing import Any

import numpy as np

from gpuncc._backend import Source, adopt


def frames_in(stack: Source, span: slice) -> Source:
    """A lazy stack is read, and an array is viewed."""
    piece = adopt(stack.read((span,)), "frames")
    piece.missing = None if stack.missing is None else stack.missing[span]
    return piece


def stack_of_one(frame: Source) -> Source:
    stack = adopt(frame.read()[None, ...], "frame")
    # A lazy frame's mask is lazy too, and HDF5 cannot add an axis.
    stack.missing = None if frame.missing is None else np.asarray(frame.missing)[None]
    return stack


def copied(frame: Any) -> Any:
    """The frame, apart from its buffer, which a decoder may fill with the next one."""
    if isinstance(frame, np.ndarray):
        return frame.copy()
    # A tensor's own shallow copy shares its samples, and its deep one takes all that it views.
    source = adopt(frame, "frames")
    with source.place.active():
        own = adopt(source.place.xp.asarray(source.read(), copy=True), "frames")
    own.missing = None if source.missing is None else np.array(source.missing, copy=True)
    own.restore = source.restore
    return own

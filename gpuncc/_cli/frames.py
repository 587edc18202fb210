"""From a file's array to frames: which axis counts them, and which holds colour."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._cli.inputs import Input
from gpuncc._read.faults import warn
from gpuncc._read.lazy import Decoded, Samples, entries
from gpuncc._read.stack import Stack

# ITU-R BT.601, as in Pillow and OpenCV.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


class FrameFiles:
    """An input's frames, each (*shape) or (*shape, channels), decoded one at a time.

    Attributes
    ----------
    spacing, unit
        The file's distance between samples on the searched axes, or None; and its unit.
    count, numbers
        How many frames the input has, and the numbers of those that are used: all if `whole` is
        set or there is only one, and otherwise those of --frames.
    files
        The file of each frame, or [] if they do not have one each.
    times
        Seconds from the input's first frame to each of its frames, chosen or not; or None.
    """

    def __init__(self, source: Input, ndim: int, args: Namespace, *, whole: bool = False) -> None:
        stack, self.name, rank = source.stack, source.name, ndim + source.sliced
        channel = source.channel_axis(ndim, args)
        # A folder with one file in it, or an array saved with a batch axis of one.
        while stack.ndim - (channel is not None) > rank + 1 and len(stack) == 1:
            stack = replace(stack, data=stack[0], files=[], times=None, slice_axis=None)
        channel = None if channel is None else stack.ndim + channel
        axes = [axis for axis in range(stack.ndim) if axis != channel]
        if not rank <= len(axes) <= rank + 1 or 0 in stack.shape:
            raise ValueError(_wrong_rank(source, len(axes), ndim))
        known = dict(zip(axes[::-1], (stack.spacing or ())[::-1], strict=False))
        along = _frame_axis(stack, axes, self.name, args) if len(axes) > rank else None
        axes = [axis for axis in axes if axis != along]
        self._cut: tuple[slice | int, ...] = ()
        if source.sliced:
            across = _slice_axis(stack, axes, along, self.name, args)
            self._cut = (*[slice(None)] * (across - (along is not None and along < across)),)
            self._cut += (args.slice,)
            axes.remove(across)
        self._stack, self._along = stack, along
        self.count = count = 1 if along is None else stack.shape[along]
        self.numbers = range(count)
        if not whole and count > 1:
            self.numbers = chosen_frames(count, self.name, args)
        self.shape: Shape = tuple(stack.shape[axis] for axis in axes)
        self.spacing = tuple(known[axis] for axis in axes) if set(axes) <= set(known) else None
        self.unit = stack.unit
        own_files = along == 0 and len(stack.files) == count
        self.files = [stack.files[number] for number in self.numbers] if own_files else []
        self.times = stack.times if along == 0 else None
        if args.frame_rate is not None:
            self.times = np.arange(count) / args.frame_rate
        self._channel = None if channel is None else sum(axis < channel for axis in axes)
        self._alpha = stack.alpha and channel == stack.ndim - 1
        self.channels = None if channel is None else stack.shape[channel] - self._alpha
        if args.grey or self.channels == 1:
            self.channels = None

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Samples]:
        return map(self._frame, self._entries(self.numbers))

    def __getitem__(self, number: int) -> Samples:
        return self._frame(self._entry(number))

    def opacity(self, number: int) -> Samples | None:
        return self._entry(number)[..., -1] if self._alpha else None

    def share_channels(self, other: "FrameFiles") -> None:
        """Where only one of the two has colour, both are compared in grey."""
        if self.channels != other.channels:
            self.channels = other.channels = None

    @cached_property
    def _data(self) -> Any:
        """What is decoded in order is held whole if frames run across that order."""
        data = self._stack.data
        held = self._along is None or (self._along != 0 and isinstance(data, Decoded))
        return np.asarray(data) if held else data

    def _entries(self, numbers: range) -> Iterator[Samples]:
        found = [self._data] if self._along is None else entries(self._data, self._along, numbers)
        return (entry[self._cut] for entry in found)

    def _entry(self, number: int) -> Samples:
        own = self.numbers[number]
        return next(self._entries(range(own, own + 1)))

    def _frame(self, entry: Samples) -> Samples:
        if self._channel is None:
            return entry
        entry = np.moveaxis(entry, self._channel, -1)
        entry = entry[..., :-1] if self._alpha else entry
        if self.channels is not None:
            return entry
        count = entry.shape[-1]
        is_rgb = count == 3 and self.unit != "s"
        weights = _LUMA if is_rgb else np.full(count, 1 / count, np.float32)
        # A matrix product may round equal pixels differently, and so make flat windows rough.
        return np.asarray(sum(entry[..., at] * weight for at, weight in enumerate(weights)))


def chosen_frames(count: int, name: str, args: Namespace) -> range:
    """The numbers that --frames chooses. Unlike a slice, it is never clipped to fit."""
    span = args.frame_range or slice(None)
    if not range(count)[span] or max(abs(span.start or 0), abs(span.stop or 0)) > count:
        raise ValueError(
            f"--frames is empty or reaches outside {name}, which has frames 0 to {count - 1}; "
            "STOP is not included, and may be left out"
        )
    return range(count)[span]


def _frame_axis(stack: Stack, axes: list[int], name: str, args: Namespace) -> int:
    if args.frame_axis is not None:
        return _given_axis("--frame-axis", args.frame_axis, stack, axes, name)
    if stack.frame_axis is None and stack.shape[axes[0]] >= min(stack.shape[a] for a in axes[1:]):
        warn(
            f"the first axis of {name}, {stack.shape}, is taken to count frames; --frame-axis 0 "
            "confirms it, and --frame-axis -1 takes the last, as is usual in MATLAB"
        )
    return stack.frame_axis if stack.frame_axis in axes else axes[0]


def _slice_axis(
    stack: Stack, axes: list[int], along: int | None, name: str, args: Namespace
) -> int:
    if args.slice_axis is not None:
        axis = _given_axis("--slice-axis", args.slice_axis, stack, axes, name)
    elif stack.slice_axis in axes:
        axis = stack.slice_axis
    elif along is None and stack.times is not None:
        raise ValueError(f"{name} has frames, but no slices; choose among them with --frames")
    else:
        # Where time is last, slices come just before it.
        axis = axes[-1] if along is not None and along > axes[-1] else axes[0]
    if not -stack.shape[axis] <= args.slice < stack.shape[axis]:
        raise ValueError(
            f"--slice is {args.slice}, but axis {axis} of {name}, {stack.shape}, has 0 to "
            f"{stack.shape[axis] - 1}; --slice-axis names another axis"
        )
    return axis


def _given_axis(flag: str, given: int, stack: Stack, axes: list[int], name: str) -> int:
    axis = given + stack.ndim * (given < 0)
    if axis not in axes:
        raise ValueError(
            f"{flag} is {given}, but {name} has shape {stack.shape}; "
            f"give one of {', '.join(map(str, axes))}"
        )
    return axis


def _wrong_rank(source: Input, rank: int, ndim: int) -> str:
    held = f"{source.name} has shape {source.stack.shape}"
    if 0 in source.stack.shape or rank == 0:
        return f"{held}, which leaves nothing to search"
    if source.sliced:
        return f"{held}, of which --slice leaves neither one frame of {ndim} axes nor a stack"
    kinds = {1: "signals", 2: "images", 3: "volumes"}
    fitting = [f"{n} for {kinds[n]}" for n in (rank - 1, rank) if n in kinds]
    return (
        f"{held}, which is neither one frame of {ndim} axes nor a stack of them; "
        + (f"search with as many axes as a frame has ({' or '.join(fitting)}), or " * bool(fitting))
        + "choose one slice with --slice, or " * (rank == ndim + 2)
        + "name a colour axis with --channel-axis"
    )

"""From a file's array to frames: which axis counts them, and which holds colour."""

import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._read.formats import format_of
from gpuncc._read.series import open_path, open_series
from gpuncc._read.stack import Samples, Stack
from gpuncc._read.table import TableOptions

# ITU-R BT.601, as in Pillow and OpenCV.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


@dataclass(frozen=True)
class Input:
    """A file, or a series of them, as it was named."""

    name: str
    stack: Stack
    paths: list[Path]

    @staticmethod
    def open(names: list[str], columns: str | None, args: Namespace) -> "Input":
        table = TableOptions(columns, args.decimal)
        if len(names) == 1:
            name, stack = names[0], open_path(names[0], table)
        else:
            name, paths = f"{names[0]} to {names[-1]}", [Path(each) for each in names]
            stack = open_series(name, paths, table, sort=_is_from_a_shell(names))
        return Input(name, stack, stack.files or [Path(name).expanduser()])

    @staticmethod
    def open_other(names: list[str], columns: str | None, args: Namespace) -> "Input":
        """A template or a reference. It takes the frames' --columns if it has columns to choose."""
        if columns is None and args.columns is not None:
            # A table with columns of text cannot be opened whole.
            with suppress(ValueError):
                whole = Input.open(names, None, args)
                if whole.stack.ndim == 1 or format_of(whole.paths[0]) is not None:
                    return whole
        return Input.open(names, columns or args.columns, args)

    def channel_axis(self, ndim: int | None, args: Namespace) -> int | None:
        """The axis of channels, counted from the end, if `ndim` axes are searched."""
        stack, rank = self.stack, self.stack.ndim
        if args.channel_axis == "none":
            return None
        if args.channel_axis is not None and rank > (ndim or 1) and rank >= -args.channel_axis:
            return args.channel_axis
        if stack.color is not None:
            return -1 if stack.color else None
        # No one searches images 3 or 4 pixels wide, but volumes of 3 or 4 slices are common.
        unlikely = rank >= 3 if ndim in (None, 2) else rank == ndim + 2
        if unlikely and stack.shape[-1] in (1, 3, 4):
            warnings.warn(
                f"the last axis of {self.name}, {stack.shape}, is taken as colour; "
                "--channel-axis -1 confirms it, and --channel-axis none denies it",
                stacklevel=1,
            )
            return -1
        return None

    def rank(self, args: Namespace) -> int:
        """How many axes there are besides the channels."""
        return self.stack.ndim - (self.channel_axis(None, args) is not None)


def _is_from_a_shell(names: list[str]) -> bool:
    """Whether the names are in a pattern's order, frame10 before frame2, which no one means."""
    # In most locales a shell's sort ignores case and punctuation.
    plain = [re.sub(r"[\W_]", "", name).casefold() for name in names]
    return names == sorted(names) or plain == sorted(plain)


class FrameFiles:
    """An input's frames, each (*shape) or (*shape, channels), decoded one at a time.

    Attributes
    ----------
    spacing
        The file's millimetres on the searched axes, or None.
    files
        The file of each frame, or [] if they do not have one each.
    """

    def __init__(self, source: Input, ndim: int, args: Namespace) -> None:
        stack, self.name = source.stack, source.name
        channel = source.channel_axis(ndim, args)
        # A folder with one file in it, or an array saved with a batch axis of one.
        while stack.ndim - (channel is not None) > ndim + 1 and len(stack) == 1:
            stack = replace(stack, data=stack[0], files=[])
        channel = None if channel is None else stack.ndim + channel
        axes = [axis for axis in range(stack.ndim) if axis != channel]
        if not ndim <= len(axes) <= ndim + 1 or 0 in stack.shape:
            raise ValueError(_wrong_rank(source, len(axes), ndim))
        known = dict(zip(axes[::-1], (stack.spacing or ())[::-1], strict=False))
        self._entries: Any
        if len(axes) == ndim:
            along, self._entries = None, np.asarray(stack)[None]
        else:
            along = _frame_axis(stack, axes, self.name, args)
            axes.remove(along)
            self._entries = stack if along == 0 else np.moveaxis(np.asarray(stack), along, 0)
        self.shape: Shape = tuple(stack.shape[axis] for axis in axes)
        self.spacing = tuple(known[axis] for axis in axes) if set(axes) <= set(known) else None
        self.files = stack.files if along == 0 and len(stack.files) == len(stack) else []
        self._channel = None if channel is None else sum(axis < channel for axis in axes)
        self._alpha = stack.alpha and channel == stack.ndim - 1
        self.channels = None if channel is None else stack.shape[channel] - self._alpha
        if args.grey or self.channels == 1:
            self.channels = None

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Samples]:
        return map(self._frame, self._entries)

    def __getitem__(self, number: int) -> Samples:
        return self._frame(self._entries[number])

    def opacity(self, number: int) -> Samples | None:
        return self._entries[number][..., -1] if self._alpha else None

    def share_channels(self, other: "FrameFiles") -> None:
        """Where only one of the two has colour, both are compared in grey."""
        if self.channels != other.channels:
            self.channels = other.channels = None

    def _frame(self, entry: Samples) -> Samples:
        if self._channel is None:
            return entry
        entry = np.moveaxis(entry, self._channel, -1)
        entry = entry[..., :-1] if self._alpha else entry
        if self.channels is not None:
            return entry
        count = entry.shape[-1]
        weights = _LUMA if count == 3 else np.full(count, 1 / count, np.float32)
        # A matrix product may round equal pixels differently, and so make flat windows rough.
        return np.asarray(sum(entry[..., at] * weight for at, weight in enumerate(weights)))


def _frame_axis(stack: Stack, axes: list[int], name: str, args: Namespace) -> int:
    if args.frame_axis is None:
        return stack.frame_axis if stack.frame_axis in axes else axes[0]
    axis = args.frame_axis + stack.ndim * (args.frame_axis < 0)
    if axis not in axes:
        raise ValueError(
            f"--frame-axis is {args.frame_axis}, but {name} has shape {stack.shape}; "
            f"give one of {', '.join(map(str, axes))}"
        )
    return axis


def _wrong_rank(source: Input, rank: int, ndim: int) -> str:
    held = f"{source.name} has shape {source.stack.shape}"
    if 0 in source.stack.shape or rank == 0:
        return f"{held}, which leaves nothing to search"
    kinds = {1: "signals", 2: "images", 3: "volumes"}
    fitting = [f"{n} for {kinds[n]}" for n in (rank - 1, rank) if n in kinds]
    return (
        f"{held}, which is neither one frame of {ndim} axes nor a stack of them; "
        + (f"search with as many axes as a frame has ({' or '.join(fitting)}), or " * bool(fitting))
        + "name a colour axis with --channel-axis"
    )

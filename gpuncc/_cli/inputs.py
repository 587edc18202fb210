"""The files that a command names, opened as its flags say."""

import os
import re
from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from gpuncc._read.faults import warn
from gpuncc._read.formats import format_of
from gpuncc._read.options import ReadOptions
from gpuncc._read.series import open_path, open_series
from gpuncc._read.stack import Stack


@dataclass(frozen=True)
class Input:
    """A file, or a series of them, as it was named.

    --slice applies to it if it is `sliced`, and --channel-axis unless it is `grey`.
    """

    name: str
    stack: Stack
    paths: list[Path]
    sliced: bool = False
    grey: bool = False

    @staticmethod
    def open(names: list[str], columns: str | None, args: Namespace) -> "Input":
        """The frames."""
        source = Input._open(names, columns, args, required_key=True)
        return replace(source, sliced=args.slice is not None)

    @staticmethod
    def open_other(names: list[str], columns: str | None, args: Namespace) -> "Input":
        """A template or a reference. It takes the frames' --columns if it has columns to choose."""
        if columns is None and args.columns is not None:
            # A table with columns of text cannot be opened whole.
            with suppress(ValueError):
                whole = Input.open_plain(names, None, args)
                if whole.stack.ndim == 1 or format_of(whole.paths[0]) is not None:
                    return whole
        return Input.open_plain(names, columns or args.columns, args)

    @staticmethod
    def open_plain(names: list[str], columns: str | None, args: Namespace) -> "Input":
        """A file beside the frames. It takes their --key and --slice where it has the choice."""
        source = Input._open(names, columns, args, required_key=False)
        volume = source.stack.ndim - bool(source.stack.color) >= 3
        return replace(source, sliced=args.slice is not None and volume)

    @staticmethod
    def _open(
        names: list[str], columns: str | None, args: Namespace, *, required_key: bool
    ) -> "Input":
        name, key = split_key(names[0])
        options = ReadOptions(
            columns,
            args.decimal,
            key or args.key,
            key_is_hint=not (key or required_key),
            signal=_searches_signals(args),
        )
        if len(names) == 1:
            label, stack = names[0], open_path(name, options)
            # A folder that holds one stack is that stack, with its times.
            if len(stack.files) == 1 and stack.ndim - bool(stack.color) > 3:
                name = str(stack.files[0])
                stack = open_path(name, options)
        else:
            label, paths = f"{names[0]} to {names[-1]}", [Path(each) for each in names]
            stack = open_series(label, paths, options, sort=_is_from_a_shell(names))
        return Input(label, stack, (stack.files or [Path(name).expanduser()]) + stack.parts)

    def beside(self, other: "Input", args: Namespace) -> "Input":
        """This input as grey, if --channel-axis finds colours in the other, and pixels here."""
        if args.channel_axis in (None, "none"):
            return self
        own, theirs = (
            each.stack.shape[args.channel_axis] if each.stack.ndim >= -args.channel_axis else 0
            for each in (self, other)
        )
        return replace(self, grey=0 < theirs <= 4 < own)

    def channel_axis(self, ndim: int | None, args: Namespace) -> int | None:
        """The axis of channels, counted from the end, if `ndim` axes are searched."""
        stack, rank, ndim = self.stack, self.stack.ndim, ndim and ndim + self.sliced
        if args.channel_axis == "none" or (self.grey and not stack.color):
            return None
        given = args.channel_axis is not None and not self.grey
        if given and rank > (ndim or 1) and rank >= -args.channel_axis:
            return args.channel_axis
        if stack.color is not None:
            return -1 if stack.color else None
        # No one searches images 3 or 4 pixels wide, but volumes of 3 or 4 slices are common.
        unlikely = rank >= 3 if ndim in (None, 2) else rank == ndim + 2
        if unlikely and stack.shape[-1] in (1, 3, 4):
            warn(
                f"the last axis of {self.name}, {stack.shape}, is taken as colour; "
                "--channel-axis -1 confirms it, and --channel-axis none denies it"
            )
            return -1
        return None

    def rank(self, args: Namespace) -> int:
        """How many axes there are besides the channels, and the one that --slice takes away."""
        return self.stack.ndim - (self.channel_axis(None, args) is not None) - self.sliced


def split_key(name: str) -> tuple[str, str | None]:
    """The file and the key in FILE:KEY. A name that exists has no key."""
    file, _, key = name.rpartition(":")
    keyed = key and not os.path.exists(name) and os.path.exists(os.path.expanduser(file))
    # C:\frames starts with a drive.
    return (file, key) if keyed and len(file) > 1 else (name, None)


def _searches_signals(args: Namespace) -> bool:
    regions = getattr(args, "roi", None) or [()]
    return args.ndim == 1 or len(regions[-1]) == 1


def _is_from_a_shell(names: list[str]) -> bool:
    """Whether the names are in a pattern's order, frame10 before frame2, which no one means."""
    # In most locales a shell's sort ignores case and punctuation.
    plain = [re.sub(r"[\W_]", "", name).casefold() for name in names]
    return names == sorted(names) or plain == sorted(plain)

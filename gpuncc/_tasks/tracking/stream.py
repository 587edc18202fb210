"""A caller's frames, be they an array, a lazy stack, a list or an iterator, a clip at a time."""

import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from gpuncc._backend import Source, adopt
from gpuncc._plan.arguments import check_flag
from gpuncc._plan.frames import Frames
from gpuncc._tasks.progress import progress_bar
from gpuncc._tasks.stacks import frames_in
from gpuncc._tasks.tracking.clip import Clip, TrackGeometry
from gpuncc._tasks.tracking.settings import TrackOptions

# The samples in a clip: where they are copied, where they are a view, and where a device works on
# them. Tiny frames count as larger, so that a progress bar moves.
_COPIED_BYTES, _VIEWED_BYTES, _DEVICE_BYTES = 2**20, 2**25, 2**26
_LEAST_FRAME_BYTES = 512
# The fewest frames in a clip, and in a view that only patches are read from, which costs nothing.
_LEAST_CLIP, _VIEWED_RUN = 4, 2**10


class FrameStream:
    """Only the first frame is read before `clips` is.

    Attributes
    ----------
    first
        The first frame's shape, dtype, place and library. Its samples are not to be read.
    length
        The number of frames. For an iterator it is a hint, or None.
    clip_length
        How many frames make a clip that is quick to search and cheap to hold.
    run_length
        The same for a search that reads only patches.
    rereadable
        Whether `clips` may be called again.
    """

    def __init__(
        self, frames: Any, frame_mask: Any, settings: TrackOptions, progress: bool
    ) -> None:
        check_flag("progress", progress)
        template = settings.template
        channel_axes = settings.options.channel_axis is not None
        self._stack: Source | None = None
        self._items: Iterable[Any] = ()
        self.rereadable = isinstance(frames, Sequence) or _is_array(frames)
        if _is_array(frames):
            self._stack = adopt(frames, "frames")
            shape, self.first = self._stack.shape, _one_frame(self._stack)
            self.length: int | None = shape[0] if shape else 0
            no_frames = not self.length
        else:
            self.length = operator.length_hint(frames) or None
            rest = iter(frames)
            head = list(itertools.islice(rest, 1))
            no_frames = not head
            self._items = frames if self.rereadable else itertools.chain(head, rest)
            self.first = adopt(head[0], "frames") if head else _no_frame(settings)
        if len(self.first.shape) < len(template.window) + channel_axes:
            raise ValueError(
                f"frames must be a sequence of frames, with time as its first axis, but its items "
                f"have shape {self.first.shape} and the template searches {template.window}; for "
                "one frame pass frame[None], and for several templates pass ndim"
            )
        self.geometry = TrackGeometry(Frames(self.first, None), settings)
        self.is_empty = no_frames or self.geometry.targets == 0
        if self.is_empty and not self.rereadable:
            self.length = sum(1 for _ in self._items)
        self.clip_length, self._progress = self._clip_length(settings), progress
        self._mask = None if frame_mask is None else adopt(frame_mask, "frame_mask")
        stack, self.run_length = self._stack, self.clip_length
        copies = stack is None or stack.reading_copies or stack.missing is not None
        copies = copies or self.first.place.abilities.queues_work
        if not (copies or progress or frame_mask is not None or settings.options.mode != "valid"):
            self.run_length = max(self.clip_length, _VIEWED_RUN)
        self._mask_has_time = (
            self._mask is not None
            and len(self._mask.shape) > len(self.first.shape) - channel_axes
            and self._mask.shape[0] != 1
        )
        if self.rereadable:
            self._check_mask_covers(self.length or 0, operator.eq)

    def clips(self, count: int) -> Iterator[Clip]:
        """Clips of `count` frames, and a shorter last one."""
        with progress_bar(self._progress, self.length, "tracking", "frames") as advance:
            done = 0
            for samples in self._pieces(count):
                mask, stop = self._mask, done + samples.shape[0]
                if mask is not None and self._mask_has_time:
                    self._check_mask_covers(stop, operator.ge)
                    mask = frames_in(mask, slice(done, stop))
                yield self.geometry.clip(Frames(samples, mask))
                advance(stop - done)
                done = stop

    def _clip_length(self, settings: TrackOptions) -> int:
        options, size = settings.options, _COPIED_BYTES
        if self._stack is not None and not self._stack.reading_copies and options.mode == "valid":
            size = _VIEWED_BYTES
        if self.first.place.abilities.queues_work or options.device not in (None, "cpu"):
            size = _DEVICE_BYTES
        frame = max(prod(self.first.shape) * self.first.dtype.itemsize, _LEAST_FRAME_BYTES)
        length = max(size // frame, _LEAST_CLIP)
        if options.max_memory is not None:
            length = min(length, options.max_memory // (8 * frame))
        return max(length, 1)

    def _pieces(self, count: int) -> Iterator[Source]:
        if self._stack is not None:
            length = self._stack.shape[0]
            for first in range(0, length, count):
                yield frames_in(self._stack, slice(first, min(first + count, length)))
            return
        frames = itertools.starmap(self._checked, enumerate(self._items))
        for head in frames:
            yield self._stacked(itertools.chain([head], itertools.islice(frames, count - 1)), count)

    def _stacked(self, frames: Iterator[Source], most: int) -> Source:
        """Each frame is copied as it comes, since a decoder may fill one buffer with them all."""
        place, xp, shape = self.first.place, self.first.place.xp, (most, *self.first.shape)
        stack, missing, count = None, None, 0
        for count, frame in enumerate(frames, start=1):
            samples = place.put(frame.read())
            if stack is None:
                stack = place.empty(shape, samples.dtype)
            elif stack.dtype != samples.dtype:
                filled = stack[: count - 1, ...]
                stack = place.empty(shape, xp.result_type(stack, samples))
                stack[: count - 1, ...] = filled
            stack[count - 1, ...] = samples
            if frame.missing is not None:
                missing = np.zeros(shape, bool) if missing is None else missing
                missing[count - 1] = frame.missing
        piece = adopt(stack, "frames")
        piece.missing = missing
        return frames_in(piece, slice(0, count))

    def _checked(self, number: int, item: Any) -> Source:
        frame = adopt(item, f"frames[{number}]")
        if frame.shape != self.first.shape:
            raise ValueError(
                f"frames[{number}] has shape {frame.shape}, but every frame must have the "
                f"first one's shape, {self.first.shape}"
            )
        return frame

    def _check_mask_covers(self, frames: int, enough: Any) -> None:
        if self._mask is not None and self._mask_has_time:
            shape = self._mask.shape
            if not enough(shape[0], frames):
                raise ValueError(
                    f"frame_mask has shape {shape}, which is not one mask for each frame; "
                    f"pass as many masks as frames, or one of shape {shape[1:]} for all"
                )


def _is_array(frames: Any) -> bool:
    """What is neither an array nor iterable counts as one, so that `adopt` says what is wrong."""
    iterable = isinstance(frames, Iterable) or hasattr(frames, "__getitem__")
    sliceable = hasattr(frames, "shape") and hasattr(frames, "__getitem__")
    return sliceable or not iterable or isinstance(frames, str | bytes)


def _one_frame(stack: Source) -> Source:
    return replace(stack, array=None, shape=stack.shape[1:], missing=None)


def _no_frame(settings: TrackOptions) -> Source:
    """Stands in for the first frame of an empty sequence."""
    template, channel_axis = settings.template, settings.options.channel_axis
    shape = list(template.window)
    if channel_axis is not None:
        shape.insert(len(shape) + 1 + channel_axis, template.channels)
    return adopt(np.empty(shape, template.dtype), "frames")

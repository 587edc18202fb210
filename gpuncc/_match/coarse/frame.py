"""One frame, reduced as often as it is asked to be, and cut into patches."""

from functools import cached_property
from math import prod
from operator import add

import numpy as np

from gpuncc._backend import Array, Place, Shape, adopt
from gpuncc._engines.interface.scores import Chunk, Problem
from gpuncc._match.pyramid import BlockPyramid, mean_dtype
from gpuncc._plan.frames import Frames

# Integers up to this keep a few bits for the fractions of their means.
_LARGEST_INTEGER = 2**44


class ReducibleFrame:
    """A chunk of one frame. The mode has padded it, so its valid windows are the map."""

    def __init__(self, place: Place, chunk: Chunk, problem: Problem) -> None:
        self.place, self._problem = place, problem
        self.shape: Shape = tuple(chunk.frames.shape[3:])
        self._values = chunk.frames[0, ...]
        self._present = None if chunk.present is None else chunk.present[0, ...]
        self._means = BlockPyramid(
            place, self._values, mean_dtype(problem.frame_dtype), problem.workers
        )

    @property
    def whole(self) -> Frames:
        return self.frames_of(self._values, self._present)

    @cached_property
    def can_be_reduced(self) -> bool:
        xp, dtype = self.place.xp, self._problem.frame_dtype
        if dtype.kind in "iu" and dtype.itemsize == 8:
            return max(-int(xp.min(self._values)), int(xp.max(self._values))) < _LARGEST_INTEGER
        refuses = self._problem.options.nan_policy == "raise" and not self._is_finite
        return dtype.char not in "gG" and not refuses

    def reduced(self, factor: int, blocks: Shape) -> Frames:
        """The first `blocks` block means. One that lacks a sample is NaN."""
        xp, values = self.place.xp, self._means[factor]
        if self._shares is not None:
            values = xp.where(
                self._shares[factor] > 1 - 0.5 / factor ** len(blocks), values, xp.nan
            )
        return self.frames_of(values[(..., *map(slice, blocks))])

    def patches(self, corners: list[Shape], shape: Shape) -> Frames:
        boxes = [(..., *map(slice, corner, map(add, corner, shape))) for corner in corners]

        def cut(array: Array) -> Array:
            views = [array[box] for box in boxes]
            return views[0] if len(views) == 1 else self.place.xp.concat(views)

        return self.frames_of(
            cut(self._values), None if self._present is None else cut(self._present)
        )

    def frames_of(self, values: Array, present: Array | None = None) -> Frames:
        """(B, C, *shape), with its channel axis only if there are several."""
        samples = values[:, 0, ...] if self._problem.channels == 1 else values
        return Frames(adopt(samples, "frames"), None if present is None else adopt(present, "mask"))

    @cached_property
    def _is_finite(self) -> bool:
        if self._problem.frame_dtype.kind in "iu":
            return True
        # A sum takes no memory, and one that overflows only costs time.
        with np.errstate(all="ignore"):
            return bool(self.place.xp.isfinite(self.place.xp.sum(self._values)))

    @cached_property
    def _shares(self) -> BlockPyramid | None:
        """The share of each block's samples that count, or None if they all do."""
        xp, usable = self.place.xp, self._present
        if self._problem.options.nan_policy == "omit" and not self._is_finite:
            finite = xp.all(xp.isfinite(self._values), axis=1)
            usable = finite if usable is None else usable & finite
        if usable is None:
            return None
        flags = xp.astype(usable[:, None, ...], xp.uint8)
        return BlockPyramid(self.place, flags, np.dtype(np.float32), self._problem.workers)


def held_bytes(problem: Problem, shape: Shape, copies: int) -> int:
    """What a frame's levels, maps and flags take, if reading it takes `copies` bytes a sample."""
    level = mean_dtype(problem.frame_dtype).itemsize * problem.channels
    flags = (2 + problem.channels) * (problem.has_missing or problem.options.nan_policy == "omit")
    return prod(shape) * (copies + flags) + prod(shape) * (3 * level + 12) // 2 ** len(shape)

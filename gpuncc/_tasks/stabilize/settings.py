"""The arguments of `stabilize`, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isinf, prod
from numbers import Number
from typing import Any, TypeAlias

import numpy as np

from gpuncc._backend import HOST, Array, Place, Shape, Source, adopt, usable_cores
from gpuncc._backend.memory import scratch_budget
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.resample import with_holes
from gpuncc._engines.interface.scores import refuse_non_finite
from gpuncc._plan.arguments import per_axis
from gpuncc._plan.options import WindowKeywords, parse_options
from gpuncc._plan.template import channels_first

# An array on the host.
Numbers: TypeAlias = np.ndarray[Any, Any]
# How far a frame may be from the reference, on each axis.
Reach = tuple[float, ...]

# Shares of an axis: the default of max_shift, and the first search while the motion is unknown.
_FAR, _NEAR = 1 / 4, 1 / 8
# Arrays of a frame's size, in floats, that are alive at once for each frame of a chunk.
_COPIES = 6


class StabilizeKeywords(WindowKeywords, total=False):
    """The options of `stabilize`."""

    fill: complex | None


@dataclass(frozen=True)
class StabilizeOptions:
    """`shape` is a frame's, less its channels. `mask` has that shape, and is on the host.

    `keeps_points` is set once what looks like spikes is found to be part of the scene.
    """

    shape: Shape
    channels: int
    dtype: np.dtype[Any]
    max_shift: Reach | None
    highpass: tuple[float, ...] | None
    fill: complex | None
    mask: Numbers | None
    options: Options
    keeps_points: bool = False

    @staticmethod
    def parse(
        stack: Shape, dtype: np.dtype[Any], max_shift: Any, highpass: Any, given: Mapping[str, Any]
    ) -> "StabilizeOptions":
        for name in ("mode", "boundary"):
            if name in given:
                raise TypeError(f"stabilize takes no {name}, since max_shift sets what is searched")
        others = {name: value for name, value in given.items() if name != "fill"}
        options = parse_options({"nan_policy": "omit"} | others)
        shape, channels = _frame_shape(stack, options)
        if max_shift is not None:
            max_shift = per_axis("max_shift", max_shift, len(shape))
            if all(2 * s >= n and not isinf(s) for s, n in zip(max_shift, shape, strict=True)):
                raise ValueError(
                    f"max_shift {max_shift} leaves nothing to match of frames of shape {shape}; "
                    "it must be under half their size"
                )
        if isinstance(highpass, bool):
            highpass = usual_highpass(shape) if highpass else None
        if highpass is not None:
            highpass = per_axis("highpass", highpass, len(shape), is_size=True)
        fill, mask = _fill(given.get("fill"), dtype), _mask(given.get("mask"), shape)
        return StabilizeOptions(shape, channels, dtype, max_shift, highpass, fill, mask, options)

    @property
    def workers(self) -> int:
        return self.options.workers or usable_cores()

    @property
    def work_dtype(self) -> np.dtype[Any]:
        """Of references and filtered frames."""
        wide = np.result_type(self.dtype, np.float32, self.options.dtype or np.float32)
        return np.dtype({"g": "d", "G": "D"}.get(wide.char, wide.char))

    @property
    def any_phase(self) -> bool:
        return self.dtype.kind == "c" and self.options.part != "real"

    def reaches(self, times: int = 1) -> tuple[Reach, Reach]:
        """How far the first and the second search go, with `max_shift` taken so many `times`."""
        shape = np.array(self.shape)
        far = _FAR * shape if self.max_shift is None else times * np.array(self.max_shift)
        return tuple(np.minimum(_NEAR * shape, far).tolist()), tuple(far.tolist())

    def frames_at_once(self, place: Place, most_bytes: float) -> int:
        """Frames take a quarter of the budget, which the search seldom comes near."""
        budget = min(scratch_budget(place, self.options.max_memory) // 4, most_bytes)
        size = _COPIES * self.channels * prod(self.shape) * self.work_dtype.itemsize
        return max(1, int(budget // size))

    def spans(self, count: int, place: Place) -> list[slice]:
        """The chunks that `count` frames are worked on in."""
        size = self.frames_at_once(place, 4 * place.abilities.max_chunk_bytes)
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]

    def planes(self, array: Array) -> Array:
        """A view of a caller's frames as (T, C, *shape)."""
        return channels_first(Place.of(array).xp, array, len(self.shape), self.options.channel_axis)

    def as_given(self, planes: Array) -> Array:
        """The inverse of `planes`."""
        if self.options.channel_axis is None:
            return planes[:, 0, ...]
        return Place.of(planes).xp.moveaxis(planes, 1, self.options.channel_axis)

    def read(self, stack: Source, span: slice, place: Place) -> Array:
        """Frames as (T, C, *shape) on `place`, with NaN for masked samples."""
        frames = self.planes(place.put(stack.read((span,))))
        if self.options.nan_policy == "raise" and not place.xp.all(place.xp.isfinite(frames)):
            refuse_non_finite()
        if stack.missing is None:
            return frames
        return with_holes(
            place, frames, place.put(~self.planes(np.asarray(stack.missing[span])).any(axis=1))
        )


def usual_highpass(shape: Shape) -> float:
    """A σ to try if the size of the details is not known."""
    return max(4.0, max(shape) / 64)


def _frame_shape(stack: Shape, options: Options) -> tuple[Shape, int]:
    shape, channels, axis = list(stack[1:]), 1, options.channel_axis
    if axis is not None and len(shape) >= -axis:
        channels = shape.pop(axis)
    elif axis is not None:
        raise ValueError(f"channel_axis is {axis}, but each frame has shape {tuple(shape)}")
    if not 1 <= len(shape) <= 3 or options.ndim not in (None, len(shape)):
        wanted = options.ndim or "1, 2 or 3"
        raise ValueError(
            f"frames has shape {stack}, but must have time as its first axis and then {wanted} "
            "axes; name a channel axis with channel_axis, and pass one frame as frame[None]"
        )
    if 0 in stack[1:]:
        raise ValueError(f"frames has shape {stack}; every axis of a frame needs a sample")
    return tuple(shape), channels


def _fill(fill: Any, dtype: np.dtype[Any]) -> complex | None:
    if fill is None:
        return None
    if not isinstance(fill, Number | np.bool_):
        raise TypeError(f"fill must be a number, or None for the edge's values, but got {fill!r}")
    number = complex(fill)  # type: ignore[arg-type]
    with np.errstate(all="ignore"):
        rounds = dtype.kind in "bui" and np.array(number.real).astype(dtype) != number
    if rounds or (number.imag and dtype.kind != "c"):
        raise ValueError(f"fill is {fill!r}, which frames of dtype {dtype} cannot hold")
    return number if dtype.kind == "c" else number.real


def _mask(mask: Any, shape: Shape) -> Numbers | None:
    if mask is None:
        return None
    source = adopt(mask, "mask")
    if source.shape != shape:
        raise ValueError(f"mask has shape {source.shape}, but needs a frame's shape, {shape}")
    weights = HOST.put(source.read())
    if source.missing is not None:
        weights = np.where(source.missing, 0, weights)
    if not weights.any():
        raise ValueError("mask is all zero, so no sample counts; it is True where a sample counts")
    return weights

"""A chunk as the scoring kernel's words. Only their addresses differ from one call to the next."""

from functools import lru_cache
from typing import Any

from gpuncc import _jit as jit
from gpuncc._backend import Array, Shape
from gpuncc._engines.cpu.scores.kernels.records import LOADABLE, Call
from gpuncc._engines.cpu.scores.route import Route, three_axes
from gpuncc._engines.interface.scores import Chunk

NOWHERE = jit.Region(0, 0, 0)
_ARRAYS = jit.starts_of(Call, "states", "frames", "present", "out", "boxes")


def call_words(route: Route, chunk: Chunk, out: Array, states: Array, boxes: Array | None) -> Array:
    """The arrays must outlive the words."""
    frames, present = chunk.frames, chunk.present
    words = _shapes_and_strides(
        route,
        frames.dtype,
        (*out.shape[:3], frames.shape[2]),
        frames.strides,
        None if present is None else present.strides,
        (*out.strides[:-1], out.itemsize),
        boxes is not None,
    ).copy()
    jit.set_regions(words, _ARRAYS, states, frames, present, out, boxes)
    return words


@lru_cache(maxsize=64)
def _shapes_and_strides(
    route: Route,
    dtype: Any,
    counts: Shape,
    frames: Shape,
    present: Shape | None,
    out: Shape,
    has_boxes: bool,
) -> Array:
    _, batch, bank, channels = counts
    group, frame, channel, *strides = frames
    present_group, present_frame, *present_strides = present or (0, 0, 0)
    out_group, out_frame, out_bank, *out_strides = out
    if route.stacked:
        strides, out_strides = [frame, *strides], [out_frame, *out_strides]
        present_strides = [present_frame, *present_strides]
    elif route.four_step:
        out_strides = [route.grid.x * out_strides[0], *out_strides]
    call = Call(
        states=NOWHERE,
        frames=NOWHERE,
        dtype=LOADABLE.index(dtype.type(0).real.dtype.name),
        complex_channels=channels,
        group_stride=group,
        frame_stride=frame,
        channel_stride=channel,
        strides=three_axes(strides, 0),
        shape=route.shape,
        present=NOWHERE,
        has_present=present is not None,
        present_group_stride=present_group,
        present_frame_stride=present_frame,
        present_strides=three_axes(present_strides, 0),
        out=NOWHERE,
        out_group_stride=out_group,
        out_frame_stride=out_frame,
        out_bank_stride=out_bank,
        out_strides=three_axes(out_strides, 0),
        batch=1 if route.stacked else batch,
        bank=bank,
        bank_parts=route.bank_parts,
        tiles=route.tiles,
        boxes=NOWHERE,
        has_boxes=has_boxes,
    )
    return jit.pack(call)

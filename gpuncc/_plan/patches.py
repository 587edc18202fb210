"""Equal boxes of samples, cut from anywhere in the frames without reading the rest."""

from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuncc._backend import HOST, Array, Place, Shape, Source
from gpuncc._backend.source import readable_dtype
from gpuncc._plan.frames import Frames
from gpuncc._plan.template import channels_first

Indices: TypeAlias = np.ndarray[Any, np.dtype[np.int64]]


class Patches(NamedTuple):
    """`values` (R, C, *shape), and flags (R, *shape) that are None where they would all be True.

    `inside` marks the samples in the frame, and `present` those that no mask leaves out. The
    others hold anything.
    """

    values: Array
    inside: Array | None
    present: Array | None


def read_patches(
    frames: Frames, channel_axis: int | None, batch: Indices, corners: Indices, shape: Shape
) -> Patches:
    """The boxes of `shape` that start at `corners` (R, ndim) in the frames `batch` (R, axes).

    The frames' leading axes broadcast against those of `batch`.
    """
    samples, place, ndim = frames.samples, frames.samples.place, len(shape)
    xp, starts = place.xp, np.concatenate([batch, corners], axis=1)
    lengths, searched = (1,) * batch.shape[1] + shape, list(samples.shape)
    all_starts, all_lengths = starts, list(lengths)
    if channel_axis is not None:
        at = len(lengths) + 1 + channel_axis
        all_starts = np.insert(starts, at, 0, axis=1)
        all_lengths.insert(at, searched.pop(channel_axis))

    def with_channels(source: Source) -> Array:
        boxes = _boxes(source, all_starts, tuple(all_lengths), ndim + (channel_axis is not None))
        return channels_first(source.place.xp, boxes, ndim, channel_axis)

    absent = []
    if samples.missing is not None:
        absent.append(with_channels(_missing(samples)).any(axis=1))
    if frames.mask is not None:
        absent.append(place.put(_boxes(frames.mask, starts, lengths, ndim)) == 0)
        if frames.mask.missing is not None:
            absent.append(place.put(_boxes(_missing(frames.mask), starts, lengths, ndim)))
    present = None
    for flags in absent:
        present = xp.logical_not(flags) if present is None else present & xp.logical_not(flags)
    inside = _inside(place, corners, shape, tuple(searched[-ndim:]))
    return Patches(with_channels(samples), inside, present)


def both(first: Array | None, second: Array | None) -> Array | None:
    """Where two sets of flags are True, if None stands for everywhere."""
    if first is None or second is None:
        return second if first is None else first
    return first & second


def _missing(source: Source) -> Source:
    return Source(source.missing, HOST, source.shape, np.dtype(bool), lazy=source.lazy)


def _is_within(starts: Indices, lengths: Shape, shape: Shape) -> bool:
    return bool(((starts >= 0) & (starts <= np.subtract(shape, lengths))).all())


def _spans(starts: Indices, lengths: Shape) -> list[Indices]:
    """For each axis, the indices of every box, shaped to broadcast to (R, *lengths)."""
    column = (len(starts), *[1] * len(lengths))
    return [
        starts[:, a].reshape(column) + span
        for a, span in enumerate(np.indices(lengths, sparse=True))
    ]


def _inside(place: Place, corners: Indices, shape: Shape, searched: Shape) -> Array | None:
    if _is_within(corners, shape, searched):
        return None
    inside = None
    for span, n in zip(_spans(corners, shape), searched, strict=True):
        inside = both(inside, place.put((span >= 0) & (span < n)))
    return inside


def _boxes(source: Source, starts: Indices, lengths: Shape, kept: int) -> Array:
    """(R, *lengths[-kept:]). The source broadcasts along axes that it lacks or has just one of."""
    place, rank, count = source.place, len(source.shape), len(starts)
    if count == 1 and rank >= kept and place is HOST and not source.reading_copies:
        # One box within the array is a plain slice, which saves a dozen calls on small arrays.
        ends = zip(starts[0, -rank:].tolist(), lengths[-rank:], strict=True)
        box = source.array[tuple(slice(i, i + m if i >= 0 else i) for i, m in ends)]
        if box.shape == lengths[-rank:]:
            return box.reshape(1, *lengths[-kept:])
    repeats = np.equal(source.shape, 1)
    own = tuple(np.where(repeats, 1, lengths[len(lengths) - rank :]).tolist())
    starts = np.where(repeats, 0, starts[:, len(lengths) - rank :])
    dtype = place.dtype(readable_dtype(source.dtype))
    if rank == 0:
        boxes = place.xp.broadcast_to(place.put(source.read()), (count,))
    elif place is HOST and not source.lazy and _is_within(starts, own, source.shape):
        boxes = sliding_window_view(source.array, own)[tuple(starts.T)]
    elif source.lazy or prod(own) >= place.abilities.call_samples:
        boxes = place.full((count, *own), 0, dtype)
        lows, highs = (np.clip(x, 0, source.shape) for x in (starts, starts + own))
        spans = np.stack([lows, highs, lows - starts, highs - starts], axis=1)
        for row in np.flatnonzero((highs > lows).all(axis=1)).tolist():
            low, high, first, last = spans[row].tolist()
            boxes[(row, *map(slice, first, last))] = source.read(tuple(map(slice, low, high)))
    else:
        axes = zip(_spans(starts, own), source.shape, strict=True)
        boxes = source.array[tuple(place.put(np.clip(span, 0, n - 1)) for span, n in axes)]
    boxes = place.xp.reshape(boxes, (count, *((1,) * kept + own)[-kept:]))
    return place.xp.broadcast_to(place.put(boxes, dtype), (count, *lengths[-kept:]))

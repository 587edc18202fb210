"""A few frames in one standard form, in which a region of the maps is a slice of the samples."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import HOST, Array, Place, Shape, adopt
from gpuncc._backend.cache import Cache
from gpuncc._backend.warn import warn_caller
from gpuncc._engines.interface.resample import with_holes
from gpuncc._plan.frames import Frames, Reader
from gpuncc._plan.layout import Box, Layout
from gpuncc._plan.template import Template
from gpuncc._tasks.tracking.settings import TrackOptions


class Clip(NamedTuple):
    """Frames that are padded as the mode asks, so that their maps are valid-mode maps.

    Attributes
    ----------
    samples : (frames, *batch, channels, *searched)
        A batch axis that only the templates fill has length 1.
    present : (frames, *batch, *searched) bool, or None
    """

    samples: Array
    present: Array | None
    place: Place

    @property
    def length(self) -> int:
        return int(self.samples.shape[0])

    @property
    def frames(self) -> Frames:
        mask = None if self.present is None else adopt(self.present, "frame_mask")
        return Frames(adopt(self.samples, "frames"), mask)

    def box(self, target: Shape, searched: list[slice]) -> tuple[Any, ...]:
        """An index that takes `searched` from a target's samples or flags, and keeps all axes."""
        return (slice(None), *[slice(i, i + 1) for i in self.own(target)], ..., *searched)

    def own(self, target: Shape) -> Shape:
        """Where a target's frames are along the batch axes."""
        return tuple(i % n for i, n in zip(target, self.samples.shape[1:], strict=False))

    def only(self, frame: int) -> "Clip":
        span = (slice(frame, frame + 1), ...)
        return Clip(
            self.samples[span], None if self.present is None else self.present[span], self.place
        )

    def on_host(self) -> "Clip":
        """A copy."""
        samples, present = (
            None if x is None else np.array(self.place.to_host(x)) for x in self[:2]
        )
        return Clip(samples, present, HOST)

    def patch(self, target: Shape, searched: list[slice]) -> Array:
        """(channels, ...) on the host: part of a target's first frame, with NaN where missing."""
        box = (0, *self.own(target), ..., *searched)
        usable = None if self.present is None else self.place.to_host(self.present[box])[None]
        return with_holes(HOST, self.place.to_host(self.samples[box])[None], usable)[0]

    def covering(self, geometry: "TrackGeometry", low: Array, shape: Shape) -> tuple["Clip", Array]:
        """A crop for each target that holds `shape` windows from `low` on, and the crops' corners.

        One window is added all around, for the fit. The crops are of one size, to be one batch.
        """
        size = tuple(min(n + 2, whole) for n, whole in zip(shape, geometry.map_shape, strict=True))
        corners = np.minimum(np.maximum(low - 1, 0), np.subtract(geometry.map_shape, size))
        if size == geometry.map_shape:
            return self, corners
        xp, batch = self.place.xp, geometry.batch
        lengths = [n + m - 1 for n, m in zip(size, geometry.window, strict=True)]
        boxes = [
            self.box(target, [slice(c, c + n) for c, n in zip(corner, lengths, strict=True)])
            for target, corner in zip(geometry.indices, corners.tolist(), strict=True)
        ]

        def cut(array: Array) -> Array:
            if len(boxes) == 1:
                return array[boxes[0]]
            joined = xp.concat([array[box] for box in boxes], axis=1)
            return xp.reshape(joined, (self.length, *batch, *joined.shape[1 + len(batch) :]))

        present = None if self.present is None else cut(self.present)
        return Clip(cut(self.samples), present, self.place), corners


class TrackGeometry:
    """What follows from the shape of one frame. It checks that shape, and makes clips.

    A *target* is one template in one frame's worth of samples: they broadcast to `batch`, and
    `indices` lists them. Tracking works in map indices, which less `before` are positions.
    """

    def __init__(self, frame: Frames, settings: TrackOptions) -> None:
        # Clips are read without regard to the templates' axes, so that they keep the frames'.
        self._template, self._options = replace(settings.template, batch=()), settings.options
        reader = Reader(frame, self._template, self._options)
        own, self.map_shape = reader.layout.batch, reader.layout.map_shape
        self.batch = Layout.broadcast(own, settings.template.batch, self.map_shape).batch
        self.before, self.window = reader.before, settings.template.window
        self.indices = list(itertools.product(*map(range, self.batch)))
        self.targets = len(self.indices)
        self._own = (1,) * (len(self.batch) - len(own)) + own
        self._readers = Cache(4, 0)

    def warn_if_cramped(self) -> None:
        if max(self.map_shape) == 1:
            warn_caller(
                f"the template is as large as the frames, {self.window}, so it has no room to move "
                "and every shift would be 0; cut a smaller one, or use gpuncc.stabilize to "
                "register whole frames"
            )

    def per_target(self, template: Template) -> tuple[Array, Array]:
        """Copies on the host: values (targets, C, *window), and weights (targets or 1, *window).

        A template that has no score has weights of 0.
        """

        def each(array: Array, own: Shape) -> Array:
            spread = np.empty(self.batch + own, template.place.numpy_dtype(array.dtype))
            spread[...] = template.place.to_host(array)
            return spread.reshape(self.targets, *own)

        weights = np.ones((1, *self.window))
        if template.weights is not None:
            weights = each(template.weights, self.window)
        if template.broken is not None:
            weights = weights * ~each(template.broken, ()).reshape(-1, *[1] * len(self.window))
        return each(template.values, (template.channels, *self.window)), weights

    def clip(self, frames: Frames) -> Clip:
        """`frames` has one more axis in front than the frame that this geometry was made for."""
        reader, box = self._readers.get(frames.signature, lambda: self._plan(frames))
        chunk, place = reader.read(frames, box), frames.samples.place
        length = frames.samples.shape[0]
        samples, present = (
            None if x is None else place.reshape(x, (length, *self._own, *x.shape[2:]))
            for x in (chunk.frames, chunk.present)
        )
        return Clip(samples, present, place)

    def windows_at(self, start: Array) -> Array:
        """(targets, ndim): the map indices nearest to the positions `start`."""
        ndim, shape = len(self.window), (*self.batch, len(self.window))
        pairs = zip(start.shape[::-1], shape[::-1], strict=False)
        if start.ndim > len(shape) or any(a not in (1, b) for a, b in pairs):
            raise ValueError(
                f"start has shape {start.shape}, but must have shape {(ndim,)}"
                + (f", or {shape} for one position each" if self.batch else "")
            )
        index = np.floor(start + self.before + np.full(shape, 0.5)).reshape(-1, ndim)
        if ((index < 0) | (index >= self.map_shape)).any():
            last = np.subtract(self.map_shape, self.before) - 1
            raise ValueError(
                f"start is {start.tolist()}, but the template's first sample can only be from "
                f"{[-b for b in self.before]} to {last.tolist()} in these frames; positions are "
                "corners, in array-axis order"
            )
        return index.astype(np.int64)

    def _plan(self, frames: Frames) -> tuple[Reader, Box]:
        reader = Reader(frames, self._template, self._options)
        return reader, next(reader.layout.boxes(reader.layout.whole, (0,) * len(self.window)))

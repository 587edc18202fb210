"""The arguments of one call, checked, and the samples that they point to."""

from collections.abc import Mapping
from copy import copy
from dataclasses import asdict, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np

from gpuncc._backend import Array, Shape, Source, usable_cores
from gpuncc._backend.cuda import working_place
from gpuncc._backend.memory import scratch_budget
from gpuncc._engines.interface.blocks import BlockProblem
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.resample import with_holes
from gpuncc._plan.arguments import check_integer, lengths
from gpuncc._plan.frames import Frames
from gpuncc._plan.job import working_precision
from gpuncc._plan.options import parse_options
from gpuncc._plan.patches import Indices, Patches, both, read_patches
from gpuncc._plan.template import Template, prepare_template
from gpuncc._tasks.displacement.windows import Grid, Points, unravelled

# Matcher's options that have no meaning here, and why.
_REFUSED = {
    "mode": "search sets the lags that are scored",
    "boundary": "only windows inside the frames are scored",
    "frame_mask": "pass np.ma arrays, or NaN samples with nan_policy='omit'",
    "out": "it returns a new Field",
}


class DisplacementProblem:
    """A row is one window of one pair of frames. Rows run over the batch, then the windows.

    Attributes
    ----------
    search
        No further than any window can move in the frame, plus one.
    weights : (*window) float64, or None
    place, working
        Where the results go, and where the scores are computed.
    """

    def __init__(
        self,
        reference: Source,
        moved: Source,
        geometry: dict[str, Any],
        given: Mapping[str, Any],
    ) -> None:
        self._sources = {"reference": reference, "moved": moved}
        self.reference, self.moved = Frames(reference, None), Frames(moved, None)
        self.place, self._first = moved.place, 0
        mask = given.get("mask")
        self.options = options = _options(given)
        self.ndim = ndim = _searched_axes(reference, options)
        self.batch, self.channels, self.searched = _common_shape(reference, moved, ndim, options)
        self.window = lengths("window", geometry["window"], ndim, 1)
        self.middle = np.subtract(self.window, 1) / 2
        room = [n - m for n, m in zip(self.searched, self.window, strict=True)]
        if min(room) < 0:
            colour = options.channel_axis is None and ndim == 3 and self.searched[-1] <= 4
            raise ValueError(
                f"window {self.window} is larger than the frames {self.searched}; use a smaller "
                + ("one, or for colour pass channel_axis=-1" if colour else "one")
            )
        search = lengths("search", geometry["search"], ndim, 0)
        self.search = tuple(min(r, n + 1) for r, n in zip(search, room, strict=True))
        self.lags = tuple(2 * r + 1 for r in self.search)
        self.windows = self._windows(geometry["step"], geometry["points"])
        self.per_item = prod(self.windows.shape)
        for name, source in self._sources.items():
            if not source.place.has_float64():
                raise TypeError(f"{name} is on {source.place.name}, which has no float64; move it")
        self.weights = None if mask is None else _weights(mask, self.window)
        self.working = working_place(options.device, self.place)
        self.precision = working_precision(options, reference.dtype, moved.dtype)
        self.is_complex = "c" in (reference.dtype.kind, moved.dtype.kind)
        self.has_missing = options.nan_policy == "omit" or any(
            source.missing is not None for source in self._sources.values()
        )
        self.sample_bytes = self.channels * max(4, reference.dtype.itemsize, moved.dtype.itemsize)
        self.workers = options.workers or usable_cores()
        places = {self.place, self.working}
        self.budget = options.max_memory or min(scratch_budget(place, None) for place in places)

    @cached_property
    def patch_options(self) -> Options:
        """For patches, whose channels come first and whose values `read` has checked."""
        options = self.options
        return replace(
            options,
            ndim=self.ndim,
            channel_axis=-self.ndim - 1,
            part="real" if options.part == "real" else "abs",
            dtype=self.precision,
            nan_policy="omit" if options.nan_policy == "omit" else "propagate",
        )

    def items(self, numbers: Indices) -> Indices:
        """(R, batch axes): the indices of these pairs of frames."""
        return unravelled(self._first + numbers, self.batch)

    def rows(self, pair: int) -> slice:
        return slice(pair * self.per_item, (pair + 1) * self.per_item)

    def whereabouts(self, rows: Indices) -> tuple[Indices, Indices]:
        """The batch index and the corner of each row's window."""
        item, number = np.divmod(rows, self.per_item)
        return self.items(item), self.windows.corners(number)

    def read(self, name: str, items: Indices, corners: Indices, shape: Shape) -> Patches:
        """Patches of "reference" or "moved", where that array is."""
        source = self._sources[name]
        with source.place.active():
            frames, xp = Frames(source, None), source.place.xp
            patches = read_patches(frames, self.options.channel_axis, items, corners, shape)
            if self.options.nan_policy == "raise" and source.dtype.kind in "fc":
                broken = ~xp.all(xp.isfinite(patches.values), axis=1)
                if bool(xp.any(both(broken, both(patches.inside, patches.present)))):
                    raise ValueError(
                        f"{name} holds NaN or infinity and nan_policy is 'raise'; mask those "
                        "samples with np.ma, or pass nan_policy='omit' or 'propagate'"
                    )
        return patches

    def holed(self, name: str, item: Indices, corner: Indices, shape: Shape) -> Source:
        """One box (C, *shape) inside a frame, on the working place, with NaN where it is masked."""
        values, _, present = self.read(name, item, corner[None], shape)
        place = self.working
        with place.active():
            usable = None if present is None else place.put(present)
            values = with_holes(place, place.put(values), usable)[0, ...]
        return Source(values, place, tuple(values.shape), place.numpy_dtype(values.dtype))

    def part(
        self, reference: Source, moved: Source, points: Array, search: Shape
    ) -> "DisplacementProblem":
        """The same question for two boxes like those of `holed`, with half of the budget."""
        options = asdict(self.patch_options) | {
            "nan_policy": "omit" if self.has_missing else "propagate",
            "max_memory": max(self.budget // 2, 1024),
            "mask": self.weights,
        }
        given = {name: value for name, value in options.items() if name not in _REFUSED}
        geometry = {"window": self.window, "search": search, "points": points}
        return DisplacementProblem(reference, moved, geometry | {"step": None}, given)

    def at(self, item: Indices, points: Array, search: Shape, *, itself: bool) -> Self:
        """One pair's windows at other points. With `itself`, the reference is searched."""
        few, reference = copy(self), self._sources["reference"]
        few.windows, few.per_item = Points(points, self.searched, self.window), len(points)
        few.search, few.lags = search, tuple(2 * r + 1 for r in search)
        few.budget = self.budget // 2
        few._first = int(np.ravel_multi_index((0, *item[0]), (1, *self.batch)))
        few._sources = self._sources | ({"moved": reference} if itself else {})
        return few

    def templates(self, items: Indices, corners: Indices) -> Template:
        """The reference's windows, with a batch of (R,)."""
        values, _, present = self.read("reference", items, corners, self.window)
        reference = self._sources["reference"]
        shape = (len(corners), self.channels, *self.window)
        with reference.place.active():
            values = reference.place.xp.reshape(values, shape)
        missing = None
        if present is not None:
            missing = np.broadcast_to(
                ~present.reshape(*shape[: -self.ndim - 1], 1, *self.window), shape
            )
        dtype = reference.place.numpy_dtype(values.dtype)
        source = Source(values, reference.place, shape, dtype, missing)
        return prepare_template(source, self.weights, self.patch_options, warn=False)

    def blocks(self, step: Shape) -> BlockProblem:
        return BlockProblem(
            window=self.window,
            step=step,
            search=self.search,
            channels=self.channels,
            is_complex=self.is_complex,
            modulus=self.options.part != "real",
            demean=self.options.demean,
            holes_are_missing=self.has_missing,
            precision=self.precision,
            place=self.working,
            workers=self.workers,
            budget=self.budget,
        )

    def _windows(self, step: Any, points: Any) -> Grid | Points:
        if points is None:
            half = tuple(max(m // 2, 1) for m in self.window)
            step = half if step is None else lengths("step", step, self.ndim, 1)
            return Grid(self.searched, self.window, self.search, step)
        if step is not None:
            raise ValueError(f"step={step!r} spaces a grid, which points replaces; pass only one")
        return Points(points, self.searched, self.window)


def _options(given: Mapping[str, Any]) -> Options:
    for name, reason in _REFUSED.items():
        if name in given:
            raise TypeError(f"displacement takes no option {name!r}; {reason}")
    return parse_options(given)


def _searched_axes(reference: Source, options: Options) -> int:
    ndim = options.ndim or len(reference.shape) - (options.channel_axis is not None)
    if not 1 <= ndim <= 3:
        raise ValueError(
            f"reference has shape {reference.shape}, but 1, 2 or 3 axes can be searched; "
            "pass ndim to treat the leading axes as a batch, or channel_axis for a channel axis"
        )
    if options.channel_axis is not None:
        check_integer("channel_axis", options.channel_axis, -ndim - 1, -1)
    return ndim


def _common_shape(
    reference: Source, moved: Source, ndim: int, options: Options
) -> tuple[Shape, int, Shape]:
    """The broadcast batch, the channels and the searched shape."""
    rank = ndim + (options.channel_axis is not None)
    shapes = f"reference has shape {reference.shape} and moved {moved.shape}"
    frame = list(reference.shape[-rank:])
    if len(frame) < rank or reference.shape[-rank:] != moved.shape[-rank:]:
        raise ValueError(f"{shapes}, but they need {rank} last axes of equal lengths")
    try:
        batch = np.broadcast_shapes(reference.shape[:-rank], moved.shape[:-rank])
    except ValueError:
        raise ValueError(
            f"{shapes}, whose leading axes do not broadcast; give them equal lengths for pairs, "
            "or pass one reference for all"
        ) from None
    channels = 1 if options.channel_axis is None else frame.pop(options.channel_axis)
    if channels == 0:
        raise ValueError(f"{shapes}, but channel_axis={options.channel_axis} needs a channel")
    return batch, channels, tuple(frame)


def _weights(mask: Any, window: Shape) -> Array:
    prepared = prepare_template(np.zeros(window), mask, Options(), warn=False)
    if prepared.batch:
        raise ValueError(
            f"mask has shape {prepared.batch + window}, but every window takes the same one; "
            f"pass one of shape {window}"
        )
    return prepared.weights

"""How frames broadcast against templates, and how a job is cut into chunks."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuncc._backend import Array, Shape, size_text

T = TypeVar("T")

# Below this much scratch, Python's own bookkeeping outweighs the arrays.
_NEGLIGIBLE_BYTES = 2**20


class Size(NamedTuple):
    """The extent of a chunk: groups, frames and templates (see `Scorer`), and windows an axis."""

    groups: int
    frames: int
    bank: int
    windows: Shape


class Box(NamedTuple):
    """One chunk's share of the result.

    Attributes
    ----------
    batch
        A slice of each of the result's batch axes.
    groups, frames, bank
        The same, as ranges of the engine's three axes.
    core
        The windows that this box answers for, on each map axis. Cores tile the map exactly.
    windows
        The windows that it computes: the core and a halo, within the map.
    """

    batch: tuple[slice, ...]
    groups: range
    frames: range
    bank: range
    core: tuple[range, ...]
    windows: tuple[range, ...]

    @property
    def volume(self) -> int:
        """How many scores it answers for."""
        return prod(map(len, (self.groups, self.frames, self.bank, *self.core)))


@dataclass(frozen=True)
class Layout:
    """The result's shape, with each batch axis assigned to one of the engine's three axes."""

    batch: Shape
    map_shape: Shape
    group_axes: Shape
    frame_axes: Shape
    bank_axes: Shape

    @staticmethod
    @lru_cache(maxsize=64)
    def broadcast(frames: Shape, templates: Shape, map_shape: Shape) -> "Layout":
        rank = max(len(frames), len(templates))
        padded = [(1,) * (rank - len(shape)) + shape for shape in (frames, templates)]
        batch: list[int] = []
        groups: list[int] = []
        only_frames: list[int] = []
        bank: list[int] = []
        for axis, (f, t) in enumerate(zip(*padded, strict=True)):
            if 1 not in (f, t) and f != t:
                raise ValueError(
                    f"the leading axes of frames {frames} and template {templates} do not "
                    "broadcast; give them equal lengths for pairs, or add an axis, as in "
                    "frames[:, None], to search every frame for every template"
                )
            batch.append(f if t == 1 else t)
            (only_frames if t == 1 else bank if f == 1 else groups).append(axis)
        return Layout(tuple(batch), map_shape, tuple(groups), tuple(only_frames), tuple(bank))

    @cached_property
    def order(self) -> Shape:
        """The batch axes in the engine's order."""
        return self.group_axes + self.frame_axes + self.bank_axes

    @cached_property
    def in_order(self) -> bool:
        """Whether a reshape alone turns the engine's axes into the result's."""
        moving = [axis for axis in self.order if self.batch[axis] != 1]
        return moving == sorted(moving)

    @cached_property
    def whole(self) -> Size:
        groups, frames, bank = (prod(self._lengths(axes)) for axes in self._roles)
        return Size(groups, frames, bank, self.map_shape)

    def in_engine_order(self, xp: Any, array: Array, rank: int) -> Array:
        """An array whose `rank` leading axes are the last batch axes, with those in `order`."""
        if self.in_order:
            return array
        absent = len(self.batch) - rank
        order = [axis - absent for axis in self.order if axis >= absent]
        return xp.permute_dims(array, (*order, *range(rank, array.ndim)))

    def map_numbers(self, box: Box) -> Array:
        """The flat index in the batch of each of a box's maps, in the engine's order."""
        numbers = np.zeros(1, np.int64)
        for axis in self.order:
            span, stride = box.batch[axis], prod(self.batch[axis + 1 :])
            numbers = np.add.outer(numbers, stride * np.arange(span.start, span.stop)).ravel()
        return numbers

    def boxes(self, size: Size, halo: Shape) -> Iterator[Box]:
        """Boxes of at most `size` that cover the result.

        Templates change slowest, so each is prepared once. For each, frames come in order, and
        the tiles of a frame come together.
        """
        if 0 in self.batch:
            return
        if size == self.whole:
            yield self.whole_box
            return
        cuts = [_even_ranges(n, most) for n, most in zip(self.map_shape, size.windows, strict=True)]
        for group_slices, groups in _runs(self._lengths(self.group_axes), size.groups):
            for bank_slices, bank in _runs(self._lengths(self.bank_axes), size.bank):
                for frame_slices, frames in _runs(self._lengths(self.frame_axes), size.frames):
                    by_axis = dict(
                        zip(self.order, group_slices + frame_slices + bank_slices, strict=True)
                    )
                    batch = tuple(by_axis[axis] for axis in range(len(self.batch)))
                    for core in itertools.product(*cuts):
                        yield Box(batch, groups, frames, bank, core, self._around(core, halo))

    def halves(self, box: Box, halo: Shape) -> list[Box]:
        """Two boxes that cover `box`, in order, or none if it cannot be cut.

        As in `fit_size`, a cut that repeats no work comes first. But a tile keeps its batch, so
        that all the tiles of a map still come together.
        """
        is_tile = tuple(map(len, box.core)) != self.map_shape
        roles = zip(("groups", "frames", "bank"), self._roles, strict=True)
        for role, axes in () if is_tile else roles:
            for axis in axes:
                rows, run = range(box.batch[axis].start, box.batch[axis].stop), getattr(box, role)
                if len(rows) > 1:
                    # The role's earlier axes have one item, so each half is again a run.
                    near, far = _halves(rows)
                    cut = len(run) // len(rows) * len(near)
                    return [
                        box._replace(
                            batch=_with(box.batch, axis, slice(half.start, half.stop)),
                            **{role: share},
                        )
                        for half, share in ((near, run[:cut]), (far, run[cut:]))
                    ]
        longest = max(box.core, key=len)
        if len(longest) == 1:
            return []
        cores = [_with(box.core, box.core.index(longest), half) for half in _halves(longest)]
        return [box._replace(core=core, windows=self._around(core, halo)) for core in cores]

    def _around(self, core: tuple[range, ...], halo: Shape) -> tuple[range, ...]:
        axes = zip(core, halo, self.map_shape, strict=True)
        return tuple(range(max(r.start - h, 0), min(r.stop + h, n)) for r, h, n in axes)

    @cached_property
    def whole_box(self) -> Box:
        batch, windows = tuple(slice(0, n) for n in self.batch), tuple(map(range, self.map_shape))
        groups, frames, bank = map(range, self.whole[:3])
        return Box(batch, groups, frames, bank, windows, windows)

    @property
    def _roles(self) -> tuple[Shape, Shape, Shape]:
        return self.group_axes, self.frame_axes, self.bank_axes

    def _lengths(self, axes: Shape) -> Shape:
        return tuple(self.batch[axis] for axis in axes)


def fit_size(
    whole: Size, window: Shape, cost: Callable[[Size], int], budget: int, max_chunk_bytes: int
) -> Size:
    """The largest chunk whose `cost` is within `budget`, and `max_chunk_bytes` if that is no waste.

    Fewer frames waste nothing. Smaller tiles repeat the samples at their edges, which is cheap
    while a tile is many windows long. A split bank repeats the transforms of the frames.
    """
    limit = min(budget, max_chunk_bytes)
    if cost(whole) <= limit:
        return whole
    size = whole
    for field in ("groups", "frames"):
        size = _largest_count(size, field, cost, limit)
    size = _halve_tile(size, [8 * m for m in window], window, cost, limit)
    size = _halve_tile(size, [2 * m for m in window], window, cost, budget)
    size = _largest_count(size, "bank", cost, budget)
    size = _halve_tile(size, [max(m // 2, 8) for m in window], window, cost, budget)
    budget = max(budget, _NEGLIGIBLE_BYTES)
    size = _halve_tile(size, [1] * len(window), window, cost, budget)
    if cost(size) > budget:
        raise MemoryError(
            f"one window of shape {window} needs {size_text(cost(size))} of scratch, but the "
            f"limit leaves {size_text(budget)}; raise max_memory to {2 * cost(size):,} or more"
        )
    return size


def _largest_count(size: Size, field: str, cost: Callable[[Size], int], limit: int) -> Size:
    """Lower one count until the cost, which is linear in it, fits, or the count is 1."""
    count, total = getattr(size, field), cost(size)
    if count <= 1 or total <= limit:
        return size
    one = cost(size._replace(**{field: 1}))  # type: ignore[arg-type]
    most = 1 + max(0, limit - one) * (count - 1) // max(1, total - one)
    return size._replace(**{field: most})


def _halve_tile(
    size: Size, least: list[int], window: Shape, cost: Callable[[Size], int], limit: int
) -> Size:
    while cost(size) > limit:
        axes = [a for a, n in enumerate(size.windows) if n >= 2 * least[a]]
        if not axes:
            break
        axis = max(axes, key=lambda a: size.windows[a] / window[a])
        halved = [(n + 1) // 2 if a == axis else n for a, n in enumerate(size.windows)]
        size = size._replace(windows=tuple(halved))
    return size


def _halves(whole: range) -> tuple[range, range]:
    middle = (len(whole) + 1) // 2
    return whole[:middle], whole[middle:]


def _with(items: tuple[T, ...], index: int, item: T) -> tuple[T, ...]:
    return (*items[:index], item, *items[index + 1 :])


def _even_ranges(count: int, most: int) -> list[range]:
    """Cut range(count) into the fewest pieces of at most `most`, all but the last of one length."""
    length = -(-count // -(-count // most))
    return [range(start, min(start + length, count)) for start in range(0, count, length)]


def _runs(shape: Shape, most: int) -> Iterator[tuple[tuple[slice, ...], range]]:
    """Boxes of at most `most` items of an array of `shape` that are also runs of its flat index."""
    if prod(shape) <= most:
        yield tuple(slice(0, n) for n in shape), range(prod(shape))
        return
    inner = prod(shape[1:])
    for rows in _even_ranges(shape[0], max(1, most // inner)):
        for slices, run in _runs(shape[1:], most):
            flat = range(rows.start * inner + run.start, (rows.stop - 1) * inner + run.stop)
            yield (slice(rows.start, rows.stop), *slices), flat

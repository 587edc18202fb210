"""Where the windows are: on a grid, or at a caller's points."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._plan.arguments import host_numbers
from gpuncc._plan.patches import Indices
from gpuncc._tasks.displacement.neighbours import GridNeighbours, ScatteredNeighbours


def unravelled(numbers: Indices, shape: Shape) -> Indices:
    """(R, len(shape)): the index of each flat one."""
    index = np.empty((len(numbers), len(shape)), np.int64)
    for axis, column in enumerate(np.unravel_index(numbers, shape) if shape else ()):
        index[:, axis] = column
    return index


@dataclass(frozen=True)
class Lattice:
    """Evenly spaced corners of windows: the first, their distance, and how many, on each axis."""

    first: Shape
    step: Shape
    counts: Shape

    @staticmethod
    def through(corners: Indices, window: Shape) -> "Lattice":
        """The coarsest one that holds all of `corners` (P, ndim)."""
        first = corners.min(axis=0)
        step = np.gcd.reduce(corners - first, axis=0)
        step = np.where(step > 0, step, window)
        counts = (corners.max(axis=0) - first) // step + 1
        return Lattice(*(tuple(x.tolist()) for x in (first, step, counts)))


class Grid:
    """As many windows as fit with their whole search, centred. At least one on each axis."""

    def __init__(self, searched: Shape, window: Shape, search: Shape, step: Shape) -> None:
        room = [n - m for n, m in zip(searched, window, strict=True)]
        axes = list(zip(room, search, step, strict=True))
        counts = tuple(max(n - 2 * r, 0) // s + 1 for n, r, s in axes)
        first = tuple((n - (k - 1) * s) // 2 for (n, _, s), k in zip(axes, counts, strict=True))
        # A lone window has no step, and one of any length would size the scratch for nothing.
        step = tuple(s if k > 1 else m for s, k, m in zip(step, counts, window, strict=True))
        self.shape, self._window = counts, window
        self.lattice: Lattice | None = Lattice(first, step, counts)
        self._first, self.step = np.array(first), np.array(step)
        self.neighbours = GridNeighbours(counts, step, window)

    def nearest(self, places: np.ndarray[Any, Any]) -> tuple[Indices, ...]:
        """The index of the window whose centre is nearest to each of `places` (P, ndim)."""
        index = np.rint((places - self._first - np.subtract(self._window, 1) / 2) / self.step)
        return tuple(np.clip(index, 0, np.subtract(self.shape, 1)).astype(np.int64).T)

    def centres(self) -> np.ndarray[Any, Any]:
        centres = np.empty((*self.shape, len(self.shape)))
        axes = zip(self._first.tolist(), self.step.tolist(), self._window, self.shape, strict=True)
        for axis, (first, step, m, n) in enumerate(axes):
            centres[..., axis].swapaxes(axis, -1)[...] = np.arange(n) * step + (first + (m - 1) / 2)
        return centres

    def corners(self, numbers: Indices) -> Indices:
        return self._first + self.step * unravelled(numbers, self.shape)

    def in_frame(self) -> np.ndarray[Any, Any]:
        return np.ones(prod(self.shape), bool)

    def within(self, box: tuple[range, ...]) -> tuple[Indices, Indices | slice]:
        """The windows in a box of the lattice, and where among its nodes they are."""
        numbers = np.arange(box[0].start, box[0].stop)
        for span, n in zip(box[1:], self.shape[1:], strict=True):
            numbers = (numbers[:, None] * n + np.arange(span.start, span.stop)).ravel()
        return numbers, slice(None)


class Points:
    """The whole window nearest to each point. `lattice` holds those that are in the frame."""

    def __init__(self, points: Any, searched: Shape, window: Shape) -> None:
        ndim = len(window)
        wanted = f"window centres of shape (P, {ndim})"
        centres = host_numbers("points", points, wanted)
        if centres.ndim == 1 and (ndim == 1 or centres.size == 0):
            centres = centres.reshape(-1, ndim)
        if centres.ndim < 2 or centres.shape[-1] != ndim:
            raise ValueError(
                f"points has shape {centres.shape}, but must hold {wanted}, "
                "one row for each window, in array-axis order"
            )
        self.shape, self._centres, self._window = centres.shape[:-1], centres, window
        # A tie goes to the earlier window, so that a whole point is sample m // 2 of its window.
        corners = np.ceil(centres.reshape(-1, ndim) - np.divide(window, 2))
        self._fits = ((corners >= 0) & (corners <= np.subtract(searched, window))).all(axis=1)
        self._corners = np.where(self._fits[:, None], corners, 0).astype(np.int64)
        self.lattice: Lattice | None = None
        if self._fits.any():
            self.lattice = lattice = Lattice.through(self._corners[self._fits], window)
            self._nodes = (self._corners - lattice.first) // lattice.step

    @cached_property
    def neighbours(self) -> ScatteredNeighbours:
        return ScatteredNeighbours(self._corners, self._fits, self._window)

    def centres(self) -> np.ndarray[Any, Any]:
        return self._centres

    def corners(self, numbers: Indices) -> Indices:
        return self._corners[numbers]

    def in_frame(self) -> np.ndarray[Any, Any]:
        return self._fits

    def within(self, box: tuple[range, ...]) -> tuple[Indices, Indices | slice]:
        nodes, shape = self._nodes - [r.start for r in box], tuple(map(len, box))
        numbers = np.flatnonzero(self._fits & ((nodes >= 0) & (nodes < shape)).all(axis=1))
        return numbers, np.ravel_multi_index(tuple(nodes[numbers].T), shape)

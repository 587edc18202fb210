"""`Stack`: what a file holds, as an array that is decoded when it is indexed."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._read.lazy import Data, Samples


@dataclass(frozen=True, eq=False, repr=False)
class Stack:
    """The array in a file or a series of files, with what the format says about its axes.

    Attributes
    ----------
    spacing
        The distance between samples on the last axes before any channels, or None.
    unit
        Of `spacing`: "mm", or "s" for a recorded signal.
    times
        Seconds from the first entry of the first axis to each, or None.
    color
        Whether the last axis is channels. None where the format cannot say.
    alpha
        Whether the last channel is opacity.
    frame_axis
        The axis to step along if the array has one axis more than is searched. None where
        the format's users often put it last, and the file does not say.
    slice_axis
        The axis that counts a volume's slices, if that is not its first.
    files
        For a series, its files in order.
    parts
        Other files that hold its header or its samples.
    """

    data: Data
    spacing: tuple[float, ...] | None = None
    color: bool | None = False
    alpha: bool = False
    frame_axis: int | None = 0
    files: list[Path] = field(default_factory=list)
    unit: str = "mm"
    times: Samples | None = None
    slice_axis: int | None = None
    parts: list[Path] = field(default_factory=list)

    @property
    def shape(self) -> Shape:
        return self.data.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.data.dtype.newbyteorder("=")

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Samples]:
        return map(self._native, self.data)

    def __getitem__(self, index: Any) -> Samples:
        return self._native(self.data[index])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Samples:
        copy = copy if isinstance(self.data, np.ndarray) else None
        return np.array(self.data, dtype or self.dtype, copy=copy)

    def _native(self, piece: Samples) -> Samples:
        return piece.astype(self.dtype, copy=False)

    def __repr__(self) -> str:
        return f"<lazy {self.dtype} stack {self.shape}, spacing {self.spacing}>"

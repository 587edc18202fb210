"""A box of windows within a map."""

from math import prod
from typing import NamedTuple

from gpuncc._backend import Array, Shape


class WindowBox(NamedTuple):
    corner: Shape
    shape: Shape

    @staticmethod
    def whole(map_shape: Shape) -> "WindowBox":
        return WindowBox((0,) * len(map_shape), map_shape)

    @property
    def size(self) -> int:
        return prod(self.shape)

    def grown(self, by: Shape, map_shape: Shape) -> "WindowBox":
        axes = list(zip(self.corner, self.shape, by, map_shape, strict=True))
        low = tuple(max(corner - more, 0) for corner, _, more, _ in axes)
        high = (min(corner + n + more, end) for corner, n, more, end in axes)
        return WindowBox(low, tuple(b - a for a, b in zip(low, high, strict=True)))

    def slices_in(self, outer: "WindowBox") -> tuple[slice, ...]:
        axes = zip(self.corner, self.shape, outer.corner, strict=True)
        return tuple(slice(corner - origin, corner - origin + n) for corner, n, origin in axes)

    def renumber(self, flat: Array, other: "WindowBox") -> Array:
        """Flat indices into this region, as flat indices of the same windows in `other`."""
        if self == other:
            return flat
        result = 0
        for axis, (n, corner) in enumerate(zip(self.shape, self.corner, strict=True)):
            index = flat // prod(self.shape[axis + 1 :]) % n + (corner - other.corner[axis])
            result = result * other.shape[axis] + index
        return result

"""One frame, or a tile of it, in the forms that the steps of the search read."""

from functools import cached_property

import numpy as np

from gpuncc._backend import Array, Place, Shape, usable_cores
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.resample import with_holes
from gpuncc._engines.interface.scores import refuse_non_finite
from gpuncc._match.pyramid import BlockPyramid, mean_dtype


class PoseImage:
    """`values` (1, C, H, W) and `present` (1, H, W) or None, on `place`.

    Attributes
    ----------
    finest
        The finest reduced level that there is room for.
    spoilt : (1, 1, H, W) uint8, or None if there is none
        The samples that make NaN of any pose that holds them. On the levels they are missing.
    """

    def __init__(
        self, place: Place, values: Array, present: Array | None, options: Options, finest: int = 2
    ) -> None:
        xp, dtype = place.xp, place.numpy_dtype(values.dtype)
        self.place, self.shape, self.finest = place, tuple(values.shape[2:]), finest
        workers = options.workers or usable_cores()
        self.spoilt, self.has_holes = None, present is not None
        if dtype.kind == "f" and not bool(xp.all(finite := xp.isfinite(values))):
            bad, self.has_holes = ~xp.all(finite, axis=1), True
            bad = bad if present is None else bad & present
            if options.nan_policy != "omit" and bool(xp.any(bad)):
                if options.nan_policy == "raise":
                    refuse_non_finite()
                self.spoilt = xp.astype(bad[:, None, ...], xp.uint8)
        self.levels = BlockPyramid(
            place, with_holes(place, values, present), mean_dtype(dtype), workers
        )

    @cached_property
    def is_flat(self) -> bool:
        xp, values = self.place.xp, self.levels[1]
        return bool(xp.all(xp.min(values, axis=(2, 3)) == xp.max(values, axis=(2, 3))))

    def surrounded(self, factor: int, margins: Shape) -> Array:
        """A level with `margins` of background, which is taken to be its border's median."""
        xp, values = self.place.xp, self.levels[factor]
        border = [values[..., 0, :], values[..., -1, :], values[..., :, 0], values[..., :, -1]]
        ranked = xp.sort(xp.concat(border, axis=-1), axis=-1)
        (h, w), (top, left) = values.shape[2:], margins
        whole = self.place.empty((*values.shape[:2], h + 2 * top, w + 2 * left), values.dtype)
        whole[...] = ranked[..., ranked.shape[-1] // 2][..., None, None]
        whole[..., top : top + h, left : left + w] = values
        return whole

    def bounds(self, slack: float = 0.0) -> tuple[Array, Array]:
        """The least and the greatest row and column that are inside."""
        return np.full(2, -0.5 - slack), np.add(self.shape, slack - 0.5)

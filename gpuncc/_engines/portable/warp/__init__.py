"""The warp fit in any array library, a group of rows at a time. `_math.warp_fit` explains it."""

from math import prod

import numpy as np

from gpuncc._backend import Array, Place, Shape
from gpuncc._engines.interface.warp import FittedWarps, WarpImages, WarpProblem, WarpRows
from gpuncc._engines.portable.warp.descent import descend
from gpuncc._engines.portable.warp.sampling import MovedPatches, ReferenceWindows
from gpuncc._math.warp_fit import FILTER_REACH, WarpTables


class PortableWarpFitter:
    def __init__(self, problem: WarpProblem) -> None:
        self._problem = problem
        self._tables = WarpTables(problem.model, problem.window, problem.held_axes, problem.reach)

    def prepare(self, images: WarpImages) -> WarpImages:
        return images

    def fit(
        self, reference: WarpImages, moved: WarpImages, rows: WarpRows, weights: Array | None = None
    ) -> FittedWarps:
        problem, tables, place = self._problem, self._tables, self._problem.place
        xp, count = place.xp, rows.start.shape[0]
        if count == 0:
            none = place.empty((0,), xp.float64)
            return FittedWarps(place.put(rows.start), none, none > 0, none, none)
        shape = tables.patch_shape(Place.of(rows.start).to_host(rows.start))
        budget = min(problem.budget, place.abilities.max_chunk_bytes)
        most, parts = max(1, budget // self._row_bytes(shape)), []
        with place.active(), np.errstate(all="ignore"):
            for first in range(0, count, most):
                span = slice(first, min(first + most, count))
                some = WarpRows(*(x if x is None else place.put(x[span, ...]) for x in rows))
                windows = ReferenceWindows(problem, tables, reference, some, weights)
                patches = MovedPatches(problem, tables, moved, some, shape, windows.weights)
                parts.append(descend(problem, tables, windows, patches, some))
            return FittedWarps(*(xp.concat(field) for field in zip(*parts, strict=True)))

    def _row_bytes(self, shape: Shape) -> int:
        """Counts the arrays alive at once; tests/match/test_refine.py checks it."""
        problem, tables = self._problem, self._tables
        padded = prod(n + 2 * FILTER_REACH for n in shape)
        planes = 3 * len(tables.directions) + (len(tables.terms) + 8) * len(shape)
        samples = 5 * padded + planes * prod(problem.window)
        return 8 * (1 + problem.is_complex) * (problem.channels + 1) * samples


engine = PortableWarpFitter

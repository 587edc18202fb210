"""The top of the quadratic surface through a peak and the scores around it.

A parabola on each axis finds the top only of a peak whose axes are the array's. Most peaks lean,
and a parabola then errs in proportion to the offset on the other axes. The cross terms undo that.
"""

from itertools import combinations
from typing import Any

from gpuncc._backend import Array

# A surface this much flatter along some diagonal than along the axes is a ridge, and has no top.
RIDGE = 0.01


def quadric_vertex(xp: Any, around: Array, ndim: int) -> list[Array]:
    """The offset on each axis, within ±0.5, from `around` (3, ..., 3, *rows) with `ndim` threes.

    NaN stands for a missing score. An axis that lacks a neighbour or is not concave adds nothing.
    Without the diagonal neighbours, or on a ridge, what remains is a parabola on each axis.
    """

    def at(*moves: tuple[int, int]) -> Array:
        index = (1 + dict(moves).get(axis, 0) for axis in range(ndim))
        return xp.astype(around[(*index, ...)], xp.float64, copy=False)

    peak, axes = at(), range(ndim)
    slope, curve, concave = [], {}, []
    for a in axes:
        before, after = at((a, -1)), at((a, 1))
        curvature = (peak - before) + (peak - after)
        concave.append(curvature > 0)
        slope.append(xp.where(concave[a], (after - before) / 2, 0.0))
        curve[a, a] = xp.where(concave[a], curvature, 1.0)
    for a, b in combinations(axes, 2):
        twist = sum(-i * j / 4 * at((a, i), (b, j)) for i in (-1, 1) for j in (-1, 1))
        curve[a, b] = xp.where(concave[a] & concave[b] & ~xp.isnan(twist), twist, 0.0)

    # Gaussian elimination, whose pivots are positive where the surface has a top.
    left, right, has_top = dict(curve), list(slope), concave[0] | ~concave[0]
    for a in axes:
        has_top = has_top & (left[a, a] > RIDGE * curve[a, a])
        left[a, a] = xp.where(has_top, left[a, a], 1.0)
        for b in axes[a + 1 :]:
            factor = left[a, b] / left[a, a]
            right[b] = right[b] - factor * right[a]
            for c in axes[b:]:
                left[b, c] = left[b, c] - factor * left[a, c]
    for a in reversed(axes):
        right[a] = (right[a] - sum(left[a, b] * right[b] for b in axes[a + 1 :])) / left[a, a]
    offsets = (xp.where(has_top, right[a], slope[a] / curve[a, a]) for a in axes)
    return [xp.minimum(xp.maximum(x, -0.5), 0.5) for x in offsets]

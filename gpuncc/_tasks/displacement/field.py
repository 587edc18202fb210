"""The public function."""

from math import prod
from typing import Any, Unpack

from gpuncc._backend import Array, adopt
from gpuncc._engines.interface.options import Subpixel
from gpuncc._plan.arguments import check_choice
from gpuncc._plan.options import SUBPIXEL, WindowKeywords
from gpuncc._records import Field
from gpuncc._tasks.displacement.buffer import FieldBuffer
from gpuncc._tasks.displacement.pairs import refine_pairs
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.route import match_windows


def displacement(
    reference: Any,
    moved: Any,
    *,
    window: Any,
    search: Any,
    step: Any = None,
    points: Any = None,
    subpixel: Subpixel = "fit",
    **options: Unpack[WindowKeywords],
) -> Field:
    """How far each window of `reference` has moved: ``moved[x + shift]`` matches ``reference[x]``.

    Parameters
    ----------
    reference, moved : array
        Signals, images or volumes of one shape. Leading axes broadcast, and come first in the
        result. By default every axis of `reference` is searched; `ndim` says otherwise.
    window : int, or one for each axis
        The size of a window, in samples.
    search : int, or one for each axis
        Lags from −search to search are scored. Make it more than the largest shift, since a peak
        on its edge is not valid. With 0, the shift on that axis is held at 0.
    step : int, or one for each axis, optional
        The grid's spacing, by default half the window. The grid is centred, and holds as many
        windows as fit in the frame with their whole search.
    points : (P, ndim) array, optional
        Window centres in array-axis order, in place of a grid. Each gets the nearest whole window.
    subpixel : {"fit", "refine", None}
        "fit" takes the top of a quadratic surface through the scores around the peak. "refine"
        runs Gauss-Newton on the interpolated frame, which is slower and more precise.
    **options
        As in `Matcher`, but for `mode` and `boundary`. `mask` has the window's shape.
        ``method="luo"`` shares sums between overlapping windows, the other named methods match
        each window on its own, and "auto" takes whichever it expects to be faster.

    Returns
    -------
    Field
        In the library and on the device of `moved`. A window is `valid` if its best score is
        positive and has a score on both sides along every axis that is searched. So it is not if
        it leaves the frame, is flat, or peaks on the search's edge. Its `shift` is then NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuncc
    >>> still = np.random.default_rng(0).random((40, 56))
    >>> moved = np.roll(still, (1, -2), axis=(0, 1))
    >>> field = gpuncc.displacement(still, moved, window=16, search=4, subpixel=None)
    >>> field.valid.shape, field.center[0, 0].tolist(), field.shift[0, 0].tolist()
    ((3, 5), [11.5, 11.5], [1.0, -2.0])
    """
    check_choice("subpixel", subpixel, SUBPIXEL)
    target = adopt(moved, "moved")
    geometry = {"window": window, "search": search, "step": step, "points": points}
    problem = DisplacementProblem(adopt(reference, "reference"), target, geometry, options)
    shape = problem.batch + problem.windows.shape
    buffer = FieldBuffer(prod(shape), problem.search, problem.precision, fit=subpixel is not None)

    def returned(array: Array) -> Array:
        return target.restore(problem.place.put(array))

    with problem.place.active():
        match_windows(problem, buffer)
        if subpixel == "refine":
            refine_pairs(problem, buffer)
        return Field(
            center=returned(problem.windows.centres()),
            shift=returned(buffer.shift.reshape(*shape, problem.ndim)),
            score=returned(buffer.score.reshape(shape)),
            peak_ratio=returned(buffer.peak_ratio.reshape(shape)),
            valid=returned(buffer.valid.reshape(shape)),
        )

"""The public function."""

from math import prod
from typing import Any, Literal, Unpack, get_args

import numpy as np

from gpuncc._backend import Array, adopt
from gpuncc._backend.warn import warn_caller
from gpuncc._engines.interface.options import Subpixel
from gpuncc._plan.arguments import check_choice, check_integer
from gpuncc._plan.options import SUBPIXEL, WindowKeywords
from gpuncc._records import Field
from gpuncc._tasks.displacement.buffer import FieldBuffer
from gpuncc._tasks.displacement.guess import Guess
from gpuncc._tasks.displacement.passes import match_in_passes
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.rigid import match_once
from gpuncc._tasks.progress import progress_bar

Warp = Literal["affine", "quadratic"]


def displacement(
    reference: Any,
    moved: Any,
    *,
    window: Any,
    search: Any = None,
    step: Any = None,
    points: Any = None,
    subpixel: Subpixel = "fit",
    warp: Warp | None = None,
    passes: int = 1,
    guess: Any = None,
    progress: bool = False,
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
        on its edge is not valid. With 0, the shift on that axis is held at 0. With `warp` it may
        be left out, and only says where to look first.
    step : int, or one for each axis, optional
        The grid's spacing, by default half the window. The grid is centred, and holds as many
        windows as fit in the frame with their whole search.
    points : (P, ndim) array, optional
        Window centres in array-axis order, in place of a grid. Each gets the nearest whole window.
        With `warp`, the shift is that of the point itself.
    subpixel : {"fit", "refine", None}
        For rigid windows. "fit" takes the top of a quadratic surface through the scores around the
        peak. "refine" runs Gauss-Newton on the interpolated frame, which is slower and more
        precise.
    warp : {None, "affine", "quadratic"}
        Let each window turn and stretch, or also bend. The field grows from a few sure matches, so
        the motion may be any turn, and a stretch of 30%. In a batch, each pair starts from the one
        before.
    passes : int
        Match rigid windows so many times, each time on a frame that the last field, smoothed and
        without its outliers, has straightened. Use 3 or 4 for particle images.
    guess : Field, or shifts that broadcast to the field's, optional
        Where to start. `search` then counts from there. A `Field` may have other windows.
    progress : bool
        Show a bar on standard error.
    **options
        As in `Matcher`, but for `mode` and `boundary`. `mask` has the window's shape.
        ``method="luo"`` shares sums between overlapping windows, the other named methods match
        each window on its own, and "auto" takes whichever it expects to be faster.

    Returns
    -------
    Field
        In the library and on the device of `moved`. Use the shifts that are `trusted`. A rigid
        window is `valid` if its best score is positive and has a score on both sides along every
        axis that is searched. So it is not if it leaves the frame, is flat, or peaks on the
        search's edge. A warped one is valid if its fit has converged. Other shifts are NaN.

    Warns
    -----
    RuntimeWarning
        If most peaks lie on the search's edge, or no window has a match.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuncc
    >>> still = np.random.default_rng(0).random((40, 56))
    >>> moved = np.roll(still, (1, -2), axis=(0, 1))
    >>> field = gpuncc.displacement(still, moved, window=16, search=4, subpixel=None)
    >>> field.valid.shape, field.center[0, 0].tolist(), field.shift[0, 0].tolist()
    ((3, 5), [11.5, 11.5], [1.0, -2.0])

    With `warp`, a quarter turn needs no search:

    >>> from scipy import ndimage
    >>> speckle = ndimage.gaussian_filter(np.random.default_rng(0).random((99, 99)), 1.5)
    >>> field = gpuncc.displacement(speckle, np.rot90(speckle), window=21, warp="affine")
    >>> bool(field.trusted.all()), field.gradient[3, 3].round(2).tolist()
    (True, [[-1.0, -1.0], [1.0, -1.0]])
    """
    check_choice("subpixel", subpixel, SUBPIXEL)
    passes = check_integer("passes", passes, 1)
    check_choice("warp", warp, (None, *get_args(Warp)))
    if search is None and (warp is None or passes > 1):
        raise TypeError(
            "rigid windows need search, which is how far to look, in samples; pass it, or "
            "warp='affine' with one pass, which finds any motion by itself"
        )
    target = adopt(moved, "moved")
    geometry = {
        "window": window,
        "search": 0 if search is None else search,
        "step": step,
        "points": points,
    }
    problem = DisplacementProblem(adopt(reference, "reference"), target, geometry, options)
    start = None if guess is None else Guess(guess, problem)
    shape = problem.batch + problem.windows.shape
    buffer = FieldBuffer(problem, prod(shape), subpixel, problem.search, warped=bool(warp))
    rounds = passes + (warp is not None and passes > 1)
    bar = progress_bar(progress, rounds * prod(shape), "displacement", "windows")

    def returned(array: Array) -> Array:
        return target.restore(problem.place.put(array.reshape(shape + array.shape[1:])))

    with problem.place.active(), bar as buffer.advance:
        if warp is not None:
            # Imported here, since rigid windows have no use for it.
            from gpuncc._tasks.displacement.warped import match_warped

            if passes > 1:
                rigid = FieldBuffer(problem, prod(shape), "fit", problem.search)
                rigid.advance = buffer.advance
                match_in_passes(problem, rigid, passes, start, "fit")
                shift = np.where(rigid.trusted[:, None], rigid.shift, np.nan)
                start = Guess(shift.reshape(*shape, problem.ndim), problem)
            match_warped(problem, buffer, warp, start)
        elif passes > 1 or start is not None:
            match_in_passes(problem, buffer, passes, start, subpixel)
        else:
            match_once(problem, buffer, subpixel)
        _warn_of_failure(problem, buffer, search, warped=bool(warp), guessed=guess is not None)
        return Field(
            center=target.restore(problem.place.put(problem.windows.centres())),
            shift=returned(buffer.shift),
            score=returned(buffer.score),
            peak_ratio=returned(buffer.peak_ratio),
            valid=returned(buffer.valid),
            trusted=returned(buffer.trusted),
            gradient=None if warp is None else returned(buffer.gradient),
        )


def _warn_of_failure(
    problem: DisplacementProblem, buffer: FieldBuffer, search: Any, *, warped: bool, guessed: bool
) -> None:
    if buffer.on_edge > 0.5:
        warn_caller(
            f"{buffer.on_edge:.0%} of the peaks lie on the edge of search={search!r}, so those "
            "windows are not valid; make search larger than the largest shift"
        )
    elif warped and (buffer.score > 0).any():
        if not buffer.trusted.any():
            warn_caller(
                "no shift is trusted, since no window has a sure match; the frames may be "
                "unrelated, or the window too small. If the pattern repeats, pass guess or search"
            )
    elif len(buffer.valid) and not (buffer.score > 0).any():
        if np.isnan(buffer.score).all() and not problem.windows.in_frame().any():
            cause = (
                f"no point has its window in the frames {problem.searched}; points are window "
                "centres in array-axis order, rows first"
            )
        elif np.isnan(buffer.score).all() and warped:
            cause = "NaN or masked samples leave less than min_overlap of every window"
        elif np.isnan(buffer.score).all():
            cause = "guess takes every window out of the frame, or " * guessed + (
                "every window holds NaN or masked samples; nan_policy='omit' leaves them out, "
                "while min_overlap of a window remains"
            )
        else:
            cause = "no window scores above 0; is one of the frames flat, or inverted?"
        warn_caller(f"no shift is valid, since {cause}")

"""What the warp fit takes and gives.

A row is a window of a reference image, and a warp that carries it into a moved image. The fit is
inverse-compositional Gauss-Newton on zero-mean, unit-norm windows. `_math.warps` describes a warp's
coefficients, and `_math.warp_fit` the method.
"""

from dataclasses import dataclass
from math import prod
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from gpuncc._backend import Array, Place, Shape
from gpuncc._math.standardise import centre

WarpModel = Literal["shift", "similarity", "affine", "quadratic"]

# What every engine reads in place.
PLAIN_DTYPES = tuple(map(np.dtype, ("u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8", "c8", "c16")))


@dataclass(frozen=True)
class WarpProblem:
    """Everything that stays the same from call to call.

    Attributes
    ----------
    model
        A "similarity" is for images only, and has the coefficients of an affine warp. A "shift"
        reads the moved image through a windowed sinc, and the others through a cubic B-spline.
    is_complex
        Whether either image is.
    modulus
        Whether the score's modulus is raised, or its real part.
    budget
        Bytes of scratch. One row is fitted even if it needs more.
    held_axes
        Not all of them. Along these, every sample keeps the displacement that it starts with.
    reach
        A row stops unconverged rather than take any sample further than this from its start, and
        may be started again from there. A "shift" stays within 1 of its anchor instead.
    tolerance
        A row has converged once a step moves no sample further than this.
    max_steps
        With 0, the start is only scored.
    """

    model: WarpModel
    window: Shape
    channels: int
    is_complex: bool
    modulus: bool
    demean: bool
    place: Place
    workers: int
    budget: int
    held_axes: tuple[int, ...] = ()
    reach: int = 3
    tolerance: float = 2e-3
    max_steps: int = 20


class WarpImages(NamedTuple):
    """Raw `values` (B, C, *shape), and `usable` (B, *shape), which is None if all are present.

    Both are on the problem's place, with any strides. Samples that are not finite, and those
    beyond the edges, are unusable too.
    """

    values: Array
    usable: Array | None = None


class WarpRows(NamedTuple):
    """R windows to fit. The arrays are on the host or on the problem's place.

    Attributes
    ----------
    reference, moved : (R) int64
        Which of each stack's images.
    corner : (R, ndim) int64
        The window's first sample in the reference, which is 0 for a template. It may hang over.
        One more sample on each side is read, for the slopes.
    start : (R, ndim, terms) float64
        A row that holds NaN is not fitted, and nor is one that stretches more than sixfold.
    held : (R, 2) bool, optional
        Whether a similarity keeps the angle, and the scale, that it starts with.
    anchor : (R, ndim) int64, optional
        The whole shift that a "shift" stays within 1 of. By default its start, rounded.
    """

    reference: Array
    moved: Array
    corner: Array
    start: Array
    held: Array | None = None
    anchor: Array | None = None


ROW_DTYPES = (np.int64, np.int64, np.int64, np.float64, np.bool_, np.int64)


class FittedWarps(NamedTuple):
    """On the problem's place. All but `converged` are float64.

    Attributes
    ----------
    warp : (R, ndim, terms)
        Where the row converged, or else the best-scoring warp that it tried.
    score : (R)
        The definition's, to about 1e-4, between the window and the moved image interpolated at
        `warp`. Samples count less if they are interpolated from unusable ones. It is 0 if either
        side is flat or has no usable sample, and NaN if the row was not fitted.
    converged : (R) bool
    overlap : (R)
        The share of the window's weight that is usable in both images.
    uncertainty : (R)
        The standard error of the centre's shift along its worst axis, in samples, if the misfit
        were white noise. It is large on stripes and edges, and infinite unless `score` is over 0.
        A "shift" is damped along stripes, and so understates it there.
    """

    warp: Array
    score: Array
    converged: Array
    overlap: Array
    uncertainty: Array


class WarpFitter(Protocol):
    def prepare(self, images: WarpImages) -> Any:
        """A stack in the form that `fit` reads. One of `PLAIN_DTYPES` is not copied.

        It serves any number of calls, of any problem with the same place and `demean`.
        """

    def fit(
        self, reference: Any, moved: Any, rows: WarpRows, weights: Array | None = None
    ) -> FittedWarps:
        """Fit windows of one prepared stack in another. No row depends on the others.

        `weights` are (1, *window), or one set for each reference image, on the problem's place.
        """


def plain(problem: WarpProblem, images: WarpImages) -> WarpImages:
    """In one of `PLAIN_DTYPES`. Others are widened, less a central sample so as to lose nothing."""
    (values, usable), xp = images, problem.place.xp
    if values.dtype in PLAIN_DTYPES:
        return images
    finite = xp.all(xp.isfinite(values), axis=1)
    usable = finite if usable is None else finite & usable
    flat = (values.shape[0], -1, prod(values.shape[2:]))
    wide = centre(xp, xp.reshape(values, flat), xp.reshape(usable, flat), problem.demean)
    return WarpImages(xp.reshape(wide, values.shape), usable)

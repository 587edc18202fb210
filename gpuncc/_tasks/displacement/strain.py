"""Strain, from planes fitted to the trusted shifts around each window."""

from collections.abc import Callable
from math import prod
from typing import Literal, get_args

import numpy as np

from gpuncc._backend import Array, adopt
from gpuncc._plan.arguments import check_choice, check_integer
from gpuncc._plan.patches import Indices
from gpuncc._records import Field
from gpuncc._tasks.displacement.neighbours import Flags, Floats, grid_blocks

StrainKind = Literal["green", "small"]

_SPAN = 5
# Neighbours that are gathered at once, which keeps the sums in cache.
_CHUNK = 2**16
# Points whose correlation matrix has a smaller determinant lie in a line or plane, near enough.
_FLAT = 1e-3


def strain(field: Field, *, kind: StrainKind = "green", span: int | None = None) -> Array:
    """The strain tensor at each window of a field.

    The gradient G, ∂shift[i]/∂x[j], is that of a plane fitted by least squares to the trusted
    shifts around the window.

    Parameters
    ----------
    field : Field
        On a grid or at scattered points, of one pair of frames or a batch.
    kind : {"green", "small"}
        Green's strain (G + Gᵀ + GᵀG) / 2 is zero under any rigid turn. The small strain
        (G + Gᵀ) / 2 holds only while turns are small.
    span : int, optional
        How many grid points a side the fit uses, by default 5. More give less noise and less
        detail. At the grid's border the block moves inwards. Scattered points take their
        ``span ** ndim`` nearest trusted ones.

    Returns
    -------
    (*batch, *grid, ndim, ndim) array
        Symmetric, in array-axis order, in the field's library and on its device. NaN where the
        window is not trusted, or the trusted ones around it do not spread along every axis.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> import gpuncc
    >>> still = ndimage.gaussian_filter(np.random.default_rng(0).random((100, 100)), 1.5)
    >>> wider = ndimage.affine_transform(still, [1, 1 / 1.02], order=5)
    >>> field = gpuncc.displacement(still, wider, window=31, search=4, subpixel="refine")
    >>> tensor = gpuncc.strain(field)
    >>> tensor.shape, abs(tensor[2, 2]).round(2).tolist()
    ((5, 5, 2, 2), [[0.0, 0.0], [0.0, 0.02]])
    """
    check_field(field)
    check_choice("kind", kind, get_args(StrainKind))
    span = _SPAN if span is None else check_integer("span", span, 2)
    trusted = field.valid if field.trusted is None else field.trusted
    sources = [adopt(array, "field") for array in (field.center, field.shift, trusted)]
    centre, shift, trusted = (source.place.to_host(source.read()) for source in sources)
    if shift.shape[shift.ndim - centre.ndim :] != centre.shape or trusted.shape != shift.shape[:-1]:
        raise ValueError(
            f"field has centres {centre.shape}, shifts {shift.shape} and flags {trusted.shape}, "
            "which do not belong together"
        )
    ndim, count = centre.shape[-1], prod(centre.shape[:-1])
    known = (trusted != 0) & np.isfinite(shift + centre).all(axis=-1)
    gradient = np.full((*shift.shape, ndim), np.nan)
    for item in np.ndindex(shift.shape[: -centre.ndim]):
        if known[item].any():
            fitted = gradient[item].reshape(count, ndim, ndim)
            _fit_planes(centre, shift[item].reshape(count, ndim), known[item].ravel(), span, fitted)
    turned = gradient.swapaxes(-1, -2)
    tensor = gradient + turned + (turned @ gradient if kind == "green" else 0)
    return sources[1].restore(sources[1].place.put(tensor / 2))


def check_field(field: object) -> None:
    if not isinstance(field, Field):
        raise TypeError(f"field must be a Field, as displacement returns, but got {type(field)}")


def _fit_planes(centre: Floats, shift: Floats, known: Flags, span: int, out: Floats) -> None:
    ndim, numbers = shift.shape[1], np.flatnonzero(known)
    around = _neighbourhoods(centre, numbers, span)
    columns = np.where(known, np.concatenate([centre.reshape(-1, ndim), shift], axis=1).T, 0)
    for some in np.array_split(numbers, min(-(-len(numbers) * span**ndim // _CHUNK), len(numbers))):
        near = around(some)
        counted = known[near]
        values = (columns.take(near, axis=1) - columns[:, some, None]) * counted
        total = values.sum(axis=2).T
        moments = values[:ndim].transpose(1, 0, 2) @ values.transpose(1, 2, 0)
        moments -= total[:, :ndim, None] * total[:, None] / counted.sum(axis=1)[:, None, None]
        spread, joint = moments[..., :ndim], moments[..., ndim:]
        solid = np.linalg.det(spread) > _FLAT * spread.diagonal(axis1=1, axis2=2).prod(axis=1)
        out[some[solid]] = np.linalg.solve(spread[solid], joint[solid]).swapaxes(1, 2)


def _neighbourhoods(centre: Floats, known: Indices, span: int) -> Callable[[Indices], Indices]:
    counts, ndim = centre.shape[:-1], centre.shape[-1]
    if _is_grid(centre):
        return lambda some: grid_blocks(some, counts, np.minimum(counts, span), [1] * ndim)
    from scipy.spatial import KDTree

    places = centre.reshape(-1, ndim)
    tree, ranks = KDTree(places[known]), range(1, min(span**ndim, len(known)) + 1)
    return lambda some: known[tree.query(places[some], ranks)[1]]


def _is_grid(centre: Floats) -> bool:
    """Whether the points lie in rows and columns, so that neighbours in the array are near."""
    if centre.ndim - 1 != centre.shape[-1] or not np.isfinite(centre).all():
        return False
    steps = [np.diff(centre, axis=a).reshape(-1, centre.shape[-1]) for a in range(centre.ndim - 1)]
    return all(np.allclose(step, step[:1]) for step in steps)

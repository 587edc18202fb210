"""The two sides of each row: the reference's window, and the moved image read at a warp."""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import Any

from gpuncc._backend import Array, Place, Shape
from gpuncc._engines.interface.warp import WarpImages, WarpProblem, WarpRows
from gpuncc._math import warp_fit as rules
from gpuncc._math.interpolate import tap_weights
from gpuncc._math.standardise import centre
from gpuncc._math.warp_fit import FILTER_REACH, WarpTables


class ReferenceWindows:
    """`values` (R, C, samples), `slopes` (R, parameters, C, samples), `weights` (R, 1, samples),
    and `total` (R or 1), the weight there would be if no sample were missing. A shift also has
    `edges` (R, parameters, 1, samples): 1 where the next sample is lacking, less 1 where the one
    before is.
    """

    def __init__(
        self,
        problem: WarpProblem,
        tables: WarpTables,
        images: WarpImages,
        rows: WarpRows,
        weights: Array | None,
    ) -> None:
        place, xp, window = problem.place, problem.place.xp, problem.window
        # The slopes need one more sample on every side.
        wider, inner = tuple(m + 2 for m in window), (..., *[slice(1, -1)] * len(window))
        values, usable = _cut(place, images, rows.reference, rows.corner - 1, wider)
        if weights is None:
            weights = place.full((1, *window), 1, xp.float64)
        elif weights.shape[0] > 1:
            weights = xp.take(weights, rows.reference, axis=0)
        weights = xp.astype(weights, xp.float64)[:, None, ...]
        counted = usable & _padded(place, weights > 0, 1)
        usable = usable & ~_padded(place, weights == 0, 1)
        values, holes = _levelled(problem, values, usable, counted)
        self.total = xp.sum(_flat(xp, weights), axis=(1, 2))
        self.values = _flat(xp, values[inner])
        self.weights = _flat(xp, xp.where(counted[inner], weights, 0.0))
        if problem.model == "shift":
            gaps = xp.astype(holes, xp.float64)
            edges = [_beside(xp, gaps, a, 1) - _beside(xp, gaps, a, -1) for a in tables.axes]
            self.edges = xp.stack(edges, axis=1)
            sparse = xp.count_nonzero(_flat(xp, holes), axis=2) > prod(wider) - prod(window)
            if bool(xp.any(sparse)):
                sparse = _column(xp, sparse, holes.ndim)
                values = xp.where(sparse, _filled(place, values, holes), values)
                holes = holes & ~sparse
        along = {a: _slope(xp, values, holes, a, problem.model == "shift") for a in tables.axes}
        basis = tables.basis(float).reshape(len(tables.terms), -1)
        slopes = [
            sum(along[a] * place.put(warp[a] @ basis) for a in along if warp[a].any())
            for warp in tables.directions
        ]
        self.slopes = xp.stack(slopes, axis=1)


class MovedPatches:
    """`anchor` (R, ndim, terms) is what a row's reach is measured from, and `sound` (R) says
    whether it is fitted. The other rows hold zeros.
    """

    def __init__(
        self,
        problem: WarpProblem,
        tables: WarpTables,
        images: WarpImages,
        rows: WarpRows,
        shape: Shape,
        weights: Array,
    ) -> None:
        place, xp, window = problem.place, problem.place.xp, problem.window
        self._place, self._tables, self._is_shift = place, tables, problem.model == "shift"
        halves = place.put([(m - 1) / 2 for m in window])
        anchor, spans = rows.start, halves
        if not self._is_shift:
            reaches = xp.abs(anchor + place.put(tables.identity)) * place.put(tables.bounds)
            spans = xp.sum(reaches[..., 1:], axis=-1)
            self._basis = place.put(tables.basis(float).reshape(len(tables.terms), -1))
        elif rows.anchor is None:
            anchor = xp.floor(anchor + 0.5)
        else:
            anchor = xp.astype(rows.anchor, xp.float64)[..., None]
        near = (xp.abs(rows.start - anchor) <= 1) & (xp.abs(anchor) < 2.0**40)
        self.sound = xp.all(xp.all(near, axis=-1) & (spans <= tables.largest_span), axis=-1)
        self.anchor = xp.where(self.sound[:, None, None], anchor, -place.put(tables.identity))
        spans = xp.where(self.sound[:, None], spans, 0.0)
        middle = xp.astype(rows.corner, xp.float64) + halves + self.anchor[..., 0]
        low = xp.floor(middle - spans)
        self._middle = middle - low + tables.margin
        corner = xp.astype(low, xp.int64) - tables.margin
        values, usable = _cut(place, images, rows.moved, corner, shape)

        # The samples under the window set the level and the scale.
        counted = usable
        for axis, index in enumerate(_grid(place, shape)):
            at = xp.astype(index, xp.float64) - tables.margin
            last = _column(xp, (xp.ceil(middle + spans) - low)[:, axis], index.ndim)
            counted = counted & (at >= 0) & (at <= last)
        if self._is_shift:
            weighted = xp.reshape(weights > 0, (-1, 1, *window))
            counted = counted & _padded(place, weighted, tables.margin)
        values, holes = _levelled(problem, values, usable, counted)
        self._holes = None
        if bool(xp.any(holes)):
            values, self._holes = _filled(place, values, holes), xp.astype(holes, xp.float64)
        if not self._is_shift:
            values = _filtered(values, [rules.PREFILTER.tolist()] * len(shape))
            if self._holes is not None:
                self._holes = self._holes[(..., *[slice(FILTER_REACH, -FILTER_REACH)] * len(shape))]
        self._values = values

    def read(self, warp: Array, sharp: bool) -> tuple[Array, Array | None, Array | None]:
        """The samples (R, C, samples), and if there are holes, the share of each sample that they
        give and the share of its taps' energy.
        """
        xp, holes = self._place.xp, self._holes
        if self._is_shift:
            taps = self._sinc_taps(warp[..., 0] - self.anchor[..., 0], sharp)
            values = _flat(xp, _filtered(self._values, taps))
            if holes is None:
                return values, None, None
            squares = [[tap * tap for tap in axis] for axis in taps]
            leak = _flat(xp, _filtered(holes, squares) / prod(map(sum, squares)))
            return values, leak, leak
        from_middle = warp + self._place.put(self._tables.identity)
        at = xp.sum(from_middle[..., None] * self._basis, axis=2)
        at = at + (self._middle - self.anchor[..., 0] - FILTER_REACH)[..., None]
        lack = None if holes is None else _spline(xp, holes, at)
        return _spline(xp, self._values, at), lack, None if lack is None else lack * lack

    def _sinc_taps(self, shift: Array, sharp: bool) -> list[list[Array]]:
        """For each axis, taps that span the whole margin."""
        xp, ndim, back = self._place.xp, shift.shape[1], shift < 0
        taps = tap_weights("sharp" if sharp else "soft", xp.where(back, shift + 1, shift))
        taps = [xp.where(back, a, b) for a, b in zip([*taps, 0.0], [0.0, *taps], strict=True)]
        return [[_column(xp, tap[:, a], ndim + 2) for tap in taps] for a in range(ndim)]


def _flat(xp: Any, array: Array) -> Array:
    return xp.reshape(array, (*array.shape[:2], -1))


def _column(xp: Any, array: Array, rank: int) -> Array:
    return xp.reshape(array, (-1, *[1] * (rank - 1)))


def _along(axis: int, span: slice) -> tuple[Any, ...]:
    return (*[slice(None)] * axis, span, ...)


def _grid(place: Place, shape: Shape) -> list[Array]:
    """The indices along each axis, shaped to broadcast to (R, C, *shape)."""
    return [
        place.xp.reshape(place.arange(n), (*[1] * (a + 2), n, *[1] * (len(shape) - a - 1)))
        for a, n in enumerate(shape)
    ]


def _cut(
    place: Place, images: WarpImages, items: Array, corners: Array, shape: Shape
) -> tuple[Array, Array]:
    """Boxes (R, C, *shape), and (R, 1, *shape) whether their samples are usable."""
    xp, rank, (channels, *extent) = place.xp, len(shape) + 2, images.values.shape[1:]
    items, spots, usable = _column(xp, items, rank), [], True
    for axis, index in enumerate(_grid(place, shape)):
        wanted = index + _column(xp, corners[:, axis], rank)
        spots.append(xp.clip(wanted, 0, extent[axis] - 1))
        usable = (spots[-1] == wanted) & usable
    channel = _column(xp, place.arange(channels), rank - 1)[None, ...]
    values = place.without_subnormals(images.values[(items, channel, *spots)])
    if images.usable is not None:
        usable = usable & images.usable[(items, *spots)]
    if xp.isdtype(values.dtype, ("real floating", "complex floating")):
        usable = usable & xp.all(xp.isfinite(values), axis=1, keepdims=True)
    return values, usable


def _levelled(
    problem: WarpProblem, values: Array, usable: Array, counted: Array
) -> tuple[Array, Array]:
    """Less the first counted sample and scaled so that the counted reach 1, with zeros in the
    holes. Also gives those: the samples that are unusable or outliers.
    """
    xp, shape = problem.place.xp, values.shape
    usable, counted = _flat(xp, usable), _flat(xp, counted)
    x = centre(xp, _flat(xp, values), usable, problem.demean)
    if problem.demean:
        first = xp.argmax(xp.astype(counted, xp.int8), axis=-1, keepdims=True)
        x = x - xp.take_along_axis(x, xp.broadcast_to(first, (*shape[:2], 1)), axis=-1)
    scale = xp.max(xp.where(counted, xp.abs(x), 0.0), axis=(1, 2), keepdims=True)
    x = xp.where(scale > 0, x / scale, 0.0)
    holes = ~(usable & xp.all(xp.abs(x) <= rules.OUTLIER, axis=1, keepdims=True))
    x = xp.where(holes, 0.0, xp.astype(x, xp.complex128) if problem.is_complex else x)
    return xp.reshape(x, shape), xp.reshape(holes, (shape[0], 1, *shape[2:]))


def _beside(xp: Any, box: Array, axis: int, by: int) -> Array:
    """(R, C, samples): the window moved along an axis, in a box with one more sample all round."""
    starts = (1 + by * (a == axis) for a in range(box.ndim - 2))
    spans = (slice(s, s + n - 2) for s, n in zip(starts, box.shape[2:], strict=True))
    return _flat(xp, box[(..., *spans)])


def _slope(xp: Any, values: Array, holes: Array, axis: int, one_sided: bool) -> Array:
    """Central differences in such a box."""
    gaps, here = {by: _beside(xp, holes, axis, by) for by in (-1, 1)}, _beside(xp, values, axis, 0)
    before, after = (xp.where(gaps[by], here, _beside(xp, values, axis, by)) for by in gaps)
    slope = (after - before) / 2
    return slope if one_sided else xp.where(gaps[-1] | gaps[1], 0.0, slope)


def _padded(place: Place, array: Array, width: int) -> Array:
    shape = array.shape[2:]
    padded = place.zeros((*array.shape[:2], *(n + 2 * width for n in shape)), array.dtype)
    padded[(..., *(slice(width, width + n) for n in shape))] = array
    return padded


def _filtered(array: Array, taps: Sequence[Sequence[Any]]) -> Array:
    """Through each axis's taps, wherever they all fit."""
    for axis, weights in enumerate(taps, 2):
        length = array.shape[axis] - len(weights) + 1
        array = sum(w * array[_along(axis, slice(k, k + length))] for k, w in enumerate(weights))
    return array


def _filled(place: Place, values: Array, holes: Array) -> Array:
    xp, taps = place.xp, [rules.FILLER.tolist()] * (values.ndim - 2)
    sums, weight = (
        _filtered(_padded(place, x, FILTER_REACH), taps)
        for x in (values, xp.astype(~holes, xp.float64))
    )
    return xp.where(holes, sums / xp.where(weight > 0, weight, 1.0), values)


def _spline(xp: Any, coefficients: Array, at: Array) -> Array:
    """(R, C, samples) at the positions (R, ndim, samples)."""
    shape, flat, whole = coefficients.shape[2:], _flat(xp, coefficients), xp.floor(at)
    weights, first = tap_weights("spline", at - whole), xp.astype(whole, xp.int64) - 1
    strides = [prod(shape[a + 1 :]) for a in range(len(shape))]
    start = sum(first[:, a : a + 1, :] * stride for a, stride in enumerate(strides))
    start, total = xp.broadcast_to(start, (*flat.shape[:2], at.shape[2])), 0
    for tap in product(range(len(weights)), repeat=len(shape)):
        offset = sum(k * stride for k, stride in zip(tap, strides, strict=True))
        weight = prod(weights[k][:, a : a + 1, :] for a, k in enumerate(tap))
        total = total + weight * xp.take_along_axis(flat, start + offset, axis=-1)
    return total

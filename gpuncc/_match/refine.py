"""``subpixel="refine"``: the warp fit's translation, started from the fitted peak."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import Array, Place, Shape, Source, usable_cores
from gpuncc._engines import engine_for
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.warp import PLAIN_DTYPES, WarpImages, WarpProblem, WarpRows
from gpuncc._math.standardise import centre, is_complex, standardise
from gpuncc._plan.frames import Frames
from gpuncc._plan.patches import Indices, both, read_patches
from gpuncc._plan.template import Template, channels_first

# No sample further than this from a window is read.
MARGIN = 8

# Convergence is faster than linear, so the error left after such a step is several times smaller.
_LAST_STEP = 1e-3
# From this size on, fitting the middle first costs less than one step over the whole window.
_LARGE_WINDOW, _MIDDLE_SAMPLES = 2**17, 2**14
# A standard error in samples, under that of most fitted peaks.
_SURE = 0.01
# Cutting a patch, flagging its holes and widening it take up to this for each of its values.
_CUT_BYTES = 96


def refine(
    template: Template,
    options: Options,
    frames: Frames,
    batch: Array,
    index: Array,
    position: Array,
    axes: tuple[int, ...] | None = None,
) -> Array:
    """Better (R, ndim) positions for R matches, on the frames' place.

    Missing and non-finite samples, and those outside the frame, take no part. A row keeps its
    `position` if that is NaN, or if no best fit is found within one sample of its `index`.

    Parameters
    ----------
    batch : (R, number of batch axes) int
        The map that each row is in, among the broadcast leading axes of frames and template.
    index, position : (R, ndim) int and float64
        The best whole position in the frame, and the fitted one.
    axes
        The axes along which a match may move. By default all.
    """
    place, window = frames.samples.place, template.window
    with template.place.active():
        weights = template.weights
        weights = None if weights is None else template.place.reshape(weights, (-1, *window))
    values = place.put(template.values)
    source = Source(values, place, tuple(values.shape), place.numpy_dtype(values.dtype))
    reference = _Stack(Frames(source, None), -len(window) - 1, window, place)
    moved = _Stack(frames, options.channel_axis, window, place)
    reference.in_place, reference.is_thin_template = True, 1 in window
    moved.in_place = moved.in_place and not reference.is_thin_template
    matches = _Matches(batch, np.zeros(index.shape, np.int64), index, position)
    return _refined(reference, moved, options, weights, matches, axes)


def refine_windows(
    reference: Frames,
    moved: Frames,
    options: Options,
    window: Shape,
    weights: Array | None,
    batch: Array,
    corners: Array,
    shift: Array,
    axes: tuple[int, ...] | None = None,
) -> Array:
    """`refine` for the windows at `corners` in `reference`, which have moved by about `shift`.

    `weights` has the window's shape, and the other arrays are on the host. The better shifts are on
    the place of `moved`.
    """
    place = moved.samples.place
    stacks = [_Stack(frames, options.channel_axis, window, place) for frames in (reference, moved)]
    matches = _Matches(batch, corners, np.rint(np.nan_to_num(shift)).astype(np.int64), shift)
    weights = None if weights is None else weights[None, ...]
    return _refined(stacks[0], stacks[1], options, weights, matches, axes)


class _Matches(NamedTuple):
    """A row's map, its window's corner in the reference, and its whole and its fitted shift."""

    batch: Array
    corner: Array
    whole: Array
    shift: Array


class _Stack:
    """Frames as the fit takes them: all at once if `in_place`, else as a patch for each row."""

    def __init__(
        self, frames: Frames, channel_axis: int | None, window: Shape, place: Place
    ) -> None:
        self._frames, self._channel_axis = frames, channel_axis
        self.window, self.place, samples = window, place, frames.samples
        self._batch = samples.shape[: -len(window) - (channel_axis is not None)]
        self.channels = 1 if channel_axis is None else samples.shape[channel_axis]
        self.is_complex = samples.dtype.kind == "c"
        is_plain = samples.place == place and not samples.lazy and samples.dtype in PLAIN_DTYPES
        is_dense = getattr(getattr(samples.array, "flags", None), "c_contiguous", False)
        has_one_batch = is_dense or sum(n > 1 for n in self._batch) <= 1
        is_unmasked = frames.mask is None and samples.missing is None
        self.in_place = is_plain and has_one_batch and is_unmasked
        self.is_thin_template = False

    def whole(self, batch: Array) -> tuple[WarpImages, Array]:
        """The images, and which of them each row is in."""
        place, ndim, items = self.place, len(self.window), None
        values = channels_first(place.xp, self._frames.samples.array, ndim, self._channel_axis)
        values = place.reshape(values, (prod(self._batch), *values.shape[-ndim - 1 :]))
        for axis, n in enumerate(self._batch, -len(self._batch)):
            if n > 1:
                items = batch[:, axis] if items is None else items * n + batch[:, axis]
        return WarpImages(values), np.zeros(batch.shape[0], np.int64) if items is None else items

    def around(
        self, batch: Indices, corners: Indices, margin: int
    ) -> tuple[WarpImages, Indices, Indices]:
        """Images that hold the windows and a margin, and each row's image and corner in them."""
        if self.in_place:
            return *self.whole(batch), corners
        place, shape = self.place, tuple(m + 2 * margin for m in self.window)
        with self._frames.samples.place.active():
            patches = read_patches(self._frames, self._channel_axis, batch, corners - margin, shape)
            usable = both(patches.inside, patches.present)
        images = WarpImages(
            place.put(patches.values), None if usable is None else place.put(usable)
        )
        return images, np.arange(len(batch)), np.full_like(corners, margin)


def _refined(
    reference: _Stack,
    moved: _Stack,
    options: Options,
    weights: Array | None,
    matches: _Matches,
    axes: tuple[int, ...] | None,
) -> Array:
    place, window, xp = moved.place, moved.window, moved.place.xp
    held = () if axes is None else tuple(a for a in range(len(window)) if a not in axes)
    if len(held) == len(window) or matches.shift.shape[0] == 0:
        return place.put(matches.shift)
    budget = min(place.abilities.max_chunk_bytes, options.max_memory or 2**62) // 2
    problem = WarpProblem(
        model="shift",
        window=window,
        channels=moved.channels,
        is_complex=reference.is_complex or moved.is_complex,
        modulus=options.part != "real",
        demean=options.demean,
        place=place,
        workers=options.workers or usable_cores(),
        budget=budget if options.max_memory else max(budget, 2**28),
        held_axes=held,
        tolerance=_LAST_STEP,
    )
    fitter = engine_for("warp", place, problem)

    def fitted(still: WarpImages, frames: WarpImages, rows: WarpRows, weights: Array) -> Any:
        images = fitter.prepare(still), fitter.prepare(frames)
        if prod(window) >= _LARGE_WINDOW:
            rows = _started_from_middle(problem, images, rows, weights)
        found = fitter.fit(*images, rows, weights)
        return found.converged[:, None], found.warp[..., 0]

    with place.active():
        weights = None if weights is None else place.put(weights)
        if reference.in_place and moved.in_place:
            batch, corner, whole, shift = matches
            (still, first), (frames, second) = reference.whole(batch), moved.whole(batch)
            rows = WarpRows(first, second, corner, shift[..., None], anchor=whole)
            return xp.where(*fitted(still, frames, rows, weights), place.put(shift))
        parts = []
        for batch, corner, whole, shift in _groups(matches, moved, budget):
            (still, first, here), own = reference.around(batch, corner, 1), weights
            frames, second, there = moved.around(batch, corner + whole, MARGIN)
            if reference.is_thin_template:
                still, own = _thickened(problem, still, first, frames, weights)
                first, here = second, here + np.equal(window, 1)
            # Patches have coordinates of their own, which add whole numbers to the shifts.
            added = there - here - whole
            rows = WarpRows(first, second, here, (shift + added)[..., None], anchor=there - here)
            converged, better = fitted(still, frames, rows, own)
            parts.append(
                xp.where(converged, better - place.put(added, xp.float64), place.put(shift))
            )
        return xp.concat(parts)


def _started_from_middle(
    problem: WarpProblem, images: tuple[Any, Any], rows: WarpRows, weights: Array | None
) -> WarpRows:
    """Rows that start where the middle of the window fits, which saves steps over all of it."""
    place, side = problem.place, round(_MIDDLE_SAMPLES ** (1 / len(problem.window)))
    middle = tuple(min(m, side) for m in problem.window)
    first = [(m - n) // 2 for m, n in zip(problem.window, middle, strict=True)]
    if weights is not None:
        weights = weights[(..., *(slice(k, k + n) for k, n in zip(first, middle, strict=True)))]
    inner = rows._replace(corner=place.put(rows.corner) + place.put(first))
    found = engine_for("warp", place, replace(problem, window=middle)).fit(*images, inner, weights)
    # A middle that is all but blank would give a worse start.
    is_sure = found.converged & (found.uncertainty < _SURE)
    return rows._replace(
        start=place.xp.where(is_sure[:, None, None], found.warp, place.put(rows.start))
    )


def _thickened(
    problem: WarpProblem, bank: WarpImages, items: Array, patches: WarpImages, weights: Array | None
) -> tuple[WarpImages, Array]:
    """Each row's template and weights. A template has no slope along an axis with one sample, so
    there it gets a neighbour on each side, which differs from it as the frame's does.
    """
    place, xp, window = problem.place, problem.place.xp, problem.window
    spans = [slice(MARGIN - (m == 1), MARGIN + m + (m == 1)) for m in window]
    middle = (..., *(slice(1, 2) if m == 1 else slice(None) for m in window))
    box = place.without_subnormals(patches.values[(..., *spans)])
    usable = xp.all(xp.isfinite(box), axis=1, keepdims=True)
    usable = (
        usable if patches.usable is None else usable & patches.usable[(slice(None), None, *spans)]
    )
    templates = place.without_subnormals(xp.take(bank.values, place.put(items), axis=0))
    weights = place.full((1, *window), 1, xp.float64) if weights is None else weights
    weights = xp.take(weights, place.put(items % weights.shape[0]), axis=0)

    def flat(array: Array) -> Array:
        return xp.reshape(array, (*array.shape[:2], -1))

    counted = flat(usable[middle] & (weights[:, None, ...] > 0))
    t = centre(xp, flat(templates), counted, problem.demean)
    g = xp.reshape(centre(xp, flat(box), flat(usable), problem.demean), box.shape)
    unit = standardise(xp, flat(g[middle]), xp.astype(counted, xp.float64), problem.demean)
    unit = xp.conj(unit) if is_complex(xp, unit) else unit
    with np.errstate(all="ignore"):
        gain = xp.sum(unit * t, axis=(1, 2)) / xp.sum(unit * flat(g[middle]), axis=(1, 2))
        rise = xp.reshape(gain, (-1, *[1] * (box.ndim - 1))) * (g - g[middle])
    values = xp.reshape(t, templates.shape) + rise
    return WarpImages(values, (usable & usable[middle])[:, 0, ...]), weights


def _groups(matches: _Matches, moved: _Stack, budget: int) -> Iterator[_Matches]:
    """On the host, and so few rows that their patches fit the budget."""
    on_host = [Place.of(array).to_host(array) for array in matches]
    values = moved.channels * prod(m + 2 * MARGIN for m in moved.window)
    most = max(1, budget // (_CUT_BYTES * values))
    for first in range(0, len(on_host[0]), most):
        yield _Matches(*(array[first : first + most] for array in on_host))

"""``subpixel="refine"``: the warp fit's translation, started from the fitted peak."""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from gpuncc._backend import Array, Place, Shape, Source, usable_cores
from gpuncc._engines import engine_for
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.warp import PLAIN_DTYPES, WarpImages, WarpProblem, WarpRows
from gpuncc._plan.frames import Frames
from gpuncc._plan.patches import both, read_patches
from gpuncc._plan.template import Template, channels_first

# No sample further than this from a window is read.
MARGIN = 8

# Convergence is faster than linear, so the error left after such a step is several times smaller.
_LAST_STEP = 1e-3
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
    reference = _Stack(Frames(source, None), -len(window) - 1, window, place, whole=True)
    moved = _Stack(frames, options.channel_axis, window, place)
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
    """Frames as the fit takes them: `whole` where that copies nothing, else as a patch a row."""

    def __init__(
        self,
        frames: Frames,
        channel_axis: int | None,
        window: Shape,
        place: Place,
        whole: bool = False,
    ) -> None:
        self._frames, self._channel_axis = frames, channel_axis
        self.window, self.place, samples = window, place, frames.samples
        self._batch = samples.shape[: -len(window) - (channel_axis is not None)]
        self.channels = 1 if channel_axis is None else samples.shape[channel_axis]
        self.is_complex = samples.dtype.kind == "c"
        in_place = samples.place == place and not samples.lazy and samples.dtype in PLAIN_DTYPES
        is_flat = sum(n > 1 for n in self._batch) <= 1
        is_flat = is_flat or getattr(getattr(samples.array, "flags", None), "c_contiguous", False)
        self.whole = whole or (
            in_place and is_flat and frames.mask is None and samples.missing is None
        )

    def images(self, batch: Array, corners: Array, margin: int) -> tuple[WarpImages, Array]:
        """The images, and which each row is in. Patches start `margin` before `corners`."""
        place, ndim = self.place, len(self.window)
        if self.whole:
            values = channels_first(place.xp, self._frames.samples.array, ndim, self._channel_axis)
            values = place.reshape(values, (prod(self._batch), *values.shape[-ndim - 1 :]))
            items = None
            for axis, n in enumerate(self._batch, -len(self._batch)):
                if n > 1:
                    items = batch[:, axis] if items is None else items * n + batch[:, axis]
            return WarpImages(values), np.zeros(
                batch.shape[0], np.int64
            ) if items is None else items
        shape = tuple(m + 2 * margin for m in self.window)
        with self._frames.samples.place.active():
            patches = read_patches(self._frames, self._channel_axis, batch, corners - margin, shape)
            usable = both(patches.inside, patches.present)
        usable = None if usable is None else place.put(usable)
        return WarpImages(place.put(patches.values), usable), np.arange(len(batch))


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
    fitter, parts = engine_for("warp", place, problem), []
    with place.active():
        weights = None if weights is None else place.put(weights)
        cut = not (reference.whole and moved.whole)
        for batch, corner, whole, shift in _groups(matches, moved, budget) if cut else [matches]:
            still, still_items = reference.images(batch, corner, 1)
            frames, items = moved.images(batch, corner + whole if cut else corner, MARGIN)
            # A patch has coordinates of its own, which adds a whole number to the row's shift.
            origin = corner if reference.whole else np.ones_like(corner)
            anchor, start = whole, shift
            if cut:
                anchor = (corner + whole if moved.whole else MARGIN) - origin
                start = shift + (anchor - whole)
            rows = WarpRows(still_items, items, origin, start[..., None], anchor=anchor)
            fitted = fitter.fit(fitter.prepare(still), fitter.prepare(frames), rows, weights)
            better = fitted.warp[..., 0]
            if cut:
                better = better - place.put(anchor - whole, xp.float64)
            parts.append(xp.where(fitted.converged[:, None], better, place.put(shift)))
        return parts[0] if len(parts) == 1 else xp.concat(parts)


def _groups(matches: _Matches, moved: _Stack, budget: int) -> Iterator[_Matches]:
    """On the host, and so few rows that their patches fit the budget."""
    on_host = [Place.of(array).to_host(array) for array in matches]
    values = moved.channels * prod(m + 2 * MARGIN for m in moved.window)
    most = max(1, budget // (_CUT_BYTES * values))
    for first in range(0, len(on_host[0]), most):
        yield _Matches(*(array[first : first + most] for array in on_host))

"""The shifts of frames from a reference, and whether they are sure.

The template is the reference less a margin, so a frame's map holds the shifts within that margin.
The map is smoothed, because noise and fixed patterns put most of their error into its finest
detail, and its top is interpolated.

A peak is judged by its *sharpness*, minus the Laplacian of the smoothed map, which is the
correlation of the two images' gradients. A high score can come from shading alone, and a low one
from a true match under noise, but only a true match is sharp.
"""

from dataclasses import replace
from functools import cached_property
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from gpuncc._backend import Array, Place
from gpuncc._engines.interface.resample import gaussian
from gpuncc._match.search import Search
from gpuncc._math.peaks import NO_SCORE
from gpuncc._plan.frames import Frames
from gpuncc._plan.template import prepare_template
from gpuncc._tasks.stabilize.filters import convolved, picked
from gpuncc._tasks.stabilize.peak import RADIUS, polynomial_top
from gpuncc._tasks.stabilize.settings import Numbers, Reach, StabilizeOptions

# Maps are smoothed by a Gaussian this wide. On noisy scenes of many kinds, the best is from 1 to 2.
_SIGMA = 1.3
# A peak is sure with this share of the sharpness of the reference's match with itself.
_SHARP = 0.6
# With less it must stand out: by so many times the RMS of its own map, if it has `_FAINT`; or else
# by so many times the RMS and the largest value of a map of chance matches.
_FAINT, _OVER_OWN_RMS = 0.15, 7.0
_OVER_RMS, _OVER_LARGEST = 5.0, 1.5
# A second peak with this share of the best one's score is as good: about the peak ratio of 1.2 that
# is customary in PIV.
AS_GOOD = 0.8


class Shifts(NamedTuple):
    """On the host. `shift` is NaN where there is no peak in range, and a guess unless `sure`.

    `second` is the whole shift of another peak that is as good. It is NaN if none was seen.
    """

    shift: Numbers
    score: Numbers
    sure: Numbers
    sharpness: Numbers
    second: Numbers

    @property
    def known(self) -> Numbers:
        """The shifts that are sure, and NaN for the others."""
        return np.where(self.sure[:, None], self.shift, np.nan)


class ShiftSearch:
    """`reference` is (C, *shape)."""

    def __init__(self, reference: Array, reach: Reach, settings: StabilizeOptions) -> None:
        self._reference, self._settings, self._reach = reference, settings, np.array(reach)
        self._kernels, margins = [], []
        for n, most in zip(settings.shape, reach, strict=True):
            # A quarter of each axis stays in the template, and short axes spare little else.
            room, width = (n - max(n // 4, 2)) // 2, min(_SIGMA, n / 48) * (most > 0)
            radius = round(2 * width)
            margin = ceil(min(most, n)) + radius + (1 + (n >= 24)) * (most > 0)
            margins.append(max(min(margin, room), 0))
            self._kernels.append(gaussian(width, radius))
        self._middle = tuple(slice(m, n - m) for m, n in zip(margins, settings.shape, strict=True))
        self._radii = [len(kernel) // 2 for kernel in self._kernels]
        self._half = np.subtract(margins, self._radii)
        self._searches: dict[tuple[bool, bool], Search] = {}

    def shifts(self, frames: Array, *, seconds: bool = False) -> Shifts:
        """For frames (T, C, *shape). Second peaks are looked for only with `seconds`."""
        place, half, count = Place.of(frames), self._half, frames.shape[0]
        xp, maps = place.xp, self._scores(frames)
        smooth = self._smoothed(maps)
        best = xp.argmax(xp.reshape(smooth, (count, -1)), axis=1)
        index = np.stack(np.unravel_index(place.to_host(best), 2 * half + 1), axis=1)
        radius = np.minimum(np.minimum(index, 2 * half - index), RADIUS)
        around = _around(smooth, index, RADIUS)
        # The reference's own peak is a little off its centre too, since its template has edges.
        both = np.concatenate([around, np.broadcast_to(self._own_peak, around.shape)])
        tops = polynomial_top(both.astype(np.float64), np.concatenate([radius, radius]))
        (offset, own_offset), (sharpness, own_sharpness) = (np.split(x, 2) for x in tops)
        shift = index - half + offset - own_offset
        score = _around(maps, index + self._radii, 0).reshape(count)
        in_range = ((radius > 0) | (half == 0)) & (abs(shift) <= self._reach + 0.5)
        found = in_range.all(axis=1) & (score > 0) & (around.reshape(count, -1) > NO_SCORE).all(1)
        shift[~found] = np.nan

        share = np.divide(sharpness, own_sharpness, out=np.ones(count), where=own_sharpness > 0)
        sure = found & (share >= _SHARP)
        if (found & ~sure).any():
            sure |= found & (share >= _FAINT) & (sharpness > _OVER_OWN_RMS * _roughness(smooth)[0])
        if (doubtful := np.flatnonzero(found & ~sure)).size:
            chance = self._scores(picked(frames, doubtful), by_chance=True)
            rms, largest = _roughness(self._smoothed(chance))
            sure[doubtful] = sharpness[doubtful] > np.maximum(
                _OVER_RMS * rms, _OVER_LARGEST * largest
            )
        second = _second_peaks(smooth, index) - half if seconds else np.full_like(shift, np.nan)
        return Shifts(shift, score, sure, share, second)

    @cached_property
    def _own_peak(self) -> Numbers:
        own = self._smoothed(self._scores(self._reference[None, ...]))
        return _around(own, self._half[None], RADIUS)

    def _scores(self, frames: Array, *, by_chance: bool = False) -> Array:
        options, xp = self._settings.options, Place.of(frames).xp
        omits = options.nan_policy != "propagate"
        if omits and options.max_memory is not None:
            # A search that is ready for holes sets aside several times the memory.
            omits = not all(xp.all(xp.isfinite(x)) for x in (self._reference, frames))
        if (by_chance, omits) not in self._searches:
            self._searches[by_chance, omits] = self._prepared(by_chance, omits)
        return self._searches[by_chance, omits].scores(Frames.adopt(frames))

    def _prepared(self, by_chance: bool, omits: bool) -> Search:
        def change(array: Array) -> Array:
            """The template rolled far along every axis has its texture, but matches nowhere."""
            axes = tuple(range(-len(self._middle), 0))
            by = tuple(array.shape[a] * 3 // 7 for a in axes)
            return Place.of(array).xp.roll(array, by, axis=axes) if by_chance else array

        settings, ndim = self._settings, len(self._middle)
        options, mask = settings.options, settings.mask
        if mask is not None:
            mask = change(mask[self._middle])
            # A search with a wide margin may leave none of a mask, and then finds nothing.
            mask = mask if mask.any() else None
        template = change(self._reference[(..., *self._middle)])
        options = replace(
            options,
            ndim=ndim,
            channel_axis=-ndim - 1,
            part="real" if options.part == "real" else "abs",
            nan_policy="omit" if omits else "propagate",
            device=None,
        )
        if mask is None and settings.mask is not None:
            template = template * 0
        return Search(prepare_template(template, mask, options, warn=False), options)

    def _smoothed(self, maps: Array) -> Array:
        xp = Place.of(maps).xp
        smooth = convolved(maps[:, None, ...], self._kernels, self._settings.workers, valid=True)
        return xp.where(xp.isnan(smooth), NO_SCORE, smooth)[:, 0, ...]


def _around(maps: Array, index: Numbers, radius: int) -> Numbers:
    """The scores within `radius` of each map's `index`, on the host. A map's edge is repeated."""
    place, (count, ndim) = Place.of(maps), index.shape
    flat = np.arange(count).reshape(-1, *[1] * ndim)
    for axis, n in enumerate(maps.shape[1:]):
        spots = (index[:, axis, None] + np.arange(-radius, radius + 1)).clip(0, n - 1)
        flat = flat * n + spots.reshape(count, *(-1 if a == axis else 1 for a in range(ndim)))
    picked = place.xp.take(place.xp.reshape(maps, (-1,)), place.put(flat.ravel()))
    return place.to_host(picked).reshape(flat.shape)


def _second_peaks(maps: Array, best: Numbers) -> Numbers:
    """The index of each map's highest score across a valley from its `best`, if that is as good.

    Halfway between the two, the map is under half as high. A slope or a shoulder has no such place.
    """
    place, (count, ndim), shape = Place.of(maps), best.shape, maps.shape[1:]
    xp, halfway = place.xp, maps
    for axis, n in enumerate(shape):
        spots = (np.arange(n) + best[:, axis, None]) // 2
        spots = place.put(spots.reshape(count, *(-1 if a == axis else 1 for a in range(ndim))))
        halfway = xp.take_along_axis(halfway, xp.broadcast_to(spots, maps.shape), axis=1 + axis)
    apart = xp.reshape(xp.where(2 * halfway < maps, maps, NO_SCORE), (count, -1))
    is_good = xp.max(apart, axis=1) > AS_GOOD * xp.max(xp.reshape(maps, (count, -1)), axis=1)
    index = np.stack(np.unravel_index(place.to_host(xp.argmax(apart, axis=1)), shape), axis=1)
    return np.where(place.to_host(is_good)[:, None], index, np.nan)


def _roughness(maps: Array) -> tuple[Numbers, Numbers]:
    """The RMS and the largest value of minus each map's Laplacian."""
    place, moving = Place.of(maps), [n > 2 for n in maps.shape[1:]]
    xp, inner = place.xp, [slice(m, n - m) for n, m in zip(maps.shape[1:], moving, strict=True)]
    total = 2 * sum(moving) * maps[(..., *inner)]
    for axis in np.flatnonzero(moving):
        for side in (slice(0, maps.shape[axis + 1] - 2), slice(2, None)):
            total = total - maps[(..., *inner[:axis], side, *inner[axis + 1 :])]
    total = xp.reshape(total, (-1, prod(total.shape[1:])))
    both = xp.stack([xp.sqrt(xp.mean(total * total, axis=1)), xp.max(total, axis=1)])
    return tuple(place.to_host(both))

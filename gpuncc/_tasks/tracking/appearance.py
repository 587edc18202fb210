"""Templates that follow their targets' slow changes, for searches of whole frames.

After each trusted match, a template moves part of the way to the patch under it. Were the patch cut
where the template itself matched, each small error would be learnt and the template would creep off
its target. So the place to cut comes from a template that does not change: the first one, for as
long as that still matches, and otherwise a snapshot, which is renewed only when it too has faded.
Errors then add up once for each complete change of appearance, not once for each frame.

Templates are small, so all of this runs on the host.
"""

from dataclasses import replace

import numpy as np

from gpuncc._backend import HOST, Array
from gpuncc._engines import engine_for
from gpuncc._engines.interface.resample import ResampleProblem, Resampler, shifting
from gpuncc._math.following.position import STAYS
from gpuncc._tasks.tracking.clip import Clip, TrackGeometry
from gpuncc._tasks.tracking.scene import UNKNOWN_SCORE
from gpuncc._tasks.tracking.search import ClipSearch
from gpuncc._tasks.tracking.settings import TrackOptions

# An anchor holds while it peaks less than this many windows from the match, and with at least this
# share of its score. Further down, the anchor's own peak wanders by more than the drift it cures.
_ANCHOR_REACH = 2
_ANCHOR_SHARE = 0.7
# How fast the level that a trusted match is measured against follows scores down.
_FALL = 0.25


class AdaptingTemplates:
    """`search` has the templates as they are now."""

    def __init__(self, settings: TrackOptions, geometry: TrackGeometry) -> None:
        self._settings, self._geometry = settings, geometry
        self.search = self._first = ClipSearch(settings)
        if not settings.adapt:
            return
        self._level = np.full(geometry.targets, UNKNOWN_SCORE)
        values, weights = geometry.per_target(settings.template)
        self._values = values.astype(np.result_type(values, np.float64))
        self._weights = np.broadcast_to(weights, (geometry.targets, *geometry.window))
        # Samples that do not count may hold anything.
        self._values *= self._weights[:, None] > 0
        self._snapshots, self._snapshot_search = self._values.copy(), self._first

    def learn(self, clip: Clip, position: Array, score: Array) -> None:
        """Take in a clip of one frame, with its (targets, ndim) map positions and their scores."""
        level, trusted = self._level, self._settings.is_found(score)
        if self._settings.min_score is None:
            trusted = score >= STAYS * level
        self._level = np.where(trusted, np.maximum(score, level + _FALL * (score - level)), level)
        if not trusted.any():
            return
        position = self._anchored(clip, np.where(trusted[:, None], position, 0), score, trusted)
        for target in np.flatnonzero(trusted):
            patch = _patch(clip, self._geometry, int(target), position[target])
            self._values = self._values.astype(np.result_type(self._values, patch), copy=False)
            self._values[target] = self._blend(self._values[target], patch, self._weights[target])
        self.search = self._search_for(self._values)

    def _anchored(self, clip: Clip, position: Array, score: Array, loose: Array) -> Array:
        centre, ndim = np.rint(position).astype(np.int64), len(self._geometry.window)
        box = (centre - _ANCHOR_REACH, centre + _ANCHOR_REACH, (2 * _ANCHOR_REACH + 1,) * ndim)
        for anchor in dict.fromkeys((self._first, self._snapshot_search)):
            peak = anchor.best_between(clip, self._geometry, *box)
            inside = (abs(peak.index - centre) < _ANCHOR_REACH).all(axis=1)
            holds = loose & inside & (peak.score >= _ANCHOR_SHARE * score)
            position, loose = np.where(holds[:, None], peak.position, position), loose & ~holds
            if not loose.any():
                return position
        self._snapshots = np.where(
            loose.reshape(-1, *[1] * (ndim + 1)), self._values, self._snapshots
        )
        self._snapshot_search = self._search_for(self._snapshots)
        return position

    def _blend(self, template: Array, patch: Array, weights: Array) -> Array:
        """Both count alike whatever their brightness, contrast and, if it is ignored, phase."""
        options, channels = self._settings.options, len(template)
        old, new = template.reshape(channels, -1), patch.reshape(channels, -1)
        usable = np.isfinite(new).all(axis=0) & (weights.ravel() > 0)
        weights, new = weights.ravel() * usable, np.where(usable, new, 0)
        peaks = abs(old * usable).max(), abs(new).max()
        if 0 in peaks:
            return template
        old, new = old / peaks[0], new / peaks[1]
        if options.demean:
            old, new = (
                x - (x * weights).sum(axis=1, keepdims=True) / weights.sum() for x in (old, new)
            )
        old_power, new_power = ((abs(x * usable) ** 2 * weights).sum() for x in (old, new))
        if old_power == 0 or new_power == 0:
            return template
        gain = np.sqrt(old_power / new_power)
        if options.part != "real":
            gain = gain * np.sign((old * new.conj() * weights).sum())
        return (old + self._settings.adapt * usable * (gain * new - old)).reshape(template.shape)

    def _search_for(self, values: Array) -> ClipSearch:
        first, geometry = self._settings.template, self._geometry
        place, xp = first.place, first.place.xp
        # The narrowest dtype that keeps the precision which the first template asked for.
        narrowest = np.complex64 if values.dtype.kind == "c" else np.float32
        dtype = np.result_type(first.dtype, narrowest)
        values = values.reshape(*geometry.batch, *values.shape[1:]).astype(dtype)
        with place.active():
            weights, broken = (
                None if array is None else xp.broadcast_to(array, geometry.batch + own)
                for array, own in ((first.weights, geometry.window), (first.broken, ()))
            )
        template = replace(
            first,
            values=place.put(values),
            weights=weights,
            broken=broken,
            batch=geometry.batch,
            dtype=dtype,
        )
        return ClipSearch(self._settings, template)


def _patch(clip: Clip, geometry: TrackGeometry, target: int, position: Array) -> Array:
    """(channels, *window) samples from a position between windows. NaN where they are missing."""
    # The cubic reads one sample before the window, and two after it.
    low = np.maximum(np.floor(position).astype(np.int64) - 1, 0)
    stop = np.minimum(low + geometry.window + 3, clip.samples.shape[-len(low) :])
    samples = clip.patch(geometry.indices[target], list(map(slice, low.tolist(), stop.tolist())))
    problem = ResampleProblem(HOST, np.result_type(samples, np.float64), extend=True)
    resampler: Resampler = engine_for("resample", HOST, problem, portable=True)
    return resampler.filter(samples[None], shifting((position - low)[None]), geometry.window)[0]

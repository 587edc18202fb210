"""The angle of a round part, which only a notch or a mark may tell.

Reduced, such a part fits at any angle, and the fit cannot climb to a mark that it does not touch.
So rings round the part's hub are correlated with the template's, which tries every angle at once.
"""

from math import ceil

import numpy as np

from gpuncc._backend import HOST, Array, Place
from gpuncc._engines import engine_for
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.resample import Mapping, ResampleProblem
from gpuncc._math.outlines import similarity
from gpuncc._tasks.poses.fit import LevelFit, frame_factors
from gpuncc._tasks.poses.image import PoseImage
from gpuncc._tasks.poses.model import PoseModel, TemplateLevel
from gpuncc._tasks.poses.rows import PoseRanges, PoseRows, wrapped

# A template is round if the means of its rings have this share of its variance. With less, its
# angle shows on the reduced frame.
_ROUND = 0.7
_REWEIGHTINGS = 4
_SELF_TURNS = np.linspace(120, 180, 9)
_ANGLES_TRIED = 2
# Rings are read this many samples at a time.
_SAMPLES_AT_ONCE = 2**13


def hub_of(model: PoseModel, options: Options) -> Array | None:
    """The point, from the template's centre, about which it is round, if there is one."""
    level = model.levels[-1]
    hub = _stillest_point(level)
    # A straight edge is a ring too, about a point far away.
    if (abs(hub) > 0.35 * np.array(level.window)).any() or not _is_round(level, hub):
        return None
    # Teeth and marks pull that point aside. A turn that fits the template onto itself does not.
    hub, middle = hub * level.factor, (np.array(model.window) - 1) / 2
    full, ones = model.levels[0], np.ones(len(_SELF_TURNS))
    present = None if full.weights is None else full.weights[None] > 0
    image = PoseImage(HOST, full.values[None], present, options)
    center = middle + hub - similarity(_SELF_TURNS, 1.0) @ hub
    poses = PoseRows(center, _SELF_TURNS, ones, ones, 0 * ones)
    for finer in reversed(model.levels):
        poses = LevelFit(finer, PoseRanges((60, 300), (1, 1)), options, HOST)(image, poses)
        poses = poses.best_first(None if finer is level else 3)
    if poses.size == 0:
        return hub
    turn = np.eye(2) - similarity(poses.angle[0], 1.0)
    fixed = np.linalg.solve(turn, poses.center[0] - middle)
    return fixed if np.hypot(*(fixed - hub)) < 2 * level.factor else hub


def _is_round(level: TemplateLevel, hub: Array) -> bool:
    ring = (2 * np.hypot(*(level.points() - hub[:, None, None]))).astype(int).ravel()
    weights = np.ones(len(ring)) if level.weights is None else level.weights.ravel()
    values = level.values.reshape(-1, len(ring))
    values = values - (values @ weights)[:, None] / weights.sum()
    sums = np.array([np.bincount(ring, channel * weights) for channel in values])
    explained = (sums**2 / np.maximum(np.bincount(ring, weights), 1e-30)).sum()
    return bool(explained > _ROUND * (values**2 @ weights).sum())


def _stillest_point(level: TemplateLevel) -> Array:
    """The point, from a level's centre, about which a small turn changes it least."""
    (y, x), (down, across) = level.points(), level.slopes()
    moment = (across * y - down * x).ravel()
    design, hub = np.stack([across.ravel(), -down.ravel()]), np.zeros(2)
    steepness, weights = np.hypot(*design), np.ones(len(moment))
    # Edges whose normals miss the hub, as those of a notch do, count less each time.
    for _ in range(_REWEIGHTINGS + 1):
        weighted = design * weights
        hub = np.linalg.lstsq(weighted @ design.T, weighted @ moment, rcond=1e-3)[0]
        residual = moment - hub @ design
        miss = residual / np.maximum(steepness, 1e-30)
        typical = np.sum(abs(residual) * steepness) / max(np.sum(steepness**2), 1e-30)
        weights = 1 / (1 + (miss / (2 * typical + 0.1)) ** 2) ** 2
    return hub


class Spinner:
    def __init__(self, level: TemplateLevel, ranges: PoseRanges, hub: Array) -> None:
        self._level, self._ranges, self._hub = level, ranges, (hub - level.offset) / level.factor
        radius = np.hypot(*(np.array(level.window) / 2 + abs(self._hub)))
        count = 8 * ceil(2 * np.pi * radius / 8)
        self._angles = np.arange(count) * (360 / count)
        self._directions = similarity(self._angles, 1.0)[..., 0].T
        step = max(_SAMPLES_AT_ONCE // count, 1)
        self._radii = np.split(np.arange(1.0, radius), range(step, int(radius) - 1, step))
        weights = np.ones(level.window) if level.weights is None else level.weights
        stack = np.concatenate([level.values, weights[None]], dtype=np.float32)[None]
        self._spectra, hub = [], (np.array(level.window) - 1) / 2 + self._hub
        for radii in self._radii:
            rings = np.nan_to_num(self._rings(HOST, stack, hub, radii))
            values, weight = rings[:-1], rings[-1]
            mean = (values * weight).sum(-1, keepdims=True) / (weight.sum(-1, keepdims=True) + 1e-9)
            spectrum = np.fft.rfft((values - mean) * weight * radii[:, None])
            self._spectra.append(spectrum.conj().astype(np.complex64))

    def __call__(self, image: PoseImage, poses: PoseRows) -> PoseRows:
        """Each pose turned about its hub, to the other angles that fit best."""
        ranges, level, rows, angles = self._ranges, self._level, [], []
        hubs = poses.center + similarity(poses.angle, poses.scale * level.factor) @ self._hub
        unwrapped, spacing = ranges.unwrapped(self._angles), self._angles[1]
        allowed = abs(unwrapped - unwrapped.clip(*ranges.angles)) <= spacing
        for row, factor in enumerate(frame_factors(level, poses.scale).tolist()):
            hub = (hubs[row] + 0.5) / factor - 0.5
            stretch = poses.scale[row] * level.factor / factor
            total = np.zeros(len(self._angles) // 2 + 1, complex)
            for radii, spectrum in zip(self._radii, self._spectra, strict=True):
                rings = self._rings(image.place, image.levels[factor], hub, radii * stretch)
                known = np.isfinite(rings)
                count = known.sum(-1, keepdims=True).clip(1)
                mean = rings.sum(-1, keepdims=True, where=known) / count
                total += (np.fft.rfft(np.where(known, rings - mean, 0)) * spectrum).sum(axis=(0, 1))
            fits = np.where(allowed, np.fft.irfft(total), -np.inf)
            peaks = np.flatnonzero((fits > np.roll(fits, 1)) & (fits >= np.roll(fits, -1)))
            best = peaks[np.argsort(-fits[peaks])[:_ANGLES_TRIED]]
            best = best[abs(wrapped(self._angles[best] - poses.angle[row])) > spacing]
            rows += [row] * len(best)
            angles += unwrapped[best].clip(*ranges.angles).tolist()
        turned, angle = poses.rows(np.array(rows, np.int64)), np.array(angles)
        center = hubs[rows] - similarity(angle, turned.scale * level.factor) @ self._hub
        return turned._replace(center=center, angle=angle)

    def _rings(self, place: Place, values: Array, hub: Array, radii: Array) -> Array:
        """(C, radii, angles) on the host, with NaN where `values` (1, C, h, w) has no sample."""
        field = place.put((self._directions[:, None] * radii[:, None])[None])
        mapping = Mapping(hub[None], np.zeros((1, 2, 2)), field)
        resampler = engine_for("resample", place, ResampleProblem(place, np.dtype(np.float64)))
        return place.to_host(resampler.warp(values, mapping, tuple(field.shape[2:]), "linear"))[0]

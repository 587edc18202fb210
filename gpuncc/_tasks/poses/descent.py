"""One template in one image: from the bank's candidates, through each level, to full size."""

from functools import partial
from math import hypot, prod

import numpy as np

from gpuncc._backend import Array
from gpuncc._backend.cache import Cache
from gpuncc._engines import engine_for
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.resample import Mapping, ResampleProblem
from gpuncc._math.outlines import corners, similarity
from gpuncc._tasks.poses.bank import Bank
from gpuncc._tasks.poses.fit import LevelFit, frame_factors
from gpuncc._tasks.poses.image import PoseImage
from gpuncc._tasks.poses.model import PoseModel, TemplateLevel
from gpuncc._tasks.poses.overlap import without_overlaps
from gpuncc._tasks.poses.rows import PoseRanges, PoseRows
from gpuncc._tasks.poses.spin import Spinner, hub_of

# What a fit that stops early may lack of its score.
_UNFINISHED = 0.03
# Comparing outlines takes about as long as fitting this many samples.
_WORTH_COMPARING = 2**17
# In mode "valid", this share of a template's squared gradient may lie outside: that of some noise.
_MOST_OUTSIDE = 0.02


class PoseDescent:
    def __init__(
        self, model: PoseModel, ranges: PoseRanges, options: Options, cache: Cache
    ) -> None:
        self.model, self._ranges, self._options = model, ranges, options
        self.bank = Bank(model, ranges, options, cache)
        self._fits = Cache(4 * len(model.levels), 0)
        self._spinners = {}
        if ranges.angles[0] < ranges.angles[1] and (hub := hub_of(model, options)) is not None:
            self._spinners = {level.factor: Spinner(level, ranges, hub) for level in model.levels}

    def poses(
        self, image: PoseImage, threshold: float, max_overlap: float, most: int | None
    ) -> PoseRows:
        """Those that reach `threshold`, from the bank's `most` best. They may still overlap."""
        poses = self.bank.candidates(image, threshold, most)
        for level in reversed(self.model.levels):
            if poses.size == 0:
                return poses
            is_between = 1 < level.factor < self.model.levels[-1].factor
            if is_between and 1 < frame_factors(level, poses.scale).min() < image.finest:
                continue
            prepare = partial(LevelFit, level, self._ranges, self._options, image.place)
            fit = self._fits.get((level.factor, image.place.name), prepare)
            spin = self._spinners.get(level.factor)
            poses = fit(image, poses, 0.0 if spin else threshold)
            if spin:
                # A part's candidates differ in angle alone, so its best can stand for them all.
                poses = self._thinned(poses.rows(poses.score > 0).best_first(), 0.5, 0.0)
                poses = PoseRows.joined([poses, fit(image, spin(image, poses), threshold)])
            # Interpolating between blocks wins back only part of what their phase has cost.
            least = level.least_score(threshold) * level.self_score**0.75 - _UNFINISHED
            poses = poses.rows(poses.score >= (threshold if level.factor == 1 else least))
            poses = self._distinct(poses.best_first(), level)
            poses = poses.rows(self._is_inside(image, poses, level.factor - 1))
            if level.factor > 1 and 4 * poses.size * prod(level.window) > _WORTH_COMPARING:
                # The detail that this level lacks can add its share of the variance to a score.
                margin = 1 - level.retained * level.self_score**0.75 + _UNFINISHED
                poses = self._thinned(poses, max_overlap, margin)
        return poses

    def is_spoilt(self, image: PoseImage, poses: PoseRows) -> Array:
        """Whether each pose holds a sample that makes its score NaN."""
        place, level = image.place, self.model.levels[0]
        resampler = engine_for("resample", place, ResampleProblem(place, np.dtype("f4"), fill=0))
        matrix = similarity(poses.angle, poses.scale)
        offset, spoilt = poses.center - matrix @ ((np.array(level.window) - 1) / 2), []
        for row in range(poses.size):
            mapping = Mapping(offset[row : row + 1], matrix[row : row + 1])
            flags = place.to_host(resampler.warp(image.spoilt, mapping, level.window, "linear"))
            spoilt.append((flags if level.weights is None else flags * level.weights).any())
        return np.array(spoilt, bool)

    def _thinned(self, poses: PoseRows, max_overlap: float, margin: float) -> PoseRows:
        return without_overlaps(poses, np.array([self.model.window]), max_overlap, margin)

    def _distinct(self, poses: PoseRows, level: TemplateLevel) -> PoseRows:
        """Most of the poses that have converged on a better one go, at the cost of a sort."""
        radius = hypot(*level.window) / 2
        turn, growth = np.radians(poses.angle) * radius, np.log(poses.scale) * radius
        cells = np.round(np.column_stack([poses.center / level.factor, turn, growth]))
        first = np.unique(cells.astype(np.int32).view("V16"), return_index=True)[1]
        return poses.rows(np.sort(first))

    def _is_inside(self, image: PoseImage, poses: PoseRows, doubt: float) -> Array:
        """Whether the mode allows each pose, or one that is `doubt` samples from it."""
        low, high = image.bounds(doubt)
        inside = ((poses.center >= low) & (poses.center <= high)).all(axis=1)
        if self._options.mode != "valid":
            return inside
        outline = corners(poses.center, poses.angle, np.outer(poses.scale, self.model.window))
        for row in np.flatnonzero(inside & ((outline < low) | (outline > high)).any(axis=(1, 2))):
            points, shares, spacing = self.model.edges
            at = (
                poses.center[row, :, None] + similarity(poses.angle[row], poses.scale[row]) @ points
            )
            # The gradient of an edge that lies on the frame's own is spread to both sides of it.
            blur = 1 + 1.5 * spacing * poses.scale[row]
            outside = ((at < low[:, None] - blur) | (at > high[:, None] + blur)).any(axis=0)
            inside[row] = shares[outside].sum() <= _MOST_OUTSIDE
        return inside

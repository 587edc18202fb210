"""The warp fit's similarity model on one level, held within the ranges."""

import numpy as np

from gpuncc._backend import Array, Place, usable_cores
from gpuncc._backend.memory import scratch_budget
from gpuncc._engines import engine_for
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.warp import WarpImages, WarpProblem, WarpRows
from gpuncc._math.outlines import similarity
from gpuncc._tasks.poses.image import PoseImage
from gpuncc._tasks.poses.model import TemplateLevel
from gpuncc._tasks.poses.rows import PoseRanges, PoseRows

# A tolerance in a level's own samples, and the most steps. A reduced level has only to bring the
# next within reach.
_ROUGH, _FINE = (0.1, 5), (0.01, 6)
# A row may meet one bound and then the other, or run out of steps, and is then started again.
_ROUNDS = 6
# One that is this far under the threshold after a round at full size will not reach it.
_HOPELESS = 0.05


class LevelFit:
    """One level of a template, prepared on a place."""

    def __init__(
        self, level: TemplateLevel, ranges: PoseRanges, options: Options, place: Place
    ) -> None:
        self._level, self._ranges, self._place = level, ranges, place
        self._min_overlap = options.min_overlap
        tolerance, max_steps = _FINE if level.factor == 1 else _ROUGH
        problem = WarpProblem(
            "similarity",
            level.window,
            channels=len(level.values),
            is_complex=False,
            modulus=False,
            demean=options.demean,
            place=place,
            workers=options.workers or usable_cores(),
            budget=scratch_budget(place, options.max_memory) // 2,
            tolerance=tolerance,
            max_steps=max_steps,
        )
        self._fitter = engine_for("warp", place, problem)
        self._template = self._fitter.prepare(WarpImages(place.put(level.values[None])))
        self._weights = None if level.weights is None else place.put(level.weights[None])
        self._middle = (np.array(level.window) - 1) / 2
        # Another thread may use these on another stream.
        place.wait()

    def __call__(self, image: PoseImage, poses: PoseRows, threshold: float = 0.0) -> PoseRows:
        """The poses at their best, in any order. Some under `threshold` are gone, or score NaN."""
        factors = frame_factors(self._level, poses.scale)
        return PoseRows.joined(
            self._bounded(image, factor, poses.rows(factors == factor), threshold)
            for factor in set(factors.tolist())
            if factor <= min(image.shape)
        )

    def _bounded(
        self, image: PoseImage, factor: int, poses: PoseRows, threshold: float
    ) -> PoseRows:
        ranges, moved = self._ranges, self._fitter.prepare(WarpImages(image.levels[factor]))
        held = np.tile([low == high for low, high in ranges], (poses.size, 1))
        done = []
        for remaining in reversed(range(_ROUNDS + 1)):
            fitted, converged = self._fit(moved, factor, poses, held)
            angle = fitted.angle if ranges.any_angle else fitted.angle.clip(*ranges.angles)
            scale = fitted.scale.clip(*ranges.scales)
            left = np.stack([angle != fitted.angle, scale != fitted.scale], axis=1)
            again = left.any(axis=1)
            if self._level.factor == 1:
                # The last rounds are kept for the bounds.
                again |= ~converged & (remaining > 2)
                again &= fitted.score > threshold - _HOPELESS
            again &= ~np.isnan(fitted.score)
            done.append(fitted.rows(~again & ~left.any(axis=1)))
            if not again.any():
                break
            poses = fitted._replace(angle=angle, scale=scale).rows(again)
            held = (held | left)[again]
        return PoseRows.joined(done)

    def _fit(
        self, moved: object, factor: int, poses: PoseRows, held: Array
    ) -> tuple[PoseRows, Array]:
        stretch, first = self._level.factor / factor, np.zeros(poses.size, np.int64)
        start = np.empty((poses.size, 2, 3))
        start[..., 0] = (poses.center + 0.5) / factor - 0.5 - self._middle
        start[..., 1:] = similarity(poses.angle, poses.scale * stretch) - np.eye(2)
        rows = WarpRows(first, first, np.zeros((poses.size, 2), np.int64), start, held)
        found = self._fitter.fit(self._template, moved, rows, self._weights)
        warp, score, converged, overlap = map(self._place.to_host, found[:4])
        turn = warp[:, 0, 1] + 1 + 1j * warp[:, 1, 1]
        fitted = PoseRows(
            (warp[..., 0] + self._middle + 0.5) * factor - 0.5,
            np.where(held[:, 0], poses.angle, self._ranges.unwrapped(np.angle(turn, deg=True))),
            np.where(held[:, 1], poses.scale, abs(turn) / stretch),
            np.where(overlap >= self._min_overlap, score, np.nan),
            poses.template,
        )
        return fitted, converged


def frame_factors(level: TemplateLevel, scale: Array) -> Array:
    """For each scale, the frame's level whose blocks are most like those of the template's."""
    if level.factor == 1:
        return np.ones(len(scale), np.int64)
    return np.maximum(level.factor * 2 ** np.round(np.log2(scale)), 1).astype(np.int64)

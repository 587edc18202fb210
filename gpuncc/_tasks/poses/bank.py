"""The first step: a reduced frame is searched for the template at every angle and scale."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby, product
from math import ceil, floor, log, log2, prod
from typing import NamedTuple

import numpy as np

from gpuncc._backend import HOST, Array, Shape, adopt
from gpuncc._backend.cache import Cache
from gpuncc._engines.interface.options import Options
from gpuncc._match.jobs import Jobs
from gpuncc._math.outlines import similarity
from gpuncc._math.peaks import middle_score
from gpuncc._plan.frames import Frames
from gpuncc._plan.template import Template
from gpuncc._tasks.poses.image import PoseImage
from gpuncc._tasks.poses.model import PoseModel
from gpuncc._tasks.poses.rows import PoseRanges, PoseRows

# What a match may lose beyond the trials of `worst_score`. No candidate scores less than this.
_LOSS = 0.05
# A small object's blocks may be this much coarser than the template's coarsest.
_COARSER = 1.1
# Rendering takes about this many bytes for each sample and channel of a turned template.
_RENDERING_BYTES = 80
_MOST_RENDERED = 2**25


class BankPart(NamedTuple):
    """Angles at one scale, for a frame reduced by `factor`. `shape` is odd, and holds them all.

    A perfect match has `worst_score` at the nearest sample, angle and scale.
    """

    factor: int
    scale: float
    angles: Array
    shape: Shape
    worst_score: float


class Bank:
    """Each part is rendered when it is first used, and kept while `cache` has room."""

    def __init__(
        self, model: PoseModel, ranges: PoseRanges, options: Options, cache: Cache
    ) -> None:
        self._model, self._ranges, self._cache = model, ranges, cache
        most = options.max_memory
        self._room = _MOST_RENDERED if most is None else min(most // 8, _MOST_RENDERED)
        self._options = replace(
            options,
            ndim=2,
            channel_axis=-3,
            boundary="omit",
            nan_policy="omit",
            dtype="float32",
            device=None,
            max_memory=most and 2 * most // 5,
        )
        self.parts = list(self._plan())

    def candidates(self, image: PoseImage, threshold: float, most: int | None) -> PoseRows:
        """Poses from which a match of `threshold` may be reached: at most the `most` best."""
        found: list[PoseRows] = []
        for factor, parts in groupby(self.parts, lambda part: part.factor):
            if min(image.shape) >= factor:
                found += (self._peaks(image, part, threshold, most) for part in parts)
        return PoseRows.joined(found).best_first(most)

    def _plan(self) -> Iterator[BankPart]:
        model, (first, last) = self._model, self._ranges.angles
        (least, most), coarsest = self._ranges.scales, model.levels[-1].factor
        points = model.levels[-1].points() * coarsest
        if (weights := model.levels[-1].weights) is not None:
            points = points[:, weights > 0]
        # The ends of each row are enough to bound the turned template.
        y, x = points.reshape(2, -1)
        ends = np.diff(y, prepend=np.inf) != 0
        hull = np.stack([y, x])[:, ends | np.roll(ends, -1)]
        # Blocks are finest, and so steps smallest, just below a scale at which they double.
        step = model.steps(coarsest * (1 if least == most else 0.8))[1]
        scales = np.exp(_middles(log(least), log(most), step)).clip(least, most).tolist()
        for scale in scales:
            factor = 1 if coarsest == 1 else 2 ** max(floor(log2(_COARSER * coarsest * scale)), 0)
            angles = _middles(first, last, model.steps(factor / scale)[0])
            extent = abs(similarity(angles, scale / factor) @ hull).max(axis=(0, 2))
            shape = tuple(2 * ceil(x) + 1 for x in extent)
            worst = model.worst_score(factor, scale, angles[0] - first, scales[0] / least)
            worst = min(worst, model.nearest_level(factor / scale).self_score)
            yield BankPart(factor, scale, angles, shape, worst)

    def _peaks(
        self, image: PoseImage, part: BankPart, threshold: float, most: int | None
    ) -> PoseRows:
        level = self._model.nearest_level(part.factor / part.scale)
        least = max(level.least_score(threshold) * part.worst_score * (1 - _LOSS), _LOSS)
        margins = tuple(n // 2 for n in part.shape)
        is_valid = self._options.mode == "valid"
        values = image.surrounded(part.factor, margins) if is_valid else image.levels[part.factor]
        frames, found = Frames(adopt(values[0, ...], "frames"), None), []
        each = _RENDERING_BYTES * (values.shape[1] + 1) * prod(part.shape)
        count = max(self._room // each, 1)
        for start in range(0, len(part.angles), count):
            render = partial(self._rendered, part, slice(start, start + count))
            job = self._cache.get((self, part.scale, start), render).peak_job(frames)
            for _, peaks in job.candidates(frames, least, 0.0):
                score = middle_score(peaks.around)
                best = np.argsort(-score)[:most]
                found.append((peaks.map_number[best] + start, peaks.window[best], score[best]))
        number, window, score = map(np.concatenate, zip(*found, strict=True))
        kept = _angular_peaks(number, window, score, len(part.angles), self._ranges.any_angle)
        return PoseRows(
            (window[kept] + 0.5) * part.factor - 0.5,
            part.angles[number[kept]],
            np.full(len(kept), part.scale),
            score[kept].astype(np.float64),
            np.zeros(len(kept), np.int64),
        )

    def _rendered(self, part: BankPart, some: slice) -> Jobs:
        angles, shape = part.angles[some], part.shape
        values, weights = self._model.rendered(angles, part.scale, part.factor, shape)
        empty = ~weights.any(axis=(1, 2))
        broken, channels = empty if empty.any() else None, values.shape[1]
        bank = Template(
            values, weights, broken, HOST, (len(angles),), channels, shape, values.dtype
        )
        return Jobs(bank, self._options, self._cache)


def _middles(low: float, high: float, step: float) -> Array:
    """The middles of the fewest equal pieces of a range that are at most `step` long."""
    count = max(ceil((high - low) / step), 1)
    return low + (np.arange(count) + 0.5) * ((high - low) / count)


def _angular_peaks(number: Array, window: Array, score: Array, count: int, wraps: bool) -> Array:
    """The rows that no row beats at the next angle and within one sample."""
    if len(number) == 0:
        return number
    height, width = window.max(axis=0) + 2
    keys = (number * height + window[:, 0]) * width + window[:, 1]
    order = np.argsort(keys)
    keys, score, number = keys[order], score[order], number[order]
    kept = np.arange(len(keys))
    for turn in (-1, 1):
        beside = (number[kept] + turn) % count if wraps else number[kept] + turn
        near = np.array([y * width + x for y, x in product((-1, 0, 1), repeat=2)])
        wanted = keys[kept] + (beside - number[kept]) * height * width + near[:, None]
        rows = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        kept = kept[~((keys[rows] == wanted) & (score[rows] > score[kept])).any(axis=0)]
    return order[kept]

"""Walk a job's tiles, and keep only their peaks."""

from collections.abc import Iterator
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import HOST, Array, Shape
from gpuncc._engines.interface.scores import TOLERANCE
from gpuncc._match.find.plateaus import plateau_peaks
from gpuncc._match.find.suppress import survivors
from gpuncc._math.local_peaks import Candidates
from gpuncc._math.peaks import fitted, middle_score, unravel
from gpuncc._plan.arguments import check_integer, check_number, per_axis
from gpuncc._plan.frames import Frames
from gpuncc._plan.job import Job
from gpuncc._records import Matches


class FindOptions(NamedTuple):
    """The arguments of `Matcher.find`, checked."""

    threshold: float
    min_distance: tuple[float, ...]
    max_matches: int | None

    @staticmethod
    def parse(threshold: Any, min_distance: Any, max_matches: Any, window: Shape) -> "FindOptions":
        half = tuple(m / 2 for m in window)
        return FindOptions(
            check_number("threshold", threshold, -1, 1),
            half if min_distance is None else per_axis("min_distance", min_distance, len(window)),
            None if max_matches is None else check_integer("max_matches", max_matches, 1),
        )

    def reach(self, map_shape: Shape) -> Shape:
        """How many windows away, on each axis, a peak suppresses a lesser one."""
        axes = zip(self.min_distance, map_shape, strict=True)
        return tuple(max(ceil(min(distance, n)) - 1, 0) for distance, n in axes)


def find_peaks(job: Job, frames: Frames, wanted: FindOptions) -> tuple[Array, Array, Array, Array]:
    """The fields of `Matches`, on the host. Equal scores go in the order of maps and windows."""
    layout, most = job.layout, wanted.max_matches
    reach = wanted.reach(layout.map_shape)
    parts: list[Matches] = []
    for peaks in _peaks_of_whole_maps(job, frames, wanted.threshold):
        if len(peaks.window) > 1:
            keys = *peaks.window.T[::-1], peaks.map_number, -middle_score(peaks.around)
            order = np.lexsort(keys)
            kept = survivors(peaks.map_number[order], peaks.window[order], reach, most)
            peaks = peaks.rows(order[kept])
        index, batch = peaks.window - job.before, unravel(HOST, peaks.map_number, layout.batch)
        fit = fitted(HOST, index, peaks.around) if peaks.offset is None else index + peaks.offset
        parts.append(Matches(fit, index, middle_score(peaks.around).copy(), batch))
        if most is not None and len(parts) > 8:
            parts = [Matches(*ranked(parts, most))]
    if not parts:
        index, batch = (np.empty((0, len(axes)), np.int64) for axes in (reach, layout.batch))
        return index * 1.0, index, np.empty(0, job.problem.score_dtype), batch
    return ranked(parts, most)


def _peaks_of_whole_maps(job: Job, frames: Frames, threshold: float) -> Iterator[Candidates]:
    """The peaks of a few maps at a time, once their last tile is in."""
    layout, tolerance = job.layout, TOLERANCE[job.problem.precision]
    tiles: list[Candidates] = []
    # An exact copy scores 1 only to within the promise.
    for box, found in job.candidates(frames, min(threshold, 1 - tolerance), 2 * tolerance):
        if tuple(r.stop for r in box.core) != layout.map_shape:
            tiles.append(found)
            continue
        if tiles:
            found = Candidates.joined([*tiles, found])
            # A device that runs short of memory splits a box, so earlier tiles may hold more maps.
            whole = np.isin(found.map_number, layout.map_numbers(box))
            tiles, found = [found.rows(~whole)], found.rows(whole)
        if len(found.map_number):
            yield plateau_peaks(found, layout.map_shape, tolerance)


def ranked(parts: list[Matches], most: int | None) -> tuple[Array, Array, Array, Array]:
    """The fields of the best `most` rows of some parts, each of which is so ranked already."""
    if len(parts) == 1:
        return parts[0].position, parts[0].index, parts[0].score, parts[0].batch
    columns = zip(*((p.position, p.index, p.score, p.batch) for p in parts), strict=True)
    position, index, score, batch = map(np.concatenate, columns)
    order = np.lexsort((*index.T[::-1], *batch.T[::-1], -score))[:most]
    return position[order], index[order], score[order], batch[order]

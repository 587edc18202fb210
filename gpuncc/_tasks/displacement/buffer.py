"""The rows of a field, filled in as their maps are scored."""

from copy import copy

import numpy as np

from gpuncc._backend import HOST, Shape, require_room
from gpuncc._engines.interface.options import Subpixel
from gpuncc._math.quadric import quadric_vertex
from gpuncc._math.top_peaks import TopPeaks
from gpuncc._plan.patches import Indices
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.trust import PeakGrader
from gpuncc._tasks.progress import Advance, unseen

# Bytes that `FieldBuffer.record` takes for each score around a peak, the peaks included.
RECORDING_BYTES = 56

_COLUMNS = ("shift", "score", "peak_ratio", "valid", "grade", "trusted")


class FieldBuffer:
    """On the host. A row that is never recorded stays NaN and not valid.

    Attributes
    ----------
    grade : (rows,) uint8
        The `Grade` of each peak.
    advance
        Is told how many rows each call records.
    on_edge
        The largest share of any one pair's peaks that lie on the search's edge.
    """

    def __init__(
        self,
        problem: DisplacementProblem,
        rows: int,
        subpixel: Subpixel,
        search: Shape,
        *,
        warped: bool = False,
    ) -> None:
        self._search, self._fit, precision = search, subpixel is not None, problem.precision
        self._grader = PeakGrader(
            problem.window, problem.weights, tuple(map(max, problem.search, search))
        )
        self.advance: Advance = unseen
        self.on_edge = 0.0
        size = rows * (16 * len(search) + 2 * np.dtype(precision).itemsize + 4)
        size += warped * rows * 8 * len(search) ** 2
        require_room(HOST, size, f"a field of {rows:,} windows", "use a larger step")
        self.shift = np.full((rows, len(search)), np.nan)
        self.gradient = np.full((rows * warped, len(search), len(search)), np.nan)
        self.score = np.full(rows, np.nan, precision)
        self.peak_ratio = np.full(rows, np.nan, precision)
        self.valid = np.zeros(rows, bool)
        self.grade, self.trusted = np.zeros(rows, np.uint8), np.zeros(rows, bool)

    def store(self, rows: Indices | slice, other: "FieldBuffer") -> None:
        for name in _COLUMNS:
            getattr(self, name)[rows] = getattr(other, name)

    def view(self, rows: slice) -> "FieldBuffer":
        view = copy(self)
        vars(view).update({name: getattr(self, name)[rows] for name in _COLUMNS})
        return view

    def record(self, rows: Indices | slice, peaks: TopPeaks) -> None:
        ndim = len(self._search)
        middle = (1,) * ndim
        score = peaks.around[middle]
        valid = found = score > 0
        # A higher score may lie beyond the search's edge, or where a score is NaN.
        for axis in (axis for axis, r in enumerate(self._search) if r):
            line = peaks.around.swapaxes(axis, ndim - 1)[middle[1:]]
            valid = valid & ~np.isnan(line[0] + line[2])
        # Doubtful rows hold anything until they are recorded again.
        with np.errstate(all="ignore"):
            offsets = quadric_vertex(np, peaks.around, ndim) if self._fit else [0.0] * ndim
            ratio = np.where(peaks.second_score > 0, score / peaks.second_score, np.inf)
            self.peak_ratio[rows] = np.where(found, ratio, np.nan)
            grade = self._grader.grades(peaks) * valid
        lag, edge = peaks.lag, False
        for axis, r in reversed(list(enumerate(self._search))):
            lag, index = lag // (2 * r + 1), lag
            index = index - lag * (2 * r + 1)
            edge = edge | (index == 0) | (index == 2 * r) if r else edge
            self.shift[:, axis][rows] = np.where(valid, index - r + offsets[axis], np.nan)
        self.score[rows], self.valid[rows] = np.maximum(np.minimum(score, 1), -1), valid
        self.grade[rows] = grade + (found & edge)
        self.advance(len(score))

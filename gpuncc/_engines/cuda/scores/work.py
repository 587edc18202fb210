"""What the ways of scoring a chunk share."""

from collections.abc import Callable, Hashable
from math import prod
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._engines.cuda.kernels import (
    RESIDENT_THREADS,
    WARP,
    Kernels,
    Struct,
    sample_format,
    three,
)
from gpuncc._engines.cuda.ranges import runs
from gpuncc._engines.cuda.scores.constants import PARTS
from gpuncc._engines.cuda.scores.tiling import Tiling
from gpuncc._engines.interface.scores import Chunk, Cost, Problem, refuse_non_finite
from gpuncc._math.peaks import Peaks

T = TypeVar("T")

# If every window needs repair, one launch takes on this many taps in float32, half as many in
# float64, and a quarter with weights. From instruction counts, that is under half of a display
# watchdog's two seconds on the slowest GPUs that CUDA 13 supports.
LAUNCH_TAPS = 2**33


class Work(NamedTuple):
    """One chunk, with its frames contiguous, and the maps to fill, viewed as real numbers."""

    chunk: Chunk
    frames: tuple[Array, Struct]
    maps: Array
    windows: int

    @property
    def frame_count(self) -> int:
        """In all groups."""
        return prod(self.chunk.frames.shape[:2])


class UnitTemplates(NamedTuple):
    """A chunk's templates, standardised."""

    values: Array
    l1_norms: Array

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.l1_norms.nbytes


def is_masked(problem: Problem) -> bool:
    return problem.weights is not None or problem.may_have_holes


def windows_per_launch(problem: Problem) -> int:
    wide = problem.precision == "float64" or problem.frame_dtype.char in "dD"
    taps = problem.channels * prod(problem.window) * (1 + problem.is_complex)
    return max(1, LAUNCH_TAPS // (4 if is_masked(problem) else 1 + wide) // taps)


class ScorePath:
    """One way to score chunks of one frame shape. Its launches do not depend on their number."""

    def __init__(self, problem: Problem, kernels: Kernels, frame: Shape) -> None:
        self.problem, self.kernels, self.frame = problem, kernels, frame
        self.place, self.variant, self.empty = problem.place, kernels.variant, problem.place.empty
        self.refuses = problem.options.nan_policy == "raise" and problem.frame_dtype.kind in "fc"

    def cost(self) -> Cost:
        """Scratch but for the maps, the units and a copy of the frames."""
        raise NotImplementedError

    def score(self, work: Work) -> None:
        raise NotImplementedError

    def score_and_fit(self, work: Work, search: Struct, peaks: Peaks) -> bool:
        """Score, and return whether `peaks` has been filled on the way."""
        self.score(work)
        return False

    def task(self, work: Work, tiling: Tiling, strip: Shape = (1, 1, 1)) -> Struct:
        problem, (groups, frames) = self.problem, work.chunk.frames.shape[:2]
        return self.kernels.struct(
            "Task",
            frame=three(self.frame),
            window=three(problem.window),
            map=three(problem.map_shape(self.frame)),
            **tiling._asdict(),
            strip=strip,
            groups=groups,
            frames=frames,
            bank=len(work.chunk.bank),
            channels=problem.channels,
            demean=problem.options.demean,
            part=PARTS.index(problem.part),
            omits=problem.omits_nan,
        )

    def prepared(self, work: Work, what: Hashable, build: Callable[[], T]) -> T:
        """Something made from the chunk's templates, which the matcher keeps."""
        key = ("cuda", what, self.place.lane(), self.variant[:2], self.problem.arrangement)
        return self.problem.cache.get((*key, work.chunk.groups, work.chunk.bank), build)

    def picked(self, work: Work, array: Array | None) -> Array | None:
        return None if array is None else self.place.xp.ascontiguousarray(work.chunk.pick(array))

    def templates(self, work: Work) -> tuple[Array, Struct]:
        templates = self.problem.templates
        return self.picked(work, templates), sample_format(templates.dtype)

    def units(self, work: Work, task: Struct) -> UnitTemplates:
        def build() -> UnitTemplates:
            problem, count = self.problem, len(work.chunk.groups) * len(work.chunk.bank)
            units = UnitTemplates(
                self.empty((count, problem.channels, *problem.window), self.variant.value),
                self.empty((count,), self.variant.real),
            )
            given = (task, *self.templates(work), self.picked(work, problem.broken))
            self.kernels.blocks("standardise", count, *given, *units)
            return units

        return self.prepared(work, "units", build)

    def repair(self, name: str, work: Work, *arguments: Any) -> None:
        """Go through the list of doubtful windows, in launches that are short at their worst."""
        for run in runs(work.windows, windows_per_launch(self.problem)):
            warps = min(len(run), RESIDENT_THREADS // WARP, 8 + len(run) // 64)
            self.kernels.warps(name, warps, *arguments, np.uint32(run.start), np.uint32(run.stop))

    def refuse_nan(self, work: Work) -> None:
        """Under "raise" no template is broken, so a NaN score means a non-finite sample."""
        if self.refuses and bool(self.place.xp.any(self.place.xp.isnan(work.maps))):
            refuse_non_finite()

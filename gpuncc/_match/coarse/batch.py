"""Any broadcast of frames against templates, one map at a time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._backend.cache import Cache
from gpuncc._engines.interface.options import Options
from gpuncc._match.coarse.descent import CALL_COST, Descent
from gpuncc._match.coarse.frame import ReducibleFrame, held_bytes
from gpuncc._match.find import FindOptions, ranked, survivors
from gpuncc._match.jobs import prepared_cache
from gpuncc._math.peaks import Peaks
from gpuncc._plan.frames import Frames, Reader
from gpuncc._plan.job import Job
from gpuncc._plan.layout import Size
from gpuncc._plan.template import Template
from gpuncc._records import Matches

# A descent takes at least two calls, and some bookkeeping, so smaller frames are searched whole.
_FEWEST_SAMPLES = 4 * CALL_COST
_KINDS_OF_FRAMES = 32


class CoarseSearch:
    """Each method takes the job of the exhaustive search, and gives what that would."""

    def __init__(self, template: Template, options: Options) -> None:
        self._template, self._options = template, options
        self._cache = prepared_cache(options, prod(template.batch))
        self._readers = Cache(_KINDS_OF_FRAMES, 0)

    def pays(self, job: Job, frames: Frames) -> bool:
        """Whether the frames are large enough to gain, and small enough to be held reduced."""
        return self._reader(job, frames) is not None

    def peaks(self, job: Job, frames: Frames) -> Peaks:
        batch, ndim = job.layout.batch, len(job.before)
        index, position = np.empty((*batch, ndim), np.int64), np.empty((*batch, ndim))
        score = np.empty(batch, job.problem.score_dtype)
        for at, descent, frame in self._maps(job, frames):
            score[at], index[at], position[at], _ = descent.locate(frame)
        if any(job.before):
            index, position = index - job.before, position - job.before
        return Peaks(*map(job.place.put, (index, position, score)))

    def find(
        self, job: Job, frames: Frames, wanted: FindOptions
    ) -> tuple[Array, Array, Array, Array]:
        """The fields of `Matches`, on the host."""
        parts, most, reach = [], wanted.max_matches, wanted.reach(job.layout.map_shape)
        for at, descent, frame in self._maps(job, frames):
            position, index, score = descent.find(frame, wanted.threshold)
            rows = np.lexsort((*index.T[::-1], -score))
            rows = rows[survivors(0 * rows, index[rows], reach, most)]
            batch = np.tile(np.array(at, np.int64), (len(rows), 1))
            position, index = position[rows] - job.before, index[rows] - job.before
            parts.append(Matches(position, index, score[rows], batch))
        return ranked(parts, most)

    def _maps(self, job: Job, frames: Frames) -> Iterator[tuple[Shape, Descent, ReducibleFrame]]:
        """Each map's place in the batch, with its template and its frame."""
        reader, own = self._reader(job, frames), self._template.batch
        assert reader is not None
        layout = reader.layout
        held: dict[tuple[range, range], ReducibleFrame] = {}
        for box in layout.boxes(Size(1, 1, 1, layout.map_shape), (0,) * len(job.before)):
            at, key = tuple(span.start for span in box.batch), (box.groups, box.frames)
            if key not in held:
                held.clear()
                held[key] = ReducibleFrame(job.place, reader.read(frames, box), job.problem)
            which = tuple(i % n for i, n in zip(at[len(at) - len(own) :], own, strict=True))
            yield at, self._descent(job, which), held[key]

    def _reader(self, job: Job, frames: Frames) -> Reader | None:
        def plan() -> Reader | None:
            template, problem = self._template, job.problem
            reader = Reader(frames, template, self._options)
            axes = zip(job.layout.map_shape, template.window, strict=True)
            shape = tuple(n + m - 1 for n, m in axes)
            pays = (
                prod(shape) >= _FEWEST_SAMPLES
                and 0 not in job.layout.batch
                and 2 * held_bytes(problem, shape, reader.bytes_per_sample) <= problem.budget
                and any(self._descent(job, at).levels for at in np.ndindex(template.batch))
            )
            return reader if pays else None

        return self._readers.get(job, plan)

    def _descent(self, job: Job, at: Shape) -> Descent:
        precision = job.problem.precision
        return self._cache.get((at, precision), partial(self._prepare, at, precision))

    def _prepare(self, at: Shape, precision: str) -> Descent:
        whole, most = self._template, self._options.max_memory
        values, weights, broken = (
            None if array is None else array[(*at, ...)]
            for array in (whole.values, whole.weights, whole.broken)
        )
        broken = broken if broken is not None and bool(broken) else None
        options = replace(
            self._options,
            mode="valid",
            dtype=precision,
            channel_axis=None if whole.channels == 1 else -len(whole.window) - 1,
            max_memory=most and most // 2,
        )
        return Descent(
            replace(whole, values=values, weights=weights, broken=broken, batch=()),
            options,
            self._cache,
        )

"""Rigid windows of one pair, a box of the frames at a time, with a predictor taken out."""

from collections.abc import Iterator
from math import prod

import numpy as np

from gpuncc._backend import Array, DType, Shape, Source
from gpuncc._engines import engine_for
from gpuncc._engines.interface.options import Subpixel
from gpuncc._engines.interface.resample import Mapping, ResampleProblem
from gpuncc._math.interpolate import Interpolant, tap_count
from gpuncc._plan.patches import Indices
from gpuncc._tasks.displacement.buffer import FieldBuffer
from gpuncc._tasks.displacement.predictor import Predictor
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.rigid import match_rigidly


def match_boxes(
    problem: DisplacementProblem,
    item: Indices,
    corners: Indices,
    predictor: Predictor | None,
    search: Shape,
    subpixel: Subpixel,
    frame: str = "moved",
) -> FieldBuffer:
    """What is left of the shifts of the windows at `corners`, once `predictor` is taken out."""
    found = FieldBuffer(problem, len(corners), subpixel, search)
    for some in _boxes(problem, corners, np.arange(len(corners))):
        low = np.maximum(corners[some].min(axis=0) - search, 0)
        high = np.minimum(corners[some].max(axis=0) + problem.window + search, problem.searched)
        shape = tuple((high - low).tolist())
        reference = problem.holed("reference", item, low, shape)
        if predictor is None:
            moved = problem.holed(frame, item, low, shape)
        else:
            moved = _straightened(problem, item, low, shape, predictor)
        part = problem.part(reference, moved, corners[some] - low + problem.middle, search)
        buffer = FieldBuffer(problem, len(some), subpixel, part.search)
        match_rigidly(part, buffer, subpixel)
        found.store(some, buffer)
    return found


def _boxes(problem: DisplacementProblem, corners: Indices, some: Indices) -> Iterator[Indices]:
    """Groups of windows whose box fits a quarter of the budget, and is not mostly waste."""
    if not len(some):
        return
    spans, patch = np.ptp(corners[some], axis=0), np.add(problem.window, problem.lags)
    samples = prod((spans + patch).tolist())
    size = samples * (4 * problem.sample_bytes + 4 * problem.ndim) + 200 * len(some)
    wasteful = samples > 2**16 + 4 * len(some) * prod(patch.tolist())
    if not spans.any() or (size <= problem.budget // 4 and not wasteful):
        yield some
        return
    along = corners[some, np.argmax(spans)]
    first = along <= (along.min() + along.max()) // 2
    yield from _boxes(problem, corners, some[first])
    yield from _boxes(problem, corners, some[~first])


def _straightened(
    problem: DisplacementProblem, item: Indices, low: Indices, shape: Shape, predictor: Predictor
) -> Source:
    """The moved frame at x + predictor(x), for x in a box. NaN where that is outside or missing."""
    place, xp = problem.working, problem.working.xp

    def resampled(
        frames: Array, mapping: Mapping, dtype: DType, how: Interpolant, *, extend: bool
    ) -> Array:
        resampling = ResampleProblem(place, dtype, problem.workers, extend=extend)
        return engine_for("resample", place, resampling).warp(frames, mapping, shape, how)

    with place.active():
        nodes = Mapping(
            ((low - predictor.origin) / predictor.step)[None], np.diag(1 / predictor.step)[None]
        )
        planes = place.put(predictor.planes[None].astype(np.float32))
        field = resampled(planes, nodes, np.dtype(np.float32), "cubic", extend=True)
        axes, reach = (0, *range(2, 2 + problem.ndim)), tap_count("sinc") // 2 + 1
        least, most = (place.to_host(extreme(field, axis=axes)) for extreme in (xp.min, xp.max))
        first = np.clip(low + least - reach, 0, np.subtract(problem.searched, 1)).astype(np.int64)
        stop = np.clip(low + shape + most + reach, first + 1, problem.searched).astype(np.int64)
        moved = problem.holed("moved", item, first, tuple((stop - first).tolist()))
        dtype = np.result_type(problem.precision, np.complex64 if moved.dtype.kind == "c" else "f")
        mapping = Mapping((low - first)[None].astype(float), field=field)
        values = resampled(moved.array[None, ...], mapping, dtype, "sinc", extend=False)[0, ...]
    return Source(values, place, tuple(values.shape), dtype)

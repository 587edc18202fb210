"""Windows one by one: each is a template, paired with the patch that its search covers."""

from dataclasses import replace
from math import log2, prod

import numpy as np

from gpuncc._backend import Array, Source
from gpuncc._engines.interface.options import MethodName
from gpuncc._match.search import Search
from gpuncc._math.top_peaks import TOP_PEAK_COPIES, top_peaks
from gpuncc._plan.frames import Frames
from gpuncc._plan.patches import Indices
from gpuncc._plan.template import Template
from gpuncc._tasks.displacement.buffer import FieldBuffer
from gpuncc._tasks.displacement.problem import DisplacementProblem

# Checking and copying a template holds this many float64 arrays of its size.
_TEMPLATE_COPIES = 6

# Seconds for a call, for each window, and for each n log₂ n of its patch's samples. They were
# measured beside the block engines' estimates, with the CPU engine and with the portable one. A GPU
# is taken to speed up pairs and shared sums alike.
_CALL_SECONDS, _WINDOW_SECONDS = 5e-4, 1e-5
_SECONDS = {"cpu": 1.1e-9, "cuda": 2.5e-9, "portable": 15e-9}


def pair_seconds(problem: DisplacementProblem, windows: int) -> float:
    """An estimate of one thread's time."""
    samples, engine = prod(_patch(problem)), problem.working.abilities.engine
    # The figure for the host is of float32, which has twice the lanes of float64.
    slower = 2 if engine == "cpu" and problem.precision == "float64" else 1
    transforms = slower * _SECONDS[engine] * problem.channels * samples * log2(samples + 1)
    return _CALL_SECONDS + windows * (_WINDOW_SECONDS + transforms)


def match_pairs(
    problem: DisplacementProblem, rows: Indices, buffer: FieldBuffer, method: MethodName
) -> None:
    if not len(rows):
        return
    place, patch = problem.place, _patch(problem)
    # Half of the budget is the matcher's.
    options = replace(problem.patch_options, method=method, max_memory=problem.budget // 2)
    maps = (
        (1 + TOP_PEAK_COPIES) * np.dtype(problem.precision).itemsize * prod(np.add(problem.lags, 2))
    )
    for group in _groups(problem, rows, (3 * problem.sample_bytes + 4) * prod(patch) + maps):
        items, corners = problem.whereabouts(group)
        template = problem.templates(items, corners)
        values, inside, present = problem.read("moved", items, corners - problem.search, patch)
        frames = Source(values, place, tuple(values.shape), place.numpy_dtype(values.dtype))
        scores = Search(template, options).scores(Frames.adopt(frames, present))
        if inside is not None or problem.has_missing:
            scores = place.xp.where(_scorable(problem, template, corners), scores, place.xp.nan)
        buffer.record(group, top_peaks(place, scores))


def _patch(problem: DisplacementProblem) -> tuple[int, ...]:
    return tuple(m + 2 * r for m, r in zip(problem.window, problem.search, strict=True))


def _groups(problem: DisplacementProblem, rows: Indices, row_bytes: int) -> list[Indices]:
    row_bytes += _TEMPLATE_COPIES * max(8, problem.sample_bytes) * prod(problem.window)
    most = max(1, min(problem.budget // 2, problem.working.abilities.max_chunk_bytes) // row_bytes)
    return np.array_split(rows, -(-len(rows) // most))


def _scorable(problem: DisplacementProblem, template: Template, corners: Indices) -> Array:
    """(R, *lags): whether the lag stays in the frame, and enough of the window is present."""
    column = (len(corners), *[1] * problem.ndim)
    scorable = np.ones(column, bool)
    if problem.has_missing and template.weights is not None:
        weights = np.ones(problem.window) if problem.weights is None else problem.weights
        with template.place.active():
            kept = template.place.to_host(template.weights > 0)
        share = np.tensordot(kept, weights, problem.ndim) / weights.sum()
        scorable = (share >= problem.options.min_overlap).reshape(column)
    for axis, lag in enumerate(np.indices(problem.lags, sparse=True)):
        corner = corners[:, axis].reshape(column) + lag - problem.search[axis]
        scorable = (
            scorable & (corner >= 0) & (corner <= problem.searched[axis] - problem.window[axis])
        )
    return problem.place.put(scorable)

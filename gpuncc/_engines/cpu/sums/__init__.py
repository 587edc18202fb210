"""Sums straight from the transforms, where all channels, means and sums have the same weights."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from math import prod, sqrt
from typing import Any, NamedTuple

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import HOST, Array, Shape, usable_cores
from gpuncc._backend.cache import Cache
from gpuncc._backend.memory import scratch_budget
from gpuncc._engines.cpu.scores.calls import NOWHERE, call_words
from gpuncc._engines.cpu.scores.kernels.records import LOADABLE, NEEDS_FLOAT64, WAITING, Variant
from gpuncc._engines.cpu.scores.plan import Plan
from gpuncc._engines.cpu.scores.route import Route, RouteKey, find_route, kernel_budget
from gpuncc._engines.cpu.sums.kernel import SumsCall, SumsFacts, sum_tile
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.scores import Chunk, Problem
from gpuncc._engines.interface.sums import SumsProblem
from gpuncc._jit.threads import run_kernel

_LOADED = {np.dtype(name): np.can_cast(name, np.float32) for name in LOADABLE}
# A repair's pivot may be √n deviations from the mean, and float32's taps bear that up to this n.
_MOST_FLOAT32_TAPS = 2**16
_ARRAYS = jit.starts_of(SumsCall, "values", "facts")


class SumsSetup(NamedTuple):
    """What follows from shapes, dtypes and choices. `scores` are those whose stages are run."""

    scores: Problem
    variant: Variant
    route: Route
    words: Array


class CpuSummer:
    """`weights` are (h, w), or None. The template is 0 where they are."""

    def __init__(self, problem: SumsProblem, template: Array, weights: Array | None) -> None:
        self._problem, self._template, self._weights = problem, template, weights

    def sums(self, frame: Array, scores: Callable[[], Array]) -> Array:
        p, template, weights = self._problem, self._template, self._weights
        frame = frame if frame.dtype in _LOADED else frame.astype(np.float64)
        choices = p.demean, p.is_distance, p.is_normalised, p.precision, p.accuracy
        room = usable_cores(), kernel_budget(scratch_budget(HOST, None))
        problem, variant, route, words = _set_up(
            frame.shape, frame.dtype, template.shape, weights is not None, choices, room
        )
        levels = self._levels(frame.dtype, variant.work) if p.is_distance else []
        unit = template - np.reshape(levels, (-1, 1, 1)) if levels else self._deviations()
        norm, own = self._norm(unit), self._norm(template) if p.is_normalised else 0.0
        unit = (unit / (norm or 1.0)).reshape(problem.templates.shape)
        facts = np.array([*SumsFacts(norm, own and 1 / own, p.gain), *levels])

        (_, rows, columns), (_, height, width) = frame.shape, template.shape
        result = np.empty((rows - height + 1, columns - width + 1), p.precision)
        frames, maps = (frame[:, 0], result[0]) if rows == 1 else (frame, result)
        states, wanted, words = np.empty(route.tasks, np.uint8), WAITING, words.copy()
        states.fill(WAITING)
        chunk = Chunk(frames[None, None], None, range(1), range(1), ())
        call = call_words(route, chunk, maps[None, None, None], states, None)
        masks = None if weights is None else weights[None]
        while True:
            plan, values = Plan(problem, variant, route, unit.astype(variant.work), masks), None
            if p.is_distance:
                values = np.zeros((len(template), height, plan.buffers.geometry.tap_pitch))
                values[..., :width] = template
            jit.set_regions(words, _ARRAYS, values, facts)
            both = np.concatenate([plan.words(call, route, wanted), words])
            run_kernel(_kernel(variant), both, plan.buffers.scratch_bytes, route.threads)
            if variant.work == "float64" or NEEDS_FLOAT64 not in states.tobytes():
                return result
            variant, wanted = variant._replace(work="float64"), NEEDS_FLOAT64

    def _levels(self, dtype: np.dtype[Any], work: str) -> list[float]:
        """For each channel, a number of the `work` precision near the mean."""
        first = self._heaviest()
        means = (first + self._mean(self._template - first)).ravel()
        return (means if dtype.kind == "f" else means.round()).astype(work).tolist()

    def _deviations(self) -> Array:
        if not self._problem.demean:
            return self._template
        # Differences from a sample are exact where they are small, which those from a mean are not.
        differences = self._template - self._heaviest()
        return differences - self._mean(differences)

    def _heaviest(self) -> Array:
        at = 0 if self._weights is None else self._weights.argmax()
        return self._template.reshape(len(self._template), -1)[:, at, None, None]

    def _mean(self, x: Array) -> Array:
        if self._weights is None:
            return np.add.reduce(x, (1, 2), keepdims=True) / x[0].size
        return np.add.reduce(x * self._weights, (1, 2), keepdims=True) / self._weights.sum()

    def _norm(self, x: Array) -> float:
        weighted = x if self._weights is None else x * self._weights
        return sqrt(np.add.reduce(x * weighted, None))


@lru_cache(maxsize=32)
def _set_up(
    frame: Shape,
    dtype: np.dtype[Any],
    template: Shape,
    masked: bool,
    choices: tuple[bool, bool, bool, str, str],
    room: tuple[int, int],
) -> SumsSetup:
    (demean, is_distance, is_normalised, precision, accuracy), (workers, budget) = choices, room
    # One row is searched as a signal.
    channels, first = frame[0], 1 + (frame[1] == 1)
    searched, window = frame[first:], template[first:]
    single = accuracy == "float32" and _LOADED[dtype] and prod(window) <= _MOST_FLOAT32_TAPS
    variant = Variant("float32" if single and not masked else "float64", masked, 1, False)
    key = RouteKey(window, channels, workers, budget)
    # Sums in space err by a share of the norms, which is too much for a distance.
    route = find_route(key, variant, (1, 1, channels, *searched), 1)._replace(direct=False)
    scores = Problem(
        templates=np.broadcast_to(0.0, (1, 1, channels, *window)),
        weights=None,
        broken=None,
        place=HOST,
        options=Options(demean=demean and not is_distance),
        frame_dtype=dtype,
        precision=accuracy,
        is_complex=False,
        part="real",
        has_missing=False,
        workers=workers,
        cache=Cache(0, 0),
        arrangement=(),
        budget=budget,
    )
    flags = is_distance, is_normalised, dtype.kind != "f", precision == "float64"
    return SumsSetup(scores, variant, route, jit.pack(SumsCall(NOWHERE, NOWHERE, *flags)))


def engine(problem: SumsProblem) -> CpuSummer | None:
    template, masks, weights = problem.template, problem.masks, None
    if problem.is_normalised and not (problem.is_distance and problem.precision == "float32"):
        return None
    if masks is not None:
        weights = masks[0] ** 2
        has_own_means = problem.demean and not problem.is_distance and (masks[0] != weights).any()
        if has_own_means or (masks != masks[0]).any():
            return None
        template = np.where(weights > 0, template, 0)
    return CpuSummer(problem, template, weights) if HOST.all_set(np.isfinite(template)) else None


@cache
def _kernel(variant: Variant) -> Callable[[Any, int], int]:
    return jit.compile_kernel(f"sums_{variant.work}_{variant.masked}", partial(sum_tile, variant))

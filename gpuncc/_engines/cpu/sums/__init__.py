"""Sums straight from the transforms, where all channels, means and sums have the same weights."""

from collections.abc import Callable
from functools import cache, partial
from math import sqrt
from typing import Any

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import HOST, Array, usable_cores
from gpuncc._backend.cache import Cache
from gpuncc._backend.memory import scratch_budget
from gpuncc._engines.cpu.scores.calls import call_words
from gpuncc._engines.cpu.scores.kernels.records import LOADABLE, NEEDS_FLOAT64, WAITING, Variant
from gpuncc._engines.cpu.scores.plan import Plan
from gpuncc._engines.cpu.scores.route import RouteKey, find_route, kernel_budget
from gpuncc._engines.cpu.sums.kernel import SumsCall, sum_tile
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.scores import Chunk, Problem
from gpuncc._engines.interface.sums import SumsProblem
from gpuncc._jit.threads import run_kernel

_LOADED = {np.dtype(name): np.can_cast(name, np.float32) for name in LOADABLE}
# A repair's pivot may be √n deviations from the mean, and float32's taps bear that up to this n.
_MOST_FLOAT32_TAPS = 2**16
_OPTIONS = {demean: Options(demean=demean) for demean in (False, True)}
_NO_CACHE = Cache(0, 0)


class CpuSummer:
    """`weights` are (h, w), or None. The template is 0 where they are."""

    def __init__(self, problem: SumsProblem, template: Array, weights: Array | None) -> None:
        self._problem, self._template, self._weights = problem, template, weights

    def sums(self, frame: Array, scores: Callable[[], Array]) -> Array:
        p, template, weights = self._problem, self._template, self._weights
        frame = frame if frame.dtype in _LOADED else frame.astype(np.float64)
        single = p.accuracy == "float32" and _LOADED[frame.dtype] and weights is None
        work = "float32" if single and template[0].size <= _MOST_FLOAT32_TAPS else "float64"
        shape = (frame.shape[1] - template.shape[1] + 1, frame.shape[2] - template.shape[2] + 1)
        result = np.empty(shape, p.precision)
        # One row is searched as a signal.
        rows = 0 if frame.shape[1] == 1 else slice(None)
        chunk = Chunk(frame[None, None, :, rows], None, range(1), range(1), ())
        levels = self._levels(frame.dtype, work)
        unit = self._deviations(levels)
        norm = self._norm(unit)
        unit = (unit / (norm or 1.0))[None, None, :, rows]
        own = self._norm(template) if p.is_normalised else 0.0
        problem = self._posed(unit, frame.dtype)

        variant, wanted = Variant(work, weights is not None, 1, False), WAITING
        key = RouteKey(
            unit.shape[3:], len(template), problem.workers, kernel_budget(problem.budget)
        )
        # Sums in space err by a share of the norms, which is too much for a distance.
        route = find_route(key, variant, chunk.frames.shape, 1)._replace(direct=False)
        states = np.empty(route.tasks, np.uint8)
        states.fill(WAITING)
        call = call_words(route, chunk, result[None, None, None, rows], states, None)
        while wanted in states.tobytes():
            kernel = _kernel(variant)
            masks = None if weights is None else weights[None, rows]
            plan = Plan(problem, variant, route, unit.astype(variant.work, copy=False), masks)
            values = np.zeros((*template.shape[:2], plan.buffers.geometry.tap_pitch))
            values[..., : template.shape[2]] = template
            extra = SumsCall(
                values=jit.region_of(values),
                levels=jit.region_of(levels),
                norm=norm,
                inverse_norm=own and 1 / own,
                gain=p.gain,
                is_distance=int(p.is_distance),
                is_normalised=int(p.is_normalised),
                has_whole_levels=int(frame.dtype.kind != "f"),
                is_float64=int(p.precision == "float64"),
            )
            words = np.concatenate([plan.words(call, route, wanted), jit.pack(extra)])
            run_kernel(kernel, words, plan.buffers.scratch_bytes, route.threads)
            if variant.work == "float64":
                break
            variant, wanted = variant._replace(work="float64"), NEEDS_FLOAT64
        return result

    def _levels(self, dtype: np.dtype[Any], work: str) -> Array:
        """For each channel of a distance, a number of the `work` precision near the mean."""
        if not self._problem.is_distance:
            return np.zeros(len(self._template))
        first = self._heaviest()
        means = (first + self._mean(self._template - first)).ravel()
        return (means if dtype.kind == "f" else means.round()).astype(work).astype(np.float64)

    def _deviations(self, levels: Array) -> Array:
        if self._problem.is_distance:
            return self._template - levels[:, None, None]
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

    def _posed(self, templates: Array, frame_dtype: np.dtype[Any]) -> Problem:
        """The scores whose stages the kernel runs."""
        p = self._problem
        return Problem(
            templates=templates,
            weights=None,
            broken=None,
            place=HOST,
            options=_OPTIONS[p.demean and not p.is_distance],
            frame_dtype=frame_dtype,
            precision=p.accuracy,
            is_complex=False,
            part="real",
            has_missing=False,
            workers=usable_cores(),
            cache=_NO_CACHE,
            arrangement=(),
            budget=scratch_budget(HOST, None),
        )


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

"""The CPU engine: describes a chunk to the kernels, and sees to the tiles that they hand back."""

from collections.abc import Callable
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import HOST, Array, Shape
from gpuncc._backend.errors import CompileError
from gpuncc._engines import cpu
from gpuncc._engines.cpu.scores.calls import call_words
from gpuncc._engines.cpu.scores.fallback import score_portably
from gpuncc._engines.cpu.scores.kernels.records import (
    DONE,
    NEEDS_FLOAT64,
    NOT_FINITE,
    WAITING,
    Arguments,
    Span,
    Variant,
)
from gpuncc._engines.cpu.scores.peaks import PeakSearch, list_candidates
from gpuncc._engines.cpu.scores.plan import Plan, exact_precisions
from gpuncc._engines.cpu.scores.replay import Replay
from gpuncc._engines.cpu.scores.route import (
    Route,
    RouteKey,
    find_route,
    has_room,
    kernel_budget,
    least_bytes,
)
from gpuncc._engines.interface.scores import Chunk, Cost, Problem, refuse_non_finite
from gpuncc._jit.threads import scratch
from gpuncc._math.local_peaks import Candidates, candidates_in
from gpuncc._math.peaks import Peaks, best_windows

# float32 transforms count the holes in a window of this many samples to within a quarter.
_FLOAT32_COUNTS = 2**18
# Larger jobs take the kernel long enough to hide the time spent describing them.
_REPLAYED_SAMPLES = 2**19
_FRAMES_AND_MAPS = jit.starts_of(Arguments, "call.frames", "call.out")


class Setup(NamedTuple):
    """What follows from a problem's shapes, dtypes and options.

    The kernel loads frames as `loaded`. It starts as the variant `first`, and `fullest` has the
    most buffers that it may come to. `exact` are the precisions that hold the templates.
    """

    loaded: np.dtype[Any]
    converts: bool
    first: Variant
    with_holes: Variant
    fullest: Variant
    exact: tuple[str, ...]
    score_dtype: np.dtype[Any]
    key: RouteKey


class CpuScorer:
    """Half the budget is for a chunk's own arrays, and half for the kernel's tiles and spectra."""

    max_chunk_bytes = 2**27
    has_own_fallback = True

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._routes: dict[tuple[Variant, Shape, int], Route] = {}
        self._setup = _set_up(
            problem.frame_dtype,
            problem.templates.shape[2:],
            exact_precisions(problem.templates),
            problem.weights is not None,
            (problem.has_missing, problem.may_have_holes),
            (problem.precision, problem.is_complex, problem.part),
            problem.workers,
            kernel_budget(problem.budget),
        )

    def cost(self, tile: Shape) -> Cost:
        return _cost(self._setup, tile)

    def scores(self, chunk: Chunk, out: Array | None = None) -> Array:
        if out is None:
            out = np.empty(self._maps_shape(chunk), self._setup.score_dtype)
        self._fill(chunk, out, False)
        return out

    def peaks(self, chunk: Chunk) -> Peaks:
        maps = self._scratch_maps(chunk)
        boxes = self._fill(chunk, maps, self._may_skip(chunk, maps))
        try:
            return PeakSearch(maps, chunk.core, maps.shape[:3], boxes).run(self._problem.workers)
        except CompileError as error:
            cpu.give_up(error)
            return best_windows(HOST, self.scores(chunk, maps), chunk.core)

    def candidates(self, chunk: Chunk, threshold: float, margin: float) -> Candidates:
        maps = self.scores(chunk, self._scratch_maps(chunk))
        try:
            return list_candidates(maps, chunk.core, threshold, margin, self._problem.workers)
        except CompileError as error:
            cpu.give_up(error)
            return candidates_in(HOST, maps, chunk.core, threshold, margin)

    def replays(self, chunk: Chunk) -> bool:
        problem = self._problem
        plain = not self._setup.converts and problem.broken is None and chunk.present is None
        small = chunk.frames.size * len(chunk.bank) <= _REPLAYED_SAMPLES
        # Its buffers outlast the call, which a limit on memory does not allow for.
        return plain and small and problem.options.max_memory is None and cpu.is_usable()

    def replay(self, held: Array, chunk: Chunk, batch: Shape) -> Replay:
        route = self._route(self._setup.first, chunk.frames.shape, len(chunk.bank))
        maps = np.empty(self._maps_shape(chunk), self._setup.score_dtype)
        states = np.empty(route.tasks, np.uint8)
        boxes = _room_for_boxes(route, maps) if self._may_skip(chunk, maps) else None
        plan = self._plan(self._setup.first, route, chunk)
        words = plan.words(call_words(route, chunk, maps, states, boxes), route, WAITING)
        search = PeakSearch(maps, chunk.core, batch, boxes)
        return Replay(held, plan, words, route.threads, states, search)

    def rescores(self) -> bool:
        problem, setup = self._problem, self._setup
        is_plain = not (setup.converts or setup.first.masked or setup.first.holes)
        # Whether float64 holds a long integer depends on its value.
        is_typical = problem.broken is None and problem.templates.dtype.char not in "lLqQ"
        return is_plain and is_typical and problem.options.max_memory is None

    def rescorer(self, chunk: Chunk, out: Array) -> Callable[[Chunk, Array], None]:
        problem, first, shape = self._problem, self._setup.first, out.shape
        route = self._route(first, chunk.frames.shape, len(chunk.bank))
        states, all_done = np.empty(route.tasks, np.uint8), bytes([DONE]) * route.tasks
        plan = self._plan(first, route, chunk)
        words = plan.words(call_words(route, chunk, out, states, None), route, WAITING)
        problem.cache.clear()

        def rescore(chunk: Chunk, out: Array) -> None:
            plan.reload(problem, first)
            states.fill(WAITING)
            jit.set_regions(words, _FRAMES_AND_MAPS, chunk.frames, out)
            plan.run(words, route.threads)
            if states.tobytes() != all_done:
                self._fill(chunk, out.reshape(shape), False, states)
                problem.cache.clear()

        return rescore

    def _may_skip(self, chunk: Chunk, maps: Array) -> bool:
        """Whether each tile's best window is all that a search for peaks needs."""
        return self._problem.broken is None and tuple(map(len, chunk.core)) == maps.shape[3:]

    def _scratch_maps(self, chunk: Chunk) -> Array:
        shape, dtype = self._maps_shape(chunk), self._setup.score_dtype
        block, _ = scratch("maps", prod(shape) * dtype.itemsize)
        return np.ndarray(shape, dtype, block)

    def _fill(
        self, chunk: Chunk, out: Array, skips: bool, begun: Array | None = None
    ) -> Array | None:
        """Write the maps. If it `skips` parts of them, it returns the boxes that hold the peaks.

        `begun` has the states of the tasks, if the first variant has run already.
        """
        problem, setup, loadable = self._problem, self._setup, chunk
        if cpu.is_usable() and (not setup.converts or exact_precisions(chunk.frames)):
            if setup.converts:
                loadable = loadable._replace(frames=chunk.frames.astype(setup.loaded))
            if chunk.present is not None and chunk.present.strides[-1] != 1:
                loadable = loadable._replace(present=np.ascontiguousarray(chunk.present))
            try:
                boxes = self._run(setup.first, loadable, out, skips, begun)
            except CompileError as error:
                cpu.give_up(error)
            else:
                if problem.broken is not None:
                    out.swapaxes(1, 2)[chunk.pick(problem.broken)] = np.nan
                return boxes
        score_portably(problem, chunk, out)
        return None

    def _run(
        self, variant: Variant, chunk: Chunk, out: Array, skips: bool, begun: Array | None = None
    ) -> Array | None:
        """Tiles that one variant hands back go to the next, on the same grid if there is room."""
        shapes = chunk.frames.shape, len(chunk.bank)
        route, wanted = self._route(variant, *shapes), WAITING
        if (states := begun) is None:
            states = np.empty(route.tasks, np.uint8)
            states.fill(WAITING)
        boxes = _room_for_boxes(route, out) if skips else None
        call = call_words(route, chunk, out, states, boxes)
        while True:
            if begun is None or wanted != WAITING:
                plan = self._plan(variant, route, chunk)
                plan.run(plan.words(call, route, wanted), route.threads)
            left = states.tobytes()
            if NOT_FINITE in left:
                if self._problem.options.nan_policy == "raise":
                    refuse_non_finite()
                variant, wanted = self._setup.with_holes, NOT_FINITE
            elif NEEDS_FLOAT64 in left:
                variant, wanted = variant._replace(work="float64"), NEEDS_FLOAT64
            else:
                return boxes
            if not has_room(self._setup.key, variant, *shapes, route):
                return self._run(variant, chunk, out, skips)

    def _route(self, variant: Variant, frames: Shape, bank: int) -> Route:
        key = variant, frames, bank
        if key not in self._routes:
            self._routes[key] = find_route(self._setup.key, *key)
        return self._routes[key]

    def _maps_shape(self, chunk: Chunk) -> Shape:
        shape = chunk.frames.shape
        return (*shape[:2], len(chunk.bank), *self._problem.map_shape(shape[3:]))

    def _plan(self, variant: Variant, route: Route, chunk: Chunk) -> Plan:
        problem = self._problem

        def prepare() -> Plan:
            weights = None
            if problem.weights is not None:
                weights = chunk.pick(problem.weights).reshape(-1, *problem.window)
                if len(weights) > 1 and (weights == weights[0]).all():
                    weights = weights[:1]
            return Plan(problem, variant, route, chunk.pick(problem.templates), weights)

        key = (variant, problem.arrangement, problem.is_complex, problem.part, problem.precision)
        return problem.cache.get((key, route[:3], chunk.groups, chunk.bank), prepare)


@lru_cache(maxsize=64)
def _set_up(
    frames: np.dtype[Any],
    template: Shape,
    exact: tuple[str, ...],
    masked: bool,
    holes: tuple[bool, bool],
    scores: tuple[str, bool, str],
    workers: int,
    budget: int,
) -> Setup:
    (channels, *window), (precision, is_complex, part) = template, scores
    loaded, (has_missing, may_have_holes) = frames, holes
    if is_complex:
        loaded = np.result_type(frames, np.complex64)
    elif frames.kind in "iu" and frames.itemsize == 8:
        loaded = np.dtype(np.float64)
    real = np.finfo(loaded).dtype if is_complex else loaded
    # A masked spread is a difference of correlations, and float32 would leave it few digits.
    single = precision == "float32" and np.can_cast(real, np.float32) and not masked
    parts = 2 if is_complex and part != "real" else 1
    plain = Variant("float32" if single else "float64", masked, parts, holes=False)
    single &= prod(window) <= _FLOAT32_COUNTS and "float32" in exact
    with_holes = plain._replace(work="float32" if single else "float64", holes=True)
    return Setup(
        loaded=loaded,
        converts=loaded != frames,
        first=with_holes if has_missing else plain,
        with_holes=with_holes,
        fullest=with_holes if may_have_holes else plain,
        exact=exact,
        score_dtype=np.result_type(precision, np.complex64 if part == "complex" else np.float32),
        key=RouteKey(tuple(window), channels * (1 + is_complex), workers, budget),
    )


@lru_cache(maxsize=256)
def _cost(setup: Setup, tile: Shape) -> Cost:
    window, channels = setup.key[:2]
    # A complex sample is two channels.
    converted = (
        setup.loaded.itemsize * channels // (1 + (setup.loaded.kind == "c")) * setup.converts
    )
    windows = prod(n - m + 1 for n, m in zip(tile, window, strict=True))
    fixed, per_template = least_bytes(setup.key, setup.fullest, tile)
    if setup.fullest.work not in setup.exact:
        # Standardising such a template passes through several float64 copies of it.
        per_template += 64 * channels * prod(window)
    per_map = windows * setup.score_dtype.itemsize + 64
    return Cost(*(2 * n for n in (fixed, converted * prod(tile), per_template, per_map)))


def _room_for_boxes(route: Route, maps: Array) -> Array | None:
    """None if each row of a tile is a map of its own, so that all of them have peaks."""
    shape = prod(maps.shape[:3]), prod(route.tiles), jit.word_count(Span)
    return None if route.stacked else np.empty(shape, np.int64)

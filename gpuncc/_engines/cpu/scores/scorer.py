"""The CPU engine: describes a chunk to the kernels, and sees to the tiles that they hand back."""

from math import prod

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import HOST, Array, Shape
from gpuncc._backend.errors import CompileError
from gpuncc._engines import cpu
from gpuncc._engines.cpu.scores.calls import call_words
from gpuncc._engines.cpu.scores.fallback import score_portably
from gpuncc._engines.cpu.scores.geometry import tile_buffers
from gpuncc._engines.cpu.scores.kernels.records import (
    NEEDS_FLOAT64,
    NOT_FINITE,
    WAITING,
    Span,
    Variant,
)
from gpuncc._engines.cpu.scores.peaks import PeakSearch, list_candidates
from gpuncc._engines.cpu.scores.plan import Plan, holds_exactly
from gpuncc._engines.cpu.scores.replay import Replay
from gpuncc._engines.cpu.scores.route import (
    Route,
    RouteKey,
    find_route,
    has_room,
    least_bytes,
    three_axes,
)
from gpuncc._engines.interface.scores import Chunk, Cost, Problem, refuse_non_finite
from gpuncc._jit.threads import scratch
from gpuncc._math.local_peaks import Candidates, candidates_in
from gpuncc._math.peaks import Peaks, best_windows

# float32 transforms count the holes in a window of this many samples to within a quarter.
_FLOAT32_COUNTS = 2**18
# Larger jobs take the kernel long enough to hide the time spent describing them.
_REPLAYED_SAMPLES = 2**19


class CpuScorer:
    """Half the budget is for a chunk's own arrays, and half for the kernel's tiles and spectra."""

    max_chunk_bytes = 2**27

    def __init__(self, problem: Problem) -> None:
        self._problem, self._score_dtype = problem, problem.score_dtype
        self._input = dtype = problem.frame_dtype
        self._long_integers = dtype.kind in "iu" and dtype.itemsize == 8
        if problem.is_complex:
            self._input = np.result_type(dtype, np.complex64)
        elif self._long_integers:
            self._input = np.dtype(np.float64)
        part = np.finfo(self._input).dtype if problem.is_complex else self._input
        masked = problem.weights is not None
        # A masked spread is a difference of correlations, and float32 would leave it few digits.
        single = problem.precision == "float32" and np.can_cast(part, np.float32) and not masked
        parts = 2 if problem.is_complex and problem.part != "real" else 1
        plain = Variant("float32" if single else "float64", masked, parts, holes=False)
        single &= prod(problem.window) <= _FLOAT32_COUNTS and holds_exactly("f4", problem.templates)
        self._with_holes = plain._replace(work="float32" if single else "float64", holes=True)
        self._variant = self._with_holes if problem.has_missing else plain
        self._search = RouteKey.of(problem)
        self._routes: dict[tuple[Variant, Shape, int], Route] = {}

    def cost(self, tile: Shape) -> Cost:
        problem = self._problem
        converted = self._input.itemsize * problem.channels * (self._input != problem.frame_dtype)
        per_map = prod(problem.map_shape(tile)) * self._score_dtype.itemsize + 64
        variant = self._with_holes if problem.may_have_holes else self._variant
        fixed, per_template = least_bytes(self._search, variant, tile)
        if not holds_exactly(variant.work, problem.templates):
            # Standardising such a template passes through several float64 copies of it.
            per_template += 64 * self._search.channels * prod(problem.window)
        return Cost(*(2 * n for n in (fixed, converted * prod(tile), per_template, per_map)))

    def scores(self, chunk: Chunk, out: Array | None = None) -> Array:
        if out is None:
            out = np.empty(self._maps_shape(chunk), self._score_dtype)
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
        frames, problem = chunk.frames, self._problem
        plain = frames.dtype == self._input and problem.broken is None and chunk.present is None
        small = frames.size * len(chunk.bank) <= _REPLAYED_SAMPLES
        # Its buffers outlast the call, which a limit on memory does not allow for.
        return plain and small and problem.options.max_memory is None

    def replay(self, held: Array, chunk: Chunk, batch: Shape) -> Replay:
        route = self._route(self._variant, chunk.frames.shape, len(chunk.bank))
        maps = np.empty(self._maps_shape(chunk), self._score_dtype)
        states = np.empty(route.tasks, np.uint8)
        boxes = _room_for_boxes(route, maps) if self._may_skip(chunk, maps) else None
        call = call_words(route, chunk, maps, states, boxes)
        score = self._plan(self._variant, route, chunk).launch(
            call, route.tasks, WAITING, route.threads
        )
        return Replay(held, score, states, PeakSearch(maps, chunk.core, batch, boxes))

    def _may_skip(self, chunk: Chunk, maps: Array) -> bool:
        """Whether each tile's best window is all that a search for peaks needs."""
        return self._problem.broken is None and tuple(map(len, chunk.core)) == maps.shape[3:]

    def _scratch_maps(self, chunk: Chunk) -> Array:
        shape = self._maps_shape(chunk)
        block, _ = scratch("maps", prod(shape) * self._score_dtype.itemsize)
        return np.ndarray(shape, self._score_dtype, block)

    def _fill(self, chunk: Chunk, out: Array, skips: bool) -> Array | None:
        """Write the maps. If it `skips` parts of them, it returns the boxes that hold the peaks."""
        problem, frames, present = self._problem, chunk.frames, chunk.present
        if cpu.is_usable() and (not self._long_integers or holds_exactly("float64", frames)):
            if present is not None and present.strides[-1] != 1:
                present = np.ascontiguousarray(present)
            loadable = Chunk(frames.astype(self._input, copy=False), present, *chunk[2:])
            try:
                boxes = self._run(self._variant, loadable, out, skips)
            except CompileError as error:
                cpu.give_up(error)
            else:
                if problem.broken is not None:
                    out.swapaxes(1, 2)[chunk.pick(problem.broken)] = np.nan
                return boxes
        score_portably(problem, chunk, out)
        return None

    def _run(self, variant: Variant, chunk: Chunk, out: Array, skips: bool) -> Array | None:
        """Tiles that one variant hands back go to the next, on the same grid if there is room."""
        shapes = chunk.frames.shape, len(chunk.bank)
        route, wanted = self._route(variant, *shapes), WAITING
        states = np.empty(route.tasks, np.uint8)
        states.fill(WAITING)
        boxes = _room_for_boxes(route, out) if skips else None
        call = call_words(route, chunk, out, states, boxes)
        while True:
            plan = self._plan(variant, route, chunk)
            plan.launch(call, route.tasks, wanted, route.threads)(chunk.frames)
            left = states.tobytes()
            if NOT_FINITE in left:
                if self._problem.options.nan_policy == "raise":
                    refuse_non_finite()
                variant, wanted = self._with_holes, NOT_FINITE
            elif NEEDS_FLOAT64 in left:
                variant, wanted = variant._replace(work="float64"), NEEDS_FLOAT64
            else:
                return boxes
            if not has_room(self._search, variant, *shapes, route):
                return self._run(variant, chunk, out, skips)

    def _route(self, variant: Variant, frames: Shape, bank: int) -> Route:
        key = variant, frames, bank
        if key not in self._routes:
            self._routes[key] = find_route(self._search, *key)
        return self._routes[key]

    def _maps_shape(self, chunk: Chunk) -> Shape:
        shape = chunk.frames.shape
        return (*shape[:2], len(chunk.bank), *self._problem.map_shape(shape[3:]))

    def _plan(self, variant: Variant, route: Route, chunk: Chunk) -> Plan:
        problem = self._problem

        def prepare() -> Plan:
            templates = chunk.pick(problem.templates).reshape(-1, problem.channels, *problem.window)
            weights = None
            if problem.weights is not None:
                weights = chunk.pick(problem.weights).reshape(-1, *problem.window)
                weights = weights[:1] if (weights == weights[0]).all() else weights
            sizes = three_axes(problem.window, 1), self._search.channels
            stores, direct = route.stores or variant.holes, route.direct and not variant.holes
            buffers = tile_buffers(variant, route.grid, route.four_step, *sizes, stores)
            return Plan(problem, variant, buffers, templates, weights, direct)

        key = (variant, problem.arrangement, problem.is_complex, problem.part, problem.precision)
        return problem.cache.get((key, route[:3], chunk.groups, chunk.bank), prepare)


def _room_for_boxes(route: Route, maps: Array) -> Array | None:
    """None if each row of a tile is a map of its own, so that all of them have peaks."""
    shape = prod(maps.shape[:3]), prod(route.tiles), jit.word_count(Span)
    return None if route.stacked else np.empty(shape, np.int64)

"""The CPU engine: describes a chunk to the kernels, and sees to the tiles that they hand back."""

from math import prod

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import Array, Shape
from gpuncc._engines.cpu.scores.fallback import score_portably
from gpuncc._engines.cpu.scores.geometry import tile_buffers
from gpuncc._engines.cpu.scores.kernels.records import (
    LOADABLE,
    NEEDS_FLOAT64,
    NOT_FINITE,
    WAITING,
    Call,
    Variant,
)
from gpuncc._engines.cpu.scores.peaks import PeakSearch
from gpuncc._engines.cpu.scores.plan import Plan
from gpuncc._engines.cpu.scores.replay import Replay
from gpuncc._engines.cpu.scores.route import Route, RouteKey, find_route, least_bytes, three_axes
from gpuncc._engines.interface.scores import Chunk, Cost, Problem, refuse_non_finite
from gpuncc._jit.threads import scratch
from gpuncc._math.local_peaks import Candidates, candidates_in
from gpuncc._math.peaks import Peaks

_DTYPE_CODES = {np.dtype(name): code for code, name in enumerate(LOADABLE)}
_EXACT_INTEGERS = 2**53
# Larger jobs take the kernel long enough to hide the time spent describing them.
_REPLAYED_SAMPLES = 2**17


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
        self._code = _DTYPE_CODES[part]
        masked = problem.weights is not None
        # A masked spread is a difference of correlations, and float32 would leave it few digits.
        single = problem.precision == "float32" and np.can_cast(part, np.float32) and not masked
        parts = 2 if problem.is_complex and problem.part != "real" else 1
        self._variant = Variant(
            "float32" if single else "float64", problem.precision, masked, parts
        )
        self._search = RouteKey.of(problem)
        self._routes: dict[tuple[Variant, Shape, int], Route] = {}

    def cost(self, tile: Shape) -> Cost:
        problem = self._problem
        converted = self._input.itemsize * problem.channels * (self._input != problem.frame_dtype)
        per_map = prod(problem.map_shape(tile)) * self._score_dtype.itemsize + 64
        fixed, per_template = least_bytes(self._search, self._variant, tile)
        return Cost(*(2 * n for n in (fixed, converted * prod(tile), per_template, per_map)))

    def scores(self, chunk: Chunk, out: Array | None = None) -> Array:
        problem, frames = self._problem, chunk.frames
        if out is None:
            out = np.empty(self._maps_shape(chunk), self._score_dtype)
        exact = not self._long_integers or max(-int(frames.min()), frames.max()) <= _EXACT_INTEGERS
        if not (
            exact and self._run(self._variant, chunk, frames.astype(self._input, copy=False), out)
        ):
            score_portably(problem, chunk, out)
        elif problem.broken is not None:
            out.swapaxes(1, 2)[problem.broken[_templates_of(chunk)]] = np.nan
        return out

    def peaks(self, chunk: Chunk) -> Peaks:
        shape = self._maps_shape(chunk)
        block, _ = scratch("maps", prod(shape) * self._score_dtype.itemsize)
        maps = self.scores(chunk, np.ndarray(shape, self._score_dtype, block))
        return PeakSearch(maps, chunk.core, shape[:3]).run(self._problem.workers)

    def candidates(self, chunk: Chunk, threshold: float, margin: float) -> Candidates:
        return candidates_in(self._problem.place, self.scores(chunk), chunk.core, threshold, margin)

    def replays(self, chunk: Chunk) -> bool:
        frames, problem = chunk.frames, self._problem
        route = self._route(self._variant, frames.shape, len(chunk.bank))
        plain = frames.dtype == self._input and problem.broken is None
        small = route.threads == 1 and frames.size * len(chunk.bank) <= _REPLAYED_SAMPLES
        # Its buffers outlast the call, which a limit on memory does not allow for.
        return plain and small and problem.options.max_memory is None

    def replay(self, held: Array, chunk: Chunk, batch: Shape) -> Replay:
        route = self._route(self._variant, chunk.frames.shape, len(chunk.bank))
        maps = np.empty(self._maps_shape(chunk), self._score_dtype)
        states = np.empty(route.tasks, np.uint8)
        call = self._call(route, chunk.frames, maps, states)
        score = self._plan(self._variant, route, chunk).launch(call, route.tasks, WAITING, 1)
        return Replay(held, score, states, PeakSearch(maps, chunk.core, batch))

    def _run(self, variant: Variant, chunk: Chunk, frames: Array, out: Array) -> bool:
        """Whether the kernel could fill `out`."""
        route = self._route(variant, frames.shape, len(chunk.bank))
        states = np.full(route.tasks, WAITING, np.uint8)
        call = self._call(route, frames, out, states)
        self._plan(variant, route, chunk).launch(call, route.tasks, WAITING, route.threads)()
        left = states.tobytes()
        if NOT_FINITE in left:
            if self._problem.options.nan_policy == "raise":
                refuse_non_finite()
            return False
        if NEEDS_FLOAT64 in left:
            wider = variant._replace(work="float64")
            if not route.room_for_float64:
                return self._run(wider, chunk, frames, out)
            plan = self._plan(wider, route, chunk)
            plan.launch(call, route.tasks, NEEDS_FLOAT64, route.threads)()
        return True

    def _route(self, variant: Variant, frames: Shape, bank: int) -> Route:
        key = variant, frames, bank
        if key not in self._routes:
            self._routes[key] = find_route(self._search, *key)
        return self._routes[key]

    def _call(self, route: Route, frames: Array, out: Array, states: Array) -> Call:
        size = out.itemsize // (1 + (self._problem.part == "complex"))
        group, frame, channel, *strides = frames.strides
        out_group, out_frame, out_bank, *out_strides = (stride // size for stride in out.strides)
        out_strides[-1] = out.itemsize // size
        if route.stacked:
            strides, out_strides = [frame, *strides], [out_frame, *out_strides]
        elif route.four_step:
            out_strides = [route.grid.x * out_strides[0], *out_strides]
        return Call(
            states=jit.region_of(states),
            frames=jit.region_of(frames),
            dtype=self._code,
            complex_channels=frames.shape[2],
            group_stride=group,
            frame_stride=frame,
            channel_stride=channel,
            strides=three_axes(strides, 0),
            shape=route.shape,
            out=jit.region_of(out),
            out_group_stride=out_group,
            out_frame_stride=out_frame,
            out_bank_stride=out_bank,
            out_strides=three_axes(out_strides, 0),
            batch=1 if route.stacked else frames.shape[1],
            bank=out.shape[2],
            bank_parts=route.bank_parts,
            tiles=route.tiles,
        )

    def _maps_shape(self, chunk: Chunk) -> Shape:
        shape = chunk.frames.shape
        return (*shape[:2], len(chunk.bank), *self._problem.map_shape(shape[3:]))

    def _plan(self, variant: Variant, route: Route, chunk: Chunk) -> Plan:
        problem = self._problem

        def prepare() -> Plan:
            some, window = _templates_of(chunk), three_axes(problem.window, 1)
            templates = problem.templates[some].reshape(-1, problem.channels, *problem.window)
            weights = None
            if problem.weights is not None:
                weights = problem.weights[some].reshape(-1, *problem.window)
                weights = weights[:1] if (weights == weights[0]).all() else weights
            channels = self._search.channels
            buffers = tile_buffers(variant, route.grid, route.four_step, window, channels, route.stores)
            return Plan(problem, variant, buffers, templates, weights, route.direct)

        key = (variant, problem.arrangement, problem.is_complex, problem.part)
        return problem.cache.get((key, route[:3], chunk.groups, chunk.bank), prepare)


def _templates_of(chunk: Chunk) -> tuple[slice, slice]:
    return slice(chunk.groups.start, chunk.groups.stop), slice(chunk.bank.start, chunk.bank.stop)

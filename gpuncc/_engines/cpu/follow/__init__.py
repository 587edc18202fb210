"""Following on the CPU: one kernel for each number of axes, with threads over targets."""

from collections.abc import Callable
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import Array
from gpuncc._engines.cpu.follow.kernel import follow
from gpuncc._engines.cpu.follow.patches import patch_strides
from gpuncc._engines.cpu.follow.records import DTYPES, POLICIES, FollowCall, FrameLayout, PerAxis
from gpuncc._engines.cpu.follow.search import scratch_sizes
from gpuncc._engines.interface.follow import FollowProblem, Targets
from gpuncc._engines.portable.follow import PortableFollower
from gpuncc._jit.threads import run_kernel

# Products for one look over a whole step. Few frames need that, but beyond this they cost more than
# the portable engine, with its transforms, takes for all.
_MOST_WORK = 2**28
# Products that are worth waking a thread for, and that take some milliseconds.
_THREAD_WORK, _TURN_WORK = 2**22, 2**26

_STOPPED, _DECLINED, _FIRST = (
    FollowCall._fields.index(x) for x in ("stopped", "declined", "first")
)
_ROWS, _SAMPLES = (jit.words_of(FollowCall, name).start for name in ("rows", "samples"))
_NUMBERS = {np.dtype(name): number for number, name in enumerate(DTYPES)}
_NUMBERS |= {np.dtype(f"c{2 * size}"): _NUMBERS[np.dtype(f"f{size}")] for size in (4, 8)}
_ALL_PRESENT = np.ones(1, bool)


def engine(problem: FollowProblem) -> "CpuFollower | None":
    # Real frames have no imaginary parts to read.
    readable = problem.is_complex == (problem.frame_dtype.kind == "c")
    if readable and problem.frame_dtype in _NUMBERS and problem.work <= _MOST_WORK:
        return CpuFollower(problem)
    return None


class CpuFollower:
    """It keeps the description of its last call, since a live stream makes the same one again."""

    _words: Array
    _rows: Array
    _threads: int

    def __init__(self, problem: FollowProblem) -> None:
        self._problem, weights = problem, problem.weights
        self._tables = (
            problem.templates,
            weights,
            weights.astype(np.float32),
            problem.tapered.astype(np.float32),
            weights.reshape(len(weights), -1).sum(1),
        )
        patch = problem.widest_patch
        channels, look = problem.templates.shape[1], prod(problem.templates.shape[1:])
        self._sizes = channels * patch_strides(patch)[0], prod(problem.widest_map), look, channels
        self._scratch = sum(scratch_sizes(*self._sizes))
        self._layout: tuple[Any, ...] | None = None

    def advance(
        self, samples: Array, present: Array | None, first: int, targets: Targets, rows: Array
    ) -> bool:
        layout = samples.shape, samples.strides
        if layout != self._layout or present is not None or targets is not self._targets:
            self._describe(samples, present, targets, rows)
            self._layout = None if present is not None or jit.checks_bounds() else layout
        words = self._words
        words[_SAMPLES] = samples.__array_interface__["data"][0]
        if rows is not self._rows:
            self._rows, words[_ROWS] = rows, rows.ctypes.data
        words[_STOPPED], words[_DECLINED], words[_FIRST] = 0, 0, first
        run_kernel(self._kernel, words, self._scratch, self._threads)
        if words[_DECLINED]:
            return PortableFollower(self._problem).advance(samples, present, first, targets, rows)
        return not words[_STOPPED]

    def _describe(
        self, samples: Array, present: Array | None, targets: Targets, rows: Array
    ) -> None:
        problem, count, ndim = self._problem, len(targets.notes), len(self._problem.window)
        self._kernel, self._targets, self._rows = _kernel(ndim), targets, rows
        options, limits, work = problem.options, problem.limits, problem.work * len(rows)
        self._threads = max(min(problem.workers, count, count * work // _THREAD_WORK), 1)
        self._starts = np.zeros((2, count), np.int64)
        if present is None:
            zeros = jit.region_of(self._starts[1]), 0, 0, PerAxis(0)
            flags = FrameLayout(jit.region_of(_ALL_PRESENT), *zeros)
        else:
            flags = self._stack(np.expand_dims(present, -ndim - 1), self._starts[1])
        arrays = (targets.notes.view(np.float64), targets.looks, *self._tables)
        names = ("notes", "looks", "templates", "weights", "narrow_weights", "tapered", "totals")
        tables: dict[str, Any] = dict(zip(names, map(jit.region_of, arrays), strict=True))
        tables |= {name: PerAxis(*getattr(limits, name)) for name in limits._fields[:5]}
        tables |= zip(("patch_size", "map_size", "look_size", "channels"), self._sizes, strict=True)
        call = FollowCall(
            taken=0,
            stopped=0,
            declined=0,
            first=0,
            frames=len(rows),
            rows=jit.region_of(rows.view(np.float64)),
            samples=self._stack(samples, self._starts[0]),
            present=flags,
            has_present=present is not None,
            weights_stride=problem.weights_stride,
            is_weighted=problem.is_weighted,
            is_exact=problem.precision == "float64",
            targets=count,
            turn=min(max(_TURN_WORK // work, 1), count),
            dtype=_NUMBERS[problem.frame_dtype],
            own_channels=problem.channels,
            part_bytes=problem.frame_dtype.itemsize // 2,
            modulus=options.part != "real",
            window=PerAxis(*problem.window),
            row=problem.templates.shape[-1],
            chance=float(limits.chance),
            min_score=float(limits.min_score),
            jumps=limits.jumps,
            adapt=float(problem.adapt),
            min_overlap=float(options.min_overlap),
            demean=options.demean,
            policy=POLICIES.index(options.nan_policy),
            **tables,
        )
        self._words = jit.pack(call)

    def _stack(self, array: Array, starts: Array) -> FrameLayout:
        """Describe (T, *batch, C, *frame), and fill in where each target's frames start."""
        batch, rank = self._problem.batch, len(self._problem.batch)
        for axis in (axis for axis in range(rank) if array.shape[1 + axis] > 1):
            starts += np.indices(batch)[axis].ravel() * array.strides[1 + axis]
        frame, (channel, *strides) = array.strides[0], array.strides[1 + rank :]
        return FrameLayout(
            jit.region_of(array), jit.region_of(starts), frame, channel, PerAxis(*strides)
        )


@cache
def _kernel(ndim: int) -> Callable[[Any, int], int]:
    return jit.compile_kernel(f"follow_{ndim}d", partial(follow, ndim))

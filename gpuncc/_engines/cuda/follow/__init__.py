"""Following on a GPU: one launch takes all targets through a run of frames, a block for each.

The verdicts are needed on the host, so a run ends with a wait.
"""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from gpuncc._backend import HOST, Array, Place
from gpuncc._engines.cuda.kernels import CudaVariant, Kernels, sample_format, three
from gpuncc._engines.cuda.program import Program, compare
from gpuncc._engines.interface.follow import (
    LOUDEST,
    FollowProblem,
    Targets,
    padded,
    row_dtype,
    unit_looks,
)
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.scores import refuse_non_finite
from gpuncc._engines.portable.follow import PortableFollower
from gpuncc._engines.portable.scores import engine as portable_scorer
from gpuncc._math.following import boxes, position, records, verdict
from gpuncc._math.following.records import KEYS, Limits, Order, Outcome

# The outcome of a frame that holds a sample which nan_policy forbids.
_SPOILT_FRAME = -1
# Products in a launch, for one block and for all. A frame may take four searches.
_BLOCK_WORK, _LAUNCH_WORK, _SEARCHES = 2**27, 2**34, 4


def engine(problem: FollowProblem) -> "CudaFollower | None":
    if problem.is_complex or problem.options.part != "real" or not _frames_per_launch(problem):
        return None
    kernels = PROGRAM.on(problem.place, CudaVariant())
    return None if kernels is None else CudaFollower(problem, kernels)


def _frames_per_launch(problem: FollowProblem) -> int:
    return min(_BLOCK_WORK, _LAUNCH_WORK // len(problem.templates)) // (_SEARCHES * problem.work)


class CudaFollower:
    def __init__(self, problem: FollowProblem, kernels: Kernels) -> None:
        self._problem, self._kernels, weights = problem, kernels, problem.weights
        totals = weights.reshape(len(weights), -1).sum(axis=1)
        tables = problem.templates, weights, problem.tapered, totals
        self._tables = list(map(problem.place.put, tables))

    def advance(
        self, samples: Array, present: Array | None, first: int, targets: Targets, rows: Array
    ) -> bool:
        problem, place, xp = self._problem, self._problem.place, self._problem.place.xp
        count, ndim, channels = len(targets.notes), len(problem.window), problem.templates.shape[1]
        own, frame = samples.shape[1 : -ndim - 1], samples.shape[-ndim:]
        starts = np.broadcast_to(np.arange(prod(own)).reshape(own), problem.batch) * prod(frame)
        patch, windows = channels * prod(problem.widest_patch), prod(problem.widest_map)
        notes, looks = place.put(targets.notes.view(np.float64)), place.put(targets.looks)
        written = place.empty((rows.nbytes // 8,), xp.float64)
        arguments = (
            xp.ascontiguousarray(samples),
            sample_format(problem.frame_dtype),
            None if present is None else xp.ascontiguousarray(present).view(xp.uint8),
            place.put(np.ravel(starts).astype(np.int64)),
            *self._tables,
            notes,
            looks,
            place.empty((count, patch + (KEYS + 1) * windows), xp.float32),
            place.empty((count, channels), xp.int64),
            written,
            self._described(frame, prod(own), patch, windows),
            np.int64(first),
        )
        begun, length = targets.notes["frame"] - first, _frames_per_launch(problem)
        for t in range(int(begun.min()), len(rows), length):
            self._kernels.blocks("follow", count, *arguments, np.int32(min(t + length, len(rows))))
        targets.notes.view(np.float64)[:], targets.looks[...] = map(place.to_host, (notes, looks))
        ended, number = targets.notes["frame"] - first, np.arange(len(rows))[:, None]
        new = (number >= begun) & (number <= ended)
        rows[new] = place.to_host(written).view(rows.dtype).reshape(rows.shape)[new]
        if (rows["outcome"][new] == _SPOILT_FRAME).any():
            refuse_non_finite()
        return bool((ended == len(rows)).all())

    def _described(self, frame: tuple[int, ...], stacked: int, patch: int, windows: int) -> Any:
        problem, options, limits = self._problem, self._problem.options, self._problem.limits
        return self._kernels.struct(
            "Following",
            frame=three(frame),
            window=three(problem.window),
            **{name: three(getattr(limits, name), 0) for name in limits._fields[:5]},
            ndim=len(frame),
            channels=problem.templates.shape[1],
            row=problem.templates.shape[-1],
            targets=len(problem.templates),
            patch_size=patch,
            map_size=windows,
            weights_stride=problem.weights_stride,
            demean=options.demean,
            jumps=limits.jumps,
            omits=options.nan_policy == "omit",
            raises=options.nan_policy == "raise",
            frame_stride=stacked * prod(frame),
            chance=limits.chance,
            min_score=limits.min_score,
            adapt=problem.adapt,
            min_overlap=options.min_overlap,
        )


def _try_kernels(place: Place, kernels: Kernels) -> None:
    """A texture that moves and changes, and then is gone."""
    a, b = np.random.default_rng(0).standard_normal((2, 1, 16, 18), np.float32)
    frames = np.array([*(np.roll(a + t / 2 * b, t, axis=-1) for t in range(4)), a[:, ::-1]])
    weights = np.ones((1, 7, 8))
    problem = FollowProblem(
        templates=padded(unit_looks(frames[:1, :, 4:11, 3:11], weights > 0, True)),
        weights=padded(weights),
        window=(7, 8),
        channels=1,
        batch=(),
        limits=Limits((1, 1), (0, 0), (9, 10), (2, 2), (2, 2), 0.5, 1e-30, 0),
        adapt=0.2,
        options=Options(),
        place=HOST,
        frame_dtype=frames.dtype,
        precision="float32",
        workers=1,
        scorer=portable_scorer,
    )

    def run(follower: Any, samples: Array) -> Array:
        targets = Targets.unseen(problem.templates, np.array([(4, 3)]), problem.limits.chance)
        rows = np.zeros((len(frames), 1), row_dtype(2))
        follower.advance(samples, None, 0, targets, rows)
        return np.concatenate([x.view(np.float64).ravel() for x in (rows, targets.notes)])

    found = run(CudaFollower(replace(problem, place=place), kernels), place.put(frames))
    compare("verdicts", found, run(PortableFollower(problem), frames), 1e-3)


_CONSTANTS = {
    name: value
    for part in (records, boxes, position, verdict)
    for name, value in vars(part).items()
    if name.isupper()
}
_CODES = {code.name: code.value for code in (*Order, *Outcome)}
PROGRAM = Program(
    "following",
    ("follow/patches.cu", "follow/rule.cu"),
    _try_kernels,
    (CudaVariant(),),
    _CONSTANTS | _CODES | {"LOUDEST": LOUDEST, "SPOILT_FRAME": _SPOILT_FRAME},
    block=128,
)

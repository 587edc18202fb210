"""Following, a target and a frame at a time. Patches are small, and are worked on on the host."""

import itertools
import math
from copy import copy
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuncc._backend import HOST, Array
from gpuncc._backend.cache import Cache
from gpuncc._backend.memory import scratch_budget
from gpuncc._engines.interface.follow import FollowProblem, Targets, rejoined, unit_looks, widened
from gpuncc._engines.interface.scores import Chunk, Problem, refuse_non_finite
from gpuncc._math.following.boxes import TIE, look_peak, may_glance, search_box
from gpuncc._math.following.records import (
    ADAPTED,
    FIRST,
    KEYS,
    LOOKS,
    RECENT,
    LookPeak,
    TargetState,
    Verdict,
)
from gpuncc._math.following.verdict import decide, key_slot, next_notes
from gpuncc._math.peaks import NO_SCORE
from gpuncc._math.standardise import standardise

_NUMBERS = SimpleNamespace(
    nan=math.nan,
    float64=float,
    astype=lambda x, kind, copy: kind(x),
    where=lambda condition, yes, no: yes if condition else no,
    nearest=lambda x: math.floor(x + 0.5),
    isnan=math.isnan,
    sqrt=math.sqrt,
    minimum=min,
    maximum=max,
)
# Up to this many products, the definition is quicker than setting up a search.
_DIRECT_WORK = 2**15


class PortableFollower:
    def __init__(self, problem: FollowProblem) -> None:
        self._problem = problem

    def advance(
        self, samples: Array, present: Array | None, first: int, targets: Targets, rows: Array
    ) -> bool:
        for k, at in enumerate(np.ndindex(self._problem.batch)):
            own = [i % n for i, n in zip(at, samples.shape[1:], strict=False)]
            for t in range(int(targets.notes["frame"][k]) - first, len(rows)):
                flags = None if present is None else present[(t, *own, ...)]
                frame, notes = samples[(t, *own, ...)], targets.notes[k]
                was = TargetState(*(float(notes[name]) for name in TargetState._fields))
                for glance in (True, False) if may_glance(was, notes["order"]) else (False,):
                    search = _HostSearch(self._problem, targets, k, glance, frame, flags)
                    if (verdict := search.decide(was)).sure:
                        break
                rows[t, k] = tuple(getattr(verdict, name) for name in rows.dtype.names)
                if verdict.stops:
                    break
                search.commit(verdict, was)
        return bool((targets.notes["frame"] == first + len(rows)).all())


engine = PortableFollower


def _rimmed(low: list[int], high: list[int]) -> tuple[Array, Array]:
    """The corner and the shape of a box with one more window all around, for the fit."""
    return np.subtract(low, 1), np.subtract(high, low) + 3


class _HostSearch:
    """The `LocalSearch` of target k in one frame."""

    def __init__(
        self,
        problem: FollowProblem,
        targets: Targets,
        k: int,
        glance: bool,
        frame: Array,
        present: Array | None,
    ) -> None:
        self._problem, self._notes, width = problem, targets.notes[k], problem.window[-1]
        self._kept, own = targets.looks[k, ..., :width], problem.templates[k : k + 1, ..., :width]
        self._looks, (self._template,) = (rejoined(x, problem.channels) for x in (self._kept, own))
        self._weights = problem.weights[k % len(problem.weights), ..., :width]
        self._tapered, self.glance = problem.tapered[k % len(problem.weights), ..., :width], glance
        self.centre, velocity = (self._notes[x].astype(int).tolist() for x in ("index", "velocity"))
        self._order = int(self._notes["order"])
        self._box = search_box(_NUMBERS, problem.limits, self._order, glance, self.centre, velocity)
        self._frame, self._present = frame, present
        self._cut(np.subtract(self._box[0], 1), np.add(self._box[1], problem.window) + 1)
        self._maps = self._search([FIRST, RECENT, ADAPTED][: 2 + (problem.adapt > 0)])

    def decide(self, was: TargetState) -> Verdict:
        return decide(_NUMBERS, self, self._problem.limits, self._order, was, *self._box)

    def commit(self, verdict: Verdict, was: TargetState) -> None:
        if verdict.learns:
            self._learn(verdict)
        for name, value in next_notes(_NUMBERS, verdict, was, self.centre).items():
            self._notes[name] = value
        self._notes["frame"] += 1

    def peak(self, look: int, low: list[int], high: list[int]) -> LookPeak:
        if look >= len(self._maps):
            return LookPeak(NO_SCORE, False, low, low)
        return self._best(look, self._maps[look][self._span(*_rimmed(low, high))], low)

    def at(self, index: list[int]) -> float:
        return float(np.nan_to_num(self._maps[FIRST][tuple(index - self._origin)], nan=NO_SCORE))

    def core(
        self, wanted: bool, index: list[int], low: list[int], high: list[int]
    ) -> tuple[LookPeak, float]:
        if not wanted:
            return LookPeak(NO_SCORE, False, low, low), NO_SCORE
        corner, shape = _rimmed(low, high)
        scores = self._scores(self._looks[FIRST], self._tapered, corner, shape)
        there = np.nan_to_num(scores[tuple(index - corner)], nan=NO_SCORE)
        return self._best(FIRST, scores, low), float(there)

    def key_peak(
        self, wanted: bool, index: list[int], least: float, low: list[int], high: list[int]
    ) -> LookPeak:
        for look in range(KEYS, min(KEYS + int(self._notes["keys"]), LOOKS) if wanted else 0):
            if self._scores(self._looks[look], self._weights, index).item() > least:
                scores = self._scores(self._looks[look], self._weights, *_rimmed(low, high))
                return self._best(look, scores, low)
        return LookPeak(NO_SCORE, False, low, low)

    def best_half(self, wanted: bool, low: list[int], high: list[int]) -> LookPeak:
        peaks, window = [LookPeak(NO_SCORE, False, low, low)], self._problem.window
        for m, where in zip(window, np.indices(window, sparse=True), strict=True):
            for half in (where < m // 2, where >= m // 2) if wanted else ():
                box = _rimmed(low, high)
                scores = self._scores(self._looks[FIRST], self._weights * half, *box, share=0.5)
                peaks.append(self._best(FIRST, scores, low))
        return max(peaks, key=lambda peak: peak.score)

    def score(self, index: list[int]) -> float:
        # The nearest window of the map may lie beyond the patch.
        problem, window = self._problem, copy(self)
        window._cut(np.array(index), np.add(index, problem.window))
        if problem.options.nan_policy != "omit" and (window._spoilt * self._weights).any():
            return math.nan
        template = self._looks[ADAPTED] if problem.adapt else self._template
        return float(window._scores(template, self._weights, index).item())

    def _cut(self, origin: Array, stop: Array) -> None:
        """The samples from `origin` to `stop`, and which of them are usable and not finite."""
        self._origin, frame, present = origin, self._frame, self._present
        place, shape = self._problem.place, tuple((stop - self._origin).tolist())
        low, high = np.maximum(self._origin, 0), np.minimum(stop, frame.shape[1:])
        there, here = tuple(map(slice, low.tolist(), high.tolist())), self._span(low, high - low)
        self._patch = np.zeros((frame.shape[0], *shape), self._problem.frame_dtype)
        self._patch[here] = place.to_host(frame[(..., *there)])
        given = np.zeros(shape, bool)
        given[here] = True if present is None else place.to_host(present[there])
        self._spoilt = given & ~np.isfinite(self._patch).all(axis=0)
        if self._problem.options.nan_policy == "raise" and self._spoilt.any():
            refuse_non_finite()
        self._usable = given & ~self._spoilt
        self._patch[:, ~self._usable] = 0

    def _span(self, corner: Any, shape: Any) -> tuple[Any, ...]:
        first = corner - self._origin
        return (..., *map(slice, first, first + shape))

    def _search(self, which: list[int]) -> list[Array]:
        """The maps of some looks over the whole patch."""
        problem, looks = self._problem, self._looks[which]
        shape = np.subtract(self._usable.shape, problem.window) + 1
        if shape.prod() * looks[0].size <= _DIRECT_WORK:
            return [self._scores(look, self._weights, self._origin, shape) for look in looks]
        weights = self._weights * ~np.isnan(looks).any(axis=1)
        whole = Problem(
            templates=np.nan_to_num(looks)[None],
            weights=None if (weights == 1).all() else weights[None],
            broken=None if weights.any() else np.ones((1, len(which)), bool),
            place=HOST,
            options=replace(problem.options, nan_policy="propagate"),
            frame_dtype=problem.frame_dtype,
            precision="float32",
            is_complex=problem.is_complex,
            part="real" if problem.options.part == "real" else "abs",
            has_missing=not self._usable.all(),
            workers=problem.workers,
            cache=Cache(1, 0),
            arrangement=(),
            budget=scratch_budget(HOST, problem.options.max_memory),
        )
        present = self._usable[None, None] if whole.has_missing else None
        core = tuple(map(range, shape))
        chunk = Chunk(self._patch[None, None], present, range(1), range(len(which)), core)
        return list(problem.scorer(whole).scores(chunk)[0, 0])

    def _scores(
        self, look: Array, weights: Array, corner: Any, shape: Any = 1, share: float = 1
    ) -> Array:
        """The definition, for `shape` windows. They need `share` of the usual overlap."""
        options, window = self._problem.options, self._problem.window
        span, axes = self._span(corner, np.add(window, shape) - 1), tuple(range(-len(window), 0))
        usable = sliding_window_view(self._usable[span], window)
        windows = sliding_window_view(self._patch[span], window, axes)
        windows = np.moveaxis(windows.reshape(len(look), -1, weights.size), 0, 1)
        counted = (usable * weights * ~np.isnan(look).any(axis=0)).reshape(len(windows), 1, -1)
        flat = np.broadcast_to(np.nan_to_num(look).reshape(len(look), -1), windows.shape)
        a, b = (standardise(np, x, counted, options.demean) for x in (windows, flat))
        scores, overlap = (a * b.conj()).sum(axis=(1, 2)), counted.sum(axis=(1, 2))
        scores = np.clip(scores.real if options.part == "real" else abs(scores), -1, 1)
        least = share * options.min_overlap * self._weights.sum() * (1 - 1e-14)
        scores[(overlap == 0) | (overlap < least)] = np.nan
        return scores.reshape(usable.shape[: len(window)])

    def _best(self, look: int, scores: Array, low: list[int]) -> LookPeak:
        """`scores` are those of a `_rimmed` box from `low`."""
        inner = scores[(slice(1, -1),) * scores.ndim]
        axes = zip(np.indices(inner.shape, sparse=True), low, self.centre, strict=True)
        distance = sum(abs(i + first - centre) for i, first, centre in axes)
        rank = np.nan_to_num(inner, nan=NO_SCORE) - TIE * distance
        best = np.array(np.unravel_index(rank.argmax(), rank.shape))
        around = {
            steps: float(scores[tuple(best + 1 + steps)])
            for steps in itertools.product((-1, 0, 1), repeat=scores.ndim)
        }
        offset, last = self._notes["offsets"][look].tolist(), self._problem.limits.last
        return look_peak(_NUMBERS, last, (best + low).tolist(), around, offset)

    def _learn(self, verdict: Verdict) -> None:
        notes, looks, problem = self._notes, self._kept, self._problem
        span, support = self._span(verdict.index, problem.window), self._weights > 0
        usable, demean = self._usable[span] & support, problem.options.demean
        new = widened(unit_looks(self._patch[span][None], usable[None], demean), looks.shape[1])[0]
        offset, slots = np.subtract(verdict.position, verdict.index), [RECENT]
        if verdict.keeps:
            slots.append(key_slot(_NUMBERS, int(notes["keys"])))
            notes["keys"] += 1
        looks[slots] = np.where(support & ~usable, np.nan, new)
        notes["offsets"][slots], notes["holes"][slots] = offset, (support & ~usable).any()
        if verdict.blends and problem.adapt:
            old, new = self._looks[ADAPTED], rejoined(new[None], problem.channels)[0]
            if problem.options.part != "real":
                new = new * np.sign((old * new.conj()).sum())
            blend = old + problem.adapt * usable * (new - old)
            looks[ADAPTED] = unit_looks(blend[None], support[None], demean)[0]
            notes["offsets"][ADAPTED] += problem.adapt * (offset - notes["offsets"][ADAPTED])

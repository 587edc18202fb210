"""The portable engine: estimate every score with a method, then repair the doubtful ones.

A chunk costs a fixed number of array calls, repairs aside, and reads one scalar from the device.
"""

from math import prod

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._backend.fft import fast_length
from gpuncc._engines.interface.scores import (
    TOLERANCE,
    Chunk,
    Cost,
    Problem,
    least_overlap,
    refuse_non_finite,
)
from gpuncc._engines.portable.scores.kaso import Kaso
from gpuncc._engines.portable.scores.lewis import Direct, Lewis
from gpuncc._engines.portable.scores.luo import Luo
from gpuncc._engines.portable.scores.method import Method
from gpuncc._engines.portable.scores.moments import PreparedTemplates, estimate_scores
from gpuncc._engines.portable.scores.repair import RawSamples, repair
from gpuncc._math.local_peaks import Candidates, candidates_in
from gpuncc._math.peaks import Peaks, best_windows
from gpuncc._math.sliding import flat_windows, sliding
from gpuncc._math.standardise import centre, standardise

_METHODS: dict[str, type[Method]] = {
    "auto": Lewis,
    "kaso": Kaso,
    "lewis": Lewis,
    "direct": Direct,
    "luo": Luo,
}


class PortableScorer:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._place, self._xp = problem, problem.place, problem.place.xp
        # A device wants long launches. On the host, passes over small chunks stay in cache.
        self.max_chunk_bytes = 4 * problem.place.abilities.max_chunk_bytes

    def cost(self, tile: Shape) -> Cost:
        problem = self._problem
        plane = (16 if problem.is_complex else 8) * prod(map(fast_length, tile))
        channels = problem.channels
        # Counts of the float64 planes alive at once; tests/plan/test_memory.py checks them.
        per_map = 10 + 9 * channels + (4 + 3 * channels) * problem.may_have_holes
        return Cost(
            2 * plane, (3 + 6 * channels) * plane, (3 + 2 * channels) * plane, per_map * plane
        )

    def scores(self, chunk: Chunk, out: Array | None = None) -> Array:
        xp, problem = self._xp, self._problem
        # Values on their way to being discarded or repaired may overflow or underflow.
        with np.errstate(all="ignore"):
            scores = self._exact_enough(chunk)
            if problem.part == "complex":
                scores = xp.astype(scores, xp.complex128, copy=False)
                # Leave room for rounding the two parts, so that the modulus stays within 1.
                limit = 1 - 2 * float(np.finfo(problem.precision).eps)
                scores = scores * (limit / xp.maximum(xp.abs(scores), limit))
            else:
                scores = xp.abs(scores) if problem.part == "abs" else xp.real(scores)
                # array-api-compat's `clip` for CuPy would wait for the device.
                scores = xp.minimum(xp.maximum(scores, -1.0), 1.0)
            return xp.astype(scores, self._place.dtype(problem.score_dtype), copy=False)

    def peaks(self, chunk: Chunk) -> Peaks:
        return best_windows(self._place, self.scores(chunk), chunk.core)

    def candidates(self, chunk: Chunk, threshold: float, margin: float) -> Candidates:
        return candidates_in(self._place, self.scores(chunk), chunk.core, threshold, margin)

    def _exact_enough(self, chunk: Chunk) -> Array:
        """(G, B, K, *map) scores in float64 or complex128."""
        xp, place, problem = self._xp, self._place, self._problem
        options, present = problem.options, chunk.present
        frames = place.without_subnormals(chunk.frames)
        prepared = self._prepared(chunk)
        usable, poison = present, self._non_finite(chunk)
        if poison is not None:
            usable = ~poison if present is None else present & ~poison
            if options.nan_policy == "omit":
                present, poison = usable, None

        lead = frames.shape[:2]
        flags = None if usable is None else xp.reshape(usable, (*lead, 1, -1))
        f = centre(xp, xp.reshape(frames, (*frames.shape[:3], -1)), flags, options.demean)
        scores, trusted, overlap = estimate_scores(
            prepared,
            xp.reshape(f, (*lead, 1, *frames.shape[2:])),
            None if present is None else present[:, :, None, None, ...],
            options.demean,
            TOLERANCE[problem.precision],
        )
        del f

        # `undefined` windows are NaN and `zero` ones 0, whatever their estimates say. A window is
        # `decided` if its overlap is surely enough.
        per_template = (len(chunk.groups), 1, len(chunk.bank), *[1] * (1 + len(problem.window)))
        undefined = place.full((), False, xp.bool)
        least = least_overlap(options) * prepared.total_weight
        decided = ~undefined
        if overlap is not None:
            empty = ~sliding(xp.logical_or, present, problem.window)[:, :, None, None, ...]
            undefined = empty | (overlap.value + overlap.error < least)
            decided = (overlap.value - overlap.error >= least) & (overlap.value > overlap.error)
        if poison is not None:
            undefined = undefined | self._windows_holding(poison, prepared)
        if problem.broken is not None:
            undefined = undefined | xp.reshape(chunk.pick(problem.broken), per_template)
        zero = xp.all(prepared.unit == 0, axis=(3, *prepared.method.axes), keepdims=True)
        if place.may_hold(~trusted):
            flat = flat_windows(place, frames, usable, problem.window, options.demean)
            zero = zero | flat[:, :, None, None, ...]
            if prepared.weights is not None:
                # Beside padding or a blanked ground, many windows are flat only under the mask.
                nonzero = xp.any(frames != 0, axis=2)
                nonzero = nonzero if usable is None else nonzero & usable
                zero = zero | ~self._windows_holding(nonzero, prepared)
        scores = xp.where(undefined, xp.nan, xp.where(zero, 0.0, scores))[:, :, :, 0, ...]
        doubtful = ~(undefined | (decided & (trusted | zero)))[:, :, :, 0, ...]

        tally = xp.sum(xp.astype(doubtful, xp.int64))
        if poison is not None and options.nan_policy == "raise":
            tally = xp.where(xp.any(poison), -1, tally)
        count = int(tally)
        if count < 0:
            refuse_non_finite()
        if count == 0:
            return scores
        samples = RawSamples(
            frames,
            present,
            self._templates(chunk),
            None if problem.weights is None else chunk.pick(problem.weights),
            place.full(per_template, 1.0, xp.float64) * least,
        )
        return repair(place, scores, doubtful, count, samples, options.demean)

    def _non_finite(self, chunk: Chunk) -> Array | None:
        """(G, B, *tile): present samples with a non-finite channel. None if surely none is."""
        if self._problem.frame_dtype.kind not in "fc":
            return None
        poison = ~self._xp.all(self._xp.isfinite(chunk.frames), axis=2)
        if chunk.present is not None:
            poison = poison & chunk.present
        return poison if self._place.may_hold(poison) else None

    def _windows_holding(self, flags: Array, prepared: PreparedTemplates) -> Array:
        """The windows that hold a flagged sample at a nonzero weight."""
        xp, method, flags = self._xp, prepared.method, flags[:, :, None, None, ...]
        if prepared.weights is None:
            return sliding(xp.logical_or, flags, method.window)
        counts = method.correlate(method.signal(xp.astype(flags, xp.float64)), prepared.support)
        return xp.real(counts.value) > 0.5

    def _templates(self, chunk: Chunk) -> Array:
        return self._place.without_subnormals(chunk.pick(self._problem.templates))

    def _prepared(self, chunk: Chunk) -> PreparedTemplates:
        xp, problem, tile = self._xp, self._problem, tuple(chunk.frames.shape[3:])

        def prepare() -> PreparedTemplates:
            method = _METHODS[problem.options.method](
                self._place,
                tile,
                problem.window,
                real=not problem.is_complex,
                workers=problem.workers,
            )
            templates, weights = self._templates(chunk), None
            groups, bank, channels = templates.shape[:3]
            if problem.weights is not None:
                weights = xp.reshape(chunk.pick(problem.weights), (groups, bank, 1, -1))
            rows = xp.reshape(templates, (groups, bank, channels, -1))
            unit = standardise(xp, rows, weights, problem.options.demean)
            unit = xp.reshape(unit, (groups, 1, bank, channels, *problem.window))
            if weights is not None:
                weights = xp.reshape(weights, (groups, 1, bank, 1, *problem.window))
            return PreparedTemplates(
                method, unit, weights, groups * bank * self.cost(tile).per_template
            )

        key = ("portable", self._place.lane(), problem.arrangement, problem.is_complex)
        return problem.cache.get((*key, tile, chunk.groups, chunk.bank), prepare)

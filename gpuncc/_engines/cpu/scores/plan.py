"""A kernel together with templates that are prepared for one tile shape."""

from collections.abc import Callable
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import Array
from gpuncc._engines.cpu.scores.geometry import TileBuffers
from gpuncc._engines.cpu.scores.kernels.records import (
    DONE,
    Arguments,
    Call,
    Filters,
    Geometry,
    Queue,
    Settings,
    Variant,
)
from gpuncc._engines.cpu.scores.kernels.tile import score_tiles
from gpuncc._engines.cpu.scores.route import SAMPLES_PER_THREAD
from gpuncc._engines.interface.scores import Problem
from gpuncc._jit.threads import aligned_empty, run_kernel
from gpuncc._math.standardise import real_parts, standardise

Launch = Callable[[], None]

# Templates are standardised this many samples at a time, so that the passes stay in cache.
_BLOCK = 2**15
_QUEUE, _GEOMETRY, _SETTINGS, _CALL = (jit.words_of(Arguments, name) for name in Arguments._fields)


@cache
def scoring_kernel(variant: Variant) -> Callable[[Any, int], int]:
    name = "_".join(["score", *map(str, variant)])
    return jit.compile_kernel(name, partial(score_tiles, variant))


class Plan:
    """`templates` is (T, C, *window), and `weights` (T or 1, *window) or None."""

    def __init__(
        self,
        problem: Problem,
        variant: Variant,
        buffers: TileBuffers,
        templates: Array,
        weights: Array | None,
        direct: bool,
    ) -> None:
        self._kernel, self._buffers, g = scoring_kernel(variant), buffers, buffers.geometry
        # The kernel standardises the common kind of template, in a fraction of NumPy's time.
        raw = variant.work == "float32" and g.channels == 1 and np.can_cast(templates.dtype, "f4")
        if raw:
            taps = _padded(len(templates), variant.work, g)
            taps[..., : g.window.x] = templates.reshape(-1, *g.window)
        else:
            taps = _template_taps(problem, variant, g, templates, weights)
        masks = _padded(0 if weights is None else len(weights), variant.work, g)
        facts = np.ones((len(masks), 2))
        if weights is not None:
            masks[..., : g.window.x] = weights.reshape(-1, *g.window)
            rows = weights.reshape(len(weights), -1)
            # Repairs are quickest if the heaviest sample is the middle one.
            middle = np.ravel_multi_index([m // 2 for m in g.window], g.window)
            heaviest = np.where(rows[:, middle] == 1, middle, rows.argmax(axis=1))
            z, y, x = np.unravel_index(heaviest, g.window)
            # The heaviest weight is 1, except in a broken template.
            facts[:, 0], facts[:, 1] = (
                np.maximum(rows.sum(axis=1), 1),
                (z * g.tile.y + y) * g.pitch + x,
            )

        self._arrays = [facts]
        filters = []
        for array in (taps, masks):
            spectra = aligned_empty(0 if direct else len(array) * g.spectrum, array.dtype)
            self._arrays += [array, spectra, np.empty(len(array), array.dtype)]
            filters.append(Filters(*map(jit.region_of, self._arrays[-3:])))
        self.nbytes = sum(array.nbytes for array in self._arrays)
        settings = Settings(
            templates=filters[0],
            masks=filters[1],
            template_filters=len(taps),
            mask_facts=jit.region_of(facts),
            mask_step=len(masks) > 1,
            raw_taps=raw,
            direct=direct,
            demean=problem.options.demean,
            modulus=problem.part == "abs",
            # Whether a NaN has weight under a mask is left to the portable engine.
            mends=problem.options.nan_policy == "propagate" and not variant.masked,
        )
        self._words = np.zeros(jit.word_count(Arguments), np.int64)
        self._words[_GEOMETRY], self._words[_SETTINGS] = buffers.words, jit.pack(settings)
        count = len(taps) + len(masks)
        threads = min(problem.workers, count, 1 + count * prod(g.tile) // SAMPLES_PER_THREAD)
        self.launch(None, count, DONE, threads)()

    def launch(self, call: Call | None, tasks: int, wanted: int, threads: int) -> Launch:
        """A function that runs the kernel, as often as it is called. See `Queue` for `wanted`."""
        words = self._words.copy()
        words[_QUEUE] = Queue(0, tasks, wanted, threads)
        if call is not None:
            words[_CALL] = jit.pack(call)
        # It refers to the plan, which keeps the arrays behind the words alive.
        return lambda: run_kernel(self._kernel, words, self._buffers.scratch_bytes, threads)


def _padded(count: int, precision: str, g: Geometry) -> np.ndarray[Any, Any]:
    return np.zeros((count, g.window.z, g.window.y, g.tap_pitch), precision)


def _template_taps(
    problem: Problem, variant: Variant, g: Geometry, templates: Array, weights: Array | None
) -> np.ndarray[Any, Any]:
    """w (t − t̄) / ‖t‖ as real channels. The imaginary part of a score is the real part for i·t."""
    count, size = len(templates), prod(g.window)
    taps = _padded(count * variant.parts * g.channels, variant.work, g)
    target = taps.reshape(count, variant.parts, g.channels, *taps.shape[1:])[..., : g.window.x]
    step = max(1, _BLOCK // (size * g.channels))
    for first in range(0, count, step):
        some = slice(first, first + step)
        w = (
            None
            if weights is None
            else weights[some if len(weights) > 1 else ...].reshape(-1, 1, size)
        )
        with np.errstate(all="ignore"):
            unit = standardise(
                np, templates[some].reshape(-1, problem.channels, size), w, problem.options.demean
            )
            if w is not None:
                unit = unit * np.sqrt(w)
            if problem.is_complex:
                unit = unit.astype(np.complex128)
            for part in range(variant.parts):
                turned = unit * 1j if part else unit
                target[some, part] = real_parts(np, turned).reshape(-1, g.channels, *g.window)
    return taps

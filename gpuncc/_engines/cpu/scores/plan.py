"""A kernel together with templates that are prepared for one tile shape."""

from collections.abc import Callable
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import Array
from gpuncc._engines.cpu.scores.geometry import TileBuffers, lanes_of
from gpuncc._engines.cpu.scores.kernels.records import (
    DONE,
    OMIT,
    PROPAGATE,
    REPORT,
    Arguments,
    Call,
    Filters,
    Geometry,
    MaskSummary,
    Queue,
    Settings,
    Variant,
)
from gpuncc._engines.cpu.scores.kernels.tile import score_tiles
from gpuncc._engines.cpu.scores.route import SAMPLES_PER_THREAD
from gpuncc._engines.interface.scores import TOLERANCE, Problem, least_overlap
from gpuncc._jit.threads import aligned_empty, run_kernel
from gpuncc._math.standardise import standardise

Launch = Callable[[Array], None]

_QUEUE, _GEOMETRY, _SETTINGS, _CALL = (jit.words_of(Arguments, name) for name in Arguments._fields)
_FRAMES = jit.words_of(Call, "frames")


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
        options, count = problem.options, len(templates)
        masks, summaries = _masks(problem, variant, g, weights)
        channels = count * variant.parts * g.channels
        first_squares = channels + len(masks)
        transformed = first_squares + count * variant.holes
        # Sums over holes read up to a vector past either end of a row of taps.
        slack, shape = lanes_of(variant.work), (g.window.z, g.window.y, g.tap_pitch)
        filters = transformed + channels * variant.holes
        block = np.zeros(filters * prod(shape) + 2 * slack, variant.work)
        taps = block[slack:-slack].reshape(filters, *shape)[..., : g.window.x]
        _copy_channels(
            problem, templates, taps[:channels].reshape(count, -1, g.channels, *g.window)
        )
        if filters > channels:
            taps[channels:first_squares] = masks
            taps[transformed:] = taps[: filters - transformed]

        spectra = aligned_empty(0 if direct else transformed * g.spectrum, block.dtype)
        self._arrays = (block, spectra, np.empty(2 * transformed, block.dtype), summaries)
        self.nbytes = sum(array.nbytes for array in self._arrays)
        padded, spectra_region, norms_region, summary_region = map(jit.region_of, self._arrays)
        policies = {"propagate": PROPAGATE, "omit": OMIT if variant.holes else REPORT}
        settings = Settings(
            filters=Filters(
                taps=padded._replace(address=padded.address + slack * block.itemsize),
                spectra=spectra_region,
                norms=norms_region,
                first_mask=channels,
                first_support=first_squares - len(summaries),
                first_squares=first_squares,
                first_original=transformed,
            ),
            templates=count,
            mask_summaries=summary_region,
            mask_step=len(summaries) > 1,
            direct=direct,
            demean=options.demean,
            modulus=problem.part == "abs",
            nan_policy=policies.get(options.nan_policy, REPORT),
            result_bytes=np.dtype(problem.precision).itemsize,
            tolerance=TOLERANCE[problem.precision],
        )
        self._words = np.zeros(jit.word_count(Arguments), np.int64)
        self._words[_GEOMETRY], self._words[_SETTINGS] = buffers.words, jit.pack(settings)
        tasks = count + len(masks)
        threads = min(problem.workers, tasks, 1 + transformed * prod(g.tile) // SAMPLES_PER_THREAD)
        self.launch(None, tasks, DONE, threads)(block)

    def launch(self, call: Array | None, tasks: int, wanted: int, threads: int) -> Launch:
        """A function that runs the kernel on frames with the call's layout. See `Queue`."""
        words = self._words.copy()
        words[_QUEUE] = Queue(0, tasks, wanted, threads)
        if call is not None:
            words[_CALL] = call

        def run(frames: Array) -> None:
            words[_CALL][_FRAMES] = jit.region_of(frames)
            # This refers to the plan, which keeps the arrays behind the words alive.
            run_kernel(self._kernel, words, self._buffers.scratch_bytes, threads)

        return run


def holds_exactly(precision: Any, values: Array) -> bool:
    """Whether a cast to this precision, part by part, loses nothing."""
    if values.dtype.kind in "iu" and values.dtype.itemsize == 8:
        largest = max(-int(values.min(initial=0)), int(values.max(initial=0)))
        return precision == "float64" and largest <= 2**53
    return np.can_cast(values.real.dtype, precision)


def _copy_channels(problem: Problem, templates: Array, target: Array) -> None:
    """Into (T, parts, real channels, z, y, x). The second part is the first for i·t."""
    if not holds_exactly(target.dtype, templates):
        # Deviations bear the rounding that the values would not. There is no mask or hole here.
        rows = templates.reshape(*templates.shape[:2], -1)
        with np.errstate(all="ignore"):
            templates = standardise(np, rows, None, problem.options.demean)
    channels = problem.channels
    values = templates.reshape(len(target), channels, *target.shape[3:])
    target[:, 0, :channels] = values.real
    if values.dtype.kind == "c":
        target[:, 0, channels:] = values.imag
    if target.shape[1] > 1:
        target[:, 1, :channels], target[:, 1, channels:] = -values.imag.astype(float), values.real


def _masks(
    problem: Problem, variant: Variant, g: Geometry, weights: Array | None
) -> tuple[Array, Array]:
    """The masks and any supports (see `Filters`), and a `MaskSummary` for each mask."""
    if weights is None and not variant.holes:
        return np.empty((0, *g.window)), np.empty(0)
    rows = np.ones((1, prod(g.window))) if weights is None else weights.reshape(len(weights), -1)
    # Repairs are quickest if the heaviest sample is the middle one.
    middle = np.ravel_multi_index([m // 2 for m in g.window], g.window)
    z, y, x = np.unravel_index(np.where(rows[:, middle] == 1, middle, rows.argmax(1)), g.window)
    # Only a broken template has no weight.
    total, support = np.maximum(rows.sum(axis=1), 1), rows > 0
    lightest = rows.min(axis=1, where=support, initial=1)
    spare = total - least_overlap(problem.options) * total
    summary = MaskSummary(
        total=total,
        spare=np.where(lightest == 1, np.floor(spare), spare),
        lightest=lightest,
        heaviest_sample=(z * g.tile.y + y) * g.pitch + x,
        heaviest_tap=(z * g.window.y + y) * g.tap_pitch + x,
    )
    masks = rows if lightest.min() == 1 else np.concatenate([rows, support])
    return masks.reshape(-1, *g.window), np.stack(summary, axis=1)

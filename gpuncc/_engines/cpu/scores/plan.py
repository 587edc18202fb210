"""A kernel together with templates that are prepared for one tile shape."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import Array, Shape
from gpuncc._engines.cpu.scores.calls import NOWHERE
from gpuncc._engines.cpu.scores.geometry import TileBuffers, lanes_of, tile_buffers
from gpuncc._engines.cpu.scores.kernels.records import (
    DONE,
    OMIT,
    PROPAGATE,
    REPORT,
    Arguments,
    Filters,
    Geometry,
    MaskSummary,
    Queue,
    Settings,
    Variant,
)
from gpuncc._engines.cpu.scores.kernels.tile import score_tiles
from gpuncc._engines.cpu.scores.route import SAMPLES_PER_THREAD, Route, three_axes
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.scores import TOLERANCE, Problem, least_overlap
from gpuncc._jit.threads import aligned_empty, run_kernel
from gpuncc._math.standardise import standardise

_QUEUE, _GEOMETRY, _SETTINGS, _CALL = (jit.words_of(Arguments, name) for name in Arguments._fields)
_TASKS, _WANTED, _THREADS = jit.starts_of(Arguments, "queue.tasks", "queue.wanted", "queue.threads")
_ARRAYS = jit.starts_of(
    Arguments,
    *(f"settings.filters.{name}" for name in ("taps", "spectra", "norms")),
    "settings.mask_summaries",
)


@cache
def scoring_kernel(variant: Variant) -> Callable[[Any, int], int]:
    name = "_".join(["score", *map(str, variant)])
    return jit.compile_kernel(name, partial(score_tiles, variant))


class FilterLayout(NamedTuple):
    """All of a plan but the templates' values. See `Filters` for the order of the filters.

    `words` lack the addresses of the plan's arrays, and ask the kernel to prepare the filters.
    `taps` is the shape, dtype, first byte and strides of the taps in a block of `block_size`.
    """

    buffers: TileBuffers
    words: Array
    numbers: Filters
    block_size: int
    taps: tuple[Shape, np.dtype[Any], int, Shape]
    spectra_size: int
    threads: int


class Plan:
    """`templates` is (G, K, C, *window), and `weights` (G K or 1, *window) or None."""

    def __init__(
        self,
        problem: Problem,
        variant: Variant,
        route: Route,
        templates: Array,
        weights: Array | None,
    ) -> None:
        if weights is None and variant.holes:
            weights = np.ones((1, *problem.window))
        # Weights that are not all 0 or 1 have supports of their own.
        is_graded = weights is not None and bool(((weights > 0) & (weights < 1)).any())
        layout = _lay_out(
            variant,
            route,
            templates.shape,
            0 if weights is None else len(weights),
            is_graded,
            (problem.is_complex, problem.part, problem.precision, problem.workers),
            problem.options,
        )
        (shape, dtype, start, strides), numbers = layout.taps, layout.numbers
        block, summaries = np.zeros(layout.block_size, dtype), None
        taps = np.ndarray(shape, dtype, block, start, strides)
        _copy_channels(problem, variant, templates, taps[: numbers.first_mask])
        if weights is not None:
            masks = weights.reshape(-1, *shape[1:])
            taps[numbers.first_support : numbers.first_squares] = masks > 0
            taps[numbers.first_mask : numbers.first_mask + len(masks)] = masks
            summaries = _summaries(problem.options, layout.buffers.geometry, masks)
        if variant.holes:
            taps[numbers.first_original :] = taps[: numbers.first_mask]
        spectra = aligned_empty(layout.spectra_size, dtype)
        norms = np.empty(2 * numbers.first_original, dtype)

        self.nbytes = block.nbytes + spectra.nbytes + norms.nbytes
        # The plan keeps the arrays behind its words alive.
        self.buffers, self._arrays = layout.buffers, (block, spectra, norms, summaries)
        self._kernel, self._words = scoring_kernel(variant), layout.words.copy()
        jit.set_regions(self._words, _ARRAYS, *self._arrays)
        self._words[_ARRAYS[0]] += start
        self._taps, self._threads = taps, layout.threads
        self.run(self._words, layout.threads)

    def reload(self, problem: Problem, variant: Variant) -> None:
        """Prepare the problem's templates in place of these. There may be no masks or holes."""
        _copy_channels(problem, variant, problem.templates, self._taps)
        run_kernel(self._kernel, self._words, self.buffers.scratch_bytes, self._threads)

    def words(self, call: Array, route: Route, wanted: int) -> Array:
        """Those that run the call's tasks whose state is `wanted`."""
        words = self._words.copy()
        words[_TASKS], words[_WANTED], words[_THREADS] = route.tasks, wanted, route.threads
        words[_CALL] = call
        return words

    def run(self, words: Array, threads: int) -> None:
        run_kernel(self._kernel, words, self.buffers.scratch_bytes, threads)


@lru_cache(maxsize=16)
def _lay_out(
    variant: Variant,
    route: Route,
    templates: Shape,
    masks: int,
    is_graded: bool,
    kind: tuple[bool, str, str, int],
    options: Options,
) -> FilterLayout:
    is_complex, part, precision, workers = kind
    stores, direct = route.stores or variant.holes, route.direct and not variant.holes
    count, channels = prod(templates[:2]), templates[2] * (1 + is_complex)
    window = three_axes(templates[3:], 1)
    buffers = tile_buffers(variant, route.grid, route.four_step, window, channels, stores)
    g, dtype = buffers.geometry, np.dtype(variant.work)
    first_mask = count * variant.parts * channels
    first_squares = first_mask + masks * (1 + is_graded)
    transformed = first_squares + count * variant.holes
    numbers = Filters(
        taps=NOWHERE,
        spectra=NOWHERE,
        norms=NOWHERE,
        first_mask=first_mask,
        first_support=first_squares - masks,
        first_squares=first_squares,
        first_original=transformed,
    )
    policies = {"propagate": PROPAGATE, "omit": OMIT if variant.holes else REPORT}
    settings = Settings(
        filters=numbers,
        templates=count,
        mask_summaries=NOWHERE,
        mask_step=masks > 1,
        direct=direct,
        demean=options.demean,
        modulus=part == "abs",
        nan_policy=policies.get(options.nan_policy, REPORT),
        result_bytes=np.dtype(precision).itemsize,
        tolerance=TOLERANCE[precision],
    )
    tasks = count + first_squares - first_mask
    threads = min(workers, tasks, 1 + transformed * prod(g.tile) // SAMPLES_PER_THREAD)
    words = np.zeros(jit.word_count(Arguments), np.int64)
    words[_QUEUE] = Queue(0, tasks, DONE, threads)
    words[_GEOMETRY], words[_SETTINGS] = buffers.words, jit.pack(settings)

    # Sums over holes read up to a vector past either end of a row of taps.
    slack, filters = lanes_of(variant.work), transformed + first_mask * variant.holes
    padded = (g.window.z, g.window.y, g.tap_pitch)
    strides = tuple(prod(padded[axis:]) * dtype.itemsize for axis in range(4))
    taps = (filters, *g.window), dtype, slack * dtype.itemsize, strides
    sizes = filters * prod(padded) + 2 * slack, 0 if direct else transformed * g.spectrum
    return FilterLayout(buffers, words, numbers, sizes[0], taps, sizes[1], threads)


def exact_precisions(values: Array) -> tuple[str, ...]:
    """Those that these can be cast to, part by part, with no loss."""
    dtype = values.dtype
    if dtype.kind in "iu" and dtype.itemsize == 8:
        largest = max(-int(values.min(initial=0)), int(values.max(initial=0)))
        return ("float64",) if largest <= 2**53 else ()
    return _safe_casts(dtype)


@cache
def _safe_casts(dtype: np.dtype[Any]) -> tuple[str, ...]:
    return tuple(x for x in ("float32", "float64") if np.can_cast(dtype.type(0).real.dtype, x))


def _copy_channels(problem: Problem, variant: Variant, templates: Array, taps: Array) -> None:
    """Into filters as [template][part][real channel]. The second part is the first for i·t."""
    if variant.work not in exact_precisions(templates):
        # Deviations bear the rounding that the values would not. There is no mask or hole here.
        rows = templates.reshape(-1, problem.channels, taps[0].size)
        with np.errstate(all="ignore"):
            templates = standardise(np, rows, None, problem.options.demean)
    if not problem.is_complex:
        taps[...] = templates.reshape(taps.shape)
        return
    values = templates.reshape(-1, problem.channels, *taps.shape[1:])
    target = taps.reshape(len(values), variant.parts, 2, *values.shape[1:])
    target[:, 0, 0], target[:, 0, 1] = values.real, values.imag
    if variant.parts > 1:
        target[:, 1, 0], target[:, 1, 1] = -target[:, 0, 1], target[:, 0, 0]


def _summaries(options: Options, g: Geometry, masks: Array) -> Array:
    """A `MaskSummary` for each of `masks` (count, z, y, x)."""
    rows, (depth, height, width) = masks.reshape(len(masks), -1), g.window
    middle, overlap = (
        (depth // 2 * height + height // 2) * width + width // 2,
        least_overlap(options),
    )
    facts = rows.sum(1), rows.min(1, where=rows > 0, initial=1), rows.argmax(1), rows[:, middle]
    summaries: list[float] = []
    for total, lightest, heaviest, central in zip(*(x.tolist() for x in facts), strict=True):
        # Repairs are quickest if the heaviest sample is the middle one.
        row, x = divmod(middle if central == 1 else heaviest, width)
        # Only a broken template has no weight.
        (z, y), total = divmod(row, height), max(total, 1.0)
        spare = total - overlap * total
        summary = MaskSummary(
            total=total,
            spare=spare // 1 if lightest == 1 else spare,
            lightest=lightest,
            heaviest_sample=(z * g.tile.y + y) * g.pitch + x,
            heaviest_tap=row * g.tap_pitch + x,
        )
        summaries += summary
    return np.array(summaries, np.float64)

"""The two ways to estimate a chunk's scores: the direct kernel, and transforms.

Each fills the maps, but for the doubtful windows, which it lists for the engine to repair. The
number of launches depends on the number of axes alone.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._engines.cuda.kernels import WARP, Kernels, holds_exactly, pieces, three
from gpuncc._engines.cuda.scores.constants import DIRECT_WINDOWS, SLICE
from gpuncc._engines.cuda.scores.task import Tiling, direct_tiling, transform_tiling
from gpuncc._engines.cuda.scores.transforms import spectrum_shape, transform
from gpuncc._engines.interface.scores import Cost, Problem

# The fewest windows for which a running sum is started: in a column, and in a row.
_COLUMN_SEGMENT, _ROW_SEGMENT = 32, 256


class Prepared(NamedTuple):
    """A chunk's templates: standardised, their 1-norms, and on one path their spectra."""

    units: Array
    masses: Array
    spectra: Array | None

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self if array is not None)


class Work(NamedTuple):
    """One chunk as the kernels take it. `tiles` counts those of all its frames."""

    task: np.ndarray[Any, Any]
    tiling: Tiling
    tiles: int
    bank: int
    frames: tuple[Array, np.ndarray[Any, Any]]
    prepared: Prepared
    results: tuple[Array, Array, Array]


class DirectPath:
    def __init__(self, problem: Problem, kernels: Kernels) -> None:
        self._problem, self._kernels = problem, kernels

    def tiling(self, frame: Shape) -> Tiling:
        return direct_tiling(frame, self._problem.window, self._problem.channels)

    def cost(self, frame: Shape) -> Cost:
        return Cost(0, 0, 0, 0)

    def estimate(self, work: Work) -> None:
        units, masses, _ = work.prepared
        threads = WARP * pieces(prod(work.tiling.step), WARP * DIRECT_WINDOWS)
        arguments = (work.task, *work.frames, units, masses, *work.results)
        self._kernels.blocks("direct", work.tiles * work.bank, *arguments, threads=threads)


class _Sums(NamedTuple):
    """Window sums along the axes done so far. Before the first, they are the planes themselves."""

    planes: Array | None
    totals: Array | None
    energies: Array | None
    flags: Array


class TransformPath:
    def __init__(self, problem: Problem, kernels: Kernels) -> None:
        self._problem, self._kernels, self._variant = problem, kernels, kernels.variant
        self._empty, self._window = problem.place.empty, three(problem.window)

    def tiling(self, frame: Shape) -> Tiling:
        return transform_tiling(frame, self._problem.window)

    def cost(self, frame: Shape) -> Cost:
        variant, channels, tiling = self._variant, self._problem.channels, self.tiling(frame)
        tiles, samples = prod(tiling.tiles), prod(tiling.padded)
        plane = samples * variant.value.itemsize
        # A plan of a smooth length has at most one more spectrum as scratch.
        bins = prod(spectrum_shape(tiling.padded, variant.is_complex))
        spectrum = bins * variant.complex.itemsize
        passes = sum(m > 1 for m in self._window[:2])
        sums = samples * (1 + passes * (8 * variant.parts + 9) + 8 * (channels > 1))
        return Cost(
            0,
            tiles * channels * (plane + 2 * spectrum + sums + 80),
            channels * (plane + 2 * spectrum),
            tiles * (plane + 2 * spectrum),
        )

    def spectra(self, planes: Array) -> Array:
        shape = spectrum_shape(planes.shape[1:], self._variant.is_complex)
        return transform(self._problem, planes, shape, self._variant.complex)

    def estimate(self, work: Work) -> None:
        sums, peaks, energies = self._stage(work)
        self._normalise(work, sums, peaks, energies, self._correlate(work, sums.planes))
        real, dtype = self._variant.real, self._problem.frame_dtype
        exact = dtype.kind in "ui" and holds_exactly(real, dtype)
        staging = real.type(0 if exact else np.finfo(real).eps / 2)
        arguments = (work.task, sums.planes, staging, work.prepared.units, *work.results)
        self._kernels.through_list("retry", work.results[1].size, *arguments)

    def _normalise(
        self, work: Work, sums: _Sums, peaks: Array, energies: Array, numerators: Array
    ) -> None:
        step = work.tiling.step
        # Roundings that a running sum goes through, each at most of the largest that it can be.
        roundings = 4
        for axis, m in enumerate(self._window[:2]):
            if m > 1:
                segment = max(m, _COLUMN_SEGMENT)
                sums = self._slide(sums, axis, step[axis], segment)
                roundings += segment + m + 4
        m = self._window[2]
        segment = max(2 * m, _ROW_SEGMENT)
        # Each of a scan's six levels rounds sums of 32 gains in all, and a gain is 1/m of the most.
        # Beside one loud sample, a level rounds that sample twice at most.
        roundings += pieces(segment + m, WARP) * (1 + pieces(6 * WARP, m)) + 24
        rows = self._kernels.struct(
            "Rows", held=sums.flags.shape[1:], segment=segment, drift=roundings * 2.0**-53
        )
        pooled = None
        if self._problem.channels > 1:
            pooled = self._empty((work.tiles, *step), np.float64)
        self._kernels.warps(
            "normalise",
            work.tiles * step[0] * step[1] * pieces(step[2], segment),
            *(work.task, rows, *sums, pooled, peaks, energies),
            *(numerators, work.prepared.masses, *work.results),
        )

    def _stage(self, work: Work) -> tuple[_Sums, Array, Array]:
        """The centred and padded planes, with each tile's largest modulus and its energy."""
        launch, given, variant = self._kernels.warps, (work.task, *work.frames), self._variant
        count, padded = work.tiles * self._problem.channels, work.tiling.padded
        slices = count * pieces(prod(padded), SLICE)
        counters = self._problem.place.zeros((work.tiles + 2 * variant.parts * count,), np.uint64)
        energies, ranges = counters[: work.tiles], counters[work.tiles :]
        centres = self._empty((count, variant.parts), np.int64)
        scales, peaks = (self._empty((work.tiles,), np.float64) for _ in range(2))
        planes, flags = (self._empty((count, *padded), t) for t in (variant.value, np.uint8))
        launch("survey", slices, *given, ranges)
        launch("settle", work.tiles, *given, ranges, centres, scales, peaks)
        launch("stage", slices, *given, centres, scales, planes, flags, energies)
        return _Sums(planes, None, None, flags), peaks, energies

    def _correlate(self, work: Work, planes: Array) -> Array:
        spectra = self.spectra(planes)
        products = self._empty((work.tiles * work.bank, *spectra.shape[1:]), spectra.dtype)
        bins = prod(spectra.shape[1:])
        arguments = (work.task, np.int32(bins), spectra, work.prepared.spectra, products)
        self._kernels.threads("multiply", work.tiles * bins, *arguments)
        del spectra, arguments
        return transform(self._problem, products, planes.shape[1:], planes.dtype, inverse=True)

    def _slide(self, sums: _Sums, axis: int, windows: int, segment: int) -> _Sums:
        held = sums.flags.shape
        before, after = held[: axis + 1], held[axis + 2 :]
        total = np.complex128 if self._variant.is_complex else np.float64
        slid = [self._empty((*before, windows, *after), t) for t in (total, np.float64, np.uint8)]
        description = self._kernels.struct(
            "Pass",
            axis=axis,
            outer=prod(before),
            length=held[axis + 1],
            inner=prod(after),
            window=self._window[axis],
            windows=windows,
            segment=segment,
        )
        columns = prod(before) * pieces(windows, segment) * prod(after)
        self._kernels.threads("slide", columns, description, *sums, *slid)
        return _Sums(None, *slid)

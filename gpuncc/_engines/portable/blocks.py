"""Luo's method on a grid of windows, in any array library.

Luo J, Konofagou EE (2010), A fast normalized cross-correlation calculation method for motion
estimation, IEEE TUFFC 57(6) 1347–1357.

For each lag, the product of the reference and the lagged frame is formed once, and running sums of
it give the numerator of every window. The sums of f and |f|² serve every window and every lag.
"""

from math import gcd, prod
from typing import NamedTuple

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._engines.interface.blocks import BlockProblem, BlockSamples
from gpuncc._engines.interface.scores import TOLERANCE
from gpuncc._math.sliding import flat_windows, running_sum, sliding
from gpuncc._math.standardise import ROUNDOFF, UNDERFLOW, centre, squared_modulus
from gpuncc._math.top_peaks import TOP_PEAK_COPIES, TopPeaks, top_peaks

# Measured with NumPy: seconds for each product, and for each entry of a table of running sums.
_PRODUCT_SECONDS, _ENTRY_SECONDS = 6e-9, 60e-9


class _Tables(NamedTuple):
    """Centred `values` (B, C, *extent), and for each window its sums and 1 / √(Σ |x − x̄|²).

    `inverse` (B, *positions) is 0 if the window is flat, NaN if its scores are, and infinite if
    they are doubtful.
    """

    values: Array
    sums: Array
    inverse: Array


def least_spread(blocks: BlockProblem) -> float:
    """The share of a window's energy that its spread must exceed, for sums along each axis in turn.

    A sum holds only its own window's samples, and none is rounded more than `depth` times. So the
    numerator errs by 3 depth roundoffs of √(energy · energy), and a spread by 3 depth of its
    energy: a score by at most 6 depth times the larger ratio of energy to spread.
    """
    depth = sum(blocks.window) + blocks.channels + 8
    return 6 * depth * ROUNDOFF / (0.9 * TOLERANCE[blocks.precision])


class PortableBlockMatcher:
    def __init__(self, blocks: BlockProblem) -> None:
        self._blocks, self._place, self._xp = blocks, blocks.place, blocks.place.xp
        self.max_chunk_bytes = 4 * blocks.place.abilities.max_chunk_bytes
        # Windows start and end only at the edges of cells of this size.
        self._cell = tuple(map(gcd, blocks.window, blocks.step))

    def scratch(self, counts: Shape) -> int:
        blocks = self._blocks
        item, last = (16 if blocks.is_complex else 8), blocks.lags[-1]
        # Running sums pad each axis by up to a window. tests/tasks/displacement checks the counts.
        extent = np.add(blocks.extent(counts, searched=True), blocks.window)
        tables = 12 * blocks.channels * int(extent.prod())
        cells = int((np.add(blocks.extent(counts), blocks.window) // self._cell).prod())
        products = last * (3 * blocks.channels * prod(blocks.extent(counts)) + 6 * cells)
        maps = (2 + TOP_PEAK_COPIES) * prod(counts) * prod(n + 2 for n in blocks.lags)
        return item * (tables + products) + 8 * maps

    def seconds(self, counts: Shape) -> float:
        blocks = self._blocks
        samples = prod(blocks.extent(counts))
        entries = samples / prod(self._cell)
        return prod(blocks.lags) * (
            _PRODUCT_SECONDS * blocks.channels * samples + _ENTRY_SECONDS * entries
        )

    def peaks(self, reference: BlockSamples, moved: BlockSamples, counts: Shape) -> TopPeaks:
        xp, blocks = self._xp, self._blocks
        with np.errstate(all="ignore"):
            t, f = self._tables(reference), self._tables(moved)
            grid = self._every((0,) * len(counts), counts, blocks.step)
            t = _Tables(xp.conj(t.values), xp.conj(t.sums[grid]), t.inverse[grid])
            rows = [self._scores(t, f, first) for first in np.ndindex(blocks.lags[:-1])]
            maps = xp.reshape(xp.concat(rows, axis=-1), (-1, *blocks.lags))
            del rows
            doubtful = (
                xp.isinf(t.inverse) | sliding(xp.logical_or, xp.isinf(f.inverse), blocks.lags)[grid]
            )
            found = top_peaks(self._place, maps)
        return found._replace(doubtful=self._place.to_host(xp.reshape(doubtful, (-1,))))

    def _scores(self, t: _Tables, f: _Tables, first: Shape) -> Array:
        """(B, *counts, lags on the last axis), at the lags `first` on the others."""
        xp, blocks = self._xp, self._blocks
        lags = [(*first, last) for last in range(blocks.lags[-1])]

        def lagged(table: Array, like: Array, step: Shape) -> Array:
            counts = like.shape[-len(step) :]
            return xp.stack([table[self._every(lag, counts, step)] for lag in lags])

        products = lagged(f.values, t.values, (1,) * len(blocks.step)) * t.values
        cross = self._grid_sums(xp.sum(products, axis=2))
        if blocks.demean:
            means = xp.sum(lagged(f.sums, t.sums, blocks.step) * t.sums, axis=2)
            cross = cross - means / prod(blocks.window)
        cross = xp.abs(cross) if blocks.modulus else xp.real(cross)
        return xp.moveaxis(cross * t.inverse * lagged(f.inverse, t.inverse, blocks.step), 0, -1)

    def _grid_sums(self, products: Array) -> Array:
        """The sum over each window of the grid: within cells first, then running over them."""
        xp, blocks, ndim = self._xp, self._blocks, len(self._cell)
        for axis, cell in zip(range(-ndim, 0), self._cell, strict=True):
            if cell > 1:
                lead, (n, *trail) = products.shape[:axis], products.shape[axis:]
                products = xp.sum(xp.reshape(products, (*lead, n // cell, cell, *trail)), axis=axis)
        window, step = (np.array(x) // self._cell for x in (blocks.window, blocks.step))
        sums = running_sum(self._place, products, tuple(window.tolist()))
        return sums[(..., *(slice(None, None, s) for s in step.tolist()))]

    def _tables(self, samples: BlockSamples) -> _Tables:
        xp, place, blocks = self._xp, self._place, self._blocks
        raw, usable = place.without_subnormals(samples.values), samples.usable
        if xp.isdtype(raw.dtype, ("real floating", "complex floating")):
            finite = xp.all(xp.isfinite(raw), axis=1)
            usable = finite if usable is None else usable & finite
        flags = None if usable is None else xp.reshape(usable, (raw.shape[0], 1, -1))
        x = centre(xp, xp.reshape(raw, (*raw.shape[:2], -1)), flags, blocks.demean)
        x = xp.astype(xp.reshape(x, raw.shape), xp.complex128 if blocks.is_complex else x.dtype)
        sums = running_sum(place, x, blocks.window)
        spread = energy = running_sum(place, xp.sum(squared_modulus(xp, x), axis=1), blocks.window)
        if blocks.demean:
            spread = energy - xp.sum(squared_modulus(xp, sums), axis=1) / prod(blocks.window)

        trusted = spread > least_spread(blocks) * energy + UNDERFLOW
        inverse = xp.where(trusted, 1 / xp.sqrt(spread), xp.inf)
        if place.may_hold(~trusted):
            flat = flat_windows(place, raw[None, ...], None, blocks.window, blocks.demean)
            inverse = xp.where(flat[0, ...], 0.0, inverse)
        if usable is not None and place.may_hold(~usable):
            holed = sliding(xp.logical_or, ~usable, blocks.window)
            inverse = xp.where(holed, xp.inf if blocks.holes_are_missing else xp.nan, inverse)
        return _Tables(x, sums, inverse)

    @staticmethod
    def _every(start: Shape, counts: Shape, step: Shape) -> tuple[object, ...]:
        axes = zip(start, counts, step, strict=True)
        return (..., *(slice(first, first + (n - 1) * s + 1, s) for first, n, s in axes))


engine = PortableBlockMatcher

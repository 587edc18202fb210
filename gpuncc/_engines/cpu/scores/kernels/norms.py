"""A tile's inverse norms, with bounds on their errors, and 0 or NaN where a window has none."""

from typing import Any, NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.box import Sweep, box_spreads
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.flat import (
    void_unusable_windows,
    zero_flat_windows,
    zero_level_windows,
)
from gpuncc._engines.cpu.scores.kernels.holes import Holes, Overlaps
from gpuncc._engines.cpu.scores.kernels.moments import Whole, split_size
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._engines.cpu.scores.kernels.repair import lost_inverse
from gpuncc._engines.cpu.scores.kernels.spread import LEAST_SPREAD, masked_spreads
from gpuncc._engines.cpu.scores.kernels.taps import Taps, mask_summary
from gpuncc._jit import F64, Value, Variable, select, when

ROUNDOFF_64 = 2.0**-53
# A masked spread is three correlations' errors, of the loudest sample squared.
_MASKED_ROUNDOFFS = 64


class Tile(NamedTuple):
    """Its samples times `scale` lie within `deviation` of their centres.

    It `is_whole` if they are small integers, and `has_integers` if they are any. Windows that hold
    samples that are `set_apart` get NaN.
    """

    scale: Value
    deviation: Value
    has_integers: Value
    is_whole: Value
    set_apart: Value
    holes: Holes
    attempt: Value


class Spreads(NamedTuple):
    """Bounds on the errors of a window's spread and total, and the loudest window's energy."""

    largest_inverse: Any
    error: Any
    total_error: Any
    energy: Any


def box_norms(
    c: Context, size: Axes, tile: Tile, taps: Taps, overlaps: Overlaps, sweep: Sweep
) -> Spreads:
    """Fill `inverse` from running sums."""
    # Only the commonest kernels are worth the time that whole sums take to compile.
    has_whole = c.real != F64 and not c.variant.holes and jit.rounds_once()
    largest, energy, whole = Variable(0.0), Variable(0.0), tile.is_whole & has_whole
    roundoff = select(whole, 0.0, _running_roundoff(c, size))
    sweep = sweep._replace(flat=_flat_spread(tile, roundoff * _most_energy(c, tile), 1.0))
    for method in ("whole", "plain") if has_whole else ("plain",):
        with when(whole == (method == "whole")):
            found = box_spreads(c, size, tile.scale, tile.holes, sweep, 0.0, method)
            largest.set(found[0])
            energy.set(found[1])
    # Fewer samples leave more of the sums' errors in their mean.
    error = roundoff * energy * (c.window_size() / overlaps.least).sqrt()
    error += select(whole, Whole.error(c) * tile.scale * tile.scale, 0.0)
    spreads = Spreads(largest, error, roundoff * (energy * c.window_size()).sqrt(), energy)
    return _without_undefined(c, size, tile, taps, spreads)


def split_norms(
    c: Context, size: Axes, tile: Tile, taps: Taps, plain: Spreads, sweep: Sweep
) -> Spreads:
    """Fill it again, from sums that are far more exact than the `plain` ones. There is no hole."""
    energy = plain.energy.get()
    largest, _ = box_spreads(c, size, tile.scale, tile.holes, sweep, energy, "split")
    error = _running_roundoff(c, size) * split_size(c, energy)
    return _without_undefined(
        c, size, tile, taps, plain._replace(largest_inverse=largest, error=error)
    )


def _most_energy(c: Context, tile: Tile) -> Value:
    return tile.deviation * tile.deviation * c.geometry.channels * c.window_size()


def _flat_spread(tile: Tile, error: Value, lightest: Value | float) -> Value:
    """A spread that parts flat windows from all others despite the `error`, or 0 if none does.

    Integers that are not all equal spread by at least half their `lightest` weight.
    """
    middle = 0.25 * lightest * tile.scale * tile.scale
    return select(tile.has_integers & (error < middle) & (middle > LEAST_SPREAD), middle, 0.0)


def _running_roundoff(c: Context, size: Axes) -> Value:
    # Each step of a running sum rounds once.
    return ROUNDOFF_64 * (size.z + size.y + size.x // c.wide_lanes + 32).to(F64)


def masked_norms(c: Context, size: Axes, tile: Tile, taps: Taps, overlaps: Overlaps) -> Spreads:
    mask, energy = mask_summary(c, taps), _most_energy(c, tile)
    roundoff = ROUNDOFF_64 * _MASKED_ROUNDOFFS * mask.total + overlaps.error
    error = roundoff * energy / c.window_size()
    largest = masked_spreads(c, size, tile.holes, taps, _flat_spread(tile, error, mask.lightest))
    spreads = Spreads(largest, error, roundoff * tile.deviation, energy)
    return _without_undefined(c, size, tile, taps, spreads)


def _without_undefined(c: Context, size: Axes, tile: Tile, taps: Taps, spreads: Spreads) -> Spreads:
    with when(tile.set_apart > 0):
        void_unusable_windows(c, size, taps)
    lost = lost_inverse(spreads.error)
    with when(spreads.largest_inverse > lost):
        zero_flat_windows(c, size)
        if c.variant.masked or c.variant.holes:
            with when(tile.holes.any() | c.variant.masked):
                zero_level_windows(c, size, taps, lost)
    return spreads

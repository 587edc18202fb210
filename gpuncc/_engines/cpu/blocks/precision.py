"""How many products a float32 register may sum, in a *chain*, without breaking the promise.

float32 has twice the lanes. Each chain's sum is added to a map in float64.
"""

from functools import reduce
from operator import mul
from typing import Any

from gpuncc._engines.cpu.blocks.passes import lanes_under, vector
from gpuncc._engines.cpu.blocks.records import (
    LANES,
    LONGEST_CHAIN,
    BlockLayout,
    Side,
)
from gpuncc._jit import F64, I64, Pointer, Value, Variable, loop, maximum, minimum, select, when

_ROUNDOFF = 2.0**-24
# Roundings besides the chain's own: of the two samples, and of a sum across lanes.
_OTHER_ROUNDINGS = 8
_LONGEST_EXACT = 2.0**20


def exact_chain(reference_reach: Value, moved_reach: Value) -> Value:
    """Whole numbers up to these sizes have exact sums of this many products."""
    return maximum(1 / (_ROUNDOFF * reference_reach * moved_reach + 1 / _LONGEST_EXACT), 0).to(I64)


def narrow_chain(
    plan: BlockLayout, memory: Pointer, exact: Value, number: Value, samples: tuple[Value, Value]
) -> Value:
    """For a cell's `samples` on the last axis, in the window `number` of the outer one.

    Each rounding errs by at most a roundoff of √(energy · energy), which is √(ratio · ratio)
    roundoffs of a score. A sliding sum would gather such errors, so it gets only exact chains.
    """
    chain, (start, width) = Variable(exact), samples
    with when((plan.carries != 0) & (exact < LONGEST_CHAIN)):
        # The sum serves this window and the next, at every position that holds the cell.
        first, outer = maximum(start + width - plan.last.window, 0), plan.outer
        t, f = plan.reference, plan.moved
        reference = _largest(plan, memory, t, [t.ratios], (number, 2), (first, start + 1))
        bands = (number, 2 + (outer.lags - 1) // outer.step)
        moved = _largest(plan, memory, f, [f.ratios], bands, (first, start + plan.last.lags))
        roundings = plan.narrow_tolerance.reinterpret(F64) / (
            _ROUNDOFF * maximum(reference * moved, 1).sqrt()
        )
        chain.set(maximum(exact, roundings.to(I64) - _OTHER_ROUNDINGS))
    return chain.get()


def transforms_in_float32(
    plan: BlockLayout, memory: Pointer, number: Value, samples: tuple[Value, Value]
) -> Value:
    """Whether a cell may be transformed in float32. The arguments are those of `narrow_chain`.

    Here a rounding errs in proportion to all the rows that are transformed, whatever the lag.
    """
    (start, width), outer = samples, plan.outer
    first = maximum(start + width - plan.last.window, 0)
    # So many windows cover those rows. Two halves both transform the rows that the lags add.
    ratio = 1 + (1 + plan.carries) * ((outer.lags - 2 + outer.window) // outer.window)
    # A half serves the window before it too.
    earliest = maximum(number - plan.carries, 0)
    t, f, bands = plan.reference, plan.moved, number - earliest + 1
    ratio = ratio * _largest(plan, memory, t, [t.ratios], (earliest, bands), (first, start + 1))
    bands, columns = bands + (outer.lags - 1) // outer.step, (first, start + plan.last.lags)
    tables = [f.ratios, f.peak_energies]
    ratio = ratio * _largest(plan, memory, f, tables, (earliest, bands), columns)
    # Runs of up to two vectors of samples are summed apart; see `spectra`.
    lines = plan.channels * maximum(plan.middle.first_width, plan.middle.second_width)
    chain = minimum(width, 4 * LANES) + lines * (width // (2 * LANES) + 1)
    chain = chain + select(plan.handed_on > 0, 5 * lines, 0)
    error = (plan.transform_roundings + chain) * _ROUNDOFF * ratio.sqrt()
    return error < plan.narrow_tolerance.reinterpret(F64)


def _largest(
    plan: BlockLayout,
    memory: Pointer,
    side: Side,
    tables: list[Value],
    bands: tuple[Any, Any],
    columns: tuple[Any, Any],
) -> Value:
    """The largest product, in any of `columns` (start, stop), of each table's largest entry there
    among `bands` (first, count).
    """
    all_bands = (side.slabs - plan.outer.window) // plan.outer.step + 1
    stop = minimum(columns[1], side.width - plan.last.window + 1)
    largest = Variable(vector(0))
    for x in loop(columns[0], stop, LANES):
        factors = [Variable(vector(0)) for _ in tables]
        for band in loop(bands[0], minimum(bands[0] + bands[1], all_bands)):
            for table, factor in zip(tables, factors, strict=True):
                factor.set(maximum(factor, memory.load(table + band * side.pitch + x, LANES)))
        product = reduce(mul, factors)
        largest.set(select(lanes_under(stop - x), maximum(largest, product), largest))
    return largest.reduce(maximum)

"""The small algebra of a step, in float64."""

from typing import Any

from gpuncc._engines.cpu.warp.records import FitContext
from gpuncc._jit import F64, Pointer, Value, Variable, loop, maximum, select, subroutine, when


def invert(fit: FitContext, held: Value) -> Value:
    """Set `inverse`, with no part for the parameters whose bits are in `held`, by Gauss-Jordan
    elimination. Returns its largest diagonal entry for a shift.
    """
    count, normal, inverse = fit.settings.parameters, fit.numbers.normal, fit.numbers.inverse
    for i in loop(count * count):
        inverse[i] = normal[i]
    for p in loop(count):
        row = inverse + p * count
        # A pivot of infinity leaves zeros in its row and its column.
        scale = select((held >> p) & 1 > 0, 0.0, 1 / row[p])
        row[p] = 1
        for k in loop(count):
            row[k] = row[k] * scale
        for q in loop(count):
            with when(q != p):
                other = inverse + q * count
                factor, other[p] = other[p], 0
                for k in loop(count):
                    other[k] = other[k] - factor * row[k]
    spread = Variable(0.0)
    for p in loop(fit.settings.shifts):
        spread.set(maximum(spread, inverse[p * count + p]))
    return spread.get()


def dot(first: Pointer, second: Pointer, count: Value) -> Value:
    total = Variable(0.0)
    for i in loop(count):
        total.add(first[i] * second[i])
    return total.get()


@subroutine(results=1)
def plan_change(words: Pointer, origin: Value, axes: str, pace: Value) -> Any:
    """Set `change` to what `pace` times `newton` takes off the warp. Gives its length."""
    fit = FitContext(words, origin, axes)
    settings, numbers, terms = fit.settings, fit.numbers, fit.settings.terms
    directions = Pointer.to(fit.tables.directions, F64)
    small, size = numbers.small, fit.ndim * terms
    for i in loop(size):
        total = Variable(0.0)
        for p in loop(settings.parameters):
            total.add(numbers.newton[p] * directions[p * size + i])
        (numbers.change if fit.is_shift else small)[i] = total * pace
    if fit.is_shift:
        return length(fit, numbers.change, None)
    with when(settings.is_similarity > 0):
        # A turn is made exact, so that a scale that is held stays so.
        turn = small[4]
        scale = (1 - small[1]) / (1 + turn * turn).sqrt()
        small[1] = small[5] = 1 - scale
        small[2], small[4] = -scale * turn, scale * turn
    for a, slot in enumerate(fit.tables.slots[: fit.ndim]):
        matrix = [numbers.warp[a * terms + 1 + b] + float(a == b) for b in range(fit.ndim)]
        for k in loop(terms):
            entry = sum(m * small[b * terms + k] for b, m in enumerate(matrix))
            numbers.change[a * terms + k] = select(slot >= 0, entry, 0.0)
    return length(fit, numbers.change, None)


def length(fit: FitContext, warp: Pointer, other: Pointer | None) -> Value:
    """A bound on how far a warp, less another, moves any sample along any axis. NaN stays NaN."""
    bounds, terms = Pointer.to(fit.tables.bounds, F64), fit.settings.terms
    longest = Variable(0.0)
    for axis in loop(fit.ndim):
        total = Variable(0.0)
        for k in loop(terms):
            i = axis * terms + k
            total.add(abs(warp[i] if other is None else warp[i] - other[i]) * bounds[k])
        longest.set(maximum(longest, total) + 0 * longest)
    return longest.get()

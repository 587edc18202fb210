"""Windows whose error bound passes the tolerance, and what mends them."""

from typing import NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.direct import ERROR_SHARE
from gpuncc._engines.cpu.scores.kernels.finish import estimates, numerators, write_row
from gpuncc._engines.cpu.scores.kernels.flat import WindowPart, uneven_part
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._engines.cpu.scores.kernels.spread import LEAST_SPREAD
from gpuncc._engines.cpu.scores.kernels.window import Taps, exact_score, window_products
from gpuncc._engines.interface.scores import TOLERANCE
from gpuncc._jit import F64, Pointer, Value, Variable, loop, maximum, select, when

# Work is counted in samples that pass through the whole kernel. These are the measured costs of a
# repaired window: for each of its samples, by either route, and for the window itself.
_WORK_PRODUCTS, _WORK_EXACT, _WORK_PER_WINDOW = 1 / 60, 1 / 12, 12


class Errors(NamedTuple):
    """Bounds on the rounding errors of any numerator and spread in a tile of this `scale`.

    No window's inverse norm is above `largest_inverse`.
    """

    numerator: Value
    spread: Value
    largest_inverse: Value
    scale: Value


def _safe_inverse(c: Context, errors: Errors) -> Value:
    """No window with an inverse norm up to this is `_doubtful`, whatever its score."""
    a, b, tolerance = _spread_error(errors), errors.numerator, _tolerance(c)
    return 2 * tolerance / (b + (b * b + 2 * tolerance * a).sqrt())


def flat_inverse(spread_error: Value) -> Value:
    """A flat window's spread is lost in its error, so its inverse norm is above this."""
    return (0.5 / maximum(spread_error, 4 * LEAST_SPREAD)).sqrt()


@jit.subroutine(results=2)
def write_scores(
    c: Context, size: Axes, out: Pointer, errors: Errors, taps: Taps, first: Value, limit: Value
) -> tuple[Value, Value]:
    """Mend each row's doubtful numerators and write its scores, from row number `first` on.

    Stops once the work of mending passes `limit`. Returns that work, and the next row's number.
    """
    work, done, number = Variable(0.0), Variable(first), Variable(0)
    safe = _safe_inverse(c, errors)
    for z, y, count in c.window_rows(size):
        with when((number == done) & (work <= limit)):
            for x in loop(0, select(errors.largest_inverse > safe, count, 0), c.lanes):
                with when((c.inverse.load(c.row(z, y) + x, c.lanes) > safe).bits() > 0):
                    work.add(_mend(c, size, Axes(z, y, x), errors, taps))
            write_row(c, out, z, y, count)
            done.add(1)
        number.add(1)
    return work, done


@jit.subroutine(results=1)
def _mend(c: Context, size: Axes, first: Axes, errors: Errors, taps: Taps) -> Value:
    """One vector of windows. Returns the work done."""
    at, work = c.row(first.z, first.y) + first.x, Variable(0.0)
    score = sum(abs(part) for part in estimates(c, *first))
    lanes = Variable(_doubtful(c, errors, c.inverse.load(at, c.lanes), score).bits())
    with jit.repeat(lambda: lanes > 0):
        lane = lanes.lowest_bit()
        # The rows of a four-step tile are all one row of samples.
        x = first.x + lane + c.geometry.four_step * first.y * c.geometry.width
        box = uneven_part(c, size, Axes(first.z, select(c.geometry.four_step > 0, 0, first.y), x))
        parts, cost = _numerators(c, at + lane, box, errors, taps)
        for place, part in zip(numerators(c, *first), parts, strict=True):
            place[lane] = part
        depth, height, width = (stop - start for start, stop in zip(*box, strict=True))
        samples = c.geometry.channels * depth * height * maximum(width, c.lanes)
        work.add(cost * samples + _WORK_PER_WINDOW)
        lanes.set(lanes & (lanes - 1))
    return work


def _tolerance(c: Context) -> Value:
    # A tenth is for the last few roundings.
    share = select((c.settings.direct > 0) & (c.real != F64), 0.9 - ERROR_SHARE, 0.9)
    return share * TOLERANCE[c.variant.result]


def _spread_error(errors: Errors) -> Value:
    return maximum(errors.spread, 4 * LEAST_SPREAD)


def _doubtful(c: Context, errors: Errors, inverse: Value, score: Value | float) -> Value:
    """Whether a score of this size and inverse norm may be further off than the promise allows."""
    relative = _spread_error(errors) * inverse * inverse
    # A spread known to a part in a hundred makes this first-order bound sound.
    return (relative > 0.01) | (errors.numerator * inverse + score * relative * 0.5 > _tolerance(c))


def _numerators(
    c: Context, corner: Value, box: WindowPart, errors: Errors, taps: Taps
) -> tuple[list[Variable], Value]:
    """What gives the right score with the window's inverse norm, and the work for each sample."""
    parts, cost = [Variable(0.0) for _ in range(c.variant.parts)], Variable(_WORK_EXACT)
    inverse = c.inverse[corner].to(F64)
    if c.real != F64:
        # Mostly it is only the numerator that is in doubt, and float32 can mend that.
        *products, error = window_products(c, corner, box, taps, errors.scale)
        with when(~_doubtful(c, errors._replace(numerator=error), inverse, 1.0)):
            cost.set(_WORK_PRODUCTS)
            for part, product in zip(parts, products, strict=False):
                part.set(product)
    with when(cost == _WORK_EXACT):
        for part, score in zip(parts, exact_score(c, corner, box, taps), strict=False):
            part.set(score / inverse)
    return parts, cost

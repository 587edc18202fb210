"""Windows whose error bound passes the tolerance, and their repair as the scores are written."""

from typing import NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.finish import (
    estimates,
    numerators,
    out_row,
    write,
    write_row,
)
from gpuncc._engines.cpu.scores.kernels.flat import uneven_part
from gpuncc._engines.cpu.scores.kernels.holes import Holes, in_work
from gpuncc._engines.cpu.scores.kernels.marks import WORD
from gpuncc._engines.cpu.scores.kernels.partial import (
    exact_score_with_holes,
    quick_score_with_holes,
)
from gpuncc._engines.cpu.scores.kernels.records import PENDING, UNSETTLED, Axes, Span
from gpuncc._engines.cpu.scores.kernels.spread import LEAST_SPREAD
from gpuncc._engines.cpu.scores.kernels.taps import Taps
from gpuncc._engines.cpu.scores.kernels.window import (
    WORK_EXACT,
    WORK_HOLES,
    WORK_PER_WINDOW,
    WORK_PRODUCTS,
    exact_score,
    window_products,
)
from gpuncc._jit import F64, Pointer, Value, Variable, loop, maximum, select, when


class Errors(NamedTuple):
    """Bounds on the rounding errors of any numerator and spread, and what a score may bear."""

    numerator: Value
    spread: Value
    tolerance: Value

    def safe_inverse(self) -> Value:
        """No window with an inverse norm up to this is `doubtful`, whatever its score."""
        a, b = self.spread, self.numerator
        return 2 * self.tolerance / (b + (b * b + 2 * self.tolerance * a).sqrt())

    def doubtful(self, inverse: Value, score: Value | float) -> Value:
        """Whether a score of this size and inverse norm may be too far off."""
        relative = self.spread * inverse * inverse
        error = self.numerator * inverse + score * relative * 0.5
        # A spread known to a part in a hundred makes this first-order bound sound.
        return (relative > 0.01) | (error > self.tolerance)


class TileMap(NamedTuple):
    """One template's map of a tile, as `work` and `inverse` hold it, and where it is to go.

    Its estimates are there already if it `is_written`, from before the search for flat windows.
    """

    size: Axes
    scale: Value
    holes: Holes
    taps: Taps
    errors: Errors
    safe_inverse: Value
    out: Pointer
    is_written: Value


def spread_error(bound: Value) -> Value:
    return maximum(bound, 4 * LEAST_SPREAD)


def lost_inverse(error: Value) -> Value:
    """A flat window's spread is lost in its `error`, so its inverse norm is above this, or is 0."""
    return (0.5 / spread_error(error)).sqrt()


@jit.subroutine(results=2)
def write_scores(c: Context, estimate: TileMap, first: Value, limit: Value) -> tuple[Value, Value]:
    """Repair each row's doubtful numerators and write its scores, from row number `first` on.

    Stops once the work of repairs passes `limit`. Returns that work, and the next row's number.
    """
    work, done, number = Variable(0.0), Variable(first), Variable(0)
    for z, y, count in c.window_rows(estimate.size):
        with when((number == done) & (work <= limit)):
            work.add(settle_row(c, estimate, z, y, count))
            done.add(1)
        number.add(1)
    return work, done


@jit.subroutine(results=1)
def write_pending(
    c: Context, estimate: TileMap, first: Value, limit: Value, clipped: Value
) -> Value:
    """`write_scores` for the PENDING windows. Past the `limit`, doubtful ones are left UNSETTLED.

    So are those that have no score, if that may be because the tile is `clipped` of its outliers.
    """
    work, number = Variable(0.0), Variable(0)
    for z, y, count in c.window_rows(estimate.size):
        for x in loop(0, select(number >= first, count, 0), c.lanes):
            at, vector = c.row(z, y) + x, Axes(z, y, x)
            wanted = (c.marks(PENDING)[at // WORD] >> at % WORD) & c.first_lanes(count - x).bits()
            with when(wanted != 0):
                inverse, doubtful = c.inverse.load(at, c.lanes), doubtful_lanes(c, estimate, vector)
                left = Variable(select(clipped > 0, (inverse != inverse).bits(), 0))
                with jit.branch((work <= limit) & (wanted & doubtful != 0)) as (now, later):
                    with now:
                        work.add(repair(c, estimate, vector, wanted))
                    with later:
                        left.set(left | doubtful)
                unsettled = c.marks(UNSETTLED) + at // WORD
                unsettled[0] = unsettled[0] | (left & wanted) << at % WORD
                row = out_row(c, estimate.out, z, y)
                write(c, row, x, estimates(c, *vector), wanted.flags(c.lanes))
        number.add(1)
    return work


def settle_row(c: Context, estimate: TileMap, z: Value, y: Value, count: Value) -> Value:
    """Repair a row, and write what the map lacks of it. Returns the work done."""
    work, safe = Variable(0.0), estimate.safe_inverse
    largest = c.largest_inverses(z, y).load(0, c.lanes)
    stands = estimate.is_written & ((largest > lost_inverse(estimate.errors.spread)).bits() == 0)
    for x in loop(0, select((largest > safe).bits() != 0, count, 0), c.lanes):
        with when((c.inverse.load(c.row(z, y) + x, c.lanes) > safe).bits() != 0):
            doubtful = doubtful_lanes(c, estimate, Axes(z, y, x))
            with when(doubtful != 0):
                work.add(repair(c, estimate, Axes(z, y, x), doubtful))
                with when(stands):
                    row = out_row(c, estimate.out, z, y)
                    write(c, row, x, estimates(c, z, y, x), doubtful.flags(c.lanes))
    with when(~stands):
        write_row(c, estimate.out, z, y, count)
    return work


def doubtful_lanes(c: Context, estimate: TileMap, first: Axes) -> Value:
    inverse = c.inverse.load(c.row(first.z, first.y) + first.x, c.lanes)
    score = sum(abs(part) for part in estimates(c, *first))
    return estimate.errors.doubtful(inverse, score).bits()


@jit.subroutine(results=1)
def repair(c: Context, estimate: TileMap, first: Axes, lanes: Value) -> Value:
    """The doubtful ones among some `lanes` of a vector of windows. Returns the work done."""
    g, work = c.geometry, Variable(0.0)
    for lane in jit.each_bit(lanes & doubtful_lanes(c, estimate, first)):
        corner = c.row(first.z, first.y) + first.x + lane
        places = [place + lane for place in numerators(c, *first)]
        has_holes = estimate.holes.reach(corner) & c.variant.holes
        if c.variant.holes and not c.variant.masked:
            has_holes &= c.overlaps[select(has_holes, corner, 0)] != c.window_size()
        with jit.branch(has_holes) as (holed, whole):
            with holed:
                if c.variant.holes:
                    lost = in_work(c, c.hole_sums, first) + lane
                    work.add(_repair_with_holes(c, estimate, corner, lost, places))
            with whole:
                # The rows of a four-step tile are all one row of samples.
                x = first.x + lane + g.four_step * first.y * g.width
                y = select(g.four_step > 0, 0, first.y)
                box = uneven_part(c, estimate.size, Axes(first.z, y, x))
                work.add(_repair_window(c, estimate, corner, box, places))
    return work


def _repair_window(
    c: Context, estimate: TileMap, corner: Value, box: Span, places: list[Pointer]
) -> Value:
    """Store what gives the right score with the window's inverse norm. Returns the work done."""
    cost, inverse = Variable(WORK_EXACT), c.inverse[corner].to(F64)
    if c.real != F64:
        # Mostly it is only the numerator that is in doubt, and float32 can redo that.
        *products, error = window_products(c, corner, box, estimate.taps, estimate.scale)
        with when(~estimate.errors._replace(numerator=error).doubtful(inverse, 1.0)):
            cost.set(WORK_PRODUCTS)
            _store(places, products, 1.0)
    with when(cost == WORK_EXACT):
        _store(places, exact_score(c, corner, box, estimate.taps), inverse)
    depth, height, width = (stop - start for start, stop in zip(*box, strict=True))
    return cost * (c.geometry.channels * depth * height * maximum(width, c.lanes)) + WORK_PER_WINDOW


def _repair_with_holes(
    c: Context, estimate: TileMap, corner: Value, lost: Pointer, places: list[Pointer]
) -> Value:
    cost, inverse = Variable(WORK_HOLES), c.inverse[corner].to(F64)
    if c.real != F64:
        *scores, error = quick_score_with_holes(c, corner, estimate.taps, estimate.scale, lost)
        with when(error <= estimate.errors.tolerance):
            cost.set(2 * WORK_PRODUCTS)
            _store(places, scores, inverse)
    with when(cost == WORK_HOLES):
        _store(places, exact_score_with_holes(c, corner, estimate.taps), inverse)
    return cost * (c.geometry.channels * c.window_size()) + WORK_PER_WINDOW


def _store(places: list[Pointer], parts: list[Value], divisor: Value | float) -> None:
    for place, part in zip(places, parts, strict=False):
        place[0] = part / divisor

"""For `locate`: the row of a tile's best window, found before any score is written.

Windows that cannot win are not repaired. Only that row and its neighbours are then written, and the
tile's edges, which the fit of a peak in the next tile may need.
"""

from collections.abc import Iterator
from math import inf

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.finish import (
    estimates,
    find_top_scores,
    out_row,
    real_score,
    write,
)
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._engines.cpu.scores.kernels.repair import TileMap, doubtful_lanes, repair, settle_row
from gpuncc._engines.cpu.scores.kernels.window import WORK_EXACT, WORK_PRODUCTS, window_work
from gpuncc._jit import F32, F64, U8, Value, Variable, loop, maximum, minimum, select, when

# Each score on a side of the tile is in a cache line of its own, which is asked for this early.
_ROWS_AHEAD = 16


class _Leader:
    """The best score so far, as it will be written, and the first row that has it."""

    def __init__(self, c: Context) -> None:
        self._c, self.score, self.row = c, Variable(jit.constant(-inf, c.real)), Variable(0)

    def challenge(self, scores: Value, row: Value) -> None:
        c = self._c
        with when((scores >= self.score - 2.0**-23).bits() != 0):
            top = minimum(1, maximum(scores, -inf).reduce(maximum))
            top = select(c.settings.result_bytes == F64.size, top, top.to(F32).to(c.real))
            with when((top > self.score) | ((top == self.score) & (row < self.row))):
                self.score.set(top)
                self.row.set(row)


@jit.subroutine(results=1)
def best_row(c: Context, estimate: TileMap, has_tops: Value, limit: Value) -> Value:
    """Its number, or −1 with nothing changed if finding it would take repairs beyond the limit."""
    size, errors, leader = estimate.size, estimate.errors, _Leader(c)
    safe, height = estimate.safe_inverse.to(c.real), c.map_shape(size).y

    def margin(inverse: Value) -> Value:
        """How far off a score may be. Within a part in a hundred of its spread, that adds 0.01."""
        is_lost = errors.spread * inverse * inverse > 0.01
        return select(is_lost, inf, 0.01 + 1.01 * errors.numerator * inverse)

    def row_tops(z: Value, y: Value) -> tuple[Value, Value]:
        tops, inverses = (
            p.load(0, c.lanes) for p in (c.top_scores(z, y), c.largest_inverses(z, y))
        )
        return tops, margin(inverses)

    floors = Variable(c.vector(-inf))
    for z, y, count in c.window_rows(size):
        with when(~has_tops):
            vectors = c.vectors(count)
            inverses = ((*v, c.inverse.load(c.row(z, y) + v[0], c.lanes)) for v in vectors)
            find_top_scores(c, z, y, inverses)
        tops, margins = row_tops(z, y)
        floors.set(maximum(tops - margins, floors))
    floor = floors.reduce(maximum)

    def rows_that_may_win() -> Iterator[tuple[Value, Value, Value]]:
        for z, y, count in c.window_rows(size):
            tops, margins = row_tops(z, y)
            with when((tops + margins >= floor).bits() != 0):
                yield z, y, count

    def trusted(z: Value, y: Value, x: Value) -> Value:
        inverse = c.inverse.load(c.row(z, y) + x, c.lanes)
        return select(inverse <= safe, real_score(c, estimates(c, z, y, x)), -inf)

    for z, y, count in rows_that_may_win():
        top = Variable(c.vector(-inf))
        for x, inside in c.vectors(count):
            top.set(maximum(select(inside, trusted(z, y, x), top), top))
        leader.challenge(top, z * height + y)

    # The others are first counted, if they may win and need repair, and then repaired.
    cost = window_work(c, WORK_EXACT if c.real == F64 else WORK_PRODUCTS)
    work, repairs, again = Variable(0.0), Variable(0), Variable(1)
    with jit.repeat(lambda: again > 0):
        for z, y, count in rows_that_may_win():
            for x in loop(0, count, c.lanes):
                inverse, first = c.inverse.load(c.row(z, y) + x, c.lanes), Axes(z, y, x)
                with when((inverse > safe).bits() != 0):
                    most = real_score(c, estimates(c, *first)) + margin(inverse)
                    may_win = ((inverse > safe) & (most >= leader.score)).bits()
                    with when(may_win != 0):
                        unknown = Variable(may_win & doubtful_lanes(c, estimate, first))
                        work.add(cost * unknown.flags(c.lanes).to(U8).sum())
                        with when((repairs > 0) & (unknown != 0)):
                            repair(c, estimate, first, unknown)
                            unknown.set(0)
                        known, scores = may_win & ~unknown, real_score(c, estimates(c, *first))
                        leader.challenge(select(known.flags(c.lanes), scores, -inf), z * height + y)
        again.set((repairs == 0) & (work > 0) & (work <= limit))
        repairs.add(again)
    return select((repairs == 0) & (work > 0), -1, leader.row)


@jit.subroutine()
def write_around(c: Context, estimate: TileMap, start: Axes, row: Value) -> None:
    """The scores around a row, and on the edges of the tile at `start` that meet another."""
    g, shape = c.geometry, c.map_shape(estimate.size)
    best_z, best_y, safe = row // shape.y, row % shape.y, estimate.safe_inverse
    before = Axes(*(i > 0 for i in start))
    after = Axes(
        *(i + n < total for i, n, total in zip(start, estimate.size, c.call.shape, strict=True))
    )
    # The next four-step tile follows the last row, where any other lies beside every row.
    in_rows = g.four_step > 0
    above, below = (side.y | (side.x & in_rows) for side in (before, after))
    ends = select(before.x & ~in_rows, 0, 1), select(after.x & ~in_rows, 2, 1)
    for z, y, count in c.window_rows(estimate.size):
        near = (z + 1 >= best_z) & (z <= best_z + 1) & (y + 1 >= best_y) & (y <= best_y + 1)
        edge = (before.z & (z == 0)) | (after.z & (z == shape.z - 1))
        edge |= (above & (y == 0)) | (below & (y == shape.y - 1))
        with jit.branch(near | edge) as (whole, sides):
            with whole:
                settle_row(c, estimate, z, y, count)
            with sides:
                for end in loop(*ends):
                    x = end * (count - 1) // c.lanes * c.lanes
                    lane = end * (count - 1) - x
                    with when(c.inverse[c.row(z, y) + x + lane] > safe):
                        repair(c, estimate, Axes(z, y, x), jit.constant(1, jit.I64) << lane)
                    ahead = out_row(c, estimate.out, z, y + _ROWS_AHEAD)
                    ahead.prefetch((x + lane) * c.score_bytes())
                    flags = jit.lane_numbers(c.lanes) == lane
                    write(c, out_row(c, estimate.out, z, y), x, estimates(c, z, y, x), flags)

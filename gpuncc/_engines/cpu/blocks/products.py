"""The sum of reference times moved over one block of samples, at every lag. Most time goes here.

Registers hold one vector of lags for each of up to eleven lags on the outer axis. Taking several of
the block's rows at once, each vector of the moved frame that is loaded serves as many products, so
the multipliers set the pace and not the unaligned loads.

A search of ±8 or ±16 leaves one lag over, which would waste a vector. Lanes run over the block's
samples for that one.
"""

from typing import Any, NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.blocks.passes import CallWords, call_of, lanes_under
from gpuncc._engines.cpu.blocks.records import LANES, BlockLayout
from gpuncc._jit import F32, F64, Pointer, Value, Variable, loop, select, when

# With four rows of the reference and one of the frame, eleven sums fill AVX2's registers.
HEIGHTS = (1, 5, 7, 9, 10, 11)
_ROWS_AT_ONCE = (8, 4, 1) if LANES == 8 else (4, 1)


class ProductBlock(NamedTuple):
    """Samples on one line of the middle axis: offsets in the two planes, and an extent."""

    reference: Any
    moved: Any
    rows: Any
    width: Any


def height_for(lags: int) -> int:
    """How many lags of the outer axis to take at once. The last turn overlaps the one before."""
    return min((h for h in HEIGHTS if h <= lags), key=lambda h: -(-lags // h) * (h + 3))


@jit.subroutine()
def add_products(
    words: CallWords,
    memory: Pointer,
    maps: tuple[Any, Any],
    block: ProductBlock,
    sign: Any,
    height: str,
    narrow: bool,
) -> None:
    """maps[0] = maps[1] + sign · Σ reference · moved, summed in float32 if `narrow`."""
    plan, count = call_of(words).layout, int(height)
    kind, lanes = (F32, 2 * LANES) if narrow else (F64, LANES)
    t, f = (
        (memory + (side.narrow if narrow else side.wide)).viewed_as(kind) + offset
        for side, offset in ((plan.reference, block.reference), (plan.moved, block.moved))
    )
    lags, stride = plan.last.lags, plan.middle.lags * plan.maps.pitch
    one_over = (lags % lanes == 1) & (block.width * 2 >= lanes)
    across = lags - one_over.to(jit.I64)

    def store(at: Value, done: Value, parts: list[Value]) -> None:
        """Add a vector to each of `count` rows, but for the first `done`."""
        out, before = (memory + (offset + at) for offset in maps)
        for k, part in enumerate(parts):
            with when(done <= k):
                out[0] = before.load(0, LANES) + part.to(F64) * sign
            out, before = out + stride, before + stride

    for dy in loop(plan.middle.lags):
        for wanted in loop(0, plan.outer.lags, count):
            dz = jit.minimum(wanted, plan.outer.lags - count)
            lagged = f + (dz * plan.moved.slab + dy * plan.moved.pitch)
            row, done = dz * stride + dy * plan.maps.pitch, wanted - dz
            for dx in loop(0, across, lanes):
                sums = _sums(plan, t, lagged + dx, block, count, lanes, over_samples=False)
                for first in range(0, lanes, LANES):
                    with when(dx + first < across):
                        half = range(first, first + LANES)
                        store(row + dx + first, done, [jit.shuffle(s, s, half) for s in sums])
            with when(one_over):
                sums = _sums(plan, t, lagged + across, block, count, lanes, over_samples=True)
                store(row + across, done, [s.sum().splat(LANES) for s in sums])


def _sums(
    plan: BlockLayout,
    t: Pointer,
    f: Pointer,
    block: ProductBlock,
    count: int,
    lanes: int,
    over_samples: bool,
) -> list[Value]:
    sums = [Variable(jit.constant(0, t.kind, lanes)) for _ in range(count)]
    groups = _ROWS_AT_ONCE[-2:] if over_samples else _ROWS_AT_ONCE
    stops = [block.rows - block.rows % rows for rows in groups]
    for start, stop, rows in zip([0, *stops], stops, groups, strict=False):
        for z in loop(start, stop, rows):
            for x in loop(0, block.width, lanes if over_samples else 1):
                taps = [t + ((z + j) * plan.reference.slab + x) for j in range(rows)]
                own = lanes_under(block.width - x, lanes)
                factors = [
                    select(own, tap.load(0, lanes), 0.0) if over_samples else tap[0] for tap in taps
                ]
                line = f + (z * plan.moved.slab + x)
                for i in range(count + rows - 1):
                    samples = line.load(0, lanes)
                    # Past the block lies other scratch, which may hold NaN.
                    samples = select(own, samples, 0.0) if over_samples else samples
                    for j in range(max(0, i - count + 1), min(rows, i + 1)):
                        sums[i - j].add(factors[j] * samples)
                    line = line + plan.moved.slab
    return [total.get() for total in sums]

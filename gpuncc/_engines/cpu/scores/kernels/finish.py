"""Numerators times inverse norms, limited to [-1, 1], into the caller's maps."""

import numpy as np

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import work_row
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._jit import Pointer, Value, loop, maximum, minimum


def write_row(c: Context, out: Pointer, z: Value, y: Value, count: Value) -> None:
    row, ahead = out_row(c, out, z, y), out_row(c, out, z, y + 2)
    last = (count - 1) // c.lanes * c.lanes
    for x in loop(0, last, c.lanes):
        ahead.prefetch(x)
        _write(c, row, x, estimates(c, z, y, x), jit.constant(c.lanes, jit.I64))
    ahead.prefetch(last)
    ahead.prefetch(count)
    _write(c, row, last, estimates(c, z, y, last), count - last)


@jit.subroutine()
def write_zeros(c: Context, size: Axes, out: Pointer) -> None:
    for z, y, count in c.window_rows(size):
        for x in loop(0, count, c.lanes):
            _write(c, out_row(c, out, z, y), x, [c.vector(0)] * c.variant.parts, count - x)


def estimates(c: Context, z: Value, y: Value, x: Value) -> list[Value]:
    """The parts of a vector of scores."""
    inverse = c.inverse.load(c.row(z, y) + x, c.lanes)
    # Adding 0 turns the −0 of a flat window into 0.
    return [place.load(0, c.lanes) * inverse + 0.0 for place in numerators(c, z, y, x)]


def numerators(c: Context, z: Value, y: Value, x: Value) -> list[Pointer]:
    at = x // c.lanes * c.geometry.strip
    return [work_row(c, part_of_work(c, part), z, y) + at for part in range(c.variant.parts)]


def part_of_work(c: Context, part: int) -> Pointer:
    return c.work + part * (c.geometry.width // c.lanes) * c.geometry.strip


def out_row(c: Context, out: Pointer, z: Value, y: Value) -> Pointer:
    return out + (z * c.call.out_strides.z + y * c.call.out_strides.y)


def _write(c: Context, row: Pointer, x: Value, parts: list[Value], count: Value) -> None:
    """Store up to `count` scores from window `x` on. NaN stays NaN."""
    modulus = c.settings.modulus > 0
    if len(parts) == 1:
        score = jit.select(modulus, abs(parts[0]), parts[0])
        row.store_first(x, minimum(1, maximum(-1, score)), count)
        return
    size, lanes = (parts[0] * parts[0] + parts[1] * parts[1]).sqrt(), parts[0].lanes
    with jit.branch(modulus) as (real, both):
        with real:
            row.store_first(x, minimum(1, size), count)
        with both:
            # Leave room for rounding the two parts, so that the modulus stays within 1.
            limit = 1 - 4 * float(np.finfo(c.variant.result).eps)
            factor = limit / maximum(limit, size)
            pairs = [lane + side for lane in range(lanes) for side in (0, lanes)]
            row.store_first(
                2 * x, jit.shuffle(parts[0] * factor, parts[1] * factor, pairs), 2 * count
            )

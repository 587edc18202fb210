"""Numerators times inverse norms, limited to [-1, 1], into the caller's maps."""

from collections.abc import Iterable
from math import inf

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import work_plane, work_row
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._jit import F32, F64, Pointer, Value, Variable, loop, maximum, minimum, select


def write_row(c: Context, out: Pointer, z: Value, y: Value, count: Value) -> None:
    row, ahead, size = out_row(c, out, z, y), out_row(c, out, z, y + 2), c.score_bytes()
    for x, inside in c.vectors(count):
        ahead.prefetch(x * size)
        numerators(c, z, y + 2, x)[0].prefetch(0)
        write(c, row, x, estimates(c, z, y, x), inside)
    ahead.prefetch(count * size)


def find_top_scores(
    c: Context, z: Value, y: Value, inverses: Iterable[tuple[Value, Value, Value]]
) -> None:
    """Of a row, from a loop over x, the lanes within the row, and their inverse norms."""
    top = Variable(c.vector(-inf))
    for x, inside, inverse in inverses:
        top.set(maximum(select(inside, real_score(c, estimates(c, z, y, x, inverse)), top), top))
    c.top_scores(z, y)[0] = top


@jit.subroutine()
def write_constant(c: Context, size: Axes, out: Pointer, score: Value) -> None:
    parts = [score.to(c.real).splat(c.lanes)] * c.variant.parts
    for z, y, count in c.window_rows(size):
        for x in loop(0, count, c.lanes):
            write(c, out_row(c, out, z, y), x, parts, c.first_lanes(count - x))


def estimates(
    c: Context, z: Value, y: Value, x: Value, inverse: Value | None = None
) -> list[Value]:
    """The parts of a vector of scores."""
    if inverse is None:
        inverse = c.inverse.load(c.row(z, y) + x, c.lanes)
    # Adding 0 turns the −0 of a flat window into 0.
    return [place.load(0, c.lanes) * inverse + 0.0 for place in numerators(c, z, y, x)]


def numerators(c: Context, z: Value, y: Value, x: Value) -> list[Pointer]:
    at = c.strip_at(x)
    return [work_row(c, work_plane(c, c.work, part), z, y) + at for part in range(c.variant.parts)]


def out_row(c: Context, out: Pointer, z: Value, y: Value) -> Pointer:
    return out + (z * c.call.out_strides.z + y * c.call.out_strides.y)


def real_score(c: Context, parts: list[Value]) -> Value:
    """The score, or its modulus, before it is limited."""
    if len(parts) == 1:
        bits = jit.Kind("i", c.real.bits)
        kept = jit.constant(-1, bits) >> c.settings.modulus.to(bits)
        return (parts[0].reinterpret(bits) & kept).reinterpret(c.real)
    return (parts[0] * parts[0] + parts[1] * parts[1]).sqrt()


def write(c: Context, row: Pointer, x: Value, parts: list[Value], flags: Value) -> None:
    """Store the flagged scores of the vector from window `x` on. NaN stays NaN."""
    score = real_score(c, parts)
    if len(parts) == 1:
        return _store(c, row, x, minimum(1, maximum(-1, score)), flags)
    with jit.branch(c.settings.modulus > 0) as (real, both):
        with real:
            _store(c, row, x, minimum(1, score), flags)
        with both:
            # Leave room for rounding the two parts, so that the modulus stays within 1.
            limit = 1 - select(c.settings.result_bytes == F64.size, 2.0**-50, 2.0**-21)
            factor = limit / maximum(limit, score)
            pairs = [lane + side for lane in range(c.lanes) for side in (0, c.lanes)]
            scores = jit.shuffle(parts[0] * factor, parts[1] * factor, pairs)
            _store(c, row, 2 * x, scores, jit.shuffle(flags, flags, pairs))


def _store(c: Context, row: Pointer, at: Value, scores: Value, flags: Value) -> None:
    if c.real == F32:
        return row.viewed_as(F32).store_where(at, scores, flags)
    with jit.branch(c.settings.result_bytes == F64.size) as branches:
        for context, kind in zip(branches, (F64, F32), strict=True):
            with context:
                row.viewed_as(kind).store_where(at, scores, flags)

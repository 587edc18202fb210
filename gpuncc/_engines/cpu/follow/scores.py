"""Scores of looks on a patch, by direct sums along the rows of a window.

Boxes are so small that this beats a transform. Where nothing is missing or weighted, a score is one
dot product times the window's inverse norm, and four windows by two looks share their loads.
"""

from math import inf, nan
from typing import NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.follow.patches import Strided, dot, filled, look_grid, points, strides_of
from gpuncc._engines.cpu.follow.records import FollowCall
from gpuncc._jit import F32, F64, I64, Pointer, Value, Variable, loop, maximum, minimum, select

# A window whose variance is under this share of its power is flat, as far as the sums can tell.
_FLAT = {F32: 1e-6, F64: 1e-14}
# Running sums serve while no window's variance is under this share of the largest power.
_CONDITION = 1e-3
_BLOCK = 4


class PatchWindows(NamedTuple):
    """A patch, the shape of its map, and the inverse norm of each window if `plain` is not 0.

    A window's `weights` are 0 outside its samples from `first` to `stop`.
    """

    patch: Strided
    shape: tuple[Value, ...]
    weights: Pointer
    first: tuple[Value | int, ...]
    stop: tuple[Value | int, ...]
    norms: Pointer
    plain: Value


@jit.subroutine(results=1)
def weighted(
    words: Pointer,
    target: Value,
    look: Pointer,
    weights: Pointer,
    window: Strided,
    low: tuple[Value, ...],
    stop: tuple[Value, ...],
    share: Value,
    exact: bool,
) -> Value:
    """The definition, on the samples from `low` to `stop`, which need `share` of the overlap."""
    call, ndim, kind = jit.unpack(FollowCall, words), len(low), F64 if exact else F32
    lanes, kept = jit.vector_bytes() // kind.size, look_grid(call, look, ndim)
    weighing = look_grid(call, weights, ndim)
    cross, spread, own_spread, power, own_power, overlap = (Variable(0.0) for _ in range(6))
    for c in loop(call.channels):
        n, sf, st, sff, stt, sft = sums = [Variable(filled(0, kind)) for _ in range(6)]
        for x in loop(low[-1], stop[-1], lanes):
            wanted = jit.lane_numbers(lanes) < stop[-1] - x
            for at in points(low[:-1], stop[:-1]):
                f, t = window.row(c, at).load(x, lanes), kept.row(c, at).load(x, lanes)
                w = weighing.row(0, at).load(x, lanes)
                counts = wanted & (w > 0) & (f == f) & (t == t)
                w, f, t = (select(counts, value, 0) for value in (w, f, t))
                wf, wt = w * f, w * t
                for running, term in zip(sums, (w, wf, wt, wf * f, wt * t, wf * t), strict=True):
                    running.add(term)
        count, f, t, ff, tt, ft = (x.sum().to(F64) for x in (n, sf, st, sff, stt, sft))
        inverse = select(call.demean != 0, 1 / count, 0)
        cross.add(ft - f * t * inverse)
        spread.add(ff - f * f * inverse)
        own_spread.add(tt - t * t * inverse)
        power.add(ff)
        own_power.add(tt)
        overlap.set(count)
    varies = (spread > _FLAT[kind] * power) & (own_spread > _FLAT[kind] * own_power)
    score = minimum(maximum(select(varies, cross / (spread * own_spread).sqrt(), 0), -1), 1)
    total = Pointer.to(call.totals, F64)[select(call.weights_stride > 0, target, 0)]
    least = share * call.min_overlap.reinterpret(F64) * total * (1 - _FLAT[kind])
    return select((overlap > 0) & (overlap >= least) & (power < inf), score, nan)


@jit.subroutine(results=1)
def inverse_norms(words: Pointer, windows: PatchWindows, room: Pointer, tapered: bool) -> Value:
    """Fill the `windows`' norms. Returns the largest power, or 0 if they cannot be trusted.

    Their weights are all 1, or if `tapered` a product of one factor for each axis.
    """
    call, (patch, shape, weights, first, stop, norms, _) = jit.unpack(FollowCall, words), windows
    taper = look_grid(call, weights, len(shape))
    ndim, lanes, pitch = len(shape), jit.vector_bytes() // 4, patch.strides[-2]
    window, strides = call.window[:ndim], strides_of(shape)
    columns, squares = room, room + pitch + lanes
    inverse = select(call.demean != 0, 1 / strides_of(window)[0].to(F32), 0)
    loudest, faintest = Variable(filled(0, F32)), Variable(filled(inf, F32))
    for c in loop(call.channels):
        for at in points(shape[:-1]):
            for x in loop(0, pitch, lanes):
                top = Strided(patch.row(c, at) + x, patch.strides)
                if tapered:
                    columns[x], squares[x] = _tapered_sums(top, taper, first, stop)
                else:
                    _column_sums(top, window, at, columns + x, squares + x)
            for x in loop(0, shape[-1], lanes):
                total, power = Variable(filled(0, F32)), Variable(filled(0, F32))
                for i in loop(first[-1], stop[-1]):
                    for running, terms in ((total, columns), (power, squares)):
                        term = terms.load(x + i, lanes)
                        running.add(term * taper.row(0, first[:-1])[i] if tapered else term)
                row, wanted = (
                    norms + dot(at, strides[1:]) + x,
                    jit.lane_numbers(lanes) < shape[-1] - x,
                )
                spread = power - total * total * inverse + select(c > 0, row.load(0, lanes), 0)
                loudest.set(maximum(select(wanted, power, 0), loudest))
                done = c == call.channels - 1
                faintest.set(minimum(select(done, select(wanted, spread, inf), inf), faintest))
                row.store_first(0, select(done, 1 / spread.sqrt(), spread), shape[-1] - x)
    most = loudest.reduce(maximum) * call.channels
    return select(faintest.reduce(minimum) > _CONDITION * most, most, 0)


def _tapered_sums(
    top: Strided, taper: Strided, first: tuple[Value | int, ...], stop: tuple[Value | int, ...]
) -> tuple[Value, Value]:
    """Sums down the columns of a row of windows, with weights relative to the first row's."""
    total, power = Variable(filled(0, F32)), Variable(filled(0, F32))
    for where in points(first[:-1], stop[:-1]):
        value = top.row(0, where).load(0, jit.vector_bytes() // 4)
        part = value * taper.row(0, where)[first[-1]]
        total.add(part)
        power.add(part * value)
    scale = 1 / taper.moved(first).data[0]
    return total * scale, power * scale


def _column_sums(
    top: Strided, window: tuple[Value, ...], at: tuple[Value, ...], sums: Pointer, squares: Pointer
) -> None:
    """Sums down the columns of a row of windows, from those of the row before if there is one."""
    lanes, row = jit.vector_bytes() // 4, at[-1] if at else jit.constant(0, I64)
    total, power = (Variable(select(row > 0, x.load(0, lanes), 0)) for x in (sums, squares))
    with jit.branch(row == 0) as (afresh, running):
        with afresh:
            for where in points(window[:-1]):
                value = top.row(0, where).load(0, lanes)
                total.add(value)
                power.add(value * value)
        with running:
            for plane in points(window[:-2]) if at else ():
                old, new = (top.row(0, (*plane, y)).load(0, lanes) for y in (-1, window[-2] - 1))
                total.add(new - old)
                power.add((new - old) * (new + old))
    sums[0], squares[0] = total.get(), power.get()


def weigh(call: FollowCall, look: Pointer, weights: Pointer, taps: Pointer, count: Value) -> None:
    """Fill `taps` with a look, standardised under weights whose sum is `count`, times those."""
    lanes, size = jit.vector_bytes() // 4, call.look_size // call.channels
    power = Variable(filled(0, F32))
    for c in loop(call.channels):
        total = Variable(filled(0, F32))
        for i in loop(0, size, lanes):
            total.add(look.load(c * size + i, lanes) * weights.load(i, lanes))
        mean = select(call.demean != 0, total.sum() / count.to(F32), 0)
        for i in loop(0, size, lanes):
            deviation = look.load(c * size + i, lanes) - mean
            taps[c * size + i] = tap = deviation * weights.load(i, lanes)
            power.add(tap * deviation)
    scale = select(power.sum() > _FLAT[F32], 1 / power.sum().sqrt(), 0)
    for i in loop(0, call.look_size, lanes):
        taps[i] = taps.load(i, lanes) * scale


@jit.subroutine()
def score_box(
    words: Pointer,
    target: Value,
    windows: PatchWindows,
    looks: tuple[Pointer, Pointer],
    maps: tuple[Pointer, Pointer],
    count: Value,
    holes: Value,
    low: tuple[Value, ...],
    stop: tuple[Value, ...],
    room: Pointer,
) -> None:
    """Fill a box of the `maps` of two `looks`. If `count` is 1, they are the same one twice."""
    call = jit.unpack(FollowCall, words)
    strides, listed = strides_of(windows.shape)[1:], room.viewed_as(I64)
    with jit.branch((windows.plain != 0) & (holes == 0)) as (plain, otherwise):
        with plain:
            length = Variable(0)
            for at in points(low, stop):
                listed[length] = dot(at, windows.patch.strides[1:])
                listed[length + 1] = dot(at, strides)
                length.add(2)
            for i in loop(0, length.get(), 2 * _BLOCK):
                entries = [listed + minimum(i + 2 * j, length - 2) for j in range(_BLOCK)]
                sums = _products(call, windows, looks, [entry[0] for entry in entries])
                for entry, pair in zip(entries, sums, strict=True):
                    where = entry[1]
                    for scores, total in zip(maps, pair, strict=True):
                        scores[where] = total.sum() * windows.norms[where]
        with otherwise:
            for at in points(low, stop):
                for j in range(2):
                    with jit.when(count > j):
                        maps[j][dot(at, strides)] = weighted(
                            words,
                            target,
                            looks[j],
                            windows.weights,
                            windows.patch.moved(at),
                            windows.first,
                            windows.stop,
                            1.0,
                            False,
                        )


def _products(
    call: FollowCall, windows: PatchWindows, looks: tuple[Pointer, Pointer], starts: list[Value]
) -> list[list[Variable]]:
    patch, first, stop = windows.patch, windows.first, windows.stop
    ndim, lanes = len(first), jit.vector_bytes() // 4
    # As few vectors as cover a row's samples, ending with the last one.
    left = maximum(stop[-1] - (stop[-1] - first[-1] + lanes - 1) // lanes * lanes, 0)
    sums = [[Variable(filled(0, F32)) for _ in looks] for _ in starts]
    kept = [look_grid(call, look, ndim) for look in looks]
    # The longest loop is innermost: down the rows of an image, and along a signal.
    for c in loop(call.channels):
        for x in loop(left, stop[-1], lanes):
            for at in points(first[:-1], stop[:-1]):
                taps = [grid.row(c, at).load(x, lanes) for grid in kept]
                for start, pair in zip(starts, sums, strict=True):
                    samples = patch.row(c, at).load(start + x, lanes)
                    for tap, total in zip(taps, pair, strict=True):
                        total.set(jit.multiply_add(samples, tap, total.get()))
    return sums

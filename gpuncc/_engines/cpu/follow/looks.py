"""A target's looks: where they lie, and how they learn from a window."""

from collections.abc import Iterator
from typing import Any

from gpuncc import _jit as jit
from gpuncc._engines.cpu.follow.patches import (
    Strided,
    filled,
    look_grid,
    points,
)
from gpuncc._engines.cpu.follow.records import VALUES, FloatRecord, FollowCall
from gpuncc._jit import F32, F64, I64, Pointer, Value, Variable, loop, minimum, select
from gpuncc._math.following.records import (
    ADAPTED,
    LOOKS,
    RECENT,
    Verdict,
)
from gpuncc._math.following.verdict import key_slot


def look_of(call: FollowCall, target: Value, look: Any) -> Pointer:
    return Pointer.to(call.looks, F32) + (target * LOOKS + look) * call.look_size


def learn(
    words: Pointer,
    target: Value,
    notes: FloatRecord,
    verdict: Verdict,
    window: Strided,
    turned: Pointer,
) -> None:
    """Keep the `window` at the verdict's index. `turned` is room for one look."""
    call, ndim, lanes = jit.unpack(FollowCall, words), len(verdict.index), jit.vector_bytes() // 4
    offset = [x - i for x, i in zip(verdict.position, verdict.index, strict=True)]
    adapt = call.adapt.reinterpret(F64)

    def store(look: Any) -> None:
        notes["holes"][look] = _keep(words, target, window, look_of(call, target, look))
        for axis, x in enumerate(offset):
            notes["offsets"][look * ndim + axis] = x

    store(RECENT)
    with jit.when(verdict.keeps):
        store(key_slot(VALUES, notes["keys"][0].to(I64)))
        notes["keys"] = notes["keys"][0] + 1
    with jit.when(verdict.blends & (adapt > 0)):
        adapted, recent = (look_of(call, target, look) for look in (ADAPTED, RECENT))
        quarter_turn(words, recent, turned, False)
        cosine, sine = _phase(call, adapted, (recent, turned))
        for i in loop(0, call.look_size, lanes):
            old = adapted.load(i, lanes)
            new = recent.load(i, lanes) * cosine + turned.load(i, lanes) * sine
            adapted[i] = select(new == new, old + (new - old) * adapt, old)
        _keep(words, target, look_grid(call, adapted, ndim), adapted)
        offsets = notes["offsets"] + ADAPTED * ndim
        for axis, x in enumerate(offset):
            offsets[axis] = offsets[axis] + adapt * (x - offsets[axis])


def _phase(call: FollowCall, look: Pointer, parts: tuple[Pointer, Pointer]) -> tuple[Value, Value]:
    """The weights of a look and its quarter turn that line it up with `look`, for a modulus."""
    sums, lanes = [Variable(filled(0, F32)) for _ in parts], jit.vector_bytes() // 4
    for i in loop(0, call.look_size * call.modulus, lanes):
        for total, part in zip(sums, parts, strict=True):
            product = look.load(i, lanes) * part.load(i, lanes)
            total.add(select(product == product, product, 0))
    cosine, sine = (total.sum() for total in sums)
    size = modulus_of(cosine, sine)
    return select(size > 0, cosine / size, 1), select(size > 0, sine / size, 0)


def modulus_of(real: Value, imaginary: Value) -> Value:
    return minimum(1, (real * real + imaginary * imaginary).sqrt())


@jit.subroutine(results=1)
def _keep(words: Pointer, target: Value, window: Strided, look: Pointer) -> Value:
    """Standardise a `window` into a `look`, which may be the same. Returns 1 if it has holes."""
    call, ndim = jit.unpack(FollowCall, words), len(window.strides) - 1
    lanes, kept = jit.vector_bytes() // 4, look_grid(call, look, ndim)
    weights = Pointer.to(call.narrow_weights, F32) + target * call.weights_stride
    power, holes = Variable(filled(0, F32)), Variable(filled(0, F32) != 0)

    def vectors(c: Value) -> Iterator[tuple[Value, Value, Pointer]]:
        for at in points(call.window[: ndim - 1]):
            for x in loop(0, call.window[ndim - 1], lanes):
                counts = look_grid(call, weights, ndim).row(0, at).load(x, lanes) > 0
                yield (
                    select(counts, window.row(c, at).load(x, lanes), 0),
                    counts,
                    kept.row(c, at) + x,
                )

    for c in loop(call.channels):
        total, count = Variable(filled(0, F32)), Variable(filled(0, F32))
        for value, counts, _ in vectors(c):
            total.add(select(value == value, value, 0))
            count.add(select(counts & (value == value), filled(1, F32), 0))
        mean = select(call.demean != 0, total.sum() / jit.maximum(count.sum(), 1), 0)
        for value, counts, out in vectors(c):
            out[0] = deviation = select(counts, value - mean, 0)
            power.add(select(value == value, deviation * deviation, 0))
            holes.set(holes | (value != value))
    scale = select(power.sum() > 0, 1 / power.sum().sqrt(), 0)
    for i in loop(0, call.look_size, lanes):
        look[i] = look.load(i, lanes) * scale
    return holes.bits() != 0


@jit.subroutine()
def quarter_turn(words: Pointer, look: Pointer, turned: Pointer, exact: bool) -> None:
    """The look whose score is the imaginary part of this one's: i times it, or if it is real, 0."""
    call, lanes = jit.unpack(FollowCall, words), jit.vector_bytes() // (8 if exact else 4)
    is_complex = call.channels > call.own_channels
    half = select(is_complex, call.look_size // 2, 0)
    for i in loop(0, call.look_size - half, lanes):
        turned[i] = look.load(half + i, lanes) * select(is_complex, -1, 0)
        turned[half + i] = look.load(i, lanes) * select(is_complex, 1, 0)

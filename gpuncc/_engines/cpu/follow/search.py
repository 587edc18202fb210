"""What the rule asks of one target in one frame, answered from a patch in scratch memory."""

import itertools
from functools import reduce
from operator import and_
from typing import Any

from gpuncc import _jit as jit
from gpuncc._engines.cpu.follow.looks import learn, look_of, modulus_of, quarter_turn
from gpuncc._engines.cpu.follow.patches import (
    HOLES,
    Strided,
    cut,
    dot,
    patch_strides,
    points,
    strides_of,
)
from gpuncc._engines.cpu.follow.records import VALUES, FloatRecord, FollowCall
from gpuncc._engines.cpu.follow.scores import (
    PatchWindows,
    inverse_norms,
    score_box,
    weigh,
    weighted,
)
from gpuncc._engines.interface.follow import ROW
from gpuncc._jit import F32, F64, I64, Pointer, Region, Value, Variable, loop, minimum, select
from gpuncc._math.following.boxes import TIE, look_peak, search_box
from gpuncc._math.following.records import (
    ADAPTED,
    CORE_SIGMAS,
    FIRST,
    KEYS,
    LOOKS,
    RECENT,
    Limits,
    LookPeak,
    TargetState,
    Verdict,
)
from gpuncc._math.following.verdict import decide, next_notes
from gpuncc._math.peaks import NO_SCORE

# With no more power than this many times a window's variance in its sums, they err by under 2e-5.
_LOUDER = 20


def scratch_sizes(patch: Any, windows: Any, look: Any, channels: Any) -> list[Any]:
    """Bytes for the patch as float64 and float32, two looks as float64, lists, norms and maps."""
    sizes = [8 * (patch + channels), 4 * patch, 16 * look, 8 * patch + 16 * windows]
    return [(size + 16 * ROW) // 64 * 64 for size in [*sizes, *[4 * windows] * (KEYS + 3)]]


class KernelSearch:
    """The `LocalSearch` of a target in one frame."""

    def __init__(
        self,
        words: Pointer,
        scratch: Value,
        notes: FloatRecord,
        target: Value,
        frame: Value,
        glance: Value,
        ndim: int,
    ) -> None:
        self._call = call = jit.unpack(FollowCall, words)
        self._words, self._notes, self._target, self._frame = words, notes, target, frame
        self._ndim, self._window, self.glance = ndim, call.window[:ndim], glance
        rooms, sizes = [], (call.patch_size, call.map_size, call.look_size, call.channels)
        for size in scratch_sizes(*sizes):
            rooms.append(Pointer.to(Region(scratch, scratch, scratch + size), F32))
            scratch = scratch + size
        self._wide, narrow, self._spare, self._room, norms, *self._maps = rooms
        self._turned = self._spare + 2 * call.look_size
        self._wide, self._spare = self._wide.viewed_as(F64), self._spare.viewed_as(F64)

        limits = {name: getattr(call, name)[:ndim] for name in Limits._fields[:5]}
        limits |= {name: getattr(call, name).reinterpret(F64) for name in ("chance", "min_score")}
        self._limits = Limits(**limits, jumps=call.jumps)
        self._order, self._adapt = notes["order"][0].to(I64), call.adapt.reinterpret(F64)
        self.centre, velocity = (
            [notes[name][a].to(I64) for a in range(ndim)] for name in ("index", "velocity")
        )
        self._box = search_box(VALUES, self._limits, self._order, glance, self.centre, velocity)
        self._origin = tuple(x - 1 for x in self._box[0])
        shape = self._local(self._box[1], 2)
        size = tuple(n + m - 1 for n, m in zip(shape, self._window, strict=True))
        # The window that the patch is scaled to is the nearest to the last one.
        centre = self._local(self._clipped(self.centre))
        flags = cut(words, target, frame, self._origin, size, centre, self._wide, narrow, 0)
        self.faults, plain = Variable(flags.to(I64)), Variable(0.0)
        weights = self._weights(call.narrow_weights), (0,) * ndim, self._window
        windows = PatchWindows(Strided(narrow, patch_strides(size)), shape, *weights, norms, plain)
        with jit.when(((self.faults & HOLES) | call.is_weighted) == 0):
            plain.set(inverse_norms(words, windows, self._room, False))
        self._windows = windows
        self._score_box([FIRST, RECENT], self._maps[:2], (0,) * ndim, shape)
        with jit.when(self._adapt > 0):
            self._score_box([ADAPTED], [self._maps[ADAPTED]], (0,) * ndim, shape)

    def decide(self, was: TargetState) -> Verdict:
        return decide(VALUES, self, self._limits, self._order, was, *self._box)

    def commit(self, verdict: Verdict, was: TargetState) -> None:
        notes = self._notes
        with jit.when(verdict.learns):
            window = self._windows.patch.moved(self._local(verdict.index))
            learn(self._words, self._target, notes, verdict, window, self._turned)
        for name, value in next_notes(VALUES, verdict, was, self.centre).items():
            notes[name] = value
        notes["frame"] = notes["frame"][0] + 1

    def peak(self, look: int, low: list[Value], high: list[Value]) -> LookPeak:
        wanted = self._adapt > 0 if look == ADAPTED else jit.constant(1, I64) > 0
        return self._best(wanted, look, self._maps[look], low, high)

    def at(self, index: list[Value]) -> Value:
        return jit.maximum(self._in_map(self._maps[FIRST], index).to(F64), NO_SCORE)

    def core(
        self, wanted: Value, index: list[Value], low: list[Value], high: list[Value]
    ) -> tuple[LookPeak, Value]:
        scores, there = self._maps[KEYS], Variable(NO_SCORE)
        with jit.when(wanted):
            call, plain, norms = self._call, Variable(0.0), self._maps[-1]
            first = tuple(m // CORE_SIGMAS for m in self._window)
            stop = tuple(m - n for m, n in zip(self._window, first, strict=True))
            windows = self._windows._replace(
                weights=self._weights(call.tapered),
                first=first,
                stop=stop,
                norms=norms,
                plain=plain,
            )
            box = self._local(low, -1), self._local(high, 2)
            with jit.when((self._windows.plain > 0) & (call.modulus == 0)):
                plain.set(inverse_norms(self._words, windows, self._room, True))
            with jit.branch(plain > 0) as (quick, otherwise):
                with quick:
                    taps, count = self._turned, strides_of(self._window)[0]
                    weigh(call, self._look(FIRST), windows.weights, taps, count)
                    pair = (taps, taps), (scores, scores), 1, jit.constant(0, F64)
                    score_box(self._words, self._target, windows, *pair, *box, self._room)
                with otherwise:
                    self._score_box([FIRST], [scores], *box, windows=windows)
            there.set(jit.maximum(self._in_map(scores, index).to(F64), NO_SCORE))
        return self._best(wanted, FIRST, scores, low, high), there.get()

    def key_peak(
        self, wanted: Value, index: list[Value], least: Value, low: list[Value], high: list[Value]
    ) -> LookPeak:
        look, scores, found = Variable(KEYS - 1), self._maps[KEYS], Variable(wanted & ~wanted)
        end = minimum(KEYS + self._notes["keys"][0].to(I64), LOOKS)
        with jit.repeat(lambda: wanted & ~found & (look + 1 < end)):
            look.add(1)
            self._score_box([look], [scores], self._local(index), self._local(index, 1))
            found.set(self._in_map(scores, index).to(F64) > least)
        with jit.when(found):
            self._score_box([look], [scores], self._local(low, -1), self._local(high, 2))
        return self._best(found, look, scores, low, high)

    def best_half(self, wanted: Value, low: list[Value], high: list[Value]) -> LookPeak:
        """The best half is found by its score, and then mapped once more for its peak."""
        # A glance that suspects a cover is searched again anyway.
        wanted = wanted & ~self.glance
        chosen, best, count = Variable(0), Variable(NO_SCORE), 2 * self._ndim
        for turn in loop(select(wanted, count + 1, 0)):
            half = select(turn < count, turn, chosen)
            first, stop = [], []
            for axis, m in enumerate(self._window):
                first.append(select(half == 2 * axis + 1, m // 2, 0))
                stop.append(select(half == 2 * axis, m // 2, m))
            for at in points(self._local(low, -1), self._local(high, 2)):
                window = self._windows.patch.moved(at)
                score = self._part(self._look(FIRST), window, tuple(first), tuple(stop), 0.5)
                self._maps[KEYS][dot(at, strides_of(self._windows.shape)[1:])] = score
            score = self._best(wanted, FIRST, self._maps[KEYS], low, high).score
            chosen.set(select(score > best, half, chosen))
            best.set(jit.maximum(score, best))
        return self._best(wanted, FIRST, self._maps[KEYS], low, high)

    def score(self, index: list[Value]) -> Value:
        call, windows, score = self._call, self._windows, Variable(0.0)
        adapts, inner = self._adapt > 0, self._clipped(index)
        norm = self._in_map(windows.norms, inner).to(F64)
        boxed = [a == b for a, b in zip(index, inner, strict=True)]
        # A float32 score is in the map already, unless something far louder is beside its window.
        known = reduce(and_, boxed) & (call.is_exact == 0) & (windows.plain > 0)
        with jit.branch(known & (windows.plain * norm * norm < _LOUDER)) as (mapped, afresh):
            with mapped:
                first, adapted = (self._in_map(self._maps[x], index) for x in (FIRST, ADAPTED))
                score.set(minimum(jit.maximum(select(adapts, adapted, first), -1), 1))
            with afresh:
                score.set(self._exact_score(index))
        return score.get()

    def _exact_score(self, index: list[Value]) -> Value:
        call, words, target, zeros = self._call, self._words, self._target, (0,) * self._ndim
        box, lanes = (tuple(index), self._window, zeros), jit.vector_bytes() // 8
        flags = cut(words, target, self._frame, *box, self._wide, self._windows.patch.data, 1)
        self.faults.set(self.faults | flags.to(I64))
        given = Pointer.to(call.templates, F64) + target * call.look_size
        for i in loop(0, call.look_size, lanes):
            adapted = self._look(ADAPTED).load(i, lanes).to(F64)
            self._spare[i] = select(self._adapt > 0, adapted, given.load(i, lanes))
        window = Strided(self._wide, patch_strides(self._window))
        return self._part(self._spare, window, zeros, self._window, 1.0)

    def _part(self, look: Pointer, *arguments: Any) -> Value:
        """`weighted`, or its modulus if that is asked for."""
        exact, turned = look.kind == F64, self._turned.viewed_as(look.kind)
        weights = self._weights(self._call.weights, F64) if exact else self._windows.weights
        arguments = weights, *arguments
        score = Variable(weighted(self._words, self._target, look, *arguments, exact))
        with jit.when(self._call.modulus != 0):
            quarter_turn(self._words, look, turned, exact)
            score.set(
                modulus_of(score, weighted(self._words, self._target, turned, *arguments, exact))
            )
        return score.get()

    def _clipped(self, index: list[Value]) -> list[Value]:
        axes = zip(index, *self._box, strict=True)
        return [minimum(jit.maximum(i, low), high) for i, low, high in axes]

    def _local(self, index: list[Value], plus: int = 0) -> tuple[Value, ...]:
        return tuple(i - origin + plus for i, origin in zip(index, self._origin, strict=True))

    def _in_map(self, scores: Pointer, index: list[Value]) -> Value:
        return scores[dot(self._local(index), strides_of(self._windows.shape)[1:])]

    def _look(self, look: Any) -> Pointer:
        return look_of(self._call, self._target, look)

    def _weights(self, table: Region, kind: jit.Kind = F32) -> Pointer:
        return Pointer.to(table, kind) + self._target * self._call.weights_stride

    def _score_box(
        self,
        looks: list[Any],
        maps: list[Pointer],
        *box: tuple[Any, ...],
        windows: PatchWindows | None = None,
    ) -> None:
        def fill(pair: tuple[Pointer, ...], into: tuple[Pointer, ...], count: int) -> None:
            score_box(
                self._words,
                self._target,
                windows or self._windows,
                pair,
                into,
                count,
                holes,
                *box,
                self._room,
            )

        holes, imaginary = sum(self._notes["holes"][look] for look in looks), self._maps[-1]
        with jit.branch(self._call.modulus == 0) as (real, modulus):
            with real:
                fill((self._look(looks[0]), self._look(looks[-1])), (maps[0], maps[-1]), len(looks))
            with modulus:
                for look, scores in zip(looks, maps, strict=True):
                    quarter_turn(self._words, self._look(look), self._turned, False)
                    fill((self._look(look), self._turned), (scores, imaginary), 2)
                    for at in points(*box):
                        i = dot(at, strides_of(self._windows.shape)[1:])
                        scores[i] = modulus_of(scores[i], imaginary[i])

    def _best(
        self, wanted: Value, look: Any, scores: Pointer, low: list[Value], high: list[Value]
    ) -> LookPeak:
        strides, ndim = strides_of(self._windows.shape)[1:], self._ndim
        found = [Variable(x) for x in (NO_SCORE, 0.0, *[x.to(F64) for x in low * 2])]
        with jit.when(wanted):
            boxes = tuple(low), tuple(high), tuple(self.centre), self._limits.last
            offset = self._notes["offsets"] + look * ndim
            values = _top(scores + -dot(self._origin, strides), strides, *boxes, offset)
            for variable, value in zip(found, values, strict=False):
                variable.set(value)
        score, top, *rest = (variable.get() for variable in found)
        return LookPeak(score, top > 0, [x.to(I64) for x in rest[:ndim]], rest[ndim:])


@jit.subroutine(results=8)
def _top(
    scores: Pointer,
    strides: tuple[Value, ...],
    low: tuple[Value, ...],
    high: tuple[Value, ...],
    centre: tuple[Value, ...],
    last: tuple[Value, ...],
    offset: Pointer,
) -> list[Value]:
    """The fields of the `LookPeak` in a box, end to end."""
    best, index = Variable(2 * NO_SCORE), [Variable(x) for x in low]
    for at in points(low, [x + 1 for x in high]):
        distance = sum(jit.maximum(i - c, c - i) for i, c in zip(at, centre, strict=True))
        rank = jit.maximum(scores[dot(at, strides)].to(F64), NO_SCORE) - TIE * distance
        for variable, i in zip(index, at, strict=True):
            variable.set(select(rank > best, i, variable))
        best.set(jit.maximum(rank, best))
    around = {
        steps: scores[dot(index, strides) + dot(steps, strides)].to(F64)
        for steps in itertools.product((-1, 0, 1), repeat=len(low))
    }
    seen = look_peak(VALUES, last, index, around, [offset[a] for a in range(len(low))])
    return [seen.score, seen.top, *seen.index, *seen.position]

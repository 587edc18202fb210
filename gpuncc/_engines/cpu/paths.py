"""The path search's loops, compiled.

Keys are seen as (slabs, rows, columns), with axes of length 1 added to fewer dimensions. Across
slabs the maximum is van Herk's: the tail of one run of slabs joined to the head of the next. Each
slab is then filtered along its own axes and scored, while it is still in cache.

A map's keys do not fit the cache, so a band of slabs goes through all the frames of a block before
the next band starts. In each frame a band lies one step further back, where it needs only what it
and the bands before it have made. Two arrays of keys then serve all frames in turn.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import Array
from gpuncc._engines.interface.paths import PathsProblem
from gpuncc._jit import I64, U8, Pointer, Region, Value, loop, maximum, minimum
from gpuncc._jit.threads import scratch

# Keys in a band: with its twin in the other array and its slant, about half a level 2 cache.
_BAND_KEYS = 2**13


class _Advance(NamedTuple):
    """`passes` holds a pair of offsets for each three-way maximum."""

    keys: Region
    spare: Region
    scores: Region
    pointers: Region
    salts: Region
    passes: Region
    work: Region
    frames: Any
    slabs: Any
    rows: Any
    columns: Any
    across: Any
    pass_count: Any
    band: Any
    bits: Any
    scale: Any
    least: Any
    lost_scale: Any
    # A padded slab: the length of its rows, where its first key lies, and its room in `work`.
    pitch: Any
    inset: Any
    room: Any


class _Ancestors(NamedTuple):
    pointers: Region
    live: Region
    seen: Region
    frames: Any
    windows: Any


class CpuPathStepper:
    def __init__(self, problem: PathsProblem) -> None:
        self._problem = problem

    def advance(self, keys: Array, scores: Array, salts: list[int], pointers: Array) -> None:
        problem = self._problem
        axes = list(zip(problem.shape, problem.steps, strict=True))
        while len(axes) < 3:
            axes.insert(-1, (1, 0))
        (slabs, across), (rows, down), (columns, along) = axes
        lanes, pitch, run = jit.vector_bytes() // 8, columns + 2 * along, 2 * across + 1
        passes = _passes(down, pitch) + (_passes(along, 1) or [(0, 0)])
        room = -(-(rows + 2 * down) * pitch // lanes) * lanes
        # The padded slab, two to filter it back and forth between, the head, and the tails.
        work = scratch("trellis", 8 * ((4 + run) * room + keys.size))[0].view(np.int64)
        work, spare = work[: (4 + run) * room], work[(4 + run) * room :][: keys.size]
        work[:room] = np.iinfo(np.int64).min
        tables = np.array(salts, np.int64), np.array(passes, np.int64)
        scores = np.ascontiguousarray(scores)
        call = _Advance(
            keys=jit.region_of(keys),
            spare=jit.region_of(spare),
            scores=jit.region_of(scores),
            pointers=jit.region_of(pointers),
            salts=jit.region_of(tables[0]),
            passes=jit.region_of(tables[1]),
            work=jit.region_of(work),
            frames=len(scores),
            slabs=slabs,
            rows=rows,
            columns=columns,
            across=across,
            pass_count=len(passes),
            band=max(_BAND_KEYS // (run * rows * columns), 1) * run,
            bits=problem.bits,
            scale=problem.scale,
            least=problem.least,
            lost_scale=problem.lost_scale,
            pitch=pitch,
            inset=down * pitch + along,
            room=room,
        )
        variant = pointers.dtype.name, scores.dtype.name, lanes if columns >= lanes else 1
        _kernel(_advance, *variant)(jit.pack(call), 0)
        if len(scores) % 2:
            keys[:] = spare

    def ancestors(self, pointers: Array, ends: Array) -> Array:
        frames, windows = pointers.shape
        live, seen = ends.astype(pointers.dtype), np.zeros(windows, np.uint8)
        call = _Ancestors(
            jit.region_of(pointers), jit.region_of(live), jit.region_of(seen), frames, windows
        )
        count = _kernel(_ancestors, pointers.dtype.name)(jit.pack(call), len(ends))
        return live[:count].astype(np.int64)


engine = CpuPathStepper


def _passes(radius: int, stride: int) -> list[tuple[int, int]]:
    """Offsets for maxima of three that together cover 2 radius + 1 keys."""
    covered, passes = 1, []
    while covered <= 2 * radius:
        shift = min(2 * covered, 2 * radius + 1 - covered)
        passes.append((shift // 2 * stride, shift * stride))
        covered += shift
    return passes


@cache
def _kernel(body: Callable[..., Any], *variant: Any) -> Callable[[Any, int], int]:
    name = "_".join(["trellis" + body.__name__, *map(str, variant)])
    return jit.compile_kernel(name, partial(body, *variant))


def _ancestors(pointer_dtype: str, words: Pointer, ends: Value) -> Value:
    call, kind = jit.unpack(_Ancestors, words), jit.kind_of(pointer_dtype)
    live, seen = Pointer.to(call.live, kind), Pointer.to(call.seen, U8)
    count = jit.Variable(ends)
    for back in loop(call.frames):
        pointers = Pointer.to(call.pointers, kind) + (call.frames - 1 - back) * call.windows
        before = count.get()
        count.set(0)
        for i in loop(before):
            window = pointers[live[i].to(I64)].to(I64)
            live[count] = window
            count.add(1 - seen[window].to(I64))
            seen[window] = 1
        for i in loop(count.get()):
            seen[live[i].to(I64)] = 0
    return count


def _advance(pointer_dtype: str, score_dtype: str, lanes: int, words: Pointer, _: Value) -> int:
    call = jit.unpack(_Advance, words)
    salts = Pointer.to(call.salts, I64)
    scores = Pointer.to(call.scores, jit.kind_of(score_dtype))
    pointers = Pointer.to(call.pointers, jit.kind_of(pointer_dtype))
    windows, mask = call.slabs * call.rows * call.columns, (jit.constant(1, I64) << call.bits) - 1
    for front in loop(0, call.slabs + (call.frames - 1) * call.across, call.band):
        for t in loop(call.frames):
            old, new = _keys_before(call, t), _keys_before(call, t + 1)
            first, salt, next_salt = maximum(front - t * call.across, 0), salts[t], salts[t + 1]
            for s in loop(first, minimum(front - t * call.across + call.band, call.slabs)):
                _filter_across(call, lanes, old, s, (s - first) % (2 * call.across + 1))
                filtered = _filter_within(call, lanes)
                for y in loop(call.rows):
                    for x in _vectors(call.columns, lanes):
                        state = (s * call.rows + y) * call.columns + x
                        best = filtered(y * call.pitch + x)
                        score = scores.load(t * windows + state, lanes)
                        gain = _gain(call, score)
                        label = (jit.lane_numbers(lanes).to(I64) + state) ^ next_salt
                        pointers[t * windows + state] = (best & mask) ^ salt
                        new[state] = (best & ~mask) + (gain << call.bits) + label
    return 0


def _gain(call: _Advance, score: Value) -> Value:
    score = jit.select(score == score, score, 0)
    scaled = score * call.scale
    return jit.select(scaled >= call.least, scaled, score * call.lost_scale).to(I64)


def _keys_before(call: _Advance, frame: Value) -> Pointer:
    choose = partial(jit.select, frame % 2 == 0)
    return Pointer.to(Region(*map(choose, call.keys, call.spare)), I64)


def _filter_across(call: _Advance, lanes: int, keys: Pointer, s: Value, j: Value) -> None:
    """Fill the padded slab with the maximum of the slabs around `s`, number `j` of its run.

    Tail k spans from slab k of the run, less the step, to the run's first, plus the step. The head
    spans the slabs after those. Slabs beyond an end repeat the one at that end.
    """
    work, slab = Pointer.to(call.work, I64), call.rows * call.columns
    head, tails = work + 3 * call.room, work + 4 * call.room
    last = keys + minimum(s + call.across, call.slabs - 1) * slab
    with jit.when(j == 0):
        top = minimum(2 * call.across, call.slabs - 1 - s + call.across)
        for i in _vectors(slab, lanes):
            head[i] = tails[top * call.room + i] = last.load(i, lanes)
        for back in loop(top):
            k = top - 1 - back
            tail, source = tails + k * call.room, keys + maximum(s + k - call.across, 0) * slab
            for i in _vectors(slab, lanes):
                tail[i] = maximum(tail.load(call.room + i, lanes), source.load(i, lanes))
    for y in loop(call.rows):
        for x in _vectors(call.columns, lanes):
            i = y * call.columns + x
            head[i] = so_far = maximum(head.load(i, lanes), last.load(i, lanes))
            best = maximum(so_far, tails.load(j * call.room + i, lanes))
            work[call.inset + y * call.pitch + x] = best


def _filter_within(call: _Advance, lanes: int) -> Callable[[Value], Value]:
    """Run all passes over the padded slab but the last, which the result does for one vector."""
    work, passes = Pointer.to(call.work, I64), Pointer.to(call.passes, I64)
    source, length = jit.Variable(0), jit.Variable(call.room)

    def three_way(number: Value) -> Callable[[Value], Value]:
        keys, near, far = work + source.get(), passes[2 * number], passes[2 * number + 1]
        return lambda i: maximum(
            maximum(keys.load(i, lanes), keys.load(i + near, lanes)), keys.load(i + far, lanes)
        )

    for number in loop(call.pass_count - 1):
        filtered, target = three_way(number), (1 + number % 2) * call.room
        length.add(-passes[2 * number + 1])
        for i in _vectors(length.get(), lanes):
            work[target + i] = filtered(i)
        source.set(target)
    return three_way(call.pass_count - 1)


def _vectors(count: Value, lanes: int) -> Iterator[Value]:
    """Where vectors start that cover `count` ≥ `lanes` items. The last one may overlap."""
    for i in loop(0, count, lanes):
        yield minimum(i, count - lanes)

"""The kernel for affine maps and fields.

A run's positions are worked out first, in float64, and serve all its channels. Every lane is then
interpolated at a position moved into the frame, and those that were moved, or met a missing
sample, are done again one by one.
"""

from math import inf
from typing import NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.interpolate import interpolate
from gpuncc._engines.cpu.resample.lines import (
    RUN,
    AxisTaps,
    Planes,
    ResampleDtypes,
    Run,
    Runs,
    careful_sum,
    claimed,
    clamped,
    store,
)
from gpuncc._jit import F64, I64, Pointer, Region, Value, Variable, loop, select, when
from gpuncc._math.interpolate import tap_count, tap_weights

# A run's tables have this many entries, and there are nine of them.
_TABLE = RUN + 32
WARP_SCRATCH = 8 * 9 * _TABLE


class WarpCall(NamedTuple):
    """`maps` is (R, ndim, ndim + 1), with the offset last. `field` has its axes as channels."""

    runs: Runs
    maps: Region
    frame: Region
    field: Planes


class _Positions(NamedTuple):
    """For each result: the offset of its first tap; and on each axis its position and fraction.

    `inside` and `moved` have a word of flags for each vector.
    """

    corner: Pointer
    at: list[Pointer]
    fraction: list[Pointer]
    inside: Pointer
    moved: Pointer


def warp_runs(
    variant: ResampleDtypes, ndim: int, interpolant: str, field: str, words: Pointer, address: Value
) -> Value:
    """`field` is the field's dtype, or empty."""
    call, real = jit.unpack(WarpCall, words), jit.kind_of(variant.real)
    memory = Pointer.to(Region(0, 0, WARP_SCRATCH), F64, address)
    corner, flags, spare, *tables = (memory + k * _TABLE for k in range(9))
    flags, fractions = flags.viewed_as(I64), [t.viewed_as(real) for t in tables[3 : 3 + ndim]]
    positions = _Positions(corner.viewed_as(I64), tables[:ndim], fractions, flags, flags + 1)
    more = Variable(0)
    for run in claimed(words, call.runs, more):
        _locate(call, run, positions, variant.lanes, tap_count(interpolant), field)
        for channel in loop(call.runs.channels):
            _interpolate_run(call, run, channel, positions, spare, variant, interpolant)
    return more


def _locate(call: WarpCall, run: Run, to: _Positions, lanes: int, taps: int, field: str) -> None:
    ndim, frames = len(to.at), call.runs.frames
    affine = Pointer.to(call.maps, F64) + run.row * (ndim * (ndim + 1))
    rows = [[affine[a * (ndim + 1) + b] for b in range(ndim + 1)] for a in range(ndim)]
    outer = run.start[3 - ndim : 2]
    origins = [sum((m * i for m, i in zip(row, outer, strict=False)), row[-1]) for row in rows]
    for x in loop(0, run.length, lanes):
        numbers = jit.lane_numbers(lanes).to(F64)
        inside, corner, moved = numbers < run.length - x, numbers * 0, numbers < 0
        for a, (n, stride) in enumerate(
            zip(frames.shape[-ndim:], frames.strides[-ndim:], strict=True)
        ):
            at = origins[a] + rows[a][-2] * (numbers + (run.start.x + x))
            if field:
                line = call.field.line(jit.kind_of(field), run.row, a, *run.start[:2])
                at = at + line.load_first(run.start.x + x, lanes, run.length - x).to(F64)
            within = (at >= -0.5) & (at < n - 0.5)
            inside = inside & select(call.runs.extend != 0, at <= inf, within)
            at = clamped(at, -taps, n + taps)
            first = at.floor() + (1 - taps // 2)
            safe = jit.maximum(jit.minimum(first, n - taps), 0)
            corner, moved = corner + safe * stride, moved | (safe != first) | (n < taps)
            to.at[a][x], to.fraction[a][x] = at, at - at.floor()
        to.corner[x] = corner
        to.inside[x], to.moved[x] = inside.bits(), moved.bits()


def _interpolate_run(
    call: WarpCall,
    run: Run,
    channel: Value,
    positions: _Positions,
    spare: Pointer,
    variant: ResampleDtypes,
    interpolant: str,
) -> None:
    runs, lanes, taps = call.runs, variant.lanes, tap_count(interpolant)
    (source, real, result), ndim = map(jit.kind_of, variant), len(positions.at)
    plane = runs.frames.line(source, Pointer.to(call.frame, I64)[run.row], channel)
    out = runs.out.line(result, run.row, channel, *run.start[:2]) + run.start.x
    fill, held = runs.fill.reinterpret(F64), spare.viewed_as(real)
    for x in loop(0, run.length, lanes):
        inside, moved = positions.inside[x], positions.moved[x]
        values = Variable(jit.constant(0, real, lanes))
        with when((inside & ~moved) != 0):
            corners = [plane + positions.corner[x + lane] for lane in range(lanes)]
            weights = [tap_weights(interpolant, f.load(x, lanes)) for f in positions.fraction]
            values.set(interpolate(corners, runs.frames.strides[-ndim:], weights))
        if source.letter == "f":
            moved = moved | (~(abs(values) < inf)).bits()
        with when((inside & moved) != 0):
            held[0] = values
            for lane in jit.each_bit(inside & moved):
                axes = []
                for a, table in enumerate(positions.at):
                    at, row = table[x + lane], spare + (lanes + a * taps)
                    for k, weight in enumerate(tap_weights(interpolant, at - at.floor())):
                        row[k] = weight
                    first = at.floor().to(I64) + (1 - taps // 2)
                    axes.append(AxisTaps(row, taps, first, (at + 0.5).floor().to(I64)))
                held[lane] = careful_sum(plane, runs.frames, tuple(axes), fill)
            values.set(held.load(0, lanes))
        store(out + x, select(inside.flags(lanes), values, fill), run.length - x)

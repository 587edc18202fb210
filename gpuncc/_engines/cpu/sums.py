"""Sums from scores in one pass, for windows with no mask.

A task is a tile of windows. Its scratch is rows of float64: for each channel, the sums of x and x²
down a window's height, where x is a sample less the tile's first; then, for one row of windows,
their spreads, what their means add to a distance, and their energies. A window that the running
sums leave in doubt is summed again from its own samples.
"""

from collections.abc import Callable
from functools import cache, partial
from math import inf, prod, sqrt
from typing import Any, NamedTuple

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import Array, usable_cores
from gpuncc._engines.interface.sums import CLOSE, SumsProblem
from gpuncc._jit import F64, Pointer, Region, Value, Variable, loop, maximum, minimum, select, when
from gpuncc._jit.threads import run_kernel
from gpuncc._math.moments import moments_of
from gpuncc._math.standardise import ROUNDOFF

# Running sums restart in each tile, which bounds their error and the reach of a hot pixel.
_TILE_ROWS, _TILE_COLUMNS = 192, 1024
# Waking a thread takes about as long as this many windows do.
_WINDOWS_PER_THREAD = 2**17
_LOADED = ("uint8", "uint16", "float32", "float64")


class SumsVariant(NamedTuple):
    samples: str
    scores: str
    result: str
    demean: bool
    is_distance: bool
    is_normalised: bool


class SumsCall(NamedTuple):
    """`facts` holds the gain, the tolerance, the template's spread, the inverse of its norm or 0,
    and for each channel its first sample and its mean less that."""

    next_tile: Any
    frame: Region
    scores: Region
    result: Region
    template: Region
    facts: Region
    channels: Any
    rows: Any
    columns: Any
    height: Any
    width: Any
    tile_rows: Any
    tile_columns: Any
    pitch: Any


class CpuSummer:
    def __init__(self, problem: SumsProblem) -> None:
        self._problem, self._template = problem, np.ascontiguousarray(problem.template)
        samples = self._template.reshape(len(self._template), -1)
        first, offset, spread = moments_of(samples, np.ones(samples.shape[1]), problem.demean)
        norm = sqrt(np.square(samples).sum())
        self._facts = np.zeros(4 + 2 * len(samples))
        self._facts[:4] = problem.gain, problem.tolerance, spread.sum(), norm and 1 / norm
        self._facts[4::2], self._facts[5::2] = first, offset

    def sums(self, frame: Array, scores: Array) -> Array:
        p, (channels, height, width), shape = self._problem, self._template.shape, scores.shape[1:]
        dtype = frame.dtype.name if frame.dtype.name in _LOADED else "float64"
        choices = (p.precision, p.demean, p.is_distance, p.is_normalised)
        kernel = _kernel(SumsVariant(dtype, scores.dtype.name, *choices))
        arrays = np.ascontiguousarray(frame, dtype), np.ascontiguousarray(scores)
        result = arrays[1][0] if scores.dtype == p.precision else np.empty(shape, p.precision)
        tile = max(_TILE_ROWS, 2 * height), max(_TILE_COLUMNS, 2 * width)
        pitch = (min(tile[1], shape[1]) + width) // 8 * 8 + 24
        regions = map(jit.region_of, (*arrays, result, self._template, self._facts))
        call = SumsCall._make((0, *regions, channels, *shape, height, width, *tile, pitch))
        threads = min(usable_cores(), 1 + prod(shape) // _WINDOWS_PER_THREAD)
        run_kernel(kernel, jit.pack(call), 8 * pitch * (2 * channels + 3), threads)
        return result


def engine(problem: SumsProblem) -> CpuSummer | None:
    is_score = problem.is_normalised and not problem.is_distance
    return None if is_score or problem.masks is not None else CpuSummer(problem)


@cache
def _kernel(variant: SumsVariant) -> Callable[[Any, int], int]:
    name = "_".join(map(str, ("sums", *variant)))
    return jit.compile_kernel(name, partial(_next_tile, variant))


def _next_tile(variant: SumsVariant, words: Pointer, scratch: Value) -> Value:
    call, number = jit.unpack(SumsCall, words), words.fetch_add(0, 1)
    across = (call.columns + call.tile_columns - 1) // call.tile_columns
    top, left = number // across * call.tile_rows, number % across * call.tile_columns
    with when(top < call.rows):
        tile = SumsTile(variant, call, scratch, top, left)
        for y in loop(minimum(call.tile_rows, call.rows - top)):
            for channel in loop(call.channels):
                tile.move_down(channel, y)
                tile.sum_across(channel)
            tile.write(y)
    return top < call.rows


class SumsTile:
    def __init__(
        self, variant: SumsVariant, call: SumsCall, scratch: Value, top: Value, left: Value
    ) -> None:
        self.variant, self.call, self.lanes = variant, call, jit.vector_bytes() // 8
        self.stride, self.first = call.columns + call.width - 1, top * call.columns + left
        self.plane = self.stride * (call.rows + call.height - 1)
        self.samples = Pointer.to(call.frame, jit.kind_of(variant.samples))
        self.samples += top * self.stride + left
        self.count = minimum(call.tile_columns, call.columns - left)
        self.size, self.facts = (call.height * call.width).to(F64), Pointer.to(call.facts, F64)
        words = call.pitch * (2 * call.channels + 3)
        self.spreads = Pointer.to(Region(0, 0, 8 * words), F64, scratch)
        self.means, self.energies, self.sums = (self.spreads + k * call.pitch for k in (1, 2, 3))
        for x in loop(0, words, self.lanes):
            self.spreads[x] = self.zeros()
        self.loudest, self.level = Variable(self.zeros()), Variable(0.0)
        # Integers are summed exactly, so only a spread's last step rounds.
        self.is_exact = self.samples.kind.letter != "f"
        self.steps = 1 if self.is_exact else self.count + call.width + 2 * call.tile_rows

    def zeros(self) -> Value:
        return jit.constant(0, F64, self.lanes)

    def centre(self, channel: Value) -> Any:
        if self.is_exact or not self.variant.demean:
            return 0.0
        first = self.samples[channel * self.plane].to(F64)
        return select(abs(first) < inf, first, 0.0)

    def move_down(self, channel: Value, y: Value) -> None:
        """Bring a channel's column sums to the windows of row `y`."""
        call, centre, lanes = self.call, self.centre(channel), self.lanes
        squares, totals = (self.sums + (2 * channel + k) * call.pitch for k in (0, 1))

        def step(row: Value, is_full: bool, x: Value, left: Value | None) -> None:
            def at(row: Value) -> Value:
                offset = channel * self.plane + row * self.stride + x
                raw = _load(self.samples, offset, lanes, left).to(F64)
                return raw if self.is_exact else select(abs(raw) < inf, raw - centre, 0.0)

            new, old = at(row), at(row - call.height) if is_full else self.zeros()
            # The sums start a vector in, so that those before the first column are zeros.
            squares[x + lanes] = squares.load(x + lanes, lanes) + (new - old) * (new + old)
            if self.variant.demean:
                totals[x + lanes] = totals.load(x + lanes, lanes) + (new - old)

        length = self.count + call.width - 1
        with jit.branch(y == 0) as (at_top, below):
            with at_top:
                for row in loop(call.height):
                    _along(length, lanes, partial(step, row, False))
            with below:
                _along(length, lanes, partial(step, y + call.height - 1, True))

    def sum_across(self, channel: Value) -> None:
        """Add a channel's share to the row's spreads, means and energies."""
        call, variant, lanes, centre = self.call, self.variant, self.lanes, self.centre(channel)
        columns = [self.sums + (2 * channel + k) * call.pitch for k in range(1 + variant.demean)]
        running = [Variable(self.zeros()) for _ in columns]
        for column, total in zip(columns, running, strict=True):
            for x in loop(0, call.width - 1, lanes):
                inside = jit.lane_numbers(lanes) < call.width - 1 - x
                total.add(select(inside, column.load(x + lanes, lanes), 0.0))
            total.set(total.sum())
        share, lift = 1 / self.size, centre - self.facts[4 + 2 * channel]
        own_offset = self.facts[5 + 2 * channel]
        self.level.set(maximum(self.size * centre * centre, self.level))
        for x in loop(0, self.count, lanes):
            sums = []
            for column, total in zip(columns, running, strict=True):
                at = x + lanes - 1
                gains = _scan(column.load(at + call.width, lanes) - column.load(at, lanes))
                sums.append(total + gains)
                total.add(jit.shuffle(gains, gains, [lanes - 1] * lanes))
            self.loudest.set(maximum(sums[0], self.loudest))
            terms = {self.spreads: sums[0] - sums[1] * share * sums[1] if sums[1:] else sums[0]}
            if variant.is_distance:
                gap = lift + (sums[1] * share - own_offset)
                terms[self.means] = self.size * gap * gap
            if variant.is_normalised:
                terms[self.energies] = sums[0] + centre * (2 * sums[1] + self.size * centre)
            for row, term in terms.items():
                row[x] = term + select(channel > 0, row.load(x, lanes), 0.0)

    def write(self, y: Value) -> None:
        call, variant, lanes, facts = self.call, self.variant, self.lanes, self.facts
        gain, tolerance, own_spread, own_inverse = (facts[k] for k in range(4))
        scores = (
            Pointer.to(call.scores, jit.kind_of(variant.scores)) + self.first + y * call.columns
        )
        result = (
            Pointer.to(call.result, jit.kind_of(variant.result)) + self.first + y * call.columns
        )
        loudest, own_norm = maximum(self.loudest.reduce(maximum), 1e-300), own_spread.sqrt()
        # Errors times 10, since a score's own error is ten times a spread's `tolerance`, or more.
        error = loudest * (4 * ROUNDOFF) * (self.steps * call.channels).to(F64) / (10 * tolerance)
        # A float32 product needs its norm to no more than float32's precision.
        is_coarse = variant.result == "float32" and not variant.is_distance
        inverse_norm = _inverse_root(loudest, jit.F32 if is_coarse else F64)
        inverse_energy = _inverse_root(loudest + self.level, jit.F32)

        def finished(value: Value, energy: Any, inverse: Callable[[Value], Value]) -> Value:
            if not variant.is_normalised:
                return value * gain * gain
            is_zero = ((energy == 0) | (own_inverse == 0)) & (value == value)
            return select(is_zero, 1.0, minimum(1.0, value * inverse(energy) * own_inverse))

        def step(x: Value, left: Value | None) -> None:
            r, spread = _load(scores, x, lanes, left).to(F64), self.spreads.load(x, lanes)
            inverse, energy = inverse_norm(spread), self.energies.load(x, lanes)
            value = r * own_norm * (spread * inverse)
            if variant.is_distance:
                value = spread + own_spread - 2 * value + self.means.load(x, lanes)
                least = CLOSE * (spread + own_spread) + error * (0.1 + abs(r) * own_norm * inverse)
                doubtful = value < least
            else:
                doubtful = (spread < error) & (abs(r) > 0)
            if variant.is_normalised and not self.is_exact:
                # A dark window's ratio is surely at its limit, unless the template is dark too.
                doubtful |= (energy < error) & (value * own_inverse < (2 * error).sqrt())
            # The result may overwrite the scores, which a doubtful window needs again.
            self.spreads[x] = r
            value = finished(value, energy, inverse_energy)
            if left is None:
                result[x] = value
            else:
                result.store_first(x, value, left)
                doubtful &= jit.lane_numbers(lanes) < left
            waiting = Variable(doubtful.bits())
            with jit.repeat(lambda: waiting != 0):
                at = x + waiting.lowest_bit()
                waiting.set(waiting & (waiting - 1))
                window = self.samples + y * self.stride + at
                shape = (call.channels, call.height, call.width, self.plane, self.stride)
                template = Pointer.to(call.template, F64)
                exact, squares = _window(
                    window, template, shape, variant.demean, variant.is_distance
                )
                if not variant.is_distance:
                    exact = self.spreads[at] * own_norm * exact.sqrt()
                result[at] = finished(exact, squares, lambda energy: 1 / energy.sqrt())

        _along(self.count, lanes, step)


@jit.subroutine(results=2)
def _window(
    window: Pointer, template: Pointer, shape: tuple[Value, ...], demean: bool, is_distance: bool
) -> list[Value]:
    """One window's distance or spread, and its energy."""
    (channels, height, width, plane, stride), lanes = shape, jit.vector_bytes() // 8
    value, energy = Variable(0.0), Variable(0.0)
    for channel in loop(channels):

        def total(term: Callable[[Value, Value], Value]) -> Value:
            sums = Variable(jit.constant(0, F64, lanes))
            for y in loop(height):
                for x in loop(0, width, lanes):
                    f = _load(window, channel * plane + y * stride + x, lanes, width - x).to(F64)
                    t = _load(template, (channel * height + y) * width + x, lanes, width - x)
                    sums.add(select(jit.lane_numbers(lanes) < width - x, term(f, t), 0.0))
            return sums.sum()

        if is_distance:
            value.add(total(lambda f, t: (f - t) * (f - t)))
            energy.add(total(lambda f, _: f * f))
        else:
            first = window[channel * plane].to(F64) * demean
            mean = total(lambda f, _: f - first) / (height * width).to(F64) if demean else 0.0
            value.add(total(lambda f, _: (f - first - mean) * (f - first - mean)))
    return [value, energy]


def _along(length: Value, lanes: int, step: Callable[[Value, Value | None], None]) -> None:
    """`step` for each whole vector, and then with the count of what is left."""
    whole = length // lanes * lanes
    for x in loop(0, whole, lanes):
        step(x, None)
    with when(whole < length):
        step(whole, length - whole)


def _load(pointer: Pointer, offset: Value, lanes: int, count: Value | None) -> Value:
    return (
        pointer.load(offset, lanes) if count is None else pointer.load_first(offset, lanes, count)
    )


def _scan(x: Value) -> Value:
    """Each lane plus those before it."""
    zeros, shift = jit.constant(0, x.kind, x.lanes), 1
    while shift < x.lanes:
        x, shift = x + jit.shuffle(zeros, x, range(x.lanes - shift, 2 * x.lanes - shift)), 2 * shift
    return x


def _inverse_root(largest: Value, kind: jit.Kind) -> Callable[[Value], Value]:
    """1 / √x for x up to a few times `largest`, by way of the range that `rsqrt` takes."""
    share, factor = 1 / largest, 1 / largest.sqrt()
    return lambda x: maximum(x * share, 1e-30).to(kind).rsqrt().to(F64) * factor

"""The kernel that turns scores into sums.

A task is a tile of windows. Its scratch is rows of float64. The first three are for one row of
windows: their spreads, what their means add to a distance, and their energies. The rest hold sums
of x² and x for each channel, where x is a sample less the tile's first. Under a box those are sums
down a window's height. Under a mask they are running sums along each of its rows, kept in a ring,
and a window adds them up where the weights step. A window that is left in doubt is summed again
from its own samples.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from typing import Any, NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.interface.sums import CLOSE
from gpuncc._jit import (
    F64,
    I64,
    Pointer,
    Region,
    Value,
    Variable,
    loop,
    maximum,
    minimum,
    select,
    when,
)
from gpuncc._math.standardise import ROUNDOFF


class SumsVariant(NamedTuple):
    samples: str
    scores: str
    result: str
    demean: bool
    is_distance: bool
    is_normalised: bool
    masked: bool


class SumsFacts(NamedTuple):
    """`roundings` is how many a window's sum may gather, in units of the largest running sum."""

    gain: Any
    tolerance: Any
    total_weight: Any
    roundings: Any
    template_spread: Any
    inverse_template_norm: Any


class SumsCall(NamedTuple):
    """`facts` holds `SumsFacts`, then for each channel its heaviest sample and its mean less that.

    `steps` are the weights' changes along their rows, and `step_places` the row and column of each.
    """

    next_tile: Any
    frame: Region
    scores: Region
    result: Region
    template: Region
    weights: Region
    steps: Region
    step_places: Region
    facts: Region
    step_count: Any
    heaviest: Any
    channels: Any
    rows: Any
    columns: Any
    height: Any
    width: Any
    tile_rows: Any
    tile_columns: Any
    pitch: Any


def next_tile(variant: SumsVariant, words: Pointer, scratch: Value) -> Value:
    call, number = jit.unpack(SumsCall, words), words.fetch_add(0, 1)
    across = (call.columns + call.tile_columns - 1) // call.tile_columns
    top, left = number // across * call.tile_rows, number % across * call.tile_columns
    with when(top < call.rows):
        tile = SumsTile(variant, call, scratch, top, left)
        for y in loop(minimum(call.tile_rows, call.rows - top)):
            for channel in loop(call.channels):
                tile.move_down(channel, y)
                tile.sum_across(channel, y)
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
        facts, count = Pointer.to(call.facts, F64), len(SumsFacts._fields)
        self.facts, self.own_means = SumsFacts._make(facts[k] for k in range(count)), facts + count
        self.size, self.ring = self.facts.total_weight, call.height if variant.masked else 1
        words = call.pitch * (2 * call.channels * self.ring + 3)
        self.spreads = Pointer.to(Region(0, 0, 8 * words), F64, scratch)
        self.means, self.energies, self.sums = (self.spreads + k * call.pitch for k in (1, 2, 3))
        for x in loop(0, words, self.lanes):
            self.spreads[x] = self.zeros()
        self.loudest, self.level = Variable(self.zeros()), Variable(0.0)
        self.is_integral = self.samples.kind.letter != "f"

    def zeros(self) -> Value:
        return jit.constant(0, F64, self.lanes)

    def centre(self, channel: Value) -> Any:
        if self.is_integral or not self.variant.demean:
            return 0.0
        first = self.samples[channel * self.plane].to(F64)
        return select(abs(first) < inf, first, 0.0)

    def planes(self, channel: Value, row: Any = 0) -> list[Pointer]:
        """The sums of x² and, if there are means, of x. Zeros come before the first column."""
        first = self.sums + 2 * (channel * self.ring + row) * self.call.pitch + self.lanes
        return [first + k * self.call.pitch for k in range(1 + self.variant.demean)]

    def move_down(self, channel: Value, y: Value) -> None:
        """Bring a channel's sums to the windows of row `y`."""
        call, centre, lanes = self.call, self.centre(channel), self.lanes
        length, last = self.count + call.width - 1, y + call.height - 1

        def at(row: Value, x: Value, left: Value | None) -> Value:
            raw = _load(self.samples, channel * self.plane + row * self.stride + x, lanes, left)
            raw = raw.to(F64)
            return raw if self.is_integral else select(abs(raw) < inf, raw - centre, 0.0)

        def down(row: Value, is_full: bool, x: Value, left: Value | None) -> None:
            new, old = at(row, x, left), at(row - call.height, x, left) if is_full else self.zeros()
            for plane, gain in zip(
                self.planes(channel), ((new - old) * (new + old), new - old), strict=False
            ):
                plane[x] = plane.load(x, lanes) + gain

        def along(
            planes: list[Pointer], totals: list[Variable], x: Value, left: Value | None
        ) -> None:
            new = at(row, x, left)
            for plane, total, gain in zip(planes, totals, (new * new, new), strict=False):
                plane[x] = _running(total, gain)

        if self.variant.masked:
            for row in loop(select(y == 0, 0, last), last + 1):
                planes = self.planes(channel, row % call.height)
                totals = [Variable(self.zeros()) for _ in planes]
                _along(length, lanes, partial(along, planes, totals))
                self.loudest.set(maximum(totals[0], self.loudest))
            return
        with jit.branch(y == 0) as (at_top, below):
            with at_top:
                for row in loop(call.height):
                    _along(length, lanes, partial(down, row, False))
            with below:
                _along(length, lanes, partial(down, last, True))

    def box_sums(self, channel: Value) -> Iterator[tuple[Value, list[Value]]]:
        call, lanes, columns = self.call, self.lanes, self.planes(channel)
        running = [Variable(self.zeros()) for _ in columns]
        for column, total in zip(columns, running, strict=True):
            for x in loop(0, call.width - 1, lanes):
                inside = jit.lane_numbers(lanes) < call.width - 1 - x
                total.add(select(inside, column.load(x, lanes), 0.0))
            total.set(total.sum())
        for x in loop(0, self.count, lanes):
            gains = (c.load(x + call.width - 1, lanes) - c.load(x - 1, lanes) for c in columns)
            sums = list(map(_running, running, gains))
            self.loudest.set(maximum(sums[0], self.loudest))
            yield x, sums

    def masked_sums(self, channel: Value, y: Value) -> Iterator[tuple[Value, list[Value]]]:
        call, lanes = self.call, self.lanes
        places, top = Pointer.to(call.step_places, I64), y % call.height
        for x in loop(0, self.count, lanes):
            sums = [Variable(self.zeros()) for _ in range(1 + self.variant.demean)]
            for k in loop(call.step_count):
                row, step = top + places[2 * k], Pointer.to(call.steps, F64)[k]
                planes = self.planes(channel, select(row < call.height, row, row - call.height))
                for total, plane in zip(sums, planes, strict=True):
                    total.add(plane.load(x + places[2 * k + 1] - 1, lanes) * step)
            yield x, [total.get() for total in sums]

    def sum_across(self, channel: Value, y: Value) -> None:
        """Add a channel's share to the row's spreads, means and energies."""
        variant, lanes, centre = self.variant, self.lanes, self.centre(channel)
        share, lift = 1 / self.size, centre - self.own_means[2 * channel]
        own_offset = self.own_means[2 * channel + 1]
        self.level.set(maximum(self.size * centre * centre, self.level))
        for x, sums in self.masked_sums(channel, y) if variant.masked else self.box_sums(channel):
            terms = {self.spreads: sums[0] - sums[1] * share * sums[1] if sums[1:] else sums[0]}
            if variant.is_distance:
                gap = lift + (sums[1] * share - own_offset)
                terms[self.means] = self.size * gap * gap
            if variant.is_normalised:
                terms[self.energies] = sums[0] + centre * (2 * sums[1] + self.size * centre)
            for row, term in terms.items():
                row[x] = term + select(channel > 0, row.load(x, lanes), 0.0)

    def write(self, y: Value) -> None:
        call, variant, lanes = self.call, self.variant, self.lanes
        gain, tolerance, _, roundings, own_spread, own_inverse = self.facts
        scores = (
            Pointer.to(call.scores, jit.kind_of(variant.scores)) + self.first + y * call.columns
        )
        result = (
            Pointer.to(call.result, jit.kind_of(variant.result)) + self.first + y * call.columns
        )
        loudest, own_norm = maximum(self.loudest.reduce(maximum), 1e-300), own_spread.sqrt()
        # Errors times 10, since a score's own error is ten times a spread's `tolerance`, or more.
        error = loudest * ROUNDOFF * roundings / (10 * tolerance)
        # A float32 product needs its norm to no more than float32's precision.
        is_coarse = variant.result == "float32" and not variant.is_distance
        inverse_norm = _inverse_root(loudest, jit.F32 if is_coarse else F64)
        inverse_energy = _inverse_root(loudest + self.level, jit.F32)

        def finished(value: Value, energy: Any, inverse: Callable[[Value], Value]) -> Value:
            if not variant.is_normalised:
                return value * gain * gain
            is_zero = ((energy == 0) | (own_inverse == 0)) & (value == value)
            ratio = value * inverse(energy) * own_inverse
            return select(is_zero, 1.0, ratio if variant.masked else minimum(1.0, ratio))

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
            if variant.is_normalised and variant.masked:
                doubtful |= (energy < error) & (r == r)
            elif variant.is_normalised and not self.is_integral:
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
                given = (Pointer.to(region, F64) for region in (call.template, call.weights))
                choices = (variant.demean, variant.is_distance)
                exact, squares = _window(window, *given, shape, call.heaviest, self.size, *choices)
                if not variant.is_distance:
                    exact = self.spreads[at] * own_norm * exact.sqrt()
                result[at] = finished(exact, squares, lambda energy: 1 / energy.sqrt())

        _along(self.count, lanes, step)


@jit.subroutine(results=2)
def _window(
    window: Pointer,
    template: Pointer,
    weights: Pointer,
    shape: tuple[Value, ...],
    heaviest: Value,
    size: Value,
    demean: bool,
    is_distance: bool,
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
                    w = _load(weights, y * width + x, lanes, width - x)
                    sums.add(select(w > 0, w * term(f, t), 0.0))
            return sums.sum()

        if is_distance:
            value.add(total(lambda f, t: (f - t) * (f - t)))
            energy.add(total(lambda f, _: f * f))
        else:
            first = window[channel * plane + heaviest].to(F64) if demean else 0.0
            mean = total(lambda f, _: f - first) / size if demean else 0.0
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


def _running(total: Variable, x: Value) -> Value:
    """`total` plus each lane and those before it. `total` takes them all."""
    zeros, before, shift = jit.constant(0, x.kind, x.lanes), total.get(), 1
    while shift < x.lanes:
        x, shift = x + jit.shuffle(zeros, x, range(x.lanes - shift, 2 * x.lanes - shift)), 2 * shift
    total.add(jit.shuffle(x, x, [x.lanes - 1] * x.lanes))
    return before + x


def _inverse_root(largest: Value, kind: jit.Kind) -> Callable[[Value], Value]:
    """1 / √x for x up to a few times `largest`, by way of the range that `rsqrt` takes."""
    share, factor = 1 / largest, 1 / largest.sqrt()
    return lambda x: maximum(x * share, 1e-30).to(kind).rsqrt().to(F64) * factor

"""The kernel that writes plain sums. It is the scoring kernel's stages with another end.

A product is a score's numerator times the template's norm. The window's norm only says whether the
numerator can be trusted. A distance is ‖f − c‖² + ‖t − c‖² − 2 Σ w (f − c)(t − c), which cancels
least for a level c near the template's mean, so its tile is moved to that level first. A window
that is left in doubt gets a negative inverse norm, and is then summed from its own samples.
"""

from collections.abc import Iterator
from math import inf
from typing import Any, NamedTuple

import numpy as np

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.bank import FIRST, fill_numerators, pass_work
from gpuncc._engines.cpu.scores.kernels.box import Sweep
from gpuncc._engines.cpu.scores.kernels.context import Context, unit_scale
from gpuncc._engines.cpu.scores.kernels.correlate import forward
from gpuncc._engines.cpu.scores.kernels.finish import numerators, out_row
from gpuncc._engines.cpu.scores.kernels.flat import uneven_part
from gpuncc._engines.cpu.scores.kernels.holes import Holes, Overlaps
from gpuncc._engines.cpu.scores.kernels.load import fill_tile, load_tile
from gpuncc._engines.cpu.scores.kernels.marks import set_all, unmark_distant
from gpuncc._engines.cpu.scores.kernels.moments import Whole
from gpuncc._engines.cpu.scores.kernels.norms import Spreads, Tile, box_norms, masked_norms
from gpuncc._engines.cpu.scores.kernels.records import (
    DONE,
    NEEDS_FLOAT64,
    USABLE,
    Arguments,
    Axes,
    Span,
    Variant,
)
from gpuncc._engines.cpu.scores.kernels.repair import spread_error
from gpuncc._engines.cpu.scores.kernels.taps import (
    Taps,
    mask_summary,
    stretches,
    taps_of,
    whole_window,
)
from gpuncc._engines.cpu.scores.kernels.task import Task, find_task
from gpuncc._engines.cpu.scores.kernels.window import (
    WORK_EXACT,
    WORK_PER_WINDOW,
    WORK_PRODUCTS,
    window_products,
    window_work,
)
from gpuncc._jit import (
    F32,
    F64,
    I64,
    U8,
    Pointer,
    Region,
    Value,
    Variable,
    loop,
    maximum,
    select,
    when,
)

# The shares of the tolerance for a sum's own error, and for that of a norm that divides it. The
# first leaves room for a complex sum, which is two real ones.
_SUM_SHARE, _NORM_SHARE = 0.7, 0.2
# What a squared norm errs by, besides its sums: mostly twice the error of `rsqrt`, and in float32
# also the roundings of the spread, its reciprocal, the moved samples and the taps.
_SQUARE_ERROR = {32: 16 * 2.0**-24, 64: 2.0**-38}
# Repairs give way to float64 once they have cost as much as that would, in passes over the tile.
_FLOAT64_WORK = 2.0


class SumsCall(NamedTuple):
    """It follows the scoring kernel's `Arguments`.

    The prepared template is (t − c) / norm, for the levels c of a distance or the means of a
    product. `values` are t itself in float64, laid out as its taps. `facts` are `SumsFacts`, and
    then each channel's level.
    """

    values: Region
    facts: Region
    is_distance: Any
    is_normalised: Any
    has_whole_levels: Any
    is_float64: Any


class SumsFacts(NamedTuple):
    """float64 numbers. `inverse_norm` is 1 / ‖t‖, or 0."""

    norm: Any
    inverse_norm: Any
    gain: Any


def sum_tile(variant: Variant, words: Pointer, scratch: Value) -> Value:
    """Takes one task. Returns whether there was one."""
    c, number = Context(variant, words, scratch), words.fetch_add(0, 1)
    with when(number < c.queue.tasks), when(c.states[number] == c.queue.wanted):
        c.states[number] = DONE
        _run_task(c, find_task(c, number))
    return number < c.queue.tasks


def _call(c: Context) -> SumsCall:
    return jit.unpack(SumsCall, c.words, jit.word_count(Arguments))


def _facts(c: Context) -> SumsFacts:
    return SumsFacts._make(
        Pointer.to(_call(c).facts, F64)[k] for k in range(len(SumsFacts._fields))
    )


def _run_task(c: Context, task: Task) -> None:
    call, size, taps = _call(c), task.size, taps_of(c, jit.constant(0, I64))
    largest, deviation, check = found = [*map(Variable, load_tile(c, size, task.source))]
    set_apart = Variable(0)
    for channel in loop(c.geometry.channels):
        c.levels[channel] = 0
    with when(check != check):
        set_all(c, c.marks(USABLE))
        radius = jit.constant(float(np.finfo(c.variant.work).max), F64)
        set_apart.set(unmark_distant(c, size, c.marks(USABLE), radius))

    def fill() -> None:
        with when(set_apart > 0):
            for cell, value in zip(found, fill_tile(c, size), strict=True):
                cell.set(value)

    def current_tile() -> Tile:
        scale = select(largest > 0, unit_scale(largest.to(c.real)).to(F64), 1.0)
        scaled, are_integers = jit.minimum(deviation * scale, 2 * (largest * scale)), check == 0
        is_whole = are_integers & Whole.suits(c, largest, deviation)
        holes, attempt = Holes(*[jit.constant(0, I64)] * 3), jit.constant(FIRST, I64)
        return Tile(scale, scaled, are_integers, is_whole, set_apart.get(), holes, attempt)

    plain_scale = Variable(1.0)
    fill()
    with when(call.is_normalised > 0):
        tile = current_tile()
        _keep_inverse_norms(c, task, _norms(c, task, tile, taps).error)
        plain_scale.set(tile.scale)
    with when(call.is_distance > 0):
        largest.set(_move_to_levels(c, size))
        deviation.set(largest)
        check.add(1 - call.has_whole_levels)
        fill()
    with jit.branch(largest == inf) as (overflowed, in_range):
        with overflowed:
            c.states[task.number] = NEEDS_FLOAT64
        with in_range:
            _sum(c, task, current_tile(), taps, plain_scale.get())


def _sum(c: Context, task: Task, tile: Tile, taps: Taps, plain_scale: Value) -> None:
    g, size = c.geometry, task.size
    is_fused = (g.channels == 1) & (not c.variant.masked)
    for channel in loop(select(is_fused, 0, g.channels)):
        forward(c, channel, tile.scale, c.spectra + channel * g.spectrum, "samples")
    # Masked spreads pass through `work`. Others come last, so that they stay in cache.
    spreads = _norms(c, task, tile, taps) if c.variant.masked else None
    error_for = fill_numerators(c, size, tile, taps, is_fused)
    is_done = Variable(jit.constant(0, I64) > 0)
    with when((c.settings.demean == 0) & (_call(c).is_distance == 0) & (tile.set_apart == 0)):
        loudest = tile.deviation * tile.deviation * g.channels * c.window_size()
        is_done.set(_write_large_products(c, task, tile.scale, error_for(loudest)) > 0)
    with when(~is_done):
        spreads = spreads or _norms(c, task, tile, taps)
        errors = error_for(spreads.energy), spread_error(spreads.error)
        _write_and_repair(c, task, tile, plain_scale, errors)


def _write_and_repair(
    c: Context, task: Task, tile: Tile, plain_scale: Value, errors: tuple[Value, Value]
) -> None:
    size, taps = task.size, taps_of(c, jit.constant(0, I64))
    with jit.branch(_call(c).is_distance > 0) as (distances, products):
        with distances, when(_write_distances(c, task, tile.scale, plain_scale, *errors) > 0):
            load_tile(c, size, task.source)
            for work, z, y, x in _doubts(c, task, tile):
                _store(c, task, z, y, x, _exact_distance(c, c.row(z, y) + x, taps))
                work.add(window_work(c))
        with products, when(_write_products(c, task, tile.scale, *errors) > 0):
            for work, z, y, x in _doubts(c, task, tile):
                value = _repaired_product(c, size, tile.scale, errors[1], Axes(z, y, x), work)
                _store(c, task, z, y, x, value)


def _norms(c: Context, task: Task, tile: Tile, taps: Taps) -> Spreads:
    g, zero = c.geometry, jit.constant(0, F64)
    overlaps = Overlaps(zero, c.window_size().to(F64), zero)
    if c.variant.masked:
        forward(c, 0, tile.scale, c.spectra + g.channels * g.spectrum, "squares")
        return masked_norms(c, task.size, tile, taps, overlaps)
    sweep = Sweep(task.out, zero > 0, find_task(c, task.number + 1).source, zero)
    return box_norms(c, task.size, tile, taps, overlaps, sweep)


def _keep_inverse_norms(c: Context, task: Task, error: Value) -> None:
    """In the result, which is float32. Those that cannot be trusted are −1."""
    limit = (2 * _tolerance(c, _NORM_SHARE) / spread_error(error)).sqrt()
    for z, y, count in c.window_rows(task.size):
        row = out_row(c, task.out, z, y).viewed_as(F32)
        for x, inside in c.vectors(count):
            inverse = c.inverse.load(c.row(z, y) + x, c.lanes)
            row.store_where(x, select(inverse > limit, -1.0, inverse), inside)


def _move_to_levels(c: Context, size: Axes) -> Value:
    """Returns the largest magnitude that is left."""
    largest = Variable(c.vector(0))
    for channel in loop(c.geometry.channels):
        level = Pointer.to(_call(c).facts, F64)[len(SumsFacts._fields) + channel].to(c.real)
        for z, y in c.sample_rows(size):
            row = c.samples + (channel * c.geometry.plane + c.row(z, y))
            for x, inside in c.vectors(size.x):
                row[x] = moved = select(inside, row.load(x, c.lanes) - level, 0)
                largest.set(maximum(abs(moved), largest))
    return largest.reduce(maximum)


@jit.subroutine(results=1)
def _write_large_products(c: Context, task: Task, scale: Value, error: Value) -> Value:
    """Returns 1 if all the numerators are far above their `error`, as in most positive images.

    No window's norm is then needed, since none is less than its numerator.
    """
    facts, least = _facts(c), Variable(c.vector(inf))
    limit, factor = (error / _tolerance(c, _SUM_SHARE) + error).to(c.real), facts.norm / scale
    for z, y, count in c.window_rows(task.size):
        with when((least <= limit).bits() == 0):
            for x, inside in c.vectors(count):
                numerator = _numerators_at(c, z, y, x)
                least.set(select(inside, jit.minimum(abs(numerator), least), least))
                _store(c, task, z, y, x, _product(numerator, factor, facts), inside)
    return (least <= limit).bits() == 0


@jit.subroutine(results=1)
def _write_products(c: Context, task: Task, scale: Value, error: Value, spread: Value) -> Value:
    """`error` and `spread` bound those of numerators and spreads. Returns 1 if it has doubts."""
    facts, doubts = _facts(c), Variable(0)
    # A spread that is known to a part in a hundred is enough to judge by.
    limit = jit.minimum(_tolerance(c, _SUM_SHARE) / error, 0.1 / spread.sqrt())
    limit, factor = select(facts.norm > 0, limit, inf).to(c.real), facts.norm / scale
    for z, y, count in c.window_rows(task.size):
        for x, inside in c.vectors(count):
            numerator, inverse = _vectors_at(c, z, y, x)
            _store(c, task, z, y, x, _product(numerator, factor, facts), inside)
            _doubt(c, c.row(z, y) + x, inside & (inverse > limit), doubts)
    return doubts


@jit.subroutine(results=1)
def _write_distances(
    c: Context, task: Task, scale: Value, plain_scale: Value, error: Value, spread: Value
) -> Value:
    """As `_write_products`. The norms that divide them were found at `plain_scale`."""
    call, facts, doubts, unit = _call(c), _facts(c), Variable(0), 1 / scale
    own, factor = facts.norm * facts.norm, 2 * facts.norm * unit
    share = 1 / _tolerance(c, _SUM_SHARE)
    least, cancelled = (factor * error + spread * unit * unit) * share, _SQUARE_ERROR[c.real.bits]
    for z, y, count in c.window_rows(task.size):
        for x, inside in c.vectors(count):
            numerator, inverse = _vectors_at(c, z, y, x)
            norm = select(inverse == 0, 0, 1 / inverse).to(F64) * unit
            squares = norm * norm + own
            value = squares - factor * numerator.to(F64)
            doubtful = Variable((inverse > 0) & (value < least + cancelled * share * squares))
            with jit.branch(call.is_normalised > 0) as (normalised, plain):
                with normalised:
                    row = out_row(c, task.out, z, y).viewed_as(F32)
                    kept = row.load_where(x, inside)
                    row.store_where(x, _ratio(c, value, kept, plain_scale), inside)
                    doubtful.set(doubtful | (kept < 0))
                with plain:
                    _store(c, task, z, y, x, value * facts.gain * facts.gain, inside)
            _doubt(c, c.row(z, y) + x, inside & doubtful, doubts)
    return doubts


def _vectors_at(c: Context, z: Value, y: Value, x: Value) -> tuple[Value, Value]:
    """Numerators, which are 0 or NaN where their inverse norms are, and those."""
    inverse = c.inverse.load(c.row(z, y) + x, c.lanes)
    return select(inverse > 0, _numerators_at(c, z, y, x), inverse), inverse


def _numerators_at(c: Context, z: Value, y: Value, x: Value) -> Value:
    numerators(c, z, y + 2, x)[0].prefetch(0)
    return numerators(c, z, y, x)[0].load(0, c.lanes)


def _product(numerator: Value, factor: Value, facts: SumsFacts) -> Value:
    return numerator.to(F64) * factor * facts.gain * facts.gain


def _doubt(c: Context, at: Value, flags: Value, doubts: Variable) -> None:
    with when(flags.bits() != 0):
        inverse = c.inverse.load(at, c.lanes)
        c.inverse[at] = select(flags, select(inverse > 0, -inverse, -1.0), inverse)
        doubts.set(1)


def _doubts(c: Context, task: Task, tile: Tile) -> Iterator[tuple[Variable, Value, Value, Value]]:
    """Loop over them, with the work so far, until float64 would be quicker."""
    work, limit = Variable(0.0), inf if c.real == F64 else _FLOAT64_WORK * pass_work(c, tile.holes)
    for z, y, count in c.window_rows(task.size):
        for x in loop(0, select(work <= limit, count, 0), c.lanes):
            # Lanes past the row's end are never negative, so they need no flags.
            for lane in jit.each_bit((c.inverse.load(c.row(z, y) + x, c.lanes) < 0).bits()):
                yield work, z, y, x + lane
    with when(work > limit):
        c.states[task.number] = NEEDS_FLOAT64


def _repaired_product(
    c: Context, size: Axes, scale: Value, spread: Value, window: Axes, work: Variable
) -> Value:
    g, taps, corner = c.geometry, taps_of(c, jit.constant(0, I64)), c.row(*window[:2]) + window.x
    # The rows of a four-step tile are all one row of samples.
    x, y = window.x + g.four_step * window.y * g.width, select(g.four_step > 0, 0, window.y)
    box = uneven_part(c, size, Axes(window.z, y, x))
    numerator, cost = Variable(0.0), Variable(WORK_EXACT)
    if c.real != F64:
        product, _, error = window_products(c, corner, box, taps, scale)
        inverse = -c.inverse[corner].to(F64)
        is_known = spread * inverse * inverse <= 0.01
        with when(is_known & (error * inverse <= _tolerance(c, _SUM_SHARE))):
            numerator.set(product / scale)
            cost.set(WORK_PRODUCTS)
    with when(cost == WORK_EXACT):
        numerator.set(_exact_numerator(c, corner, box, taps))
    depth, height, width = (stop - start for start, stop in zip(*box, strict=True))
    work.add(cost * (g.channels * depth * height * maximum(width, c.lanes)) + WORK_PER_WINDOW)
    facts = _facts(c)
    return _product(numerator, facts.norm, facts)


def _exact_numerator(c: Context, corner: Value, box: Span, taps: Taps) -> Value:
    """Taps without their mean add up to 0, so a sample of the window stands for its mean."""
    total, lanes = Variable(c.wide(0)), c.wide_lanes
    for channel in loop(c.geometry.channels):
        samples = c.samples + (channel * c.geometry.plane + corner)
        heaviest = samples[mask_summary(c, taps).heaviest_sample.to(I64)].to(F64)
        pivot = select(c.settings.demean > 0, heaviest, 0.0)
        for at in stretches(c, taps, box):
            tap = c.taps(channel).load(at.tap, lanes).to(F64)
            total.add(at.kept(samples.load(at.sample, lanes).to(F64) - pivot) * tap)
    return total.sum()


def _exact_distance(c: Context, corner: Value, taps: Taps) -> Value:
    call, lanes = _call(c), c.wide_lanes
    distance, energy = Variable(c.wide(0)), Variable(c.wide(0))
    for channel in loop(c.geometry.channels):
        samples = c.samples + (channel * c.geometry.plane + corner)
        values = Pointer.to(call.values, F64) + channel * c.channel_taps()
        for at in stretches(c, taps, whole_window(c)):
            f = at.kept(samples.load(at.sample, lanes).to(F64))
            d = f - values.load(at.tap, lanes)
            distance.add(at.weighted(d) * d)
            energy.add(at.weighted(f) * f)
    value, norm, facts = distance.sum(), energy.sum().sqrt(), _facts(c)
    ratio = _ratio(c, value, select(norm > 0, 1 / norm, 0.0), 1.0)
    return select(call.is_normalised > 0, ratio, value * facts.gain * facts.gain)


def _ratio(c: Context, distance: Value, inverse_norm: Value, scale: Value | float) -> Value:
    """In float32. The window's `inverse_norm` was found at this `scale`."""
    own = _facts(c).inverse_norm
    ratio = (distance * (inverse_norm.to(F64) * scale) * own).to(F32)
    ratio = ratio if c.variant.masked else jit.minimum(1.0, ratio)
    has_none, narrow = (inverse_norm == 0) | (own == 0), distance.to(F32)
    return select(has_none & (narrow == narrow), 1.0, ratio)


def _tolerance(c: Context, share: float) -> Value:
    return share * c.settings.tolerance.reinterpret(F64)


def _store(
    c: Context, task: Task, z: Value, y: Value, x: Value, sums: Value, flags: Value | None = None
) -> None:
    """One, or a vector's flagged lanes."""
    with jit.branch(_call(c).is_float64 > 0) as branches:
        for context, kind in zip(branches, (F64, F32), strict=True):
            with context:
                row = out_row(c, task.out, z, y).viewed_as(kind)
                if flags is None:
                    row[x] = sums
                else:
                    (row.viewed_as(U8) + 2 * c.call.out_strides.y).viewed_as(kind).prefetch(x)
                    row.store_where(x, sums, flags)

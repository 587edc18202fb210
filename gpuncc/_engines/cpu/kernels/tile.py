"""The scoring kernel: takes tasks from a shared counter, and sees each tile through its stages."""

from math import inf
from typing import Any, NamedTuple

import numpy as np

from gpuncc._engines.cpu import jit
from gpuncc._engines.cpu.jit import F64, I64, Pointer, Value, Variable, loop, select, when
from gpuncc._engines.cpu.kernels.box import box_spreads
from gpuncc._engines.cpu.kernels.context import (
    DONE,
    NEEDS_FLOAT64,
    NOT_FINITE,
    Axes,
    Context,
    Variant,
    unit_scale,
)
from gpuncc._engines.cpu.kernels.correlate import backward, forward, measures_peak, there_and_back
from gpuncc._engines.cpu.kernels.direct import correlate_directly
from gpuncc._engines.cpu.kernels.filters import prepare_filter
from gpuncc._engines.cpu.kernels.finish import part_of_work, write_zeros
from gpuncc._engines.cpu.kernels.flat import (
    mark_finite_windows,
    poison_unmarked_windows,
    zero_flat_windows,
)
from gpuncc._engines.cpu.kernels.load import load_tile, mend_tile
from gpuncc._engines.cpu.kernels.repair import Errors, flat_inverse, write_scores
from gpuncc._engines.cpu.kernels.spread import masked_spreads
from gpuncc._engines.cpu.kernels.task import Task, find_task
from gpuncc._engines.cpu.kernels.window import Taps, middle

# Work is counted in samples scored. This much takes some 30 ms, after which Ctrl-C is noticed.
_WORK_PER_CALL = 2**23

# A numerator errs by at most this many roundoffs times: the largest numerator; the loudest
# window's RMS times the template's largest gain; and the largest sample. The terms are the errors
# of the inverse transform, of the forward ones on a tone, and of those on a spike.
_PEAK_ROUNDOFFS, _TONE_ROUNDOFFS, _SPIKE_ROUNDOFFS = 5, 2.5, 5
# Masked spreads are three such correlations, of the loudest sample squared.
_MASKED_ROUNDOFFS = 64


def score_tiles(variant: Variant, words: Pointer, scratch: Value) -> Value:
    """Returns 1 if it stopped with tasks perhaps left, and 0 if there are none."""
    c = Context(variant, words, scratch)
    work, more, claimed = Variable(0.0), Variable(1), Variable(-1)
    with jit.repeat(lambda: (claimed >= 0) | ((more > 0) & (work < _WORK_PER_CALL))):
        with when(claimed < 0):
            claimed.set(words.fetch_add(0, 1))
        task = claimed.get()
        more.set(task < c.queue.tasks)
        claimed.set(-1)
        # A thread that knows its next tile can fetch that from memory while it works on this one.
        with when((task < c.queue.claim_ahead_until) & (work < _WORK_PER_CALL)):
            claimed.set(words.fetch_add(0, 1))
        with when(more > 0), jit.branch(c.queue.wanted == DONE) as (filters, frames):
            with filters:
                prepare_filter(c, task)
                work.add(c.geometry.plane)
            with frames, when(c.states[task] == c.queue.wanted):
                c.states[task] = DONE
                work.add(_run_task(c, task, jit.maximum(claimed, task)))
    return more


@jit.subroutine(results=1)
def _run_task(c: Context, number: Value, next_number: Value) -> Value:
    """Returns the work done."""
    task = find_task(c, number)
    largest, deviation, check = map(Variable, load_tile(c, task.size, task.source))
    finite, work = check == 0, Variable(c.geometry.plane.to(F64))
    with when(~finite), jit.branch(c.settings.mends > 0) as (mend, report):
        with mend:
            mark_finite_windows(c, task.size)
            for cell, value in zip((largest, deviation), mend_tile(c, task.size), strict=False):
                cell.set(value)
        with report:
            c.states[number] = NOT_FINITE
    with when(c.states[number] == DONE), jit.branch(finite & (deviation == 0)) as (flat, textured):
        with flat:
            for k in loop(task.first, task.stop):
                write_zeros(c, task.size, task.out + k * c.call.out_bank_stride)
        with textured:
            scale = unit_scale(largest.to(c.real)).to(F64)
            # The deviation of float64 samples may have overflowed.
            reach = jit.minimum(deviation * scale, 2 * (largest * scale))
            upcoming = find_task(c, next_number).source
            work.add(_score_bank(c, task, _Tile(scale, reach, finite), upcoming))
    return work


class _Tile(NamedTuple):
    """Of a loaded tile, whose samples times `scale` lie within `reach` of their centres."""

    scale: Value
    reach: Value
    finite: Value


def _score_bank(c: Context, task: Task, tile: _Tile, upcoming: Pointer) -> Value:
    g, settings, variant, size = c.geometry, c.settings, c.variant, task.size
    is_simple = not variant.masked and variant.parts == 1
    fused = (g.channels == 1) & (task.stop - task.first == 1) & is_simple
    for channel in loop(select(fused | (settings.direct > 0), 0, g.channels)):
        forward(c, channel, tile.scale, c.spectra + channel * g.spectrum, False)
    if variant.masked:
        forward(c, 0, tile.scale, c.spectra + g.channels * g.spectrum, True)

    work, spreads = Variable(0.0), _Spreads(*(Variable(0.0) for _ in _Spreads._fields))
    for k in loop(task.first, task.stop):
        template, out = task.group * c.call.bank + k, task.out + k * c.call.out_bank_stride
        mask = template * settings.mask_step
        taps = _taps(c, template, mask)

        def find_spreads() -> None:
            with when((k == task.first) | (settings.mask_step > 0)):
                found = _spreads(c, size, tile, mask, taps, out, upcoming)
                for cell, value in zip(spreads, found, strict=True):
                    cell.set(value)

        # Masked spreads pass through `work`. Others come last, while `inverse` can stay in cache.
        if variant.masked:
            find_spreads()
        error, error_per_rms = _numerators(c, size, tile, template, taps, fused)
        if not variant.masked:
            find_spreads()

        errors = Errors(error + error_per_rms * spreads.rms, spreads.error, tile.scale)
        # Give up on float32 once repairs have cost as much as the tile would in float64.
        limit = inf if c.real == F64 else 2.0 * g.channels * g.plane
        with when(c.states[task.number] == DONE):
            repairs = write_scores(c, size, out, spreads.worst, errors, taps, limit)
            work.add(repairs)
            with when(repairs > limit):
                c.states[task.number] = NEEDS_FLOAT64
        work.add(g.plane)
    return work


class _Spreads(NamedTuple):
    """The largest inverse norm, a bound on any spread's error, and the loudest window's RMS."""

    worst: Any
    error: Any
    rms: Any


def _spreads(
    c: Context, size: Axes, tile: _Tile, mask: Value, taps: Taps, out: Pointer, upcoming: Pointer
) -> _Spreads:
    """Fill `inverse`."""
    g, n = c.geometry, c.window_size().to(F64)
    if c.variant.masked:
        spectrum = c.reals(c.settings.masks.spectra) + mask * g.spectrum
        largest = masked_spreads(c, size, spectrum, taps.total_weight)
        energy = n * tile.reach * tile.reach * g.channels
        roundoffs = _MASKED_ROUNDOFFS * taps.total_weight / n
    else:
        largest, energy = box_spreads(c, size, tile.scale, out, upcoming)
        # Each step of a running sum rounds once, at no more than the loudest window's size.
        roundoffs = size.z + size.y + size.x // c.wide_lanes + 32
        with when(~tile.finite):
            poison_unmarked_windows(c, size)
    error = _roundoff("float64") * roundoffs * energy
    with when(largest > flat_inverse(error)):
        zero_flat_windows(c, size)
    return _Spreads(largest, error, (energy / n).sqrt())


def _numerators(
    c: Context, size: Axes, tile: _Tile, template: Value, taps: Taps, fused: Value
) -> tuple[Value, Value]:
    """Fill `work`. Their errors are within the first result, plus the second times `rms`."""
    g, filters = c.geometry, c.settings.templates
    error, error_per_rms = Variable(0.0), Variable(0.0)
    for part in range(c.variant.parts):
        index, work = (template * c.variant.parts + part) * g.channels, part_of_work(c, part)
        with jit.branch(c.settings.direct > 0) as (in_space, by_transform):
            with in_space:
                values = taps.values + part * g.channels * c.channel_taps()
                correlate_directly(c, size, values, tile.scale, work)
            with by_transform:
                spectrum = c.reals(filters.spectra) + index * g.spectrum
                peak, gain = Variable(0.0), Variable(0.0)
                with jit.branch(fused) as (at_once, from_spectra):
                    with at_once:
                        peak.set(there_and_back(c, tile.scale, spectrum))
                    with from_spectra:
                        peak.set(backward(c, c.spectra, spectrum, g.channels, work))
                for channel in loop(g.channels):
                    gain.set(jit.maximum(c.reals(filters.gains)[index + channel], gain))
                error.add(_PEAK_ROUNDOFFS * peak + _SPIKE_ROUNDOFFS * tile.reach)
                error_per_rms.add(_TONE_ROUNDOFFS * gain)
                if not measures_peak(c):
                    # By Cauchy and Schwarz: a wrapped window is made of parts of up to 8 others.
                    error_per_rms.add(_PEAK_ROUNDOFFS * (8.0 * c.window_size()).sqrt())
    return error * _roundoff(c.variant.work), error_per_rms * _roundoff(c.variant.work)


def _taps(c: Context, template: Value, mask: Value) -> Taps:
    g, settings = c.geometry, c.settings
    channel = c.channel_taps()
    values = c.reals(settings.templates.taps) + template * c.variant.parts * g.channels * channel
    weights = c.reals(settings.masks.taps) + mask * channel
    if not c.variant.masked:
        return Taps(values, weights, c.window_size().to(F64), middle(c))
    facts = Pointer.to(settings.mask_facts, F64) + 2 * mask
    return Taps(values, weights, facts[0], facts[1].to(I64))


def _roundoff(precision: str) -> float:
    return float(np.finfo(precision).eps) / 2

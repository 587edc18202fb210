"""A loaded tile against each of its templates: estimates, bounds on their errors, and scores."""

from math import inf
from typing import Any, NamedTuple

import numpy as np

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.box import Prefetch, box_spreads
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import (
    backward,
    forward,
    measures_peak,
    correlate_at_once,
)
from gpuncc._engines.cpu.scores.kernels.direct import correlate_directly
from gpuncc._engines.cpu.scores.kernels.finish import part_of_work
from gpuncc._engines.cpu.scores.kernels.flat import poison_unmarked_windows, zero_flat_windows
from gpuncc._engines.cpu.scores.kernels.moments import split_size
from gpuncc._engines.cpu.scores.kernels.records import DONE, NEEDS_FLOAT64, Axes
from gpuncc._engines.cpu.scores.kernels.repair import Errors, flat_inverse, write_scores
from gpuncc._engines.cpu.scores.kernels.spread import masked_spreads
from gpuncc._engines.cpu.scores.kernels.task import Task
from gpuncc._engines.cpu.scores.kernels.window import Taps, middle
from gpuncc._jit import F64, I64, Pointer, Value, Variable, loop, select, when

# A numerator errs by at most this many roundoffs times: the largest numerator; the loudest
# window's RMS times the template's mass; and the largest sample. The terms are the errors of the
# inverse transform, of the forward ones on a tone or plateau, and of those on a spike. The mass
# stands in for the template's largest gain, since the roundings of equal taps add up even where
# the taps themselves cancel. `python -m benchmarks.bounds` measures the constants.
PEAK_ROUNDOFFS, TONE_ROUNDOFFS, SPIKE_ROUNDOFFS = 6, 2.5, 6
# Masked spreads are three such correlations, of the loudest sample squared.
_MASKED_ROUNDOFFS = 64
# Repairs give way to a finer estimate once they have cost as much as that would, in passes through
# the whole kernel: float32 to the tile in float64, and float64 to split sums.
_FLOAT64_WORK, _SPLIT_WORK = 2.0, 0.5


class Tile(NamedTuple):
    """Its samples times `scale` lie within `reach` of their centres."""

    scale: Value
    reach: Value
    finite: Value


class _Spreads(NamedTuple):
    """The largest inverse norm, a bound on any spread's error, and the loudest window's energy."""

    largest_inverse: Any
    error: Any
    energy: Any

    def set(self, found: "_Spreads") -> None:
        for cell, value in zip(self, found, strict=True):
            cell.set(value)


def score_bank(c: Context, task: Task, tile: Tile, upcoming: Pointer) -> Value:
    """Returns the work done. `upcoming` is where the thread's next tile will come from."""
    g, settings, variant, size = c.geometry, c.settings, c.variant, task.size
    is_simple = not variant.masked and variant.parts == 1
    fused = (g.channels == 1) & (task.stop - task.first == 1) & is_simple
    for channel in loop(select(fused | (settings.direct > 0), 0, g.channels)):
        forward(c, channel, tile.scale, c.spectra + channel * g.spectrum, False)
    if variant.masked:
        forward(c, 0, tile.scale, c.spectra + g.channels * g.spectrum, True)

    work, spreads = Variable(0.0), _Spreads(*(Variable(0.0) for _ in _Spreads._fields))
    finer = _SPLIT_WORK if c.real == F64 else _FLOAT64_WORK
    limit = Variable(inf if variant.masked else finer * g.channels * g.plane)
    for k in loop(task.first, task.stop):
        with when(c.states[task.number] == DONE):
            template = task.group * c.call.bank + k
            mask = template * settings.mask_step
            taps = _taps(c, template, mask)
            wanted = Prefetch(task.out + k * c.call.out_bank_stride, upcoming)
            # Masked spreads pass through `work`. Others come last, so that they stay in cache.
            if variant.masked:
                with when((k == task.first) | (settings.mask_step > 0)):
                    spreads.set(_masked_spreads(c, size, tile, mask, taps))
            error, error_per_rms = _numerators(c, size, tile, template, taps, fused)
            if not variant.masked:
                with when(k == task.first):
                    spreads.set(_box_spreads(c, size, tile, wanted, None))
            error += error_per_rms * (spreads.energy / c.window_size()).sqrt()

            shape = c.map_shape(size)
            rows, row = shape.z * shape.y, Variable(0)
            with jit.repeat(lambda: row < rows):
                errors = Errors(error, spreads.error, spreads.largest_inverse, tile.scale)
                repairs, reached = write_scores(c, size, wanted.out, errors, taps, row, limit)
                work.add(repairs)
                row.set(reached)
                # Repairs have passed their limit.
                with when(row < rows):
                    if c.real != F64:
                        c.states[task.number] = NEEDS_FLOAT64
                        row.set(rows)
                    elif not variant.masked:
                        spreads.set(_box_spreads(c, size, tile, wanted, spreads.energy.get()))
                        limit.set(inf)
            work.add(g.plane)
    return work


def _box_spreads(
    c: Context, size: Axes, tile: Tile, wanted: Prefetch, known_energy: Value | None
) -> _Spreads:
    """Fill `inverse`: from plain sums, or from split ones if those have given `known_energy`."""
    if known_energy is None:
        largest_inverse, energy = box_spreads(c, size, tile.scale, wanted, jit.constant(0, F64), False)
        largest_sum = energy
    else:
        largest_inverse, _ = box_spreads(c, size, tile.scale, wanted, known_energy, True)
        energy, largest_sum = known_energy, split_size(c, known_energy)
    with when(~tile.finite):
        poison_unmarked_windows(c, size)
    # Each step of a running sum rounds once.
    steps = size.z + size.y + size.x // c.wide_lanes + 32
    error = _roundoff("float64") * steps * largest_sum
    return _without_flat(c, size, _Spreads(largest_inverse, error, energy))


def _masked_spreads(c: Context, size: Axes, tile: Tile, mask: Value, taps: Taps) -> _Spreads:
    g = c.geometry
    spectrum = c.reals(c.settings.masks.spectra) + mask * g.spectrum
    largest_inverse = masked_spreads(c, size, spectrum, taps.total_weight)
    power = tile.reach * tile.reach * g.channels
    error = _roundoff("float64") * _MASKED_ROUNDOFFS * taps.total_weight * power
    return _without_flat(c, size, _Spreads(largest_inverse, error, power * c.window_size()))


def _without_flat(c: Context, size: Axes, spreads: _Spreads) -> _Spreads:
    with when(spreads.largest_inverse > flat_inverse(spreads.error)):
        zero_flat_windows(c, size)
    return spreads


def _numerators(
    c: Context, size: Axes, tile: Tile, template: Value, taps: Taps, fused: Value
) -> tuple[Value, Value]:
    """Fill `work`. Returns a bound on the errors, and what each unit of the loudest RMS adds."""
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
                peak, squared_mass = Variable(0.0), Variable(0.0)
                with jit.branch(fused) as (at_once, from_spectra):
                    with at_once:
                        peak.set(correlate_at_once(c, tile.scale, spectrum))
                    with from_spectra:
                        peak.set(backward(c, c.spectra, spectrum, g.channels, work))
                for channel in loop(g.channels):
                    mass = c.reals(filters.l1_norms)[index + channel]
                    squared_mass.add(mass * mass)
                error.add(PEAK_ROUNDOFFS * peak + SPIKE_ROUNDOFFS * tile.reach)
                error_per_rms.add(TONE_ROUNDOFFS * squared_mass.sqrt())
                if not measures_peak(c):
                    # By Cauchy and Schwarz: a wrapped window is made of parts of up to 8 others.
                    error_per_rms.add(PEAK_ROUNDOFFS * (8.0 * c.window_size()).sqrt())
    # Centring rounds the samples of the window sums too, which errs as a numerator does.
    centring = _roundoff("float64") * c.window_size().to(F64).sqrt()
    return error * _roundoff(c.variant.work), error_per_rms * _roundoff(c.variant.work) + centring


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

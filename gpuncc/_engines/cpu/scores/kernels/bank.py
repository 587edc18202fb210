"""A loaded tile against each of its templates: estimates, bounds on their errors, and scores."""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.best import best_row, write_around
from gpuncc._engines.cpu.scores.kernels.box import Prefetch, box_spreads
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import (
    PEAK_ROUNDOFFS,
    SPIKE_ROUNDOFFS,
    TONE_ROUNDOFFS,
    backward,
    correlate_at_once,
    forward,
    measures_peak,
    work_plane,
)
from gpuncc._engines.cpu.scores.kernels.direct import ERROR_SHARE, correlate_directly
from gpuncc._engines.cpu.scores.kernels.flat import (
    void_unusable_windows,
    zero_flat_windows,
    zero_level_windows,
)
from gpuncc._engines.cpu.scores.kernels.holes import (
    Holes,
    Overlaps,
    transform_holes,
    weigh_overlaps,
)
from gpuncc._engines.cpu.scores.kernels.moments import split_size
from gpuncc._engines.cpu.scores.kernels.overlap import TEMPLATE_SHARE, FrameErrors, allow_for_holes
from gpuncc._engines.cpu.scores.kernels.records import DONE, NEEDS_FLOAT64, Axes
from gpuncc._engines.cpu.scores.kernels.repair import (
    Errors,
    TileMap,
    spread_error,
    write_pending,
    write_scores,
)
from gpuncc._engines.cpu.scores.kernels.spread import masked_spreads
from gpuncc._engines.cpu.scores.kernels.taps import Taps, mask_summary, taps_of
from gpuncc._engines.cpu.scores.kernels.task import Task, report_span
from gpuncc._jit import F64, I64, Pointer, Value, Variable, loop, maximum, select, when

_ROUNDOFF_64 = 2.0**-53
# A masked spread is three correlations' errors, of the loudest sample squared.
_MASKED_ROUNDOFFS = 64
# Repairs give way to a finer estimate once they have cost about as much as that would, in passes
# through the whole kernel: float32 to the tile in float64, and float64 to split sums.
_FLOAT64_WORK, _SPLIT_WORK = 2.0, 0.5

# Attempts at a float64 tile. Later ones write only the windows that the last left unsettled.
FIRST, CLIPPED, LAST = range(3)


class Tile(NamedTuple):
    """Its samples times `scale` lie within `deviation` of their centres.

    It `is_whole` if they are small integers. Windows that hold any that are `set_apart` get NaN.
    """

    scale: Value
    deviation: Value
    is_whole: Value
    set_apart: Value
    holes: Holes
    attempt: Value


class _Spreads(NamedTuple):
    """Bounds on the errors of a window's spread and total, and the loudest window's energy."""

    largest_inverse: Any
    error: Any
    total_error: Any
    energy: Any


def pass_work(c: Context, holes: Holes) -> Value:
    """The work of one template on one tile."""
    weight = (1 + c.variant.masked) * select(holes.any(), 2, 1)
    return (weight * c.geometry.channels * c.geometry.plane).to(F64)


def score_bank(c: Context, task: Task, tile: Tile, upcoming: Pointer) -> Value:
    """Returns the work done. `upcoming` is where the thread's next tile will come from."""
    g, settings, variant, size, holes = c.geometry, c.settings, c.variant, task.size, tile.holes
    is_simple = not variant.masked and variant.parts == 1
    fused = (g.channels == 1) & (task.stop - task.first == 1) & is_simple
    for channel in loop(select(fused | (settings.direct > 0), 0, g.channels)):
        forward(c, channel, tile.scale, c.spectra + channel * g.spectrum, "samples")
    if variant.masked:
        forward(c, 0, tile.scale, c.spectra + g.channels * g.spectrum, "squares")
    if variant.holes:
        transform_holes(c, holes)

    work, spreads = Variable(0.0), _Spreads._make(Variable(0.0) for _ in _Spreads._fields)
    overlaps = Overlaps(Variable(0.0), Variable(c.window_size().to(F64)), Variable(0.0))
    can_split = Variable(~holes.any() & (c.real == F64 and not variant.masked))
    for k in loop(task.first, task.stop):
        with when(c.states[task.number] == DONE):
            taps = taps_of(c, task.group * c.call.bank + k)
            wanted = Prefetch(task.out + k * c.call.out_bank_stride, upcoming)
            new_mask = (k == task.first) | (settings.mask_step > 0)
            if variant.holes:
                with when(new_mask & holes.any()):
                    _assign(overlaps, weigh_overlaps(c, size, holes, taps))
            # Masked spreads pass through `work`. Others come last, so that they stay in cache.
            if variant.masked:
                with when(new_mask):
                    _assign(spreads, _masked_spreads(c, size, tile, taps, overlaps))
            error, error_per_rms = _numerators(c, size, tile, taps, fused)
            if not variant.masked:
                with when(new_mask):
                    _assign(spreads, _box_spreads(c, size, tile, taps, overlaps, wanted, None))
            error = Variable(error + error_per_rms * (spreads.energy / c.window_size()).sqrt())
            largest = Variable(0.0)
            if variant.holes:
                with when(holes.any()):
                    known = FrameErrors(error, spreads.total_error)
                    shared = (k + 1 < task.stop) & (settings.mask_step == 0)
                    uses = new_mask.to(I64), shared.to(I64)
                    added, found = allow_for_holes(c, size, holes, taps, overlaps, known, *uses)
                    error.add(added)
                    largest.set(found)

            def estimate() -> TileMap:
                errors = Errors(error, spread_error(spreads.error), _tolerance(c, holes))
                inverse = maximum(largest, spreads.largest_inverse)
                limits = errors.safe_inverse(), inverse
                return TileMap(size, tile.scale, holes, taps, errors, *limits, wanted.out)

            def split() -> None:
                energy = spreads.energy.get()
                _assign(spreads, _box_spreads(c, size, tile, taps, overlaps, wanted, energy))

            best = Variable(-1)
            with when((c.call.has_boxes > 0) & (tile.attempt == FIRST)):
                best.set(best_row(c, estimate(), pass_work(c, holes)))
                report_span(c, task, k, best)
            with jit.branch(best >= 0) as (some_rows, every_row):
                with some_rows:
                    write_around(c, estimate(), task.start, best)
                with every_row:
                    work.add(_write_all(c, task, tile, estimate, split, can_split))
            work.add(pass_work(c, holes))
    return work


def _write_all(
    c: Context,
    task: Task,
    tile: Tile,
    estimate: Callable[[], TileMap],
    split: Callable[[], None],
    can_split: Variable,
) -> Value:
    """Write a map, with a finer estimate if its repairs pass their limit. Returns the work done."""
    shape, row, work = c.map_shape(task.size), Variable(0), Variable(0.0)
    rows, writing, one_pass = (
        shape.z * shape.y,
        Variable(tile.attempt == FIRST),
        pass_work(c, tile.holes),
    )
    with jit.repeat(lambda: writing):
        passes = select(can_split, _SPLIT_WORK, 1.0) if c.real == F64 else _FLOAT64_WORK
        repairs, reached = write_scores(c, estimate(), row, passes * one_pass)
        work.add(repairs)
        row.set(reached)
        writing.set((row < rows) & can_split)
        if c.real == F64 and not c.variant.masked:
            with when(writing):
                split()
                can_split.set(False)
    with when(row < rows):
        if c.real == F64:
            clipped = tile.attempt == CLIPPED
            limit = select(clipped, one_pass, select(tile.attempt == LAST, inf, -1.0))
            work.add(write_pending(c, estimate(), row, limit, clipped.to(I64)))
        else:
            c.states[task.number] = NEEDS_FLOAT64
    return work


def _assign(cells: tuple[Any, ...], values: tuple[Value, ...]) -> None:
    for cell, value in zip(cells, values, strict=True):
        cell.set(value)


def _tolerance(c: Context, holes: Holes) -> Value:
    # A tenth is for the last few roundings.
    share = select((c.settings.direct > 0) & (c.real != F64), 0.9 - ERROR_SHARE, 0.9)
    share -= select(holes.any(), TEMPLATE_SHARE, 0.0)
    return share * c.settings.tolerance.reinterpret(F64)


def _box_spreads(
    c: Context,
    size: Axes,
    tile: Tile,
    taps: Taps,
    overlaps: Overlaps,
    wanted: Prefetch,
    known_energy: Value | None,
) -> _Spreads:
    """Fill `inverse`: from plain sums, or from split ones if those have given `known_energy`."""

    def sums(method: str) -> tuple[Value, Value]:
        known = 0.0 if known_energy is None else known_energy
        return box_spreads(c, size, tile.scale, tile.holes, wanted, known, method)

    largest, energy = Variable(0.0), Variable(0.0)
    if known_energy is None:
        # Only the commonest kernels are worth the time that whole sums take to compile.
        may_be_whole = c.real != F64 and not c.variant.holes
        with jit.branch(tile.is_whole & may_be_whole) as (whole, plain):
            with whole:
                if may_be_whole:
                    _assign((largest, energy), sums("whole"))
            with plain:
                _assign((largest, energy), sums("plain"))
        largest_sum = select(tile.is_whole & may_be_whole, 0.0, energy)
    else:
        _assign((largest, energy), (sums("split")[0], known_energy))
        largest_sum = split_size(c, known_energy)
    # Each step of a running sum rounds once. Fewer samples leave more of that in their mean.
    roundoff = _ROUNDOFF_64 * (size.z + size.y + size.x // c.wide_lanes + 32).to(F64)
    error = roundoff * largest_sum * (c.window_size() / overlaps.least).sqrt()
    spreads = _Spreads(largest, error, roundoff * (energy * c.window_size()).sqrt(), energy)
    return _without_undefined(c, size, tile, taps, spreads)


def _masked_spreads(c: Context, size: Axes, tile: Tile, taps: Taps, overlaps: Overlaps) -> _Spreads:
    largest = masked_spreads(c, size, tile.holes, taps)
    power = tile.deviation * tile.deviation * c.geometry.channels
    roundoff = _ROUNDOFF_64 * _MASKED_ROUNDOFFS * mask_summary(c, taps).total + overlaps.error
    spreads = _Spreads(
        largest, roundoff * power, roundoff * tile.deviation, power * c.window_size()
    )
    return _without_undefined(c, size, tile, taps, spreads)


def _without_undefined(
    c: Context, size: Axes, tile: Tile, taps: Taps, spreads: _Spreads
) -> _Spreads:
    with when(tile.set_apart > 0):
        void_unusable_windows(c, size, taps)
    # A flat window's spread is lost in its error, so its inverse norm is above this.
    lost = (0.5 / spread_error(spreads.error)).sqrt()
    with when(spreads.largest_inverse > lost):
        zero_flat_windows(c, size)
        if c.variant.masked or c.variant.holes:
            with when(tile.holes.any() | c.variant.masked):
                zero_level_windows(c, size, taps, lost)
    return spreads


def _numerators(
    c: Context, size: Axes, tile: Tile, taps: Taps, fused: Value
) -> tuple[Value, Value]:
    """Fill `work`. Returns a bound on the errors, and what each unit of the loudest RMS adds."""
    g = c.geometry
    error, error_per_rms = Variable(0.0), Variable(0.0)
    for part in range(c.variant.parts):
        first, work = taps.first + part * g.channels, work_plane(c, c.work, part)
        with jit.branch((c.settings.direct > 0) & _may_be_direct(c)) as (in_space, by_transform):
            with in_space:
                if _may_be_direct(c):
                    correlate_directly(c, size, c.taps(first), tile.scale, work)
            with by_transform:
                peak, squares = Variable(0.0), Variable(0.0)
                with jit.branch(fused) as (at_once, from_spectra):
                    with at_once:
                        peak.set(correlate_at_once(c, 0, tile.scale, c.spectrum(first), "samples"))
                    with from_spectra:
                        peak.set(backward(c, c.spectra, c.spectrum(first), g.channels, work))
                for number in loop(first, first + g.channels):
                    squares.add(c.norm(number, 1) * c.norm(number, 1))
                error.add(PEAK_ROUNDOFFS * peak + SPIKE_ROUNDOFFS * tile.deviation)
                error_per_rms.add(TONE_ROUNDOFFS * squares.sqrt())
                if not measures_peak(c):
                    # By Cauchy and Schwarz: a wrapped window is made of parts of up to 8 others.
                    error_per_rms.add(PEAK_ROUNDOFFS * (8.0 * c.window_size()).sqrt())
    # Centring rounds the samples of the window sums too, which errs as a numerator does.
    centring = _ROUNDOFF_64 * c.window_size().to(F64).sqrt()
    return error * c.roundoff, error_per_rms * c.roundoff + centring


def _may_be_direct(c: Context) -> bool:
    return not (c.variant.masked or c.variant.holes)

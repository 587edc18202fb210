"""A loaded tile against each of its templates: estimates, bounds on their errors, and scores."""

from collections.abc import Callable
from math import inf

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.best import best_row, write_around
from gpuncc._engines.cpu.scores.kernels.box import Sweep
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
from gpuncc._engines.cpu.scores.kernels.holes import (
    Holes,
    Overlaps,
    transform_holes,
    weigh_overlaps,
)
from gpuncc._engines.cpu.scores.kernels.norms import (
    ROUNDOFF_64,
    Spreads,
    Tile,
    box_norms,
    masked_norms,
    split_norms,
)
from gpuncc._engines.cpu.scores.kernels.overlap import TEMPLATE_SHARE, FrameErrors, allow_for_holes
from gpuncc._engines.cpu.scores.kernels.records import DONE, NEEDS_FLOAT64, Axes
from gpuncc._engines.cpu.scores.kernels.repair import (
    Errors,
    TileMap,
    spread_error,
    write_pending,
    write_scores,
)
from gpuncc._engines.cpu.scores.kernels.taps import Taps, taps_of
from gpuncc._engines.cpu.scores.kernels.task import Task, report_span
from gpuncc._jit import F64, I64, Pointer, Value, Variable, loop, select, when

# Repairs give way to a finer estimate once they have cost about as much as that would, in passes
# through the whole kernel: float32 to the tile in float64, and float64 to split sums.
_FLOAT64_WORK, _SPLIT_WORK = 2.0, 0.5

# Attempts at a float64 tile. Later ones write only the windows that the last left unsettled.
FIRST, CLIPPED, LAST = range(3)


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

    work, spreads = Variable(0.0), Spreads._make(Variable(0.0) for _ in Spreads._fields)
    overlaps = Overlaps(Variable(0.0), Variable(c.window_size().to(F64)), Variable(0.0))
    can_split = Variable(~holes.any() & (c.real == F64 and not variant.masked))
    wants_best = (c.call.has_boxes > 0) & (tile.attempt == FIRST)
    is_plain = (tile.attempt == FIRST) & (tile.set_apart == 0) & ~holes.any() & (not variant.masked)
    for k in loop(task.first, task.stop):
        with when(c.states[task.number] == DONE):
            taps = taps_of(c, task.group * c.call.bank + k)
            out = task.out + k * c.call.out_bank_stride
            new_mask = (k == task.first) | (settings.mask_step > 0)
            # What the window sums make of the estimates stands, unless a later stage changes them.
            swept = new_mask & is_plain
            written = Variable(swept & ~wants_best)
            if variant.holes:
                with when(new_mask & holes.any()):
                    jit.assign(overlaps, weigh_overlaps(c, size, holes, taps))
            # Masked spreads pass through `work`. Others come last, so that they stay in cache.
            if variant.masked:
                with when(new_mask):
                    jit.assign(spreads, masked_norms(c, size, tile, taps, overlaps))
            error_for = fill_numerators(c, size, tile, taps, fused)
            if not variant.masked:
                with when(new_mask):
                    sweep = Sweep(out, written, upcoming)
                    jit.assign(spreads, box_norms(c, size, tile, taps, overlaps, sweep))
            error = Variable(error_for(spreads.energy))
            if variant.holes:
                with when(holes.any()):
                    known = FrameErrors(error, spreads.total_error)
                    shared = (k + 1 < task.stop) & (settings.mask_step == 0)
                    uses = new_mask.to(I64), shared.to(I64)
                    error.add(allow_for_holes(c, size, holes, taps, overlaps, known, *uses))

            def estimate() -> TileMap:
                errors = Errors(error, spread_error(spreads.error), _tolerance(c, holes))
                safe = errors.safe_inverse()
                return TileMap(size, tile.scale, holes, taps, errors, safe, out, written.get())

            def split() -> None:
                written.set(False)
                sweep = Sweep(out, written, upcoming)
                jit.assign(spreads, split_norms(c, size, tile, taps, spreads, sweep))

            best = Variable(-1)
            with when(wants_best):
                best.set(best_row(c, estimate(), swept, pass_work(c, holes)))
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
    rows, one_pass = shape.z * shape.y, pass_work(c, tile.holes)
    writing = Variable(tile.attempt == FIRST)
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


def _tolerance(c: Context, holes: Holes) -> Value:
    # A tenth is for the last few roundings.
    share = select((c.settings.direct > 0) & (c.real != F64), 0.9 - ERROR_SHARE, 0.9)
    share -= select(holes.any(), TEMPLATE_SHARE, 0.0)
    return share * c.settings.tolerance.reinterpret(F64)


def fill_numerators(
    c: Context, size: Axes, tile: Tile, taps: Taps, fused: Value
) -> Callable[[Value], Value]:
    """Fill `work`. Returns a bound on the errors, as a function of the loudest window's energy."""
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
    centring = ROUNDOFF_64 * c.window_size().to(F64).sqrt()
    per_rms = error_per_rms * c.roundoff + centring
    return lambda energy: error * c.roundoff + per_rms * (energy / c.window_size()).sqrt()


def _may_be_direct(c: Context) -> bool:
    return not (c.variant.masked or c.variant.holes)

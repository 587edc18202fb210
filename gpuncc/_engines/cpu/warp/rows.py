"""The kernel: threads claim rows, and take each from its start to its end."""

from typing import Any

import numpy as np

from gpuncc._engines.cpu.warp.moved import aim, prepare_patch, read_patch
from gpuncc._engines.cpu.warp.records import FIGURES, FitContext, Lengths
from gpuncc._engines.cpu.warp.reference import prepare_reference
from gpuncc._engines.cpu.warp.steps import dot, invert, length, plan_change
from gpuncc._engines.cpu.warp.sums import normal_matrix, pull_at_edges, residual, trust
from gpuncc._jit import (
    F64,
    I64,
    U8,
    Pointer,
    Value,
    Variable,
    loop,
    maximum,
    minimum,
    repeat,
    select,
    when,
)
from gpuncc._math.warp_fit import CLEARLY_LESS, LEAST_PACE, MOST_PACE, SHORT_STEP


class _Kept:
    """The reference's side of the last row, which the next may share."""

    def __init__(self, ndim: int) -> None:
        self.key = [Variable(-1) for _ in range(ndim + 1)]
        self.total, self.present, self.has_normal = Variable(0.0), Variable(0.0), Variable(0)


def fit_rows(axes: str, words: Pointer, origin: Value) -> Value:
    """`axes` is their number, and then "shift" for that model. Returns whether rows are left."""
    fit = FitContext(words, origin, axes)
    call, kept, first = fit.call, _Kept(fit.ndim), Variable(0)
    claims = Variable(call.claims_at_once)
    with repeat(lambda: (claims > 0) & (first < call.count)):
        claims.add(-1)
        first.set(words.fetch_add(0, call.rows_a_claim))
        for row in loop(first.get(), minimum(first + call.rows_a_claim, call.count)):
            _fit_row(fit, kept, row)
    return select(first < call.count, 1, 0)


def _fit_row(fit: FitContext, kept: _Kept, row: Value) -> None:
    settings, rows, terms = fit.settings, fit.call.rows, fit.settings.terms
    warp, anchor, size = fit.numbers.warp, fit.numbers.anchor, fit.ndim * terms
    for i in loop(size):
        warp[i] = anchor[i] = Pointer.to(rows.start, F64)[row * size + i]
    corner = tuple(Pointer.to(rows.corner, I64)[row * fit.ndim + a] for a in range(fit.ndim))
    _record(fit, row, np.nan, 0, 0, np.inf)
    sound, lows, shape, middle = Variable(1), [], [], []
    for axis, m in enumerate(fit.window):
        own, half = anchor + axis * terms, (m - 1) * 0.5
        span = Variable(half if fit.is_shift else 0.0)
        if fit.is_shift:
            own[0] = (own[0] + 0.5).floor()
            with when(rows.anchor.address != 0):
                own[0] = Pointer.to(rows.anchor, I64)[row * fit.ndim + axis]
        for k in loop(1, terms):
            span.add(
                abs(own[k] + select(k == 1 + axis, 1.0, 0.0))
                * Pointer.to(fit.tables.bounds, F64)[k]
            )
        near = (abs(warp[axis * terms] - own[0]) <= 1) & (abs(own[0]) < 2.0**40)
        sound.set(select(near & (span <= settings.largest_span.reinterpret(F64)), sound, 0))
        centre = corner[axis] + half + own[0]
        low, high = (centre - span).floor(), -(-centre - span).floor()
        lows.append(low.to(I64) - settings.margin)
        shape.append((high - low).to(I64) + 1 + 2 * settings.margin)
        middle.append(centre - low + settings.margin)
    with when(sound > 0):
        key, changes = (Pointer.to(rows.reference, I64)[row], *corner), Variable(0)
        for old, new in zip(kept.key, key, strict=True):
            changes.set(changes | (old ^ new))
            old.set(new)
        with when(changes != 0):
            total, present = prepare_reference(*fit.passed, key[0], corner)
            kept.total.set(total)
            kept.present.set(present)
            kept.has_normal.set(0)
        item = Pointer.to(rows.moved, I64)[row]
        has_holes = prepare_patch(*fit.passed, item, tuple(lows), tuple(shape)) > 0
        _descend(fit, kept, row, tuple(shape), tuple(middle), has_holes)


def _descend(
    fit: FitContext, kept: _Kept, row: Value, shape: Lengths, middle: Lengths, has_holes: Value
) -> None:
    settings, numbers, planes = fit.settings, fit.numbers, fit.planes
    count = settings.parameters
    # `steps` counts those of the present interpolant, and is −1 once the row is done.
    steps, sharp, held = Variable(0), Variable(0), Variable(0)
    best, pace, taken, energy, spread, soft_misfit = (Variable(0.0) for _ in range(6))
    with when(fit.call.rows.held.address != 0):
        flags = Pointer.to(fit.call.rows.held, U8) + 2 * row
        held.set(4 * flags[0].to(I64) + 8 * flags[1].to(I64))
    for c in loop(settings.channels):
        numbers.reference_means[c] = numbers.moved_means[c] = 0
    weights = planes.trusted + select(has_holes, 0, settings.plane)
    present, reads_holes = Variable(kept.present), Variable(select(has_holes, 1, 0))
    with repeat(lambda: steps >= 0):
        is_first = steps + sharp == 0
        aim(fit, middle, sharp)
        for channel in loop(settings.channels + reads_holes):
            read_patch(fit, channel, shape)
        with when(reads_holes > 0):
            present.set(trust(fit))
        score, misfit, total, t_energy, noise_share = residual(*fit.passed, weights)
        with when(is_first):
            with when(has_holes | (kept.has_normal == 0)):
                normal_matrix(*fit.passed, weights, total, t_energy)
                kept.has_normal.set(select(has_holes, 0, 1))
            spread.set(invert(fit, held))
        if fit.is_shift:
            pull_at_edges(fit, noise_share, misfit)
        variance = spread * misfit / maximum(settings.channels * total - count - 2, 1)
        uncertainty = select((score > 0) & (variance >= 0), variance.sqrt(), np.inf)
        overlap = select(kept.total > 0, present / kept.total, 0.0)
        with when(is_first | ((sharp == 0) & (score > best))):
            best.set(score)
            _record(fit, row, score, 0, overlap, uncertainty)

        # A pull that did not fall is no sign of a maximum, and says nothing of the pace.
        fall = 1 - dot(numbers.newton, numbers.pull, count) / energy
        paced = select(fall > 0, maximum(minimum(taken / fall, MOST_PACE), LEAST_PACE), pace)
        pace.set(select(steps > 0, paced, 1.0))
        for p in loop(count):
            numbers.newton[p] = dot(numbers.inverse + p * count, numbers.pull, count)
        energy.set(dot(numbers.newton, numbers.pull, count))
        wanted = plan_change(*fit.passed, pace)
        taken.set(pace / maximum(2 * wanted / settings.reach, 1))
        with when(taken < pace):
            plan_change(*fit.passed, taken)
        for i in loop(fit.ndim * settings.terms):
            numbers.warp[i] = numbers.warp[i] - numbers.change[i]

        goes_on = (steps < settings.max_steps) & (score > 0)
        goes_on = goes_on & (length(fit, numbers.warp, numbers.anchor) <= settings.reach)
        # The sharp interpolant is judged by what would be left after its own first step.
        is_trial = (sharp > 0) & (steps == 0)
        goes_on = goes_on & (~is_trial | (misfit - energy < CLEARLY_LESS * soft_misfit))
        steps.set(select(goes_on, steps + 1, -1))
        reads_holes.set(select(has_holes & (is_trial | (wanted >= SHORT_STEP)), 1, 0))
        with when(goes_on & (wanted < settings.tolerance.reinterpret(F64))):
            _record(fit, row, score, 1, overlap, uncertainty)
            steps.set(select(sharp > 0, -1, 0) if fit.is_shift else -1)
            soft_misfit.set(misfit)
            sharp.set(1)
            reads_holes.set(0)


def _record(fit: FitContext, row: Value, *figures: Any) -> None:
    size = fit.ndim * fit.settings.terms
    result = Pointer.to(fit.call.results, F64) + row * (size + FIGURES)
    for i in loop(size):
        result[i] = fit.numbers.warp[i]
    for k, figure in enumerate(figures):
        result[size + k] = figure

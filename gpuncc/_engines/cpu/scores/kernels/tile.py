"""The scoring kernel: takes tasks from a shared counter, and loads the tile of each.

Outliers drown the rest of a tile in their rounding errors. Where that leaves too many windows of a
float64 tile to repair, the tile is scored again with the samples far from one such window set
apart, which settles every window that holds none of them.
"""

from math import nan

import numpy as np

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.bank import CLIPPED, FIRST, LAST, score_bank
from gpuncc._engines.cpu.scores.kernels.context import Context, unit_scale
from gpuncc._engines.cpu.scores.kernels.filters import prepare_filters
from gpuncc._engines.cpu.scores.kernels.finish import write_constant
from gpuncc._engines.cpu.scores.kernels.holes import Holes, find_holes, load_present
from gpuncc._engines.cpu.scores.kernels.load import fill_tile, load_tile
from gpuncc._engines.cpu.scores.kernels.marks import (
    WORD,
    copy_marks,
    count_marks,
    set_all,
    unmark_distant,
)
from gpuncc._engines.cpu.scores.kernels.moments import Whole
from gpuncc._engines.cpu.scores.kernels.norms import Tile
from gpuncc._engines.cpu.scores.kernels.partial import measure_window
from gpuncc._engines.cpu.scores.kernels.records import (
    DONE,
    NOT_FINITE,
    OMIT,
    PENDING,
    PRESENT,
    REPORT,
    UNSETTLED,
    USABLE,
    Variant,
)
from gpuncc._engines.cpu.scores.kernels.taps import taps_of
from gpuncc._engines.cpu.scores.kernels.task import Task, find_task, report_span
from gpuncc._engines.cpu.scores.kernels.window import window_work
from gpuncc._jit import F64, I64, Pointer, Value, Variable, loop, select, when

# Samples stay if they are within this many times a window's own range of it. Masked float64 scores,
# whose bound is the widest, can then still be trusted in windows as quiet as that one.
_KEPT_RANGES = 16
# Work is counted in samples scored. This much takes some 30 ms, after which Ctrl-C is noticed.
_WORK_PER_CALL = 2**23
# A thread claims a run of tasks, so that it can fetch the next tile while it works on one. Their
# scores fill a few huge pages, which two threads would otherwise both wait for the system to clear.
_WORK_PER_CLAIM = 2**21


def score_tiles(variant: Variant, words: Pointer, scratch: Value) -> Value:
    """Returns 1 if it stopped with tasks perhaps left, and 0 if there are none."""
    c = Context(variant, words, scratch)
    queue, work, more = c.queue, Variable(0.0), Variable(1)
    longest = _WORK_PER_CLAIM // (c.geometry.plane * jit.maximum(c.call.bank, 1))
    with jit.repeat(lambda: (more > 0) & (work < _WORK_PER_CALL)):
        # Claims shrink towards the end, so that the threads finish together.
        left = jit.maximum(queue.tasks - words.fetch_add(0, 0), 0)
        count = jit.maximum(jit.minimum(left // (2 * queue.threads - 1), longest), 1)
        first = words.fetch_add(0, count)
        more.set(first + count < queue.tasks)
        for task in loop(first, jit.minimum(first + count, queue.tasks)):
            with jit.branch(queue.wanted == DONE) as (filters, frames):
                with filters:
                    prepare_filters(c, task)
                    work.add(c.geometry.plane)
                with frames, when(c.states[task] == queue.wanted):
                    c.states[task] = DONE
                    work.add(_run_task(c, task))
    return more


@jit.subroutine(results=1)
def _run_task(c: Context, number: Value) -> Value:
    """Returns the work done."""
    task, upcoming = find_task(c, number), find_task(c, number + 1).source
    if c.real != F64:
        return _attempt(c, task, jit.constant(FIRST, I64), upcoming)
    work, attempt, left = Variable(0.0), Variable(FIRST), Variable(1)
    set_all(c, c.marks(PENDING))
    with jit.repeat(lambda: left > 0):
        set_all(c, c.marks(UNSETTLED), False)
        work.add(_attempt(c, task, attempt.get(), upcoming, work.to(I64)))
        copy_marks(c, c.marks(UNSETTLED), c.marks(PENDING))
        left.set(count_marks(c, c.marks(PENDING)))
        # So attempts never cost much more than the repairs that they may save.
        repairs = left * window_work(c) * (task.stop - task.first)
        attempt.set(select(repairs > work, CLIPPED, LAST))
    return work


def _attempt(
    c: Context, task: Task, attempt: Value, upcoming: Pointer, seed: Value | None = None
) -> Value:
    """Load the tile and score it. Returns the work done."""
    size, policy, work = task.size, c.settings.nan_policy, Variable(c.geometry.plane.to(F64))
    largest, deviation, check = map(Variable, load_tile(c, size, task.source))
    radius, set_apart = Variable(float(np.finfo(c.variant.work).max)), Variable(0)
    suspect, holes = Variable(check != check), Holes(*[jit.constant(0, I64)] * 3)
    for channel in loop(c.geometry.channels):
        c.levels[channel] = 0
    if c.variant.holes:
        load_present(c, size, task.present)
        with when(suspect & (policy == OMIT)):
            unmark_distant(c, size, c.marks(PRESENT), radius)
            suspect.set(False)
        holes = find_holes(c, size)
    if seed is not None:
        with when(attempt == CLIPPED):
            taps = taps_of(c, task.group * c.call.bank + task.first)
            peak = measure_window(c, _pending_window(c, seed), taps)
            radius.set(jit.minimum(_KEPT_RANGES * peak, radius))
            suspect.set(True)
    with when(suspect | holes.any()):
        set_all(c, c.marks(USABLE))
        with when(suspect):
            set_apart.set(unmark_distant(c, size, c.marks(USABLE), radius))
        with jit.branch((set_apart > 0) & (attempt == FIRST) & (policy == REPORT)) as (stop, go):
            with stop:
                c.states[task.number] = NOT_FINITE
            with go:
                jit.assign((largest, deviation, check), fill_tile(c, size))

    is_flat, is_void = (deviation == 0) & (set_apart == 0) & ~holes.any(), check != check
    is_uniform = (is_flat | is_void) & (attempt == FIRST)
    with when(c.states[task.number] == DONE), jit.branch(is_uniform) as (uniform, textured):
        with uniform:
            for k in loop(task.first, task.stop):
                write_constant(
                    c, size, task.out + k * c.call.out_bank_stride, select(is_void, nan, 0.0)
                )
                report_span(c, task, k, -1)
        with textured:
            scale = unit_scale(largest.to(c.real)).to(F64)
            # The deviation of float64 samples may have overflowed.
            scaled = jit.minimum(deviation * scale, 2 * (largest * scale))
            whole = (check == 0) & Whole.suits(c, largest, deviation)
            tile = Tile(scale, scaled, check == 0, whole, set_apart, holes, attempt)
            work.add(score_bank(c, task, tile, upcoming))
    return work


def _pending_window(c: Context, seed: Value) -> Value:
    """The offset of one, from a place that the seed scatters, so that none is picked for ever."""
    marks, words = c.marks(PENDING), c.geometry.mark_words
    word = Variable((seed * 2654435761 >> 16) % words)
    with jit.repeat(lambda: marks[word] == 0):
        word.set((word + 1) % words)
    return word * WORD + marks[word].lowest_bit()

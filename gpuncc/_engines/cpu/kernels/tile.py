"""The scoring kernel: takes tasks from a shared counter, and loads the tile of each."""

from gpuncc._engines.cpu import jit
from gpuncc._engines.cpu.jit import F64, Pointer, Value, Variable, loop, when
from gpuncc._engines.cpu.kernels.bank import Tile, score_bank
from gpuncc._engines.cpu.kernels.context import Context, unit_scale
from gpuncc._engines.cpu.kernels.filters import prepare_filter
from gpuncc._engines.cpu.kernels.finish import write_zeros
from gpuncc._engines.cpu.kernels.flat import (
    mark_finite_windows,
)
from gpuncc._engines.cpu.kernels.load import load_tile, mend_tile
from gpuncc._engines.cpu.kernels.records import DONE, NOT_FINITE, Variant
from gpuncc._engines.cpu.kernels.task import find_task

# Work is counted in samples scored. This much takes some 30 ms, after which Ctrl-C is noticed.
_WORK_PER_CALL = 2**23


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
            work.add(score_bank(c, task, Tile(scale, reach, finite), upcoming))
    return work

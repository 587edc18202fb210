"""The scoring kernel: takes tasks from a shared counter, and loads the tile of each."""

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.bank import Tile, score_bank
from gpuncc._engines.cpu.scores.kernels.context import Context, unit_scale
from gpuncc._engines.cpu.scores.kernels.filters import prepare_filter
from gpuncc._engines.cpu.scores.kernels.finish import write_zeros
from gpuncc._engines.cpu.scores.kernels.flat import mark_finite_windows
from gpuncc._engines.cpu.scores.kernels.load import load_tile, mend_tile
from gpuncc._engines.cpu.scores.kernels.records import DONE, NOT_FINITE, Variant
from gpuncc._engines.cpu.scores.kernels.task import find_task
from gpuncc._jit import F64, Pointer, Value, Variable, loop, when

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
                    prepare_filter(c, task)
                    work.add(c.geometry.plane)
                with frames, when(c.states[task] == queue.wanted):
                    c.states[task] = DONE
                    work.add(_run_task(c, task))
    return more


@jit.subroutine(results=1)
def _run_task(c: Context, number: Value) -> Value:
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
            upcoming = find_task(c, number + 1).source
            work.add(score_bank(c, task, Tile(scale, reach, finite), upcoming))
    return work

"""The kernel: each thread takes a target, and goes through all the frames with it.

A target's looks and patch then stay in the first-level cache, and nothing is shared.
"""

from gpuncc import _jit as jit
from gpuncc._engines.cpu.follow.patches import (
    DECLINED,
)
from gpuncc._engines.cpu.follow.records import FloatRecord, FollowCall
from gpuncc._engines.cpu.follow.search import KernelSearch
from gpuncc._engines.interface.follow import notes_dtype, row_dtype
from gpuncc._jit import I64, Pointer, Value, Variable, loop, select
from gpuncc._math.following.boxes import may_glance
from gpuncc._math.following.records import TargetState


def follow(ndim: int, words: Pointer, scratch: Value) -> Value:
    call, more = jit.unpack(FollowCall, words), Variable(1)
    counters = {name: jit.words_of(FollowCall, name).start for name in ("stopped", "declined")}
    for _ in loop(call.turn):
        target = words.fetch_add(0, 1)
        more.set(target + 1 < call.targets)
        with jit.when(target < call.targets):
            notes = FloatRecord(call.notes, notes_dtype(ndim), target)
            frame = Variable(notes["frame"][0].to(I64) - call.first)
            unsure = Variable(0)
            with jit.repeat(lambda: frame < call.frames):
                was = TargetState(*(notes[name][0] for name in TargetState._fields))
                glance = may_glance(was, notes["order"][0]) & (unsure == 0)
                search = KernelSearch(words, scratch, notes, target, frame.get(), glance, ndim)
                verdict = search.decide(was)
                unsure.set(glance & ~verdict.sure)
                declined = (search.faults & DECLINED) != 0
                row = FloatRecord(call.rows, row_dtype(ndim), frame * call.targets + target)
                for name in row_dtype(ndim).names or ():
                    row[name] = getattr(verdict, name)
                with jit.when(unsure == 0), jit.branch(verdict.stops | declined) as (stop, go_on):
                    with stop:
                        words.fetch_add(
                            select(declined, counters["declined"], counters["stopped"]), 1
                        )
                        frame.set(call.frames)
                    with go_on:
                        search.commit(verdict, was)
                        frame.add(1)
    return more

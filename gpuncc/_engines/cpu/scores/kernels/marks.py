"""A bit for each sample or window of a tile, for tests that have to be exact.

PRESENT is clear for the samples that are missing, and USABLE for those that are set apart: NaN,
infinity, or outliers. Both are set beyond the frame. WINDOWS is for the result of a test. PENDING
windows still want a score, and UNSETTLED ones will still want one after this attempt.

"All the bits in a box are set" takes log₂ m passes an axis, each over 512 samples at a time.
"""

from collections.abc import Callable

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.records import PRESENT, Axes
from gpuncc._jit import I32, I64, U8, Pointer, Value, Variable, loop, when

WORD = 64


def marks_at(marks: Pointer, at: Value) -> Value:
    """An integer whose lowest 56 bits or more are the marks from `at` on."""
    return (marks.viewed_as(U8) + at // 8).viewed_as(I64)[0] >> (at % 8)


def flags_from(marks: Pointer, start: Value, lanes: int) -> Callable[[Value], Value]:
    """The marks of the vector at any multiple of 8 past `start`, with no shift for each."""
    first = marks.viewed_as(U8) + start // 8
    own = (jit.constant(1, I32, lanes) << jit.lane_numbers(lanes)) << (start % 8).to(I32)
    return lambda offset: own & (first + offset // 8).viewed_as(I32)[0] == own


def flip(marks: Pointer, at: Value, bits: Value) -> None:
    """Change some marks of the vector that starts `at` a multiple of its length."""
    marks[at // WORD] = marks[at // WORD] ^ (bits << at % WORD)


def set_all(c: Context, marks: Pointer, value: bool = True) -> None:
    for word in loop(0, c.geometry.mark_words, c.wide_lanes):
        marks[word] = jit.constant(-value, I64, c.wide_lanes)


def copy_marks(c: Context, source: Pointer, target: Pointer) -> None:
    for word in loop(0, c.geometry.mark_words, c.wide_lanes):
        target[word] = source.load(word, c.wide_lanes)


def count_marks(c: Context, marks: Pointer) -> Value:
    total = Variable(0)
    for word in loop(c.geometry.mark_words):
        with when(marks[word] != 0):
            total.add(marks[word].flags(WORD).to(U8).sum())
    return total


@jit.subroutine(results=1)
def unmark_distant(c: Context, size: Axes, marks: Pointer, radius: Value) -> Value:
    """Clear the marks of present samples that are not within `radius` of `levels` in every channel.

    Returns 1 if there were any.
    """
    found, reach = Variable(0), radius.to(c.real)
    for channel in loop(c.geometry.channels):
        samples, level = c.samples + channel * c.geometry.plane, c.levels[channel].to(c.real)
        for z, y in c.sample_rows(size):
            for x in loop(0, size.x, c.lanes):
                at = c.row(z, y) + x
                near = abs(samples.load(at, c.lanes) - level) <= reach
                with when((~near).bits() != 0):
                    bits = (~near & c.first_lanes(size.x - x)).bits() & (
                        marks[at // WORD] >> at % WORD
                    )
                    if c.variant.holes:
                        bits &= c.marks(PRESENT)[at // WORD] >> at % WORD
                    flip(marks, at, bits)
                    found.set(found | bits)
    return found != 0


def strides(c: Context) -> Axes:
    return Axes(c.row(1, 0), c.row(0, 1), jit.constant(1, I64))


@jit.subroutine()
def erode(c: Context, marks: Pointer, end: Value, stride: Value, length: Value) -> None:
    """Leave a mark only at the start of a run of `length` marks."""
    lanes, covered = c.wide_lanes, Variable(1)
    with jit.repeat(lambda: covered < length):
        step = jit.minimum(covered, length - covered)
        skip, shift = step * stride // WORD, step * stride % WORD
        for word in loop(0, end // WORD + 1 - skip, lanes):
            low, high = (marks.load(word + skip + k, lanes) for k in (0, 1))
            # In two steps, since a shift by 64 is undefined.
            marks[word] = marks.load(word, lanes) & ((low >> shift) | (high << 1 << 63 - shift))
        covered.add(step)

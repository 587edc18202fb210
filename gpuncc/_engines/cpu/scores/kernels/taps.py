"""A template in space, and the loop over a window that pairs its taps with samples."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context, unit_scale
from gpuncc._engines.cpu.scores.kernels.marks import marks_at
from gpuncc._engines.cpu.scores.kernels.records import PRESENT, Axes, MaskSummary, Span
from gpuncc._jit import F64, Pointer, Value, loop, select


class Taps(NamedTuple):
    """A template's number, that of its first filter, and its mask's."""

    template: Value
    first: Value
    mask: Value


class Stretch(NamedTuple):
    """A vector's length of a window's row: its offsets, and the lanes that count.

    `weights` is None if they are all 1.
    """

    sample: Value
    tap: Value
    counts: Value
    weights: Value | None

    def kept(self, x: Value) -> Value:
        return select(self.counts, x, 0)

    def weighted(self, kept: Value) -> Value:
        return kept if self.weights is None else kept * self.weights


def taps_of(c: Context, template: Value) -> Taps:
    first = template * c.variant.parts * c.geometry.channels
    return Taps(template, first, template * c.settings.mask_step)


def mask_summary(c: Context, taps: Taps) -> MaskSummary:
    if not (c.variant.masked or c.variant.holes):
        return MaskSummary(c.window_size().to(F64), None, None, middle(c), jit.constant(0, F64))
    numbers = Pointer.to(c.settings.mask_summaries, F64) + taps.mask * len(MaskSummary._fields)
    return MaskSummary._make(numbers[k] for k in range(len(MaskSummary._fields)))


def middle(c: Context) -> Value:
    window = c.geometry.window
    return c.row(window.z // 2, window.y // 2) + window.x // 2


def whole_window(c: Context) -> Span:
    return Span(Axes(*[jit.constant(0, jit.I64)] * 3), c.geometry.window)


def stretches(c: Context, taps: Taps, box: Span) -> Iterator[Stretch]:
    """Loop over a part of a window."""
    g, lanes = c.geometry, c.wide_lanes
    mask = c.taps(c.settings.filters.first_mask + taps.mask)
    for z in loop(box.start.z, box.stop.z):
        for y in loop(box.start.y, box.stop.y):
            row, first_tap = c.row(z, y), (z * g.window.y + y) * g.tap_pitch
            for x in loop(box.start.x // lanes * lanes, box.stop.x, lanes):
                weights = mask.load(first_tap + x, lanes) if c.variant.masked else None
                inside = jit.lane_numbers(lanes) < g.window.x - x
                yield Stretch(
                    row + x, first_tap + x, inside if weights is None else weights > 0, weights
                )


def is_present(c: Context, corner: Value, stretch: Stretch) -> Value:
    return marks_at(c.marks(PRESENT), corner + stretch.sample).flags(c.wide_lanes)


def present_stretches(c: Context, taps: Taps, corner: Value) -> Iterator[Stretch]:
    """Loop over the window at `corner`, in which missing samples do not count."""
    for stretch in stretches(c, taps, whole_window(c)):
        present = is_present(c, corner, stretch) if c.variant.holes else stretch.counts
        yield stretch._replace(counts=stretch.counts & present)


def scaled_difference(peak: Value | None) -> Callable[[Value, Value], Value]:
    """Subtraction, scaled so that differences up to `peak` neither overflow nor underflow.

    None is for float32 values, whose squares cannot leave float64's range.
    """
    if peak is None:
        return lambda x, pivot: x - pivot
    scale = unit_scale(peak)
    shrink, grow = jit.minimum(scale, 1.0), jit.maximum(scale, 1.0)
    return lambda x, pivot: (x * shrink - pivot * shrink) * grow

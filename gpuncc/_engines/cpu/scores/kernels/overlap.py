"""A template's share of the sums in `holes`: the numerators and norms of what overlaps a window."""

from math import nan
from typing import NamedTuple

from gpuncc import _jit as jit
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.correlate import work_plane
from gpuncc._engines.cpu.scores.kernels.finish import numerators
from gpuncc._engines.cpu.scores.kernels.holes import (
    Holes,
    Overlaps,
    in_work,
    reached_vectors,
    sum_at_holes,
)
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._engines.cpu.scores.kernels.spread import LEAST_SPREAD
from gpuncc._engines.cpu.scores.kernels.taps import Taps, mask_summary
from gpuncc._jit import F64, Value, Variable, loop, maximum, minimum, select, when

# The share of the tolerance that the error of the template's spread may take.
TEMPLATE_SHARE = 0.25
# An inverse norm that no bound trusts, which sends its window to be scored from the definition.
_UNTRUSTED = LEAST_SPREAD**-0.5


class FrameErrors(NamedTuple):
    """Bounds on the errors of a window's Σ f u, and of its Σ w f in any channel."""

    products: Value
    total: Value


@jit.subroutine(results=1)
def allow_for_holes(
    c: Context,
    size: Axes,
    holes: Holes,
    taps: Taps,
    overlaps: Overlaps,
    errors: FrameErrors,
    fresh: Value,
    shared: Value,
) -> Value:
    """Correct the numerators, and divide `inverse` by the norm of what is left of the template.

    `inverse` is `fresh` if no other template has done so, and `shared` if another may.
    Returns what that adds to the numerators' errors.
    """
    g, lanes, parts, mask = c.geometry, c.lanes, c.variant.parts, mask_summary(c, taps)
    channels = select(c.settings.demean > 0, g.channels, 0)
    rms = jit.constant(1, F64) if c.variant.masked else (overlaps.most_lost / mask.total).sqrt()
    squares = c.settings.filters.first_squares + taps.template
    squares_error = sum_at_holes(c, size, holes, squares, rms, c.hole_sums)
    squares_error += g.channels * c.roundoff
    taps_error = Variable(0.0)
    for k in loop(parts * channels):
        sums = work_plane(c, c.hole_sums, 1 + k)
        taps_error.set(maximum(sum_at_holes(c, size, holes, taps.first + k, rms, sums), taps_error))

    allowed = 2 * TEMPLATE_SHARE * c.settings.tolerance.reinterpret(F64)
    added = Variable(c.vector(0))
    for first, inside in reached_vectors(c, size, holes):
        at = c.row(first.z, first.y) + first.x
        overlap = c.overlaps.load(at, lanes)
        # Rounding can hide the loss of a light sample.
        changed = inside if c.variant.masked else overlap != mask.total
        with when(changed.bits() != 0):
            with when((fresh > 0) & (shared > 0)):
                c.frame_inverse[at] = c.inverse.load(at, lanes)
            with when(fresh == 0):
                c.inverse[at] = c.frame_inverse.load(at, lanes)
            frame, share = c.inverse.load(at, lanes), 1 / overlap

            spread = Variable(1 - in_work(c, c.hole_sums, first).load(0, lanes))
            places = numerators(c, *first)
            products = [Variable(place.load(0, lanes)) for place in places]
            means, lost = Variable(c.vector(0)), Variable(c.vector(0))  # as sums of magnitudes
            for channel in loop(channels):
                mean = c.means.load(channel * g.plane + at, lanes)
                means.add(abs(mean))
                for part, product in enumerate(products):
                    sums = work_plane(c, c.hole_sums, 1 + part * g.channels + channel)
                    total = in_work(c, sums, first).load(0, lanes)
                    product.add(select(changed, mean * total, 0))
                    lost.add(abs(total) + taps_error)
                    if part == 0:
                        spread.add(-total * share * total)
            for place, product in zip(places, products, strict=True):
                place[0] = product

            template = maximum(spread, LEAST_SPREAD).rsqrt()
            inverse = minimum(_UNTRUSTED, frame * template)
            error = (
                means * (parts * taps_error + 4 * c.roundoff * lost) + lost * share * errors.total
            )
            score = sum(abs(product) for product in products) + error + errors.products
            per_sample = overlaps.error * share + (3 + channels) * c.roundoff
            spread_error = lost * share * (2 * taps_error + lost * per_sample)
            relative = (spread_error + squares_error) * template * template
            # As for a window's spread, a first-order bound is sound within a part in a hundred.
            doubtful = (relative > 0.01) | (overlaps.error * share > 0.01)
            doubtful = (frame > 0) & (doubtful | (minimum(score * inverse, 1) * relative > allowed))
            if c.variant.masked:
                least = mask.total - mask.spare + 2 * overlaps.error
                doubtful |= (frame >= 0) & (overlap < least) & (overlap != mask.total)
            inverse = select(overlap > 0, select(doubtful, _UNTRUSTED, inverse), nan)
            c.inverse[at] = select(changed, inverse, frame)
            added.set(maximum(select(changed & ~doubtful & (inverse > 0), error, 0), added))
            largest = c.largest_inverses(first.z, first.y)
            largest[0] = maximum(select(changed, inverse, 0), largest.load(0, lanes))
    return added.reduce(maximum)

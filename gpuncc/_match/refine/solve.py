"""The shift at which an interpolated patch best fits its template.

With g the window interpolated at the shift, the model is t = c·g + b: a gain c, real or complex,
and an offset b for each channel. Its least-squares fit is the highest score. Two things differ
from the textbook's Gauss-Newton:

- The slopes of g are central differences of its samples. Unlike the interpolant's own derivative,
  they are uncorrelated with the noise in g at every shift, so noise draws no peak towards the
  half samples, where interpolation smooths it most.
- Noise and fine grain both put the normal matrix out of scale, so Broyden's update corrects it
  from the steps already taken.

The first interpolant is about as soft as the cubic ones of DIC programs, so that results on camera
images agree with theirs. On clean, fine grain its own error is most of the misfit, and a sharp one
takes over.
"""

from typing import Any, NamedTuple

from gpuncc._backend import Array, Place
from gpuncc._match.refine.interpolate import REACH, filtered, sinc_taps
from gpuncc._math.standardise import is_complex

# Samples read on each side of a window: the taps, and one for the differences.
MARGIN = REACH + 1

# Convergence is faster than linear, so the error left after such a step is several times smaller.
_LAST_STEP = 5e-4
# Most rows take three or four rounds.
_MOST_ROUNDS = 16
_LONGEST_STEP = 0.5
# Directions with less than this share of the strongest one's slope energy run along stripes.
_WEAKEST = 1e-5
# With this, shifts on DIC Challenge sample 12 are within 0.01 samples of DICe's. Without a roll-off
# they differ by 0.017, in a wave of one sample's period.
_SOFT_ROLLOFF = 0.39
# The sharp interpolant takes over where it leaves less than this share of the misfit.
_CLEARLY_LESS = 0.5
# A sample counts half if filled holes make up this much of the energy of its taps.
_TOLERATED_LEAK = 1e-3


class Fit(NamedTuple):
    """Rows to solve. All values are float64 or complex128, and of a size near 1.

    Attributes
    ----------
    patches : (R, C, *(window + 2 MARGIN))
    holes : (R, 1, *(window + 2 MARGIN)), or None
        1 where a patch's sample is a stand-in, else 0.
    templates : (R, C, samples)
    weights : (R, 1, samples), or None
    """

    patches: Array
    holes: Array | None
    templates: Array
    weights: Array | None

    def rows(self, xp: Any, kept: Array) -> "Fit":
        return Fit(*(x if x is None else xp.take(x, kept, axis=0) for x in self))


class Model(NamedTuple):
    """Whether there is an offset, whether the gain may have any phase, and the axes that move."""

    demean: bool
    any_phase: bool
    axes: tuple[int, ...]
    rolloff: float = _SOFT_ROLLOFF


def solve(place: Place, fit: Fit, model: Model, start: Array) -> Array:
    """The best shifts (R, ndim) within ±1, or `start` for the rows that do not settle on one."""
    xp, sharp = place.xp, model._replace(rolloff=0.0)
    shift, soft_misfit = _descend(place, fit, model, start)
    pull, normal, misfit = _normal_equations(place, fit, sharp, shift)
    # The sharp interpolant is judged by what would be left after its own first step.
    misfit = misfit - (xp.matrix_transpose(pull) @ _inverse(xp, normal) @ pull)[:, 0, :]
    (fine,) = xp.nonzero(misfit[:, 0] < _CLEARLY_LESS * soft_misfit[:, 0])
    if fine.shape[0] == 0:
        return shift
    better, _ = _descend(place, fit.rows(xp, fine), sharp, xp.take(shift, fine, axis=0))
    return _with_rows(place, shift, fine, fine >= 0, better)


def _descend(place: Place, fit: Fit, model: Model, start: Array) -> tuple[Array, Array]:
    """The shifts, and their misfits (R, 1)."""
    xp = place.xp
    spread = place.put([[float(a == b) for b in range(start.shape[1])] for a in model.axes])
    rows, shift = place.arange(start.shape[0]), start
    pull, normal, misfit = _normal_equations(place, fit, model, shift)
    result, inverse = xp.concat([start, misfit], axis=1), _inverse(xp, normal)
    running = place.full(rows.shape, True, xp.bool)
    for _ in range(_MOST_ROUNDS):
        step = (inverse @ pull)[..., 0] @ spread
        length = xp.max(xp.abs(step), axis=1, keepdims=True)
        step = step * (_LONGEST_STEP / xp.maximum(length, _LONGEST_STEP))
        moved = xp.minimum(xp.maximum(shift + step, -1.0), 1.0)
        settled = running & (length[:, 0] < _LAST_STEP)
        result = _with_rows(place, result, rows, settled, xp.concat([moved, misfit], axis=1))
        # A row that is held at the limit has its best fit elsewhere.
        running = running & ~settled & xp.any(moved != shift, axis=1)
        (kept,) = xp.nonzero(running)
        if kept.shape[0] == 0:
            break
        step, shift = (moved - shift) @ xp.matrix_transpose(spread), moved
        # Dropping the finished rows costs a copy, which a few do not repay.
        if 4 * kept.shape[0] <= 3 * rows.shape[0]:
            fit = fit.rows(xp, kept)
            rows, running, shift, step, pull, inverse = (
                xp.take(x, kept, axis=0) for x in (rows, running, shift, step, pull, inverse)
            )
        before, (pull, _, misfit) = pull, _normal_equations(place, fit, model, shift)
        inverse = _broyden(xp, inverse, step[..., None], before - pull)
    return result[:, :-1], result[:, -1:]


def _inverse(xp: Any, normal: Array) -> Array:
    return xp.linalg.pinv(normal, rtol=_WEAKEST)


def _with_rows(place: Place, array: Array, rows: Array, chosen: Array, values: Array) -> Array:
    """`array` with ``array[rows[chosen]] = values[chosen]``, for ascending `rows`."""
    xp, every = place.xp, place.arange(array.shape[0])
    at = xp.minimum(xp.searchsorted(rows, every), rows.shape[0] - 1)
    hit = xp.take(xp.where(chosen, rows, -1), at) == every
    return xp.where(hit[:, None], xp.take(values, at, axis=0), array)


def _broyden(xp: Any, inverse: Array, step: Array, fall: Array) -> Array:
    """`inverse`, changed least so that it turns the pull's last `fall` into the last `step`."""
    expected, across = inverse @ fall, xp.matrix_transpose(step)
    agreement = across @ expected
    # A pull that did not fall is no sign of a maximum, and following it would find a minimum.
    sound = agreement > 0
    change = (step - expected) @ (across @ inverse) / xp.where(sound, agreement, 1.0)
    return xp.where(sound, inverse + change, inverse)


def _normal_equations(place: Place, fit: Fit, model: Model, shift: Array) -> tuple[Array, ...]:
    """A Gauss-Newton step's right-hand side (R, axes, 1) and matrix (R, axes, axes), and the
    template's energy (R, 1) that is unexplained before it.
    """
    xp = place.xp
    gram = _gram(place, fit, model, shift)
    energy = xp.real(gram[:, :1, :1])
    energy = xp.where(energy > 0, energy, 1.0)
    gain = gram[:, -1:, :1] / energy
    if not model.any_phase:
        gram, gain = xp.real(gram), xp.real(gain)
    # What the gain can explain is taken out of the slopes and the template.
    rest = gram[:, 1:, 1:] - gram[:, 1:, :1] * gram[:, :1, 1:] / energy
    pull = xp.real(gain * rest[:, :-1, -1:])
    return pull, xp.abs(gain) ** 2 * xp.real(rest[:, :-1, :-1]), xp.real(rest[:, -1, -1:])


def _gram(place: Place, fit: Fit, model: Model, shift: Array) -> Array:
    """Weighted inner products, pooled over channels, of g, its slopes and the template."""
    xp, (rows, channels, size) = place.xp, fit.templates.shape
    taps, ndim, weights = sinc_taps(place, shift, model.rolloff), shift.shape[1], fit.weights
    g = filtered(place, fit.patches, taps)

    def window(array: Array, axis: int = 0, by: int = 0) -> Array:
        starts = [1 + by * (a == axis) for a in range(ndim)]
        spans = (slice(s, s + n - 2) for s, n in zip(starts, g.shape[2:], strict=True))
        return array[(..., *spans)]

    if fit.holes is not None:
        leak = xp.reshape(window(filtered(place, fit.holes, taps * taps)), (rows, 1, size))
        trust = xp.maximum(1 - leak, 0.0) / (1 + leak / _TOLERATED_LEAK)
        weights = trust if weights is None else weights * trust
    # A last row of ones gives the sums that the means are made from.
    count = len(model.axes) + 2
    terms = place.empty((rows, channels, count + 1, *window(g).shape[2:]), g.dtype)
    terms[:, :, 0, ...], terms[:, :, count, ...] = window(g), 1
    for i, axis in enumerate(model.axes, 1):
        terms[:, :, i, ...] = window(g, axis, 1) - window(g, axis, -1)
    terms = xp.reshape(terms, (rows, channels, count + 1, size))
    terms[:, :, count - 1, :] = fit.templates
    others = xp.conj(terms) if is_complex(xp, terms) else terms
    if weights is not None:
        others = others * weights[:, :, None, :]
    sums = terms @ xp.matrix_transpose(others[:, :, :count, :])
    gram = sums[..., :count, :]
    if model.demean:
        total = size if weights is None else xp.sum(weights, axis=-1)[..., None, None]
        total = total if weights is None else xp.where(total > 0, total, 1.0)
        means = sums[..., count:, :]
        gram = gram - xp.conj(xp.matrix_transpose(means)) * means / total
    halves = place.put([1.0, *[0.5] * len(model.axes), 1.0])
    return xp.sum(gram, axis=1) * (halves[:, None] * halves)

"""What stays in place while the scene moves: shading, dust, stripes and hot pixels.

Each frame is taken to be the moved scene plus one pattern. At one frequency, the frames' values are
then S·exp(−i k·shift) + P. Any shifts give S and P by least squares, so the shifts alone are
fitted, by Gauss-Newton on what is left (variable projection). No pattern, however strong, pulls
these *free* shifts. They are noisier than a search's, and serve to check it and find the pattern.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from gpuncc._backend import HOST, Array, Place
from gpuncc._tasks.stabilize.filters import picked
from gpuncc._tasks.stabilize.mutual import aligned_mean, mutual_shifts, present_mean
from gpuncc._tasks.stabilize.settings import Numbers, StabilizeOptions

# With fewer frames, a pattern would be mostly their noise. A shorter axis has too few frequencies.
_LEAST_FRAMES, _LEAST_LENGTH = 6, 16
# The frequencies that are fitted, the most steps, and the change in samples that ends them.
_FREQUENCIES, _STEPS, _SETTLED = 1024, 12, 0.005
# Free shifts are believed if they take this share off the misfit of a search's. In noise alone,
# with 8 frames and all the frequencies, they take off up to 0.05.
_LEAST_DROP = 0.07
# Cells that flash in turn look like one that leaps. So shifts of this share of a frame must leave
# no more than this share of the change unexplained.
_LEAP, _LEAP_MISFIT = 1 / 20, 0.35
# Shading shortens shifts and hardly raises the misfit. That shows where they are at least this
# long, and leave no more than this share unexplained.
_SHADED_SHIFT, _SHADED_MISFIT = 0.5, 0.55
# Where motion changes less than this share of a frequency's energy, it goes with the pattern.
_UNMOVED = 0.01
# Contrast varies by less than this just as details pass in and out of view.
_FADING = 0.1


class FreeShifts(NamedTuple):
    """`shift` is NaN for frames that took no part. It is the search's, unless that `was_pulled`.

    `gain` is the contrast of each that did.
    """

    shift: Numbers
    gain: Numbers
    was_pulled: bool


def extent(shift: Numbers) -> float:
    """The RMS distance of the known shifts from their mean."""
    known = shift[~np.isnan(shift[:, 0])]
    return float(np.sqrt(known.var(axis=0).sum())) if len(known) else 0.0


def shortfall(found: Numbers, free: Numbers) -> float:
    """By how many samples the `found` shifts fall short, or 0 if that is within the fit's error."""
    if not (both := ~np.isnan(found + free)[:, 0]).any():
        return 0.0
    # Axis by axis, since stripes hold only one.
    short = float(np.linalg.norm(np.maximum(free[both].std(axis=0) - found[both].std(axis=0), 0)))
    return short if short > max(0.1, 0.035 * extent(free[both])) else 0.0


def free_shifts(sample: Array, found: Numbers, settings: StabilizeOptions) -> FreeShifts | None:
    """For frames (K, C, *shape) whose search gave `found`. None if they cannot tell."""
    known = np.flatnonzero(~np.isnan(found[:, 0]))
    if settings.highpass is None:
        # A few frames are enough for a check.
        known = known[:: max(len(known) // 8, 1)]
    axes = np.flatnonzero((np.array(settings.shape) >= _LEAST_LENGTH) * settings.reaches()[1])
    if len(known) < _LEAST_FRAMES or not axes.size or settings.any_phase:
        return None
    sample, given = picked(sample, known), found[np.ix_(known, axes)]
    mean = _mean(sample, settings)
    spectra = _Spectra(sample, HOST.put(mean), axes, settings.mask)
    if not spectra.energy > 0:
        return None
    starts = [given]
    still = abs(given - np.median(given, axis=0)) < 1
    # Stripes hold only one axis.
    if still.all(axis=1).mean() > 0.3 or still.mean(axis=0).max() > 0.8:
        # A strong pattern holds a search at zero, but is gone from the frames less their mean.
        changes = Place.of(mean).put(sample, mean.dtype) - mean
        other = mutual_shifts(changes, settings, rough=settings.highpass is None)[:, axes]
        starts += [
            given / np.clip(given.std(axis=0), 1e-6, 1),
            np.nan_to_num(other - np.nanmedian(other, 0)),
        ]
    misfit, best = min(map(spectra.fitted, starts), key=lambda fit: fit[0])
    # Any change in a still scene looks like tiny shifts, so their size must matter to the fit too.
    shrunk = best * np.minimum(given.std(axis=0) / np.maximum(best.std(axis=0), 1e-6), 1)
    drop = 1 - misfit / min(spectra.step(shift)[0] for shift in (given, shrunk))
    chance = np.sqrt(8 / min(len(known), 8) * _FREQUENCIES / spectra.size)
    left = misfit / spectra.energy
    if extent(best - given) > _LEAP * np.median(settings.shape):
        is_sound = drop > _LEAST_DROP * chance and left < _LEAP_MISFIT
    else:
        is_clear = (
            extent(given) > _SHADED_SHIFT and left < _SHADED_MISFIT and drop > 0.003 * chance**2
        )
        is_sound = is_clear or drop > _LEAST_DROP * chance
    shift, was_pulled = np.full_like(found, np.nan), bool(is_sound and shortfall(given, best))
    shift[known] = found[known]
    if was_pulled:
        shift[np.ix_(known, axes)] = best - np.median(best - given, axis=0)
    return FreeShifts(shift, spectra.gain, was_pulled)


def fixed_pattern(sample: Array, free: FreeShifts, settings: StabilizeOptions) -> Array:
    """The pattern (C, *shape) in frames (K, C, *shape).

    With g their gains, whose RMS is 1, and c the mean of g times their phase factors, their mean
    is cS + P. Less that, aligned and weighted by g, their mean is (1 − |c|²) S.
    """
    known, place = np.flatnonzero(~np.isnan(free.shift[:, 0])), Place.of(sample)
    sample, shift = picked(sample, known), free.shift[known] - np.median(free.shift[known], axis=0)
    mean, axes = _mean(sample, settings), tuple(range(1, sample.ndim - 1))
    changes = sample - mean
    changes *= place.put(free.gain.reshape(-1, *[1] * mean.ndim), mean.dtype)
    rest = np.nan_to_num(HOST.put(aligned_mean(changes, shift, settings)), posinf=0, neginf=0)
    phases = (
        np.exp(-2j * np.pi * np.outer(s, np.fft.fftfreq(n))).astype(np.complex64)
        for s, n in zip(shift.T, settings.shape, strict=True)
    )
    c = np.einsum(free.gain, [0], *(x for a, p in enumerate(phases, 1) for x in (p, [0, a])), axes)
    c /= len(shift)
    response = c / np.maximum(1 - abs(c) ** 2, _UNMOVED)
    scene = np.fft.ifftn(response * np.fft.fftn(rest, axes=axes), axes=axes)
    return mean - place.put(scene if rest.dtype.kind == "c" else scene.real, mean.dtype)


def without_pattern(reference: Array, pattern: Array) -> Array:
    """A reference may be one of the frames, or come from elsewhere and have no such pattern."""
    cleaned = reference - pattern
    return cleaned if energy(cleaned) < energy(reference) else reference


def energy(array: Array) -> float:
    """Of the finite samples."""
    xp = Place.of(array).xp
    sizes = xp.astype(xp.abs(array), xp.float64)
    return float(xp.sum(xp.where(xp.isfinite(sizes), sizes, 0) ** 2))


def _mean(sample: Array, settings: StabilizeOptions) -> Array:
    place = Place.of(sample)
    mean = present_mean(place.put(sample, place.dtype(settings.work_dtype)))
    return place.xp.where(place.xp.isfinite(mean), mean, 0)


class _Spectra:
    """The tapered frames, less their mean, at the frequencies where they change most."""

    def __init__(self, sample: Array, mean: Numbers, axes: Numbers, mask: Numbers | None) -> None:
        shape = mean.shape[1:]
        sides = (np.hanning(n + 2)[1:-1] if a in axes else np.ones(n) for a, n in enumerate(shape))
        taper = reduce(np.multiply.outer, (np.minimum(2 * s, 1).astype("f4") for s in sides))
        taper = taper if mask is None else taper * (mask > 0)
        # Up to half of Nyquist's frequency, above which a search's smoothing leaves little.
        bins = {a: np.arange(-(shape[a] // 4) * (a != axes[-1]), shape[a] // 4) for a in axes}
        level = mean.mean(axis=tuple(range(1, mean.ndim)), keepdims=True)
        taper = taper / (abs(mean - level).max() or 1)

        def spectrum(frame: Numbers) -> Numbers:
            frame = frame if np.isfinite(frame).all() else np.where(np.isfinite(frame), frame, mean)
            frame = frame - level
            frame *= taper
            for a in axes[::-1]:
                transform = np.fft.fft if frame.dtype.kind == "c" else np.fft.rfft
                frame = transform(frame, axis=a + 1).take(bins[a], axis=a + 1)
            return frame

        values = np.stack([spectrum(HOST.put(sample[t, ...])) for t in range(sample.shape[0])])
        index = np.indices(values.shape[1:], np.int32).reshape(mean.ndim, -1)
        cycles = np.stack([bins[a][index[a + 1]] for a in axes])
        values, k = values.reshape(len(values), -1), 2 * np.pi * cycles.T / np.take(shape, axes)
        # The lowest frequencies are those of the taper, and of changes in the lighting.
        squares = (k * k).sum(axis=1) * (abs(cycles).max(axis=0) > 2)
        change = values.var(axis=0) * squares * np.exp(-2 * squares)
        most = min(_FREQUENCIES, len(k))
        chosen = np.argpartition(change, -most)[-most:]
        values = values[:, chosen] * np.sqrt(squares[chosen])
        # Frames may fade or flicker.
        norms = np.maximum(np.linalg.norm(values, axis=1), 1e-30)
        values /= norms[:, None]
        gain = (norms / np.sqrt(np.mean(norms**2))).astype(np.float32)
        self.gain, self.size = gain if gain.std() > _FADING else np.ones_like(gain), len(chosen)
        self._values, self._k = values - values.mean(axis=0), k[chosen]
        self.energy = float(np.sum(abs(self._values) ** 2))

    def fitted(self, shift: Numbers) -> tuple[float, Numbers]:
        """The least misfit near `shift`, and the shifts that give it."""
        misfit, step = self.step(shift)
        for _ in range(_STEPS):
            if abs(step).max() < _SETTLED:
                break
            new, further = self.step(shift + step)
            if new < misfit:
                misfit, shift, step = new, shift + step, further
            else:
                step = step / 3
        return misfit, shift

    def step(self, shift: Numbers) -> tuple[float, Numbers]:
        """The misfit at `shift`, and a Gauss-Newton step from there."""
        (count, ndim), k = shift.shape, self._k
        phases = np.exp(-1j * np.einsum("ta,ka->tk", shift, k))
        moving = phases - phases.mean(axis=0)
        norm = np.sqrt(np.sum(abs(moving) ** 2, axis=0) + 1e-9)
        moving /= norm
        amount = np.sum(moving.conj() * self._values, axis=0)
        rest = self._values - moving * amount
        slopes = -1j * (phases * (amount / norm))[:, None] * k.T
        pull = np.sum(slopes.conj() * rest[:, None], axis=2).real
        # What a change of P or of S could explain is taken out of the slopes.
        normal = np.einsum("tak,tbk,tu->taub", slopes.conj(), slopes, np.eye(count), optimize=True)
        normal = normal.real.reshape(count * ndim, -1).copy()
        for unit in (count**-0.5, moving[:, None]):
            share = np.ascontiguousarray(slopes.conj() * unit).reshape(count * ndim, -1).view(float)
            normal -= share @ share.T
        normal += (1e-6 * normal.diagonal().max() + 1e-30) * np.eye(len(normal))
        step = np.linalg.solve(normal, pull.ravel()).reshape(shift.shape)
        return float(np.sum(abs(rest) ** 2)), step / max(abs(step).max(), 1)

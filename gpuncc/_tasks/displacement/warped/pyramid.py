"""Grey copies of a pair of frames on the host, each half the size of the last.

Halving is binomial. The block means of `_match.pyramid` alias fine speckle and particles in a way
that changes as they turn, and the coarsest level then matches a third to a half fewer keypoints.
"""

from math import prod

import numpy as np

from gpuncc._backend import HOST, Shape
from gpuncc._engines import engine_for
from gpuncc._engines.interface.resample import ResampleProblem, gaussian, smoothing
from gpuncc._engines.interface.warp import WarpImages, WarpProblem
from gpuncc._plan.patches import Indices
from gpuncc._tasks.displacement.neighbours import Floats
from gpuncc._tasks.displacement.problem import DisplacementProblem
from gpuncc._tasks.displacement.warped.fits import Fits, WindowFitter

# A window of about thirty grains of a level.
_WINDOWS = {1: (97,), 2: (21, 21), 3: (13, 13, 13)}
# The finest level has at most this many samples, and each takes this many bytes at the peak.
_MOST_SAMPLES, _SAMPLE_BYTES = 2**22, 56
_HALVING = np.array([1, 5, 10, 10, 5, 1]) / 32
# The deviations of the two Gaussians whose difference is the band that keypoints are found in.
_BAND = (1.3, 3.0)
# A level only gives the next one its start.
_LAST_STEP = 0.05


class GreyPyramid:
    """Level k has 2**k samples of the frame to a side. `levels` lists them, coarsest first."""

    def __init__(self, problem: DisplacementProblem, item: Indices) -> None:
        self._ndim = ndim = problem.ndim
        resampling = ResampleProblem(HOST, np.dtype(np.float32), problem.workers)
        self._resampler = engine_for("resample", HOST, resampling)
        shape, level = np.array(problem.searched), 0
        most = min(_MOST_SAMPLES, problem.budget // 3 // _SAMPLE_BYTES)
        while prod(shape >> level) > most and min(shape >> level) > 1:
            level += 1
        self._images = {
            level: [_grey(problem, name, item, 2**level) for name in ("reference", "moved")]
        }
        while min(shape >> (level + 1)) >= 2 * _WINDOWS[ndim][0]:
            half, level = tuple((shape >> (level + 1)).tolist()), level + 1
            self._images[level] = [
                self._filtered(x, _HALVING, half, 2) for x in self._images[level - 1]
            ]
        self.levels = sorted(self._images, reverse=True)
        fit = WarpProblem(
            model="affine",
            window=_WINDOWS[ndim],
            channels=1,
            is_complex=False,
            modulus=False,
            demean=True,
            place=HOST,
            workers=problem.workers,
            budget=problem.budget // 4,
            tolerance=_LAST_STEP,
        )
        self._fitter = WindowFitter(fit, None, 0.5)

    def to_level(self, points: Floats, level: int) -> Floats:
        return (points + 0.5) / 2**level - 0.5

    def fit(self, level: int, places: Floats, starts: Floats) -> Fits:
        """In the level's own samples."""
        prepare = self._fitter.engine.prepare
        self._fitter.images = [prepare(WarpImages(x[None, None])) for x in self._images[level]]
        return self._fitter.fit(places, starts)

    def descend(self, level: int, points: Floats, warps: Floats) -> Floats:
        """Warps of a level, refined on each finer one, in the frame's samples."""
        for finer in range(level - 1, -1, -1):
            warps[..., 0] *= 2
            if finer and finer in self._images:
                fits = self.fit(finer, self.to_level(points, finer), warps)
                warps[fits.plausible] = fits.warp[fits.plausible]
        return warps

    def band(self, frame: int, level: int) -> Floats:
        """The band-passed level of frame 0 or 1, with 0 where samples are missing."""
        image = self._images[level][frame]
        blurs = (gaussian(sigma, int(2.5 * sigma)) for sigma in _BAND)
        fine, coarse = (self._filtered(image, taps, image.shape) for taps in blurs)
        return np.nan_to_num(np.subtract(fine, coarse, out=fine), copy=False)

    def _filtered(self, image: Floats, taps: Floats, shape: Shape, step: int = 1) -> Floats:
        smoother = smoothing(taps, self._ndim, step)
        return self._resampler.filter(image[None, None], smoother, shape)[0, 0]


def _grey(problem: DisplacementProblem, name: str, item: Indices, factor: int) -> Floats:
    """The means of blocks of a frame, in float32 from 0 to 1, and NaN where samples are missing."""
    shape = [n // factor for n in problem.searched]
    grey, ndim = np.empty(shape), problem.ndim
    row = factor * prod(problem.searched[1:]) * (4 * problem.sample_bytes + 16)
    most, corner = max(1, problem.budget // 4 // row), np.zeros(ndim, np.int64)
    with np.errstate(all="ignore"):
        for first in range(0, shape[0], most):
            slab, corner[0] = grey[first : first + most], first * factor
            box = problem.holed(name, item, corner, tuple(n * factor for n in slab.shape))
            values = box.place.to_host(box.array)
            if values.dtype.kind == "c":
                values = values.real if problem.options.part == "real" else np.abs(values)
            blocks = values.reshape(-1, *(k for n in slab.shape for k in (n, factor)))
            within = tuple(range(0, 2 * ndim + 1, 2))
            slab[...] = blocks.mean(within, float) if blocks.size > slab.size else values[0]
        known = np.isfinite(grey)
        low, high = grey.min(where=known, initial=np.inf), grey.max(where=known, initial=-np.inf)
        grey -= low
        grey /= (high - low) or 1
    return grey.astype(np.float32)

"""The smooth field that one pass hands to the next."""

from functools import partial

import numpy as np
from scipy import ndimage

from gpuncc._backend import HOST
from gpuncc._engines import engine_for
from gpuncc._engines.interface.resample import Mapping, ResampleProblem
from gpuncc._tasks.displacement.neighbours import Flags, Floats
from gpuncc._tasks.displacement.windows import Grid

# Nodes by which the field goes on beyond the grid, in a straight line.
_MARGIN = 2
# Noise leaves about this much energy in the fine band for each unit in the finest.
_NOISE_SHARE = 0.25
# Nodes a side over which those energies are taken, and rounds in which a gap is smoothed.
_NEAR, _ROUNDS = 7, 6
# A second difference, in samples, that windows cannot follow.
_SHARP = 1.5


class Predictor:
    """A field through shifts (nodes, ndim) on a grid, smoothed by `blur` nodes.

    Attributes
    ----------
    planes : (ndim, *nodes)
    origin, step
        Where the first node is in the frame, and the distance to the next.
    """

    def __init__(self, grid: Grid, shift: Floats, blur: float = 0) -> None:
        ndim = len(grid.shape)
        margins = [(0, 0)] + [(_MARGIN, _MARGIN)] * ndim
        planes = np.pad(shift.T.reshape(ndim, *grid.shape), margins, "reflect", reflect_type="odd")
        self.planes = _smoothed(planes, blur) if blur else planes
        self.origin = grid.centres().reshape(-1, ndim)[0] - _MARGIN * grid.step
        self.step = grid.step

    def at(self, places: Floats) -> Floats:
        resampler = engine_for(
            "resample", HOST, ResampleProblem(HOST, np.dtype(float), extend=True)
        )
        mapping = Mapping((places - self.origin) / self.step)
        values = resampler.warp(self.planes[None], mapping, (1,) * len(self.step))
        return values.reshape(places.shape)


def filled(shift: Floats, trusted: Flags) -> Floats:
    """Each shift that is not trusted becomes the nearest that is, then its neighbours' mean."""
    if trusted.all():
        return shift
    lacking, counts = ~trusted, trusted.shape
    nearest = ndimage.distance_transform_edt(lacking, return_distances=False, return_indices=True)
    field = shift.reshape(*counts, -1)[tuple(nearest)]
    for _ in range(_ROUNDS):
        field[lacking] = ndimage.uniform_filter(field, (3,) * len(counts) + (1,))[lacking]
    return field.reshape(shift.shape)


def bends(field: Floats) -> Flags:
    """The nodes of (*grid, ndim) at or beside one that is far out of line with its neighbours."""
    sharp = np.zeros(field.shape[:-1], bool)
    for axis in range(field.ndim - 1):
        curve = np.abs(np.diff(field, 2, axis=axis)).max(axis=-1, initial=0)
        sharp[(*[slice(None)] * axis, slice(1, -1))] |= curve > _SHARP
    return ndimage.maximum_filter(sharp, 3)


def _smoothed(planes: Floats, blur: float) -> Floats:
    """Blurred, but with the fine detail put back where it stands above the noise.

    A window cannot see waves as short as itself, so noise in that finest band would grow from pass
    to pass. It is dropped, and its energy sets a Wiener gain for the next band.
    """
    axes = tuple(range(1, planes.ndim))
    blurred = partial(
        ndimage.gaussian_filter, sigma=blur, mode="nearest", radius=_MARGIN, axes=axes
    )
    coarse = blurred(planes)
    fine = blurred(planes - coarse)
    finest = planes - coarse - fine
    noise, signal = (ndimage.uniform_filter((x * x).sum(axis=0), _NEAR) for x in (finest, fine))
    gain = np.clip(1 - _NOISE_SHARE * noise / np.maximum(signal, 1e-12), 0, 1)
    return coarse + gain * (fine + 2 * blurred(finest))

"""From whole windows to positions between them, for windows that a caller has picked."""

from math import prod

from gpuncc._backend import HOST, Array
from gpuncc._engines.interface.options import Options
from gpuncc._math.peaks import unravel
from gpuncc._plan.frames import Frames
from gpuncc._plan.template import Template


def refined(
    template: Template,
    options: Options,
    frames: Frames,
    index: Array,
    position: Array,
    batch: Array | None = None,
) -> Array:
    """`position` after Gauss-Newton. NaN rows stay NaN.

    There is either one for each map, (*batch, ndim), or one for each row of `batch`.
    """
    from gpuncc._match.refine import refine

    place, shape = frames.samples.place, tuple(position.shape)
    rows = (prod(shape[:-1]), shape[-1])
    if 0 in rows:
        return position
    if batch is None:
        batch = unravel(HOST, HOST.arange(rows[0]), shape[:-1])
    index, position = (place.xp.reshape(array, rows) for array in (index, position))
    return place.xp.reshape(refine(template, options, frames, batch, index, position), shape)

"""A field of displacements."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuncc._records import Field
from gpuncc.plot import _panels as panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def displacement(
    field: Field,
    reference: Any = None,
    *,
    channel_axis: int | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """A displacement field: arrows over the reference, and a map of the shift on each axis.

    Windows that are not valid are marked with crosses. Of a volume, the middle plane of windows
    is drawn.

    Parameters
    ----------
    field : Field
        Of one pair of frames.
    reference : array, optional
        The frame to draw under the arrows.

    Examples
    --------
    >>> import numpy as np, gpuncc
    >>> from matplotlib.figure import Figure
    >>> still = np.random.default_rng(0).random((64, 64))
    >>> field = gpuncc.displacement(still, np.roll(still, 2, axis=1), window=16, search=4)
    >>> gpuncc.plot.displacement(field, still, figure=Figure()).axes[2].get_title()
    'Column shift (pixels)'
    """
    centre, shift, score, valid = map(
        panels.host, (field.center, field.shift, field.score, field.valid)
    )
    ndim = shift.shape[-1]
    if centre.shape != shift.shape or valid.ndim not in (1, ndim) or valid.size == 0:
        raise ValueError(
            f"field has shifts of shape {shift.shape}, but a picture shows the windows of one "
            "pair of frames; pass the field of one pair, with at least one window"
        )
    shift = np.where(valid[..., None], shift, np.nan)
    shown = None if reference is None else panels.viewable(reference, channel_axis, ndim)
    if ndim == 1:
        figure = panels.canvas(figure, 9, 5.5)
        *above, middle, below = figure.subplots(2 + (shown is not None), sharex=True)
        if shown is not None:
            panels.show(above[0], shown).set(xlabel="", ylabel="reference")
        order = np.argsort(centre[:, 0])
        for axes, values, name in (
            (middle, shift[:, 0], "shift (samples)"),
            (below, score, "score"),
        ):
            axes.plot(centre[order, 0], values[order], **panels.curve(len(order)))
            panels.graph(axes).set_ylabel(name)
        below.set_xlabel("position")
        return figure

    if valid.ndim == 3:
        centre, shift, valid = (array[len(valid) // 2] for array in (centre, shift, valid))
    height, width = np.ptp(centre.reshape(-1, ndim), axis=0)[-2:] + 1
    if shown is not None:
        height, width = shown.shape[-2:]
    # Wide frames go one above another, and others side by side.
    aspect = np.clip(width / height, 0.3, 4)
    wide = aspect > 1.8
    size = (8, (6.4 / aspect + 0.8) * (ndim + 1))
    if not wide:
        tall = min(3.2 / aspect, 6)
        size = ((tall * aspect + 1.3) * (ndim + 1), tall + 1)
    figure = panels.canvas(figure, *size)
    over, *maps = figure.subplots(
        *((ndim + 1, 1) if wide else (1, ndim + 1)), sharex=True, sharey=True
    )
    for axes, name, values in zip(maps, panels.AXES[ndim], np.moveaxis(shift, -1, 0), strict=True):
        panels.show_values(axes, centre, values).set_title(f"{name.capitalize()} shift (pixels)")
    if shown is None:
        over.invert_yaxis()
    else:
        panels.show(over, shown, np.median(centre.reshape(-1, ndim), axis=0), faint=True)
    panels.arrows(over, centre, shift, valid)
    return figure

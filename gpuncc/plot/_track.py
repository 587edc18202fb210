"""A path over a frame, and against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuncc._backend import adopt
from gpuncc._records import Track
from gpuncc.plot import _panels as panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DASHES = ("-", "--", ":")


def track(
    track: Track,
    frames: Any,
    window: Sequence[int] | Sequence[Sequence[int]],
    *,
    unit: str = "pixels",
    channel_axis: int | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """The path of the template's centre over a frame, and shift and score against time.

    Parameters
    ----------
    track : Track
        Of one template, or of a row of them.
    frames : array
        One frame, or (T, *frame). Of a stack of images the first with a match is drawn; a stack
        of signals is drawn whole, as an M-mode image.
    window : sequence of int
        The template's searched shape, or one for each.
    unit : str
        The unit of ``track.shift``, for its label.
    channel_axis : negative int, optional
        As in `Matcher`.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in and return. By default a new one of pyplot's.

    Examples
    --------
    >>> import numpy as np, gpuncc
    >>> from matplotlib.figure import Figure
    >>> still = np.random.default_rng(0).random((40, 40))
    >>> frames = np.stack([np.roll(still, step, axis=0) for step in range(5)])
    >>> path = gpuncc.track(frames, still[8:24, 8:24])
    >>> len(gpuncc.plot.track(path, frames, (16, 16), figure=Figure()).axes)
    3
    """
    position, shift, score, lost = map(
        panels.host, (track.position, track.shift, track.score, track.lost)
    )
    ndim, stack = position.shape[-1], adopt(frames, "frames")
    if position.ndim == 2:
        position, shift, score, lost = (x[:, None] for x in (position, shift, score, lost))
    count = position.shape[1] if position.ndim == 3 else 0
    if not count or np.shape(window) not in ((ndim,), (count, ndim)):
        raise ValueError(
            f"track has positions {np.shape(track.position)} and window is {window!r}; pass the "
            f"track of one template or a row of them, and their {ndim} searched lengths"
        )
    first = int(np.argmin(lost.all(axis=1))) if len(lost) else 0
    size = np.broadcast_to(window, (count, ndim))
    stacked = len(stack.shape) - (channel_axis is not None) > ndim
    if stacked and ndim > 1:
        frames = stack.read((slice(first, first + 1),))[0, ...]
    shown = panels.viewable(frames, channel_axis, ndim + (stacked and ndim == 1))
    centre, time = position + (size - 1) / 2, np.arange(len(score))

    figure = panels.canvas(figure, 10, 4)
    axes = figure.subplot_mosaic([["frame", "shift"], ["frame", "score"]], height_ratios=(2, 1))
    over = axes["frame"]
    if stacked and ndim == 1:
        panels.show(over, shown._replace(samples=np.swapaxes(shown.samples, 0, 1)))
        over.set(aspect="auto", xlabel="frame", ylabel="position")
    else:
        panels.show(over, shown, centre[first, lost[first].argmin()] if len(time) else None)
    over.set_title("Path of the template's centre" if ndim > 1 or stacked else "First match")

    curve = panels.curve(len(time))
    for k in range(count):
        # One target's curves have a colour for each axis. Several have one for each target.
        own: dict[str, Any] = {"color": f"C{k}"} if count > 1 else {}
        trace = {"color": panels.PATH} | own
        if stacked and ndim == 1:
            over.plot(time, centre[:, k, 0], linewidth=1, **trace)
        elif ndim > 1:
            over.plot(centre[:, k, -1], centre[:, k, -2], ".-", ms=2, linewidth=0.7, **trace)
        if len(time) and not lost[first, k] and not (stacked and ndim == 1):
            panels.outline(over, position[first, k], size[k])
        for name, values, dashes in zip(panels.AXES[ndim], shift[:, k].T, _DASHES, strict=False):
            style = curve | own | ({"linestyle": dashes} if own else {})
            axes["shift"].plot(time, values, label=name if k == 0 else None, **style)
        axes["score"].plot(time, score[:, k], **({"color": "0.25"} | own | curve))
    missed = np.asarray(lost.any(axis=1))
    legend = ndim > 1 or bool(missed.any())
    panels.over_frames(axes["shift"], axes["score"], unit, missed, legend=legend)
    return figure

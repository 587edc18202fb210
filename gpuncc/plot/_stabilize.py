"""A movie's mean before and after, and its shifts against time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuncc._backend import adopt
from gpuncc._records import Stabilized
from gpuncc.plot import _panels as panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A mean of this many frames shows the blur of their motion, and is quick to read.
_IN_A_MEAN = 50


def stabilize(
    stabilized: Stabilized,
    frames: Any,
    *,
    unit: str = "pixels",
    channel_axis: int | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """The mean of the frames before and after, and shift and score against time.

    Parameters
    ----------
    stabilized : Stabilized
    frames : array or lazy stack
        The frames that it was made from, (T, *frame).
    unit : str
        The unit of ``stabilized.shift``, for its label.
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
    >>> len(gpuncc.plot.stabilize(gpuncc.stabilize(frames), frames, figure=Figure()).axes)
    4
    """
    shift, score, lost = map(panels.host, (stabilized.shift, stabilized.score, stabilized.lost))
    if not len(shift):
        raise ValueError("stabilized has no frames, so there is nothing to draw")
    ndim, time = shift.shape[1], np.arange(len(shift))
    means = [panels.viewable(_mean(x), channel_axis, ndim) for x in (frames, stabilized.frames)]
    figure = panels.canvas(figure, 13, 4)
    layout = [["before", "after", "shift"], ["before", "after", "score"]]
    axes = figure.subplot_mosaic(layout, height_ratios=(2, 1))
    for name, mean in zip(("before", "after"), means, strict=True):
        panels.show(axes[name], mean).set_title(f"Mean {name}")
    above, below = axes["shift"], axes["score"]
    above.plot(time, shift, label=list(panels.AXES[ndim]), **panels.curve(len(time)))
    below.plot(time, score, color="0.25", **panels.curve(len(time)))
    panels.over_frames(above, below, unit, lost, legend=True)
    return figure


def _mean(frames: Any) -> panels.Samples:
    stack = adopt(frames, "frames")
    count = stack.shape[0]
    numbers = range(0, count, -(-count // _IN_A_MEAN))
    total = sum(panels.host(stack.read((slice(n, n + 1),)))[0] / len(numbers) for n in numbers)
    return np.asarray(total)

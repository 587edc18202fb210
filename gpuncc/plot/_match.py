"""A frame with its matches, and its map."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuncc._matcher import Matcher
from gpuncc._records import Match, Matches
from gpuncc.plot import _panels as panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def match(
    frame: Any,
    template: Any,
    *,
    matches: Match | Matches | None = None,
    frame_mask: Any = None,
    figure: "Figure | None" = None,
    **options: Any,
) -> "Figure":
    """The template, its map of scores and the frame with the match outlined, side by side.

    Parameters
    ----------
    frame, template : array
        One of each, without batch axes.
    matches : Match or Matches, optional
        What to outline. By default the best window.
    frame_mask, **options
        As in `Matcher`. The map's axes show positions, in every mode.

    Examples
    --------
    >>> import numpy as np, gpuncc
    >>> from matplotlib.figure import Figure
    >>> frame = np.random.default_rng(0).random((64, 80))
    >>> figure = gpuncc.plot.match(frame, frame[10:30, 40:70], figure=Figure())
    >>> figure.axes[2].get_title()
    'Match at (10.0, 40.0), score 1.000'
    """
    matcher = Matcher(template, **options)
    scores = panels.viewable(matcher.scores(frame, frame_mask=frame_mask))
    shown = panels.viewable(frame, options.get("channel_axis"))
    patch = panels.viewable(template, options.get("channel_axis"))
    ndim = options.get("ndim") or patch.ndim
    if scores.ndim != ndim:
        raise ValueError(
            f"frame and template give maps of shape {scores.shape}, but a picture shows one; "
            "pass one frame and one template"
        )
    matches = matcher.locate(frame, frame_mask=frame_mask) if matches is None else matches
    corners, peaks = panels.host(matches.position).reshape(-1, ndim), panels.host(matches.score)
    found = np.isfinite(corners).all(axis=1)
    corners, peaks, window = corners[found], peaks.reshape(-1)[found], np.array(patch.shape)
    before = {"same": window // 2, "full": window - 1}.get(options.get("mode", ""), 0 * window)
    best = corners[0] if len(corners) else np.zeros(ndim)

    figure = panels.canvas(figure, 12, 3.2 if ndim == 1 else 4.2)
    left, middle, right = figure.subplots(1, 3, width_ratios=(1, 2, 2))
    panels.show(left, patch, window // 2).set_title("Template")
    panels.show_scores(middle, scores, best + before, -before).set_title("Scores")
    panels.show(right, shown, best + window // 2)
    for corner, peak in zip(corners, peaks, strict=True):
        if ndim < 3 or abs(corner[0] - best[0]) <= window[0] / 2:
            middle.plot(*((corner[0], peak) if ndim == 1 else corner[:-3:-1]), **panels.RING)
            panels.outline(right, corner, window)
    if len(corners) == 1:
        where = ", ".join(f"{x:.1f}" for x in best)
        right.set_title(f"Match at {where if ndim == 1 else f'({where})'}, score {peaks[0]:.3f}")
    else:
        right.set_title(f"{len(corners)} matches" if len(corners) else "No match")
    return figure

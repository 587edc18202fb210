"""A frame with its matches, and its map."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuncc._matcher import Matcher
from gpuncc._math.outlines import corners as turned_corners
from gpuncc._records import Match, Matches, Pose, Poses
from gpuncc.plot import _panels as panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More angles than this, written on a frame, would hide it.
_MOST_LABELS = 40


def match(
    frame: Any,
    template: Any,
    *,
    matches: Match | Matches | Pose | Poses | None = None,
    frame_mask: Any = None,
    figure: "Figure | None" = None,
    **options: Any,
) -> "Figure":
    """The template, its map of scores and the frame with the match outlined, side by side.

    Parameters
    ----------
    frame, template : array
        One of each, without batch axes.
    matches : Match, Matches, Pose or Poses, optional
        What to outline. By default the best window. Poses have no map, and their template may be
        a list. Each turned outline has a line from its centre to the template's top.
    frame_mask, **options
        As in `Matcher`. The map's axes show positions, in every mode.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in and return. By default a new one of pyplot's.

    Examples
    --------
    >>> import numpy as np, gpuncc
    >>> from matplotlib.figure import Figure
    >>> frame = np.random.default_rng(0).random((64, 80))
    >>> figure = gpuncc.plot.match(frame, frame[10:30, 40:70], figure=Figure())
    >>> figure.axes[2].get_title()
    'Match at (10.0, 40.0), score 1.000'
    """
    if isinstance(matches, Pose | Poses):
        return _poses(frame, template, matches, figure, options.get("channel_axis"))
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


def _poses(
    frame: Any, template: Any, poses: Pose | Poses, figure: Any, channel_axis: int | None
) -> "Figure":
    shown = panels.viewable(frame, channel_axis, 2)
    is_list = np.ndim(panels.host(template[0])) == 2 + (channel_axis is not None)
    patches = [panels.viewable(x, channel_axis, 2) for x in (template if is_list else [template])]
    center = panels.host(poses.center).reshape(-1, 2)
    angle, scale, score = (panels.host(x).ravel() for x in (poses.angle, poses.scale, poses.score))
    if isinstance(poses, Pose) and (len(patches) > 1 or len(score) != 1):
        raise ValueError("a Pose is drawn for one frame and one template; for a list, use find")
    if isinstance(poses, Poses) and len(np.unique(panels.host(poses.batch), axis=0)) > 1:
        raise ValueError("the poses are in several frames, but a picture shows one")
    which = panels.host(poses.template) if isinstance(poses, Poses) else np.zeros(1, int)
    if which.max(initial=0) >= len(patches):
        raise ValueError(
            f"the poses include template {which.max()}, but there are only {len(patches)}; "
            "pass the list that the PoseMatcher has"
        )
    sides = np.array([patch.shape for patch in patches])[which] * scale[:, None]
    rows = np.flatnonzero(np.isfinite(angle))

    figure = panels.canvas(figure, 9, 5.5)
    grid = figure.add_gridspec(len(patches), 2, width_ratios=(1, 4))
    for number, patch in enumerate(patches):
        title = "Template" + f" {number}" * (len(patches) > 1)
        panels.show(figure.add_subplot(grid[number, 0]), patch).set_title(title)
    axes = panels.show(figure.add_subplot(grid[:, 1]), shown)
    axes.autoscale(False)
    for row, outline in zip(rows, turned_corners(center, angle, sides)[rows], strict=True):
        axes.fill(*outline.T[::-1], fill=False, color=panels.MARK, linewidth=1.5)
        top = (outline[0] + outline[3]) / 2
        axes.plot(*np.transpose([center[row], top])[::-1], color=panels.PATH, linewidth=1.5)
        if len(rows) <= _MOST_LABELS:
            box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
            label = f"{round(angle[row])}°"
            axes.text(*center[row, ::-1], label, size=7, ha="center", va="center", bbox=box)
    if len(rows) == 1:
        (y, x), pose = center[0], f"{angle[0]:.1f}°, scale {scale[0]:.3f}"
        axes.set_title(f"Centre at ({y:.1f}, {x:.1f}), {pose}, score {score[0]:.3f}")
    else:
        axes.set_title(f"{len(rows)} matches" if len(rows) else "No match")
    return figure

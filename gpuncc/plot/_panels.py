"""The panels and marks that `gpuncc.plot` builds its pictures from."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuncc._backend import Shape, adopt
from gpuncc._backend.extras import require

Samples = NDArray[Any]
Axes = Any

AXES = {1: ("position",), 2: ("row", "column"), 3: ("plane", "row", "column")}
# Okabe and Ito's colours, which stay apart for colour-blind readers and show on grey.
MARK, PATH, LOST = "#F0E442", "#D55E00", "#CC79A7"
RING = {"marker": "o", "markersize": 15, "markerfacecolor": "none", "markeredgecolor": "black"}
# More arrows than this along a side run together.
_ARROWS = 28
# A few hot pixels must not take the whole grey scale.
_PERCENTILES = (0.5, 99.5)


class View(NamedTuple):
    """Real samples on the host, with any red, green and blue last."""

    samples: Samples
    color: bool

    @property
    def shape(self) -> Shape:
        return self.samples.shape[: self.samples.ndim - self.color]

    @property
    def ndim(self) -> int:
        return len(self.shape)


class AxisUnits(NamedTuple):
    """The distance between samples on each axis, and its unit if it has one."""

    spacing: Samples
    name: str | None

    def stretch(self, axes: Axes) -> None:
        """Bring an image that was drawn in samples to these units."""
        image, (down, across) = axes.images[0], self.spacing[-2:]
        image.set_extent(np.multiply(image.get_extent(), [across, across, down, down]))

    def label(self, axes: Axes) -> None:
        for axis in (axes.xaxis, axes.yaxis) if self.name else ():
            word, *rest = axis.get_label_text().split(" ", 1)
            axis.set_label_text(" ".join([word, f"({self.name})", *rest]))


def host(array: Any) -> Samples:
    source = adopt(array, "an array to draw")
    with source.place.active():
        samples = np.asarray(source.place.to_host(source.read()))
    return samples != 0 if source.dtype == bool else samples


def viewable(array: Any, channel_axis: int | None = None, ndim: int | None = None) -> View:
    samples = host(array)
    samples = np.abs(samples) if samples.dtype.kind == "c" else samples.astype(np.float64)
    samples = np.where(np.isfinite(samples), samples, np.nan)
    view = View(samples, False)
    if channel_axis is not None:
        samples = np.moveaxis(samples, channel_axis, -1)
        color = samples.shape[-1] in (3, 4) and samples.ndim > 2
        view = View(samples[..., :3] if color else samples.mean(axis=-1), color)
    if ndim not in (None, view.ndim):
        raise ValueError(
            f"the frame to draw has shape {view.shape}, but the result has {ndim} searched axes; "
            "pass one frame, and channel_axis if it has colour"
        )
    return view


def canvas(figure: Any, width: float, height: float) -> Any:
    """The figure to draw in, of that size in inches unless it has a layout of its own."""
    if figure is None:
        figure = require("matplotlib.pyplot", "a picture").figure()
    if figure.get_layout_engine() is None:
        figure.set(layout_engine="constrained", size_inches=(width, height))
    return figure


def graph(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.ticklabel_format(useOffset=False)
    return axes


def curve(length: int) -> dict[str, Any]:
    """A line's style. Dots show a lone value between gaps, while there is room for them."""
    return {"linewidth": 1.3, "marker": "." if length <= 200 else "", "markersize": 4}


def show(axes: Axes, view: View, through: Samples | None = None, *, faint: bool = False) -> Axes:
    """A frame: a curve, an image, or the plane of a volume that holds the point `through`."""
    if view.ndim == 1:
        axes.plot(view.samples, color="0.25", linewidth=1)
        return _labelled(graph(axes), 1)
    plane, number = _plane(view, through)
    known = plane[np.isfinite(plane)]
    low, high = np.percentile(known, _PERCENTILES) if known.size else (0, 1)
    if low == high:
        low, high = known.min(), known.max()
    scaled = np.clip((plane - low) / ((high - low) or 1), 0, 1)
    scaled = np.nan_to_num(scaled) if view.color else scaled
    axes.imshow(0.7 + 0.3 * scaled if faint else scaled, cmap="gray", vmin=0, vmax=1)
    return _labelled(axes, view.ndim, number)


def show_scores(axes: Axes, view: View, through: Samples, first: Samples) -> Axes:
    """A map whose first window is at the position `first`."""
    if view.ndim == 1:
        axes.plot(first[0] + np.arange(view.shape[0]), view.samples, linewidth=1.2)
        return _labelled(graph(axes), 1)
    plane, number = _plane(view, through)
    top, left = first[-2:] - 0.5
    extent = (left, left + plane.shape[1], top + plane.shape[0], top)
    _color_bar(axes, axes.imshow(plane, cmap="RdBu_r", vmin=-1, vmax=1, extent=extent))
    return _labelled(axes, view.ndim, number + first[0])


def show_values(axes: Axes, centre: Samples, values: Samples) -> Axes:
    """One value for each window: as cells on a grid, or else as dots."""
    x, y = centre[..., -1], centre[..., -2]
    if values.ndim == 2 and min(values.shape) > 1 and np.isfinite(centre).all():
        drawn = axes.pcolormesh(x, y, values, shading="nearest")
    else:
        drawn = axes.scatter(x, y, c=values, s=25)
    known = values[np.isfinite(values)]
    if known.size:
        drawn.set_clim(np.percentile(known, (1, 99)))
    _color_bar(axes, drawn)
    axes.set_aspect("equal")
    return axes if axes.get_xlabel() else _labelled(axes, 2)


def arrows(axes: Axes, centre: Samples, shift: Samples, valid: Samples) -> None:
    """Arrows, magnified or shrunk so that the long ones about reach their neighbours."""
    axes.plot(centre[~valid][:, -1], centre[~valid][:, -2], "x", color="0.2", markersize=3)
    if valid.ndim == 2:
        stride = (slice(None, None, -(-max(valid.shape) // _ARROWS)),) * 2
        centre, shift, valid = centre[stride], shift[stride], valid[stride]
    spans = np.ptp(centre[np.isfinite(centre).all(axis=-1)], axis=0)[-2:]
    gap = max(np.sqrt(spans.prod() / valid.size), spans.max() / valid.size) or 1
    (y, x), (down, right) = centre[valid][:, -2:].T, shift[valid][:, -2:].T
    longest = np.percentile(np.hypot(down, right), 95) if valid.any() else 0
    gain = float(f"{gap / longest:.2g}") if longest else 1
    if valid.any():
        style = {"angles": "xy", "scale_units": "xy", "units": "inches", "width": 0.02}
        axes.quiver(x, y, right, down, scale=1 / gain, color="#B2182B", **style)
    axes.set(aspect="equal", title=f"Shift, arrows × {gain:g}")
    if not axes.get_xlabel():
        _labelled(axes, 2)


def outline(axes: Axes, corner: Samples, window: Samples) -> None:
    """The edge of the window whose first sample is at `corner`."""
    low, high = corner - 0.5, corner + window - 0.5
    if len(window) == 1:
        axes.axvspan(low[0], high[0], color=PATH, alpha=0.2, linewidth=0)
    else:
        from matplotlib.patches import Rectangle

        axes.add_patch(
            Rectangle((low[-1], low[-2]), *window[:-3:-1], fill=False, color=MARK, lw=1.5)
        )


def shade(axes: Axes, where: Samples, label: str) -> None:
    """A band over each run of frames that are flagged."""
    edges = np.flatnonzero(np.diff(where, prepend=False, append=False)).reshape(-1, 2)
    spans = [(start - 0.5, stop - start) for start, stop in edges]
    style = {"color": LOST, "alpha": 0.25, "linewidth": 0, "label": label}
    limits = axes.get_ylim()
    axes.broken_barh(spans, (limits[0], limits[1] - limits[0]), **style)
    axes.set_ylim(limits)


def over_frames(shift: Axes, score: Axes, unit: str, lost: Samples, *, legend: bool) -> None:
    """Label a graph of shifts above one of scores, and shade the frames that are `lost`."""
    shift.set_ylabel(f"shift ({unit})")
    shift.tick_params(labelbottom=False)
    score.sharex(shift)
    score.set(xlabel="frame", ylabel="score")
    score.locator_params(axis="x", integer=True)
    for axes in map(graph, (shift, score)):
        if lost.any():
            shade(axes, lost, "lost")
    if legend:
        shift.legend(loc="lower center", bbox_to_anchor=(0.5, 0.98), ncols=4, frameon=False)


def _plane(view: View, through: Samples | None) -> tuple[Samples, int]:
    if view.ndim == 2:
        return view.samples, 0
    depth = view.shape[0]
    wanted = depth // 2 if through is None or np.isnan(through[0]) else round(through[0])
    number = min(max(wanted, 0), depth - 1)
    return view.samples[number], number


def _labelled(axes: Axes, ndim: int, plane: int = 0) -> Axes:
    axes.set_xlabel(AXES[ndim][-1] + f" (plane {plane})" * (ndim == 3))
    axes.set_ylabel("row" * (ndim > 1))
    return axes


def _color_bar(axes: Axes, drawn: Any) -> None:
    # An inset keeps the bar as tall as the image, whatever the image's shape.
    axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)))

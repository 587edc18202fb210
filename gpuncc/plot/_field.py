"""A field of displacements."""

from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuncc._plan.arguments import check_choice, per_axis
from gpuncc._records import Field
from gpuncc._tasks.displacement.strain import StrainKind, check_field, strain
from gpuncc.plot import _panels as panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def displacement(
    field: Field,
    reference: Any = None,
    *,
    component: str | None = None,
    spacing: Any = None,
    unit: str = "mm",
    kind: StrainKind = "green",
    span: int | None = None,
    channel_axis: int | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """A displacement field: arrows over the reference, and a map of the shift on each axis.

    Windows that are not trusted are left out, and marked with crosses among the arrows. Of a
    volume, the middle plane of windows is drawn.

    Parameters
    ----------
    field : Field
        Of one pair of frames.
    reference : array, optional
        The frame to draw under the arrows, or under the component.
    component : str, optional
        Draw just this over the reference: "vectors", the shift's "magnitude", a shift such as
        "shift_row", or a strain such as "strain_row_column". The axes are "plane", "row" and
        "column". A signal has "shift" and "strain".
    spacing : float, or one for each axis, optional
        The distance between samples. Positions and shifts are then in `unit`.
    kind, span
        As in `strain`.
    channel_axis : negative int, optional
        As in `Matcher`.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in and return. By default a new one of pyplot's.

    Examples
    --------
    >>> import numpy as np, gpuncc
    >>> from matplotlib.figure import Figure
    >>> still = np.random.default_rng(0).random((64, 64))
    >>> field = gpuncc.displacement(still, np.roll(still, 2, axis=1), window=16, search=4)
    >>> gpuncc.plot.displacement(field, still, figure=Figure()).axes[2].get_title()
    'Column shift (pixels)'
    """
    check_field(field)
    ndim, shape = field.shift.shape[-1], tuple(field.shift.shape)
    if tuple(field.center.shape) != shape or len(shape) - 1 not in (1, ndim) or 0 in shape:
        raise ValueError(
            f"field has shifts of shape {shape}, but a picture shows the windows of one "
            "pair of frames; pass the field of one pair, with at least one window"
        )
    check_choice("component", component, (None, *components(ndim)))
    scale = per_axis("spacing", 1 if spacing is None else spacing, ndim, is_size=True)
    units = panels.AxisUnits(np.array(scale), None if spacing is None else unit)
    field = in_units(field, scale)
    shown = None if reference is None else panels.viewable(reference, channel_axis, ndim)
    label = units.name or ("samples" if ndim == 1 else "pixels")
    names = [component] if component else [*_shift_parts(ndim)]
    maps = dict(_values(field, name, label, kind, span) for name in names if name != "vectors")
    if ndim == 1:
        return _curves(
            field, shown, maps or dict([_values(field, "shift", label, kind, span)]), units, figure
        )

    middle = len(field.trusted) // 2 if field.trusted.ndim == 3 else ...
    centre, with_arrows = field.center[middle], component in (None, "vectors")
    places = centre.reshape(-1, ndim)
    places = places[np.isfinite(places).all(axis=1)]
    if not len(places):
        raise ValueError("the field's centres are all NaN, so there is nothing to draw")
    height, width = np.ptp(places, axis=0)[-2:] + scale[-2:]
    if shown is not None:
        height, width = np.multiply(shown.shape[-2:], scale[-2:])
    figure, everywhere = _layout(figure, width / height, with_arrows + len(maps))
    over = everywhere[0]
    if shown is None:
        over.invert_yaxis()
    else:
        panels.show(over, shown, np.median(places, axis=0) / scale, faint=with_arrows)
        units.stretch(over)
    if with_arrows:
        panels.arrows(over, centre, field.shift[middle], field.trusted[middle])
    for axes, (title, values) in zip(everywhere[with_arrows:], maps.items(), strict=True):
        panels.show_values(axes, centre, values[middle]).set_title(title[0].upper() + title[1:])
    if shown is not None:
        left, right, bottom, top = over.images[0].get_extent()
        over.set(xlim=(left, right), ylim=(bottom, top))
    for axes in everywhere:
        units.label(axes)
    return figure


def components(ndim: int) -> tuple[str, ...]:
    """What a picture can show. The command line names its columns alike."""
    return ("vectors", "magnitude", *_shift_parts(ndim), *tensor_parts("strain", ndim))


def tensor_parts(name: str, ndim: int) -> dict[str, tuple[int, int]]:
    if ndim == 1:
        return {name: (0, 0)}
    axes = panels.AXES[ndim]
    return {f"{name}_{axes[i]}_{axes[j]}": (i, j) for i, j in product(range(ndim), repeat=2)}


def in_units(field: Field, spacing: Any) -> Field:
    """On the host, and with its lengths times `spacing`, if that is not None."""
    trusted = field.valid if field.trusted is None else field.trusted
    arrays = vars(field) | {"trusted": trusted}
    field = Field(**{name: x if x is None else panels.host(x) for name, x in arrays.items()})
    if spacing is None:
        return field
    ratios = np.divide.outer(spacing, spacing)
    gradient = None if field.gradient is None else field.gradient * ratios
    return replace(
        field, center=field.center * spacing, shift=field.shift * spacing, gradient=gradient
    )


def _shift_parts(ndim: int) -> list[str]:
    return ["shift"] if ndim == 1 else [f"shift_{axis}" for axis in panels.AXES[ndim]]


def _values(
    field: Field, name: str, unit: str, kind: StrainKind, span: int | None
) -> tuple[str, panels.Samples]:
    """A component's title, and its values with NaN where they are not trusted."""
    ndim, axes = field.shift.shape[-1], name.split("_")[1:]
    if name.startswith("strain"):
        values = strain(field, kind=kind, span=span)[(..., *tensor_parts("strain", ndim)[name])]
        return ", ".join([f"{kind.capitalize()} strain", *axes]), values
    shift = np.where(field.trusted[..., None], field.shift, np.nan)
    if name == "magnitude":
        return f"length of shift ({unit})", np.linalg.norm(shift, axis=-1)
    return " ".join([*axes, f"shift ({unit})"]), shift[..., _shift_parts(ndim).index(name)]


def _curves(
    field: Field,
    shown: panels.View | None,
    curves: dict[str, panels.Samples],
    units: panels.AxisUnits,
    figure: "Figure | None",
) -> "Figure":
    figure = panels.canvas(figure, 9, 5.5)
    everywhere = figure.subplots(2 + (shown is not None), sharex=True)
    if shown is not None:
        above = panels.show(everywhere[0], shown)
        above.lines[0].set_xdata(np.arange(shown.shape[0]) * units.spacing[0])
        above.set(xlabel="", ylabel="reference")
        above.relim()
    order = np.argsort(field.center[:, 0])
    for axes, (name, values) in zip(
        everywhere[-2:], (curves | {"score": field.score}).items(), strict=True
    ):
        axes.plot(field.center[order, 0], values[order], **panels.curve(len(order)))
        panels.graph(axes).set_ylabel(name)
    everywhere[-1].set_xlabel("position" + f" ({units.name})" * bool(units.name))
    return figure


def _layout(figure: "Figure | None", aspect: float, count: int) -> tuple["Figure", list[Any]]:
    """Wide frames go one above another, and others side by side."""
    aspect, most = np.clip(aspect, 0.3, 4), 5.5 if count == 1 else 3.2
    wide = aspect > 1.8
    size = (8.6, (6.4 / aspect + 0.8) * count)
    if not wide:
        tall = min(most / aspect, 6)
        size = ((tall * aspect + 1.3 + 0.4 * (count == 1)) * count, tall + 1)
    figure = panels.canvas(figure, *size)
    rows, columns = (count, 1) if wide else (1, count)
    return figure, list(
        figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat
    )

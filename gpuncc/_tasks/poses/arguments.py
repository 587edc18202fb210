"""The templates and options of a `PoseMatcher`, checked."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, Literal, TypedDict

import numpy as np

from gpuncc._backend import Array, adopt
from gpuncc._engines.interface.options import MethodName, NanPolicy, Options
from gpuncc._plan.arguments import check_choice
from gpuncc._plan.options import parse_options
from gpuncc._plan.template import Template, prepare_template

# A gradient needs a sample on each side.
_SHORTEST_SIDE = 3


class PoseKeywords(TypedDict, total=False):
    """The options of `PoseMatcher`, which describes them."""

    mode: Literal["valid", "same"]
    method: MethodName
    demean: bool
    nan_policy: NanPolicy
    min_overlap: float
    channel_axis: int | None
    dtype: Any
    device: str | None
    workers: int | None
    max_memory: float | None


def pose_options(given: Mapping[str, Any]) -> Options:
    if unknown := given.keys() - asdict(Options()).keys():
        known = ", ".join(["angles", "scales", "mask", "exhaustive", *PoseKeywords.__annotations__])
        raise TypeError(f"unknown option {min(unknown)!r}; the options are {known}")
    options = parse_options(given)
    check_choice("mode", options.mode, ("valid", "same"))
    if options.ndim not in (None, 2):
        raise ValueError(
            f"ndim is {options.ndim}, but poses are found in images only; leave it out"
        )
    if given.get("boundary", "omit") != "omit":
        raise ValueError("a pose leaves out the samples beyond the frame; leave boundary out")
    if options.part != "real":
        raise ValueError(f"part is {options.part!r}, but a pose's score is real; leave part out")
    return replace(options, ndim=2, boundary="omit")


def host_templates(template: Any, mask: Any, options: Options) -> list[tuple[Array, Array | None]]:
    """A copy on the host of each template, with its mask."""
    templates = _images(template, "template", 2 + (options.channel_axis is not None))
    masks = [None] if mask is None else _images(mask, "mask", 2)
    if not templates:
        raise ValueError("template is an empty list; it needs at least one image")
    if len(masks) not in (1, len(templates)):
        raise ValueError(
            f"mask has {len(masks)} items, but there are {len(templates)} templates; pass one mask "
            "for all, or a list with a mask or None for each"
        )
    return list(zip(templates, masks * (len(templates) // len(masks)), strict=True))


def prepared_templates(
    pairs: list[tuple[Array, Array | None]], options: Options, *, warn: bool
) -> list[Template]:
    templates = []
    for values, mask in pairs:
        if values.dtype.kind == "c":
            raise TypeError("template is complex, but poses are found in real images; pass its abs")
        if values.ndim < (rank := 2 + (options.channel_axis is not None)):
            raise ValueError(
                f"template has shape {values.shape}, but needs at least {rank} axes, since poses "
                "are found in images" + "; for grey ones, leave channel_axis out" * (rank > 2)
            )
        if values.ndim > rank:
            raise ValueError(
                f"template has shape {values.shape}, but must be an image or a list of them; "
                "for colour, pass channel_axis=-1"
            )
        template = prepare_template(values, mask, options, warn=warn)
        if template.batch or min(template.window) < _SHORTEST_SIDE:
            raise ValueError(
                f"template has shape {values.shape}, but needs at least {_SHORTEST_SIDE} samples "
                "a side, and one mask at most"
            )
        templates.append(template)
    if len({template.channels for template in templates}) > 1:
        raise ValueError("the templates differ in their number of channels; they must be equal")
    return templates


def _images(value: Any, name: str, rank: int) -> list[Any]:
    """One array of `rank` axes, a stack of them, or a list of them that may hold None."""
    if isinstance(value, list | tuple) and (
        not value or any(item is None or _rank(item) >= rank for item in value)
    ):
        return [None if item is None and name == "mask" else _copy(item, name) for item in value]
    array = _copy(value, name)
    # Stacks of images so narrow are far rarer than colour without channel_axis.
    return list(array) if array.ndim == rank + 1 and (rank > 2 or array.shape[-1] > 4) else [array]


def _rank(item: Any) -> int:
    if isinstance(item, list | tuple):
        return 1 + _rank(item[0]) if item else 1
    return len(getattr(item, "shape", ()))


def _copy(value: Any, name: str) -> Array:
    source = adopt(value, name)
    array = np.array(source.place.to_host(source.read()))
    return array if source.missing is None else np.ma.array(array, mask=source.missing, copy=True)

"""The arguments that `track` and `Tracker` share, checked once."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from math import ceil
from typing import Any

import numpy as np

from gpuncc._backend import Array, Place, Shape
from gpuncc._engines.interface.options import Options
from gpuncc._plan.arguments import check_choice, check_number, host_numbers, per_axis
from gpuncc._plan.job import working_precision
from gpuncc._plan.options import SUBPIXEL, parse_options
from gpuncc._plan.template import Template, prepare_template

# The fields of `TrackOptions` that a pickled `Tracker` holds as its "arguments".
STORED = ("max_step", "min_score", "adapt", "subpixel")
_OWN_NAMES = {"start", "spacing", "frame_mask", *STORED}
_OPTION_NAMES = {"mask", *(field.name for field in fields(Options))}


@dataclass(frozen=True)
class TrackOptions:
    """See `track` for the meanings. `start` is a host array (..., ndim)."""

    template: Template
    options: Options
    start: Array | None
    spacing: tuple[float, ...]
    max_step: tuple[float, ...] | None
    min_score: float | None
    adapt: float
    subpixel: str | None

    @staticmethod
    def parse(
        template: Any,
        start: Any,
        spacing: Any,
        max_step: Any,
        min_score: Any,
        adapt: Any,
        subpixel: str | None,
        keywords: Mapping[str, Any],
    ) -> "TrackOptions":
        check_choice("subpixel", subpixel, SUBPIXEL)
        _refuse_misspelt(keywords)
        options = parse_options(keywords)
        prepared = prepare_template(template, keywords.get("mask"), options)
        ndim = len(prepared.window)
        return TrackOptions(
            prepared,
            options,
            check_start(start, ndim),
            (1.0,) * ndim if spacing is None else per_axis("spacing", spacing, ndim, is_size=True),
            None if max_step is None else per_axis("max_step", max_step, ndim),
            None if min_score is None else check_number("min_score", min_score, -1, 1),
            check_number("adapt", adapt, 0, 1),
            subpixel,
        )

    @property
    def clip_options(self) -> Options:
        """The options for searching a `Clip`, which is padded and has its channels first."""
        ndim = len(self.template.window)
        return replace(self.options, ndim=ndim, mode="valid", channel_axis=-ndim - 1)

    def precision(self, frames: np.dtype[Any]) -> str:
        """Of the scores of frames of this dtype."""
        return working_precision(self.options, frames, self.template.dtype)

    def is_found(self, score: Array) -> Array:
        return score > 0 if self.min_score is None else (score > 0) & (score >= self.min_score)

    def where_found(self, place: Place, position: Array, score: Array) -> Array:
        """`position`, with NaN where the target is lost."""
        return place.xp.where(self.is_found(score)[..., None], position, place.xp.nan)


def _refuse_misspelt(keywords: Mapping[str, Any]) -> None:
    """`Options` would offer only its own names."""
    for name in keywords.keys() - _OPTION_NAMES:
        for close in difflib.get_close_matches(name, _OPTION_NAMES | _OWN_NAMES, n=1):
            if close in _OWN_NAMES:
                raise TypeError(f"unknown option {name!r}; did you mean {close!r}?")


def whole_steps(steps: tuple[float, ...], map_shape: Shape) -> Shape:
    """Rounded up, since a target that moves 2.5 samples moves its best window by up to 3."""
    return tuple(ceil(min(step, n - 1)) for step, n in zip(steps, map_shape, strict=True))


def check_start(start: Any, ndim: int) -> Array | None:
    if start is None:
        return None
    wanted = f"a position of {ndim} finite numbers, or one such position for each template"
    position = np.atleast_1d(host_numbers("start", start, wanted))
    if position.shape[-1] != ndim or not np.isfinite(position).all():
        raise ValueError(f"start must be {wanted}, but got {start!r}")
    return position

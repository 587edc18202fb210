"""A search for a template that is used once.

To plan a small search takes Python a quarter as long as to run it. So the latest few are kept, and
a call with the same shapes, dtypes and options writes its own template into one of them.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gpuncc._backend import Array, usable_cores
from gpuncc._engines import uses_cpu_kernels
from gpuncc._match.search import Search
from gpuncc._match.silence import explain_scores
from gpuncc._plan.frames import Frames
from gpuncc._plan.template import as_given, check_rewritten

_MOST_KEPT = 8


class SpareSearch:
    """A search that is done with its template, and that only one call has at a time."""

    def __init__(self, search: Search, frames: Frames) -> None:
        self._template, self._options = search.template, search.options
        self._job = search.job(frames, search.options.part)
        self._values = as_given(
            search.template.values, len(search.template.window), search.options.channel_axis
        )

    def scores(self, frames: Array, template: Array) -> Array | None:
        """None if the template needs the care of a search of its own."""
        self._values[...] = template
        if not check_rewritten(self._template, self._options):
            return None
        given = Frames.adopt(frames)
        result = self._job.rescore(given)
        explain_scores(result, given, self._template, self._options)
        return result


_spares: dict[Hashable, SpareSearch] = {}


def kind_of_call(frames: Any, template: Any, options: Mapping[str, Any]) -> Hashable:
    """Equal for calls that one search can serve, and None for those that none is kept for."""
    if not type(frames) is type(template) is np.ndarray or options.get("mask") is not None:
        return None
    arrays = frames.shape, frames.strides, frames.dtype, template.shape, template.dtype
    # Types count, since 1, 1.0 and True are equal but not equally allowed.
    chosen = *options.items(), *map(type, options.values())
    try:
        hash(chosen)
    except TypeError:
        return None
    return arrays, chosen, options.get("workers") is None and usable_cores()


def spare_scores(kind: Hashable, frames: Array, template: Array) -> Array | None:
    """The scores, if a search of this kind is at hand."""
    if (spare := _spares.pop(kind, None)) is None or not uses_cpu_kernels():
        return None
    result = spare.scores(frames, template)
    _spares[kind] = spare
    return result


def keep_spare(kind: Hashable, search: Search, frames: Array) -> None:
    """Keep a search that has scored these frames, and that nothing else refers to."""
    given = Frames.adopt(frames)
    if search.job(given, search.options.part).can_rescore():
        _spares[kind] = SpareSearch(search, given)
        for oldest in list(_spares)[:-_MOST_KEPT]:
            _spares.pop(oldest, None)

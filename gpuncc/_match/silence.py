"""Why a search that could match nothing has no answer. A device is not asked: that would wait."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuncc._backend import Array, Source, adopt
from gpuncc._backend.warn import warn_caller
from gpuncc._engines.interface.options import Options
from gpuncc._plan.frames import Frames
from gpuncc._plan.template import Template


def explain_scores(result: Any, frames: Frames, template: Template, options: Options) -> None:
    """Warn if a call's scores are all NaN. A broken template has had its warning."""
    if type(result) is np.ndarray and result.size and (first := result.item(0)) == first:
        return
    source = adopt(result, "scores")
    if source.lazy or source.place.abilities.queues_work or 0 in source.shape:
        return
    if template.broken is None and np.isnan(source.array.item(0)) and np.isnan(source.array).all():
        warn_caller(f"no window has a score, since each {_cause(frames, options)}")


def explain_no_match(
    best_scores: Callable[[], Any], frames: Frames, template: Template, options: Options
) -> None:
    """After a call that found nothing, warn if it could not have. One window settles most."""
    samples = frames.samples
    if samples.place.abilities.queues_work or 0 in samples.shape:
        return
    first = _first_window(samples, template)
    is_masked = samples.missing is not None and samples.missing[first].any()
    if frames.mask is not None:
        kept = frames.mask.read(_first_window(frames.mask, template))
        is_masked = is_masked or not frames.mask.place.to_host(kept).all()
    window = samples.read(first)
    if is_masked or not np.isfinite(window).all() or options.boundary == "omit":
        explain_scores(best_scores(), frames, template, options)
    elif not samples.lazy and all(_is_flat(x, options) for x in (window, samples.array)):
        warn_caller("the frames are flat (all their samples are equal), so nothing matches")


def _first_window(source: Source, template: Template) -> tuple[slice, ...]:
    """A box that holds it, wherever the channels are."""
    rank, side = len(template.window) + 1, max(*template.window, template.channels)
    return tuple(slice(side if axis <= rank else 1) for axis in range(len(source.shape), 0, -1))


def _is_flat(samples: Array, options: Options) -> bool:
    return bool(samples.min() == samples.max()) if options.demean else not samples.any()


def _cause(frames: Frames, options: Options) -> str:
    causes = []
    if frames.samples.dtype.kind in "fc" and options.nan_policy == "propagate":
        causes.append("holds NaN or infinity, which nan_policy='omit' would leave out")
    is_masked = frames.mask is not None or frames.samples.missing is not None
    if is_masked or "omit" in (options.boundary, options.nan_policy):
        causes.append(
            f"has less than min_overlap={options.min_overlap:g} of its samples present"
            + ("" if frames.mask is None else " (frame_mask is True where a sample counts)")
        )
    return ", or ".join(causes)

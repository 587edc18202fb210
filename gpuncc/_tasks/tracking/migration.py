"""A `Tracker` that release 0.1.0 pickled, which had no format but its own attributes.

Its private objects arrive as bare holders of their attributes: see `gpuncc._released`.
"""

from typing import Any

import numpy as np

from gpuncc._engines.interface.follow import Targets, rejoined, unit_looks, widened
from gpuncc._engines.interface.options import Options
from gpuncc._match.search import Search
from gpuncc._math.following.records import FIRST
from gpuncc._plan.template import Template
from gpuncc._tasks.tracking.settings import STORED


def from_unversioned(attributes: dict[str, Any]) -> dict[str, Any]:
    """The same tracker in format 1."""
    attributes = dict(attributes)
    settings, start, stream = map(attributes.pop, ("_settings", "_start", "_stream"))
    template, options = Template(**vars(settings.template)), Options(**vars(settings.options))
    return {
        "format": 1,
        "matcher": Search(template, options).state(),
        "arguments": {name: getattr(settings, name) for name in STORED},
        "spacing": (1.0,) * len(template.window),
        "frame_mask": None,
        "start": start,
        "stream": stream and _stream(vars(stream), template, options, start),
        "attributes": attributes,
    }


def _stream(
    old: dict[str, Any], template: Template, options: Options, start: Any
) -> dict[str, Any]:
    stage, held, last = old["_stage"], old["_held"], old["_last"]

    def each(array: Any, shape: tuple[int, ...]) -> Any:
        return np.broadcast_to(array, stage.batch + shape).reshape(-1, *shape)

    values = each(template.values, (template.channels, *template.window))
    counted = each(True if template.weights is None else template.weights > 0, template.window)
    learnt = unit_looks(vars(old["_appearance"]).get("_values", values), counted, options.demean)
    first = widened(unit_looks(values, counted, options.demean), learnt.shape[1])
    looks = Targets.unseen(learnt, last, 0).looks
    looks[:, FIRST] = first
    # How far the learnt template has come from the first stands in for the habit.
    likeness = rejoined(first, template.channels) * rejoined(learnt, template.channels).conj()
    notes = {
        "index": last,
        "velocity": old["_velocity"],
        "usual": vars(old["_confidence"])["_level"],
        "habit": np.clip(1 - abs(likeness.reshape(len(looks), -1).sum(axis=1)), 0, 1),
        # Where a target was lost, `last` is a chance match, and it may come up anywhere.
        "seen": np.where(old["_seen"], 2, 0),
        "absent": ~held,
    }
    origin = np.full((*stage.batch, last.shape[1]), np.nan) if start is None else start
    own = {"shape": old["_shape"], "origin": origin, "last": {}, "notes": notes, "looks": looks}
    return own | {"absences": {}, "earlier": None, "scene": {}}

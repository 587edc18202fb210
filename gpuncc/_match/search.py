"""The search behind `Matcher`, for arguments that are checked already."""

from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gpuncc._backend import Array
from gpuncc._engines.interface.options import Options, Subpixel
from gpuncc._match.find import FindOptions, find_peaks
from gpuncc._match.jobs import Jobs
from gpuncc._match.subpixel import refined
from gpuncc._math.peaks import Peaks
from gpuncc._plan.frames import Frames
from gpuncc._plan.options import parse_options
from gpuncc._plan.out import ResultMemory
from gpuncc._plan.template import Template, as_given, prepare_template
from gpuncc._records import Match, Matches

if TYPE_CHECKING:
    from gpuncc._match.coarse import CoarseSearch

_PICKLE_FORMAT = 1


class Search(Jobs):
    """Unless it is `exhaustive`, a search for peaks first rules out windows on a reduced frame."""

    def __init__(self, template: Template, options: Options) -> None:
        super().__init__(template, options)
        self._memory = ResultMemory() if options.max_memory is None else None

    def scores(self, frames: Frames, out: Any = None) -> Array:
        with frames.samples.place.active():
            scores = self.job(frames, self.options.part).scores(frames, out, self._memory)
            return frames.samples.restore(scores) if out is None else out

    def locate(self, frames: Frames, subpixel: Subpixel, exhaustive: bool = True) -> Match:
        with frames.samples.place.active():
            job = self.peak_job(frames)
            if exhaustive or not self._coarse.pays(job, frames):
                return self.match(frames, job.peaks(frames), subpixel)
            return self.match(frames, self._coarse.peaks(job, frames), subpixel)

    def match(self, frames: Frames, peaks: Peaks, subpixel: Subpixel) -> Match:
        (index, position, score), xp = peaks, frames.samples.place.xp
        if subpixel is None:
            position = xp.astype(index, xp.float64)
        found, restore = score > 0, frames.samples.restore
        position = xp.where(found[..., None], position, xp.nan)
        if subpixel == "refine":
            position = refined(self.template, self.options, frames, index, position)
        return Match(restore(position), restore(index), restore(score), restore(found))

    def find(
        self, frames: Frames, wanted: FindOptions, subpixel: Subpixel, exhaustive: bool = True
    ) -> Matches:
        place = frames.samples.place
        with place.active():
            job = self.peak_job(frames)
            whole = exhaustive or not self._coarse.pays(job, frames)
            rows = (find_peaks if whole else self._coarse.find)(job, frames, wanted)
            position, index, score, batch = map(place.put, rows)
            if subpixel is None:
                position = place.xp.astype(index, place.xp.float64)
            if subpixel == "refine":
                position = refined(self.template, self.options, frames, index, position, batch)
            return Matches(*map(frames.samples.restore, (position, index, score, batch)))

    @cached_property
    def _coarse(self) -> "CoarseSearch":
        from gpuncc._match.coarse import CoarseSearch

        return CoarseSearch(self.template, self.options)

    def state(self) -> dict[str, Any]:
        """Only what a caller could pass, so that a pickle outlives the internals."""
        template, options = self.template, self.options
        ndim, to_host = len(template.window), template.place.to_host
        values = to_host(template.values)
        mask = None if template.weights is None else to_host(template.weights)
        if template.broken is not None:
            broken = to_host(template.broken).reshape(*template.batch, *[1] * ndim)
            values = np.where(np.expand_dims(broken, -1), np.float32("nan"), values)
            mask = None if mask is None else np.where(broken, 1.0, mask)
        values = as_given(values, ndim, options.channel_axis)
        stored = asdict(options) | {"ndim": ndim}
        return {"format": _PICKLE_FORMAT, "template": values, "mask": mask, "options": stored}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError(
                f"this Matcher was pickled in format {state['format']} by a newer gpuncc; upgrade"
            )
        options = parse_options(state["options"])
        # NaN marks a template with no usable sample. Any that the policy forbids raised at first.
        lenient = (
            replace(options, nan_policy="propagate") if options.nan_policy == "raise" else options
        )
        return cls(prepare_template(state["template"], state["mask"], lenient, warn=False), options)

"""Targets that are known by where they start, taken through frames by the operation `follow`."""

from dataclasses import asdict
from functools import partial
from math import prod, sqrt
from typing import Any

import numpy as np

from gpuncc._backend import HOST, Array, usable_cores
from gpuncc._engines import engine_for
from gpuncc._engines.interface.follow import (
    Follower,
    FollowProblem,
    Targets,
    padded,
    rejoined,
    row_dtype,
    unit_looks,
    widened,
)
from gpuncc._math.following.records import ADAPTED, RECENT, Limits, Order, Outcome
from gpuncc._tasks.tracking.absence import Absence, SeenFrame
from gpuncc._tasks.tracking.clip import Clip, TrackGeometry
from gpuncc._tasks.tracking.scene import SceneSearch
from gpuncc._tasks.tracking.search import ClipSearch
from gpuncc._tasks.tracking.settings import TrackOptions, whole_steps

# With no step limit, a longer step than this is left to the search of the whole frame.
_NEARBY = 8
# Among n samples of noise, chance scores some 3 / √n. The least usual score is well above that.
_CHANCE, _MOST_CHANCE = 8, 0.5
_LEAST_SCORE = float(np.finfo(np.float32).tiny)


class Following:
    """The state between frames, all on the host.

    Parameters
    ----------
    start
        Without it, a target is whatever matches best whenever none is in hand.
    live
        Frames are not kept, and `max_step` only says where to look first.
    """

    def __init__(
        self, settings: TrackOptions, geometry: TrackGeometry, start: Array | None, *, live: bool
    ) -> None:
        self._settings, self._geometry, self._live = settings, geometry, live
        self._identified, self.frames = start is not None, 0
        values, weights = geometry.per_target(settings.template)
        self._templates = padded(unit_looks(values, weights > 0, settings.options.demean))
        self._weights, self._limits = padded(weights), self._limits_for(prod(values.shape[1:]))

        index = np.zeros((1, weights.ndim - 1)) if start is None else geometry.windows_at(start)
        self.targets = Targets.unseen(self._templates, index, self._limits.chance)
        self.targets.notes["absent"] = start is None
        self._absences: dict[int, Absence] = {}
        self._earlier: SeenFrame | None = None
        self._scene = SceneSearch(settings, geometry, self._limits.step, weights)
        self._followers: dict[Any, Follower] = {}

    def new_rows(self, frames: int) -> Array:
        return np.zeros((frames, self._geometry.targets), row_dtype(len(self._geometry.window)))

    def advance(self, clip: Clip, rows: Array) -> None:
        """Fill `rows`, from `new_rows`, with the verdicts on a clip."""
        samples, present, place = clip
        follower = self._followers.get((place.name, samples.dtype)) or self._new_follower(clip)
        try:
            while not follower.advance(samples, present, self.frames, self.targets, rows):
                waiting = self.targets.notes["frame"] - self.frames
                t = int(waiting.min())
                for k in np.flatnonzero(waiting == t).tolist():
                    self._give_order(clip, rows, t, k)
        except BaseException:
            # A live caller may go on, and targets that were through must not skip the next frame.
            self.targets.notes["frame"], self.targets.notes["order"] = self.frames, Order.NONE
            self._scene.poor_matches.clear()
            raise
        if not self._identified:
            self._report_poor_matches(rows)
        self.frames += len(rows)
        # A live frame must be copied, which only the first is worth.
        if not self._live:
            self._earlier = _seen_frame(clip, rows, len(rows) - 1)
        elif self._earlier is None and (rows["outcome"] == Outcome.FOUND).any():
            self._earlier = _seen_frame(clip.on_host(), rows, 0)

    def refine(self, clip: Clip, rows: Array) -> None:
        """Move the positions that are the template's own peaks to where Gauss-Newton ends."""
        which = np.nonzero((rows["outcome"] == Outcome.FOUND) & (rows["anchored"] > 0))
        place, batch = clip.place, np.array(self._geometry.indices, np.int64)[which[1]]
        index, position = rows["index"][which].astype(np.int64), rows["position"][which]
        search = ClipSearch(self._settings)
        arrays = map(place.put, (index, position, np.column_stack([which[0], batch])))
        rows["position"][which] = place.to_host(search.refine(clip, *arrays))

    def state(self) -> dict[str, Any]:
        """Numbers and arrays, by name. Looks are (targets, looks, channels, *window)."""
        notes, looks = self.targets
        earlier = self._earlier
        return {
            "notes": {name: notes[name].copy() for name in notes.dtype.names},
            "looks": looks[..., : self._geometry.window[-1]].copy(),
            "absences": {k: asdict(absence) for k, absence in self._absences.items()},
            "earlier": earlier and (*earlier.frame[:2], earlier.index, earlier.found),
            "scene": self._scene.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.targets = Targets(self.targets.notes, padded(state["looks"]))
        for name, values in state["notes"].items():
            self.targets.notes[name] = values
        self.frames = int(self.targets.notes["frame"].max(initial=0))
        self._absences = {k: Absence(**fields) for k, fields in state["absences"].items()}
        if state["earlier"] is not None:
            samples, present, *rest = state["earlier"]
            self._earlier = SeenFrame(Clip(samples, present, HOST), *rest)
        self._scene.restore(state["scene"])

    def _limits_for(self, samples: int) -> Limits:
        settings, geometry = self._settings, self._geometry
        window, jumps = geometry.window, settings.max_step is None
        steps = settings.max_step or tuple(min(m / 2, _NEARBY) for m in window)
        chance = min(_CHANCE / sqrt(samples), _MOST_CHANCE)
        min_score = max(settings.min_score or 0, _LEAST_SCORE)
        return Limits(
            step=whole_steps(steps, geometry.map_shape),
            lead=tuple(m * (self._live or jumps) for m in window),
            last=tuple(n - 1 for n in geometry.map_shape),
            overhang=tuple(m // 3 * (settings.options.mode == "valid") for m in window),
            reach=tuple(max(min(m // 2, max(window) // 4), 2) for m in window),
            chance=min(chance, min_score) if settings.min_score else chance,
            min_score=min_score,
            jumps=int(jumps),
        )

    def _new_follower(self, clip: Clip) -> Follower:
        place, options = clip.place, self._settings.options
        dtype = place.numpy_dtype(clip.samples.dtype)
        channels, (notes, looks) = self._settings.template.channels, self.targets
        if dtype.kind == "c" and looks.shape[2] == channels:
            self.targets, self._followers = Targets(notes, widened(looks, 2 * channels, 2)), {}
        problem = FollowProblem(
            templates=widened(self._templates, self.targets.looks.shape[2]),
            weights=self._weights,
            window=self._geometry.window,
            channels=channels,
            batch=self._geometry.batch,
            limits=self._limits,
            adapt=self._settings.adapt,
            options=options,
            place=place,
            frame_dtype=dtype,
            precision=self._settings.precision(dtype),
            workers=options.workers or usable_cores(),
            scorer=partial(engine_for, "scores", HOST, portable=options.method != "auto"),
        )
        # The portable engine works on the host, wherever the frames are.
        on_host = options.device == "cpu" and place is not HOST
        portable = on_host or options.method != "auto" or not len(notes)
        follower: Follower = engine_for("follow", place, problem, portable=portable)
        self._followers[place.name, clip.samples.dtype] = follower
        return follower

    def _give_order(self, clip: Clip, rows: Array, t: int, k: int) -> None:
        """Look over the whole frame for a target that has stopped there."""
        notes, row, frame = self.targets.notes[k], rows[t, k], clip.only(t)
        looks = self.targets.looks[k, [ADAPTED, RECENT], ..., : self._geometry.window[-1]]
        looks = rejoined(looks, self._settings.template.channels)
        if not self._identified and (notes["absent"] or row["outcome"] != Outcome.FOUND):
            index = self._scene.adopt_best(frame, k, looks[0], notes)
            order = Order.REFUSE if index is None else Order.TAKE
        elif row["outcome"] == Outcome.FOLLOWED and self._settings.min_score is None:
            order, index = Order.GO_ON, None
            self._absences.pop(k, None)
        else:
            if not notes["absent"] or k not in self._absences:
                earlier = self._earlier if self._live or t == 0 else _seen_frame(clip, rows, t - 1)
                self._absences[k] = Absence.begin(self._scene, k, looks, notes, row, earlier)
            keeps_to_steps = not (self._live or self._limits.jumps)
            order, index = self._absences[k].judge(
                self._scene, k, frame, notes, row, keeps_to_steps
            )
        notes["order"] = order
        if index is not None:
            notes["index"], notes["absent"] = index, 1

    def _report_poor_matches(self, rows: Array) -> None:
        """A match that is too poor to follow is still the frame's best."""
        while self._scene.poor_matches:
            k, (index, position, score) = self._scene.poor_matches.popitem()
            outcome = Outcome.FOUND if self._settings.is_found(score) else Outcome.MISSED
            rows[0, k] = score, score, outcome, 1, 1, index, position


def _seen_frame(clip: Clip, rows: Array, t: int) -> SeenFrame:
    return SeenFrame(clip.only(t), rows["index"][t].copy(), rows["outcome"][t] >= Outcome.FOLLOWED)

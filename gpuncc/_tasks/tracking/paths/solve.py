"""Run every target's trellis over the frames, again if need be, and read off the best paths."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from math import inf, prod

import numpy as np

from gpuncc._backend import HOST, Array, require_room, usable_cores
from gpuncc._backend.warn import warn_caller
from gpuncc._math.peaks import Peaks, fitted, middle_score, unravel
from gpuncc._tasks.tracking.appearance import AdaptingTemplates
from gpuncc._tasks.tracking.clip import Clip
from gpuncc._tasks.tracking.paths.blocks import DENSE_BYTES, Trails
from gpuncc._tasks.tracking.paths.history import Goal, History
from gpuncc._tasks.tracking.paths.shortcut import unbroken_path
from gpuncc._tasks.tracking.paths.trellis import Trellis
from gpuncc._tasks.tracking.search import ClipSearch
from gpuncc._tasks.tracking.settings import TrackOptions, whole_steps
from gpuncc._tasks.tracking.stream import FrameStream

# In this many frames most paths merge. Small maps take more, up to a block of _BLOCK_WINDOWS.
_LEAST_PERIOD, _MOST_PERIOD = 8, 1024
_BLOCK_WINDOWS = 2**17
# By default, the way back may take as much as this many periods of dense blocks.
_LIMIT_PERIODS = 4
# The dense blocks that no limit can remove: the two being made, and the two before them.
_HELD_PERIODS = 4
# Tracing every state back costs twice the forward pass, so on maps larger than this only contenders
# are traced. To get past the margin, a rival must be better by 0.3 for 20 frames; or for over 50
# where no second pass can make up for a miss.
_TRACED_WINDOWS = 2**15
_MARGIN, _ONE_PASS_MARGIN = 6, 16


def best_paths(stream: FrameStream, settings: TrackOptions) -> Peaks:
    """(T, *batch, ...) windows, in map indices."""
    if stream.rereadable and not settings.adapt and (path := unbroken_path(stream, settings)):
        return path
    solver = _Solver(stream, settings)
    paths: list[list[Trails]] = [[] for _ in range(stream.geometry.targets)]
    goals: dict[int, Goal | None] = dict.fromkeys(range(len(paths)))
    while goals:
        histories, goals = solver.forward(goals), {}
        for target, history in histories.items():
            pieces, doubt = history.path()
            paths[target][: len(pieces)] = pieces
            if doubt is not None and stream.rereadable:
                goals[target] = doubt
            elif doubt is not None and not history.is_as_good(pieces):
                warn_caller(
                    f"the path before frame {doubt.frames} is a guess: the best one trailed its "
                    "rivals for so long that it was forgotten, and an iterator cannot be read "
                    "again; pass an array or a list, or a generous max_memory"
                )
    return solver.peaks(paths)


@contextmanager
def _in_turn(aside: bool) -> Iterator[Callable[[Callable[[], None]], None]]:
    """A function that runs tasks in order: if `aside`, each while its caller makes the next."""
    last: list[Future[None]] = []

    def finish() -> None:
        while last:
            last.pop().result()

    def submit(task: Callable[[], None]) -> None:
        finish()
        last.append(thread.submit(task))

    with ThreadPoolExecutor(1, thread_name_prefix="gpuncc") as thread:
        yield submit if aside else lambda task: task()
        finish()


class _Solver:
    def __init__(self, stream: FrameStream, settings: TrackOptions) -> None:
        self._settings, self._clips = settings, stream.clips
        self._geometry, self._place = geometry, place = stream.geometry, stream.first.place
        assert settings.max_step is not None
        self._steps = whole_steps(settings.max_step, geometry.map_shape)
        # An adapted template is gone with its frame, just as an iterator's frame is.
        self._refines = settings.subpixel == "refine"
        self._refines_early = self._refines and (settings.adapt > 0 or not stream.rereadable)

        windows, budget = prod(geometry.map_shape), settings.options.max_memory
        fitting = min(_BLOCK_WINDOWS // windows, stream.clip_length, _MOST_PERIOD)
        self._period = max(fitting, _LEAST_PERIOD)
        self._limit = _LIMIT_PERIODS * max(self._period * windows, _BLOCK_WINDOWS) * DENSE_BYTES
        if budget is not None:
            self._limit = budget // (2 * geometry.targets)
            affordable = self._limit // (_HELD_PERIODS * windows * DENSE_BYTES)
            self._period = max(min(self._period, affordable), 1)
        self._margin: int | None = _MARGIN if stream.rereadable else _ONE_PASS_MARGIN
        if windows <= _TRACED_WINDOWS or (budget is not None and not stream.rereadable):
            self._margin = None
        threads = settings.options.workers or usable_cores()
        self._overlaps = not place.abilities.queues_work and threads > 1 and not settings.adapt
        frames = min(_HELD_PERIODS * self._period, stream.length or _MOST_PERIOD)
        size = geometry.targets * windows * (16 + frames * DENSE_BYTES)
        require_room(place, size, "max_step", "pass start or max_memory, or use Tracker")

    def forward(self, goals: dict[int, Goal | None]) -> dict[int, History]:
        """The histories of some targets, up to their goals."""
        histories = {target: self._history(target, goal) for target, goal in goals.items()}
        ends = {target: inf if goal is None else goal.frames for target, goal in goals.items()}
        appearance, adapts = AdaptingTemplates(self._settings, self._geometry), self._settings.adapt
        done = 0
        with _in_turn(self._overlaps) as run:
            for clip in self._clips(1 if adapts else self._period):
                running = {k: history for k, history in histories.items() if done < ends[k]}
                done += clip.length
                search = appearance.search
                run(partial(self._extend, running, search, clip, search.maps(clip)))
                if adapts:
                    appearance.learn(clip, *self._leaders(running))
                if done >= max(ends.values()):
                    break
        return histories

    def peaks(self, paths: list[list[Trails]]) -> Peaks:
        place, geometry, xp = self._place, self._geometry, self._place.xp

        def joined(field: str) -> Array:
            columns = [xp.concat([getattr(piece, field) for piece in path]) for path in paths]
            array = xp.concat(columns, axis=1)
            return xp.reshape(array, (array.shape[0], *geometry.batch, *array.shape[2:]))

        index, around = unravel(place, joined("states"), geometry.map_shape), joined("around")
        position, score = fitted(place, index, around), xp.asarray(middle_score(around), copy=True)
        if self._refines_early:
            position = self._refined_where_known(position, joined("refined"), score)
        elif self._refines:
            position = self._refined_afresh(Peaks(index, position, score))
        return Peaks(index, position, score)

    def _history(self, target: int, goal: Goal | None) -> History:
        shape, min_score = self._geometry.map_shape, self._settings.min_score
        trellis = Trellis(self._place, shape, self._steps, min_score)
        margin = self._margin if goal is None else None
        return History(self._place, trellis, self._period, self._limit, margin, goal)

    def _extend(
        self, running: dict[int, History], search: ClipSearch, clip: Clip, maps: Array
    ) -> None:
        for target, history in running.items():
            at = self._geometry.indices[target]
            refiner = partial(self._refine, search, clip, at) if self._refines_early else None
            history.extend(maps[(slice(None), *at, ...)], refiner)

    def _leaders(self, running: dict[int, History]) -> tuple[Array, Array]:
        """The position and score of each leading path in the last frame, on the host."""
        place, geometry = self._place, self._geometry
        position, score = np.zeros((geometry.targets, len(self._steps))), np.zeros(geometry.targets)
        for target, history in running.items():
            last = history.latest()
            state, around = (place.to_host(x)[-1, 0, ...] for x in (last.states, last.around))
            position[target] = fitted(HOST, unravel(HOST, state, geometry.map_shape), around)
            score[target] = middle_score(around)
        return position, score

    def _refine(
        self,
        search: ClipSearch,
        clip: Clip,
        at: tuple[int, ...],
        index: Array,
        position: Array,
        score: Array,
    ) -> Array:
        batch = self._place.put([(frame, *at) for frame in range(clip.length)])
        return search.refine(
            clip, index, self._settings.where_found(clip.place, position, score), batch
        )

    def _refined_where_known(self, fit: Array, refined: Array, score: Array) -> Array:
        xp = self._place.xp
        missed = xp.isnan(refined[..., 0]) & self._settings.is_found(score)
        if bool(xp.any(missed)):
            warn_caller(
                f"{int(xp.count_nonzero(missed))} positions are fitted, not refined: their frames "
                "were gone before the path was chosen; pass an array or a list, without adapt"
            )
        return xp.where(missed[..., None], fit, refined)

    def _refined_afresh(self, path: Peaks) -> Array:
        settings, done, parts = self._settings, 0, []
        search = ClipSearch(settings)
        position = settings.where_found(self._place, path.position, path.score)
        for clip in self._clips(self._period):
            span = (slice(done, done + clip.length), ...)
            parts.append(search.refine(clip, path.index[span], position[span]))
            done += clip.length
        return self._place.xp.concat(parts)

"""How large a job's chunks are, and what happens when one does not fit after all."""

from collections.abc import Callable, Iterator
from math import inf, prod
from typing import TypeVar

from gpuncc._backend import Shape
from gpuncc._backend.memory import is_out_of_memory, scratch_budget
from gpuncc._engines.interface.scores import Problem, Scorer
from gpuncc._plan.frames import Reader
from gpuncc._plan.layout import Box, Size, fit_size

T = TypeVar("T")


class Chunker:
    """Cuts a job into boxes. If it is `relayed`, copies of two chunks exist at once."""

    def __init__(self, reader: Reader, problem: Problem, engine: Scorer, *, relayed: bool) -> None:
        self._reader, self._layout, self._problem = reader, reader.layout, problem
        self._engine, self._relayed = engine, relayed
        self._sizes: dict[Shape, Size] = {}
        self._is_whole: bool | None = None

    def only_box(self) -> Box | None:
        """The one box of a job that needs no chunks, whose results then need no joining."""
        layout = self._layout
        if self._is_whole is None:
            limit = min(self._problem.budget, self._engine.max_chunk_bytes)
            is_simple = not self._relayed and 0 not in layout.batch
            self._is_whole = is_simple and self._scratch(layout.whole, self._reader.padded) <= limit
        return layout.whole_box if self._is_whole else None

    def size(self, halo: Shape) -> Size:
        problem, whole, size = self._problem, self._layout.whole, self._sizes.get(halo)
        if problem.place.abilities.queues_work and size != whole:
            # A GPU is small and shared, so what was free for the last call says little.
            budget = scratch_budget(problem.place, problem.options.max_memory)
        elif size is None:
            budget = problem.budget
        else:
            return size
        size = self._sizes[halo] = fit_size(
            whole,
            problem.window,
            lambda size: self._scratch(size, self._tile(size, halo)),
            budget,
            self._engine.max_chunk_bytes,
        )
        return size

    def run(self, halo: Shape, attempt: Callable[[Box], T]) -> Iterator[tuple[Box, T]]:
        """Each box with what `attempt` makes of it.

        A box that runs out of memory is tried again in halves, as is any later one as large.
        """
        too_large = inf
        for planned in self._layout.boxes(self.size(halo), halo):
            waiting = [planned]
            while waiting:
                box = waiting.pop()
                if box.volume >= too_large and (halves := self._layout.halves(box, halo)):
                    waiting += reversed(halves)
                    continue
                try:
                    yield box, attempt(box)
                except Exception as error:
                    if not (is_out_of_memory(error) and self._layout.halves(box, halo)):
                        raise
                    # Plans and spectra of this size are of no further use.
                    self._problem.cache.clear()
                    too_large = box.volume
                    waiting.append(box)

    def _tile(self, size: Size, halo: Shape) -> Shape:
        axes = zip(size.windows, halo, self._layout.map_shape, self._problem.window, strict=True)
        return tuple(min(windows + 2 * h, n) + m - 1 for windows, h, n, m in axes)

    def _scratch(self, size: Size, tile: Shape) -> int:
        problem, cost = self._problem, self._engine.cost(tile)
        per_frame, per_map = (
            cost.per_frame + self._reader.bytes_per_sample * prod(tile),
            cost.per_map,
        )
        if self._relayed:
            sample = problem.channels * problem.frame_dtype.itemsize + problem.has_missing
            per_frame += 2 * sample * prod(tile)
            per_map += problem.score_dtype.itemsize * prod(problem.map_shape(tile))
        per_group = size.frames * (per_frame + size.bank * per_map)
        return cost.fixed + size.groups * (per_group + size.bank * cost.per_template)

"""A small search that is set up once and run again for each new array of the same layout.

Describing a call to the kernels takes Python several times as long as a 64 x 64 frame takes them.
"""

import threading

import numpy as np

from gpuncc._backend import Array
from gpuncc._engines.cpu import jit
from gpuncc._engines.cpu.kernels.records import DONE, WAITING, Arguments, Call
from gpuncc._engines.cpu.peaks import PeakSearch
from gpuncc._engines.cpu.plan import Plan
from gpuncc._engines.interface import Peaks

_FRAMES = jit.words_of(Arguments, "call.frames")


class Replay:
    """`call` points to `states`, and to the maps that `search` reads."""

    def __init__(self, plan: Plan, call: Call, states: Array, search: PeakSearch) -> None:
        self._plan, self._states, self._search = plan, states, search
        self._words = plan.words(call)
        self._all_done = np.full_like(states, DONE).tobytes()
        self._busy = threading.Lock()

    def __call__(self, frames: Array) -> Peaks | None:
        """None if another thread has the buffers, or if a tile needs more than one pass."""
        if not self._busy.acquire(blocking=False):
            return None
        try:
            self._words[_FRAMES] = jit.region_of(frames)
            self._states.fill(WAITING)
            self._plan.run(self._words, len(self._states), WAITING, 1)
            if self._states.tobytes() != self._all_done:
                return None
            index, position, score = self._search.run(1)
            return Peaks(index.copy(), position.copy(), score.copy())
        finally:
            self._busy.release()

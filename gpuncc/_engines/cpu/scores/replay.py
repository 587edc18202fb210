"""A small search that is set up once, and run again on a copy of each new array.

Describing a call to the kernels takes Python several times as long as a 64 x 64 frame takes them.
"""

import threading

import numpy as np

from gpuncc._backend import Array
from gpuncc._engines.cpu.scores.kernels.records import DONE, WAITING
from gpuncc._engines.cpu.scores.peaks import PeakSearch
from gpuncc._engines.cpu.scores.plan import Launch
from gpuncc._math.peaks import Peaks


class Replay:
    """`score` reads `held`, and fills `states` and the maps that `search` reads."""

    def __init__(self, held: Array, score: Launch, states: Array, search: PeakSearch) -> None:
        self._held, self._score, self._states, self._search = held, score, states, search
        self._all_done = np.full_like(states, DONE).tobytes()
        self._busy = threading.Lock()

    def __call__(self, frames: Array) -> Peaks | None:
        """None if another thread has the buffers, or if a tile needs more than one pass."""
        if not self._busy.acquire(blocking=False):
            return None
        try:
            self._held[...] = frames
            self._states.fill(WAITING)
            self._score()
            if self._states.tobytes() != self._all_done:
                return None
            index, position, score = self._search.run(1)
            return Peaks(index.copy(), position.copy(), score.copy())
        finally:
            self._busy.release()

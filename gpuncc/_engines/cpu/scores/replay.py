"""A small search that is set up once, and run again on each new array.

Describing a call to the kernels takes Python several times as long as a 64 x 64 frame takes them.
"""

import threading

import numpy as np

from gpuncc import _jit as jit
from gpuncc._backend import Array
from gpuncc._engines.cpu.scores.kernels.records import DONE, WAITING, Arguments
from gpuncc._engines.cpu.scores.peaks import PeakSearch
from gpuncc._engines.cpu.scores.plan import Plan
from gpuncc._math.peaks import Peaks

# A replay that fails has been wasted, so this many calls then go without.
_REST = 8
_FRAMES = jit.starts_of(Arguments, "call.frames")


class Replay:
    """`words` read an array laid out as `held`, and fill `states` and the maps for `search`."""

    def __init__(
        self, held: Array, plan: Plan, words: Array, threads: int, states: Array, search: PeakSearch
    ) -> None:
        self._held, self._states, self._search = held, states, search
        self._plan, self._words, self._threads = plan, words, threads
        self._all_done = np.full_like(states, DONE).tobytes()
        self._busy, self._resting = threading.Lock(), 0

    def __call__(self, frames: Array) -> Peaks | None:
        """None if another thread has the buffers, or if a tile needs more than one pass."""
        if self._resting > 0:
            self._resting -= 1
            return None
        if not self._busy.acquire(blocking=False):
            return None
        try:
            if frames.strides != self._held.strides:
                self._held[...], frames = frames, self._held
            self._states.fill(WAITING)
            jit.set_regions(self._words, _FRAMES, frames)
            self._plan.run(self._words, self._threads)
            if self._states.tobytes() != self._all_done:
                self._resting = _REST
                return None
            index, position, score = self._search.run(1)
            return Peaks(index.copy(), position.copy(), score.copy())
        finally:
            self._busy.release()

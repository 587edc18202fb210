"""Whether a match is good enough to build on: to learn from, or to search near next time."""

import numpy as np

from gpuncc._backend import Array
from gpuncc._tasks.tracking.settings import TrackOptions

# Without min_score, a match must reach this share of the target's recent scores. The paper's second
# frame scores 0.67 of its first, and is a true match.
_SHARE = 0.6
# What is taken for the recent score before there is one, and how fast that follows scores down.
_FIRST_LEVEL = 0.5
_FALL = 0.25


class Confidence:
    """Scores and flags are host arrays, (targets,)."""

    def __init__(self, settings: TrackOptions, targets: int) -> None:
        self._settings, self._level = settings, np.full(targets, _FIRST_LEVEL)

    def trusts(self, score: Array) -> Array:
        if self._settings.min_score is None:
            return score >= _SHARE * self._level
        return self._settings.is_found(score)

    def record(self, score: Array) -> Array:
        """Note one frame's scores, and return which of them are trusted."""
        trusted, level = self.trusts(score), self._level
        self._level = np.where(trusted, np.maximum(score, level + _FALL * (score - level)), level)
        return trusted

"""Following: targets go through a run of frames, by the rule in `_math.following`.

Only the samples around each target are read. Frames are padded as the mode asks, so that their maps
are valid-mode maps, and all indices are the map's. A target whose verdict *stops* is left as it was
before that frame, until the caller, who can search further afield, has set its `order`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from math import prod
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuncc._backend import Array, Place, Shape
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.scores import Problem, Scorer
from gpuncc._math.following.records import CORE_SIGMAS, KEYS, LOOKS, Limits, TargetState
from gpuncc._math.standardise import real_parts, standardise

# The rows of looks are padded with zeros to a multiple of the widest vector.
ROW = 16
# Samples this many times louder than a target's window are clipped, so that squares fit float32.
LOUDEST = 1e15


@dataclass(frozen=True)
class FollowProblem:
    """Everything that stays the same from run to run, for K targets. Arrays are on the host.

    Attributes
    ----------
    templates : (K, C, *padded window) float64
        As `unit_looks` gives them.
    weights : (K or 1, *padded window) float64
        All zero in a template that has no score.
    channels
        The frames' own. If they or the templates are complex, C is twice that.
    batch
        The shape of the K targets.
    place, frame_dtype
        Of the frames.
    precision
        "float32" or "float64": the tolerance of the scores that are reported.
    scorer
        Gives an engine for scores on the host, for boxes that are too large for direct sums.
    """

    templates: Array
    weights: Array
    window: Shape
    channels: int
    batch: Shape
    limits: Limits
    adapt: float
    options: Options
    place: Place
    frame_dtype: np.dtype[Any]
    precision: str
    workers: int
    scorer: Callable[[Problem], Scorer]

    @property
    def is_weighted(self) -> bool:
        return bool((self.weights[..., : self.window[-1]] != 1).any())

    @cached_property
    def tapered(self) -> Array:
        """The `weights` of the templates' cores. They have the same sums."""
        tapered = self.weights * _taper(self.window)
        axes = tuple(range(1, tapered.ndim))
        old, new = (x.sum(axis=axes, keepdims=True) for x in (self.weights, tapered))
        return tapered * (old / np.where(new > 0, new, 1))

    @property
    def is_complex(self) -> bool:
        return bool(self.templates.shape[1] > self.channels)

    @property
    def widest_map(self) -> Shape:
        """The most windows that are scored in a frame: the box, and one more all around."""
        axes = zip(*self.limits[:4], strict=True)
        return tuple(min(2 * step + lead, last + 2 * over) + 3 for step, lead, last, over in axes)

    @property
    def widest_patch(self) -> Shape:
        return tuple(n + m - 1 for n, m in zip(self.widest_map, self.window, strict=True))

    @property
    def weights_stride(self) -> int:
        return int(self.weights[0].size) * (len(self.weights) > 1)

    @property
    def work(self) -> int:
        """The products that one look takes to search a frame directly, for a target at rest."""
        windows = prod(2 * step + 3 for step in self.limits.step)
        return windows * prod(self.templates.shape[1:])


class Targets(NamedTuple):
    """All that is known of K targets, on the host.

    Attributes
    ----------
    notes : (K,) of `notes_dtype`
    looks : (K, LOOKS, C, *padded window) float32
        As `unit_looks` gives them, with NaN for samples that were missing.
    """

    notes: Array
    looks: Array

    @staticmethod
    def unseen(templates: Array, index: Array, usual: float) -> "Targets":
        """Targets that are expected at `index` (K, ndim), and look like their `templates`."""
        looks = np.zeros((len(templates), LOOKS, *templates.shape[1:]), np.float32)
        notes = np.zeros(len(templates), notes_dtype(index.shape[1]))
        looks[:, :KEYS], notes["index"], notes["usual"] = templates[:, None], index, usual
        return Targets(notes, looks)


class Follower(Protocol):
    def advance(
        self, samples: Array, present: Array | None, first: int, targets: Targets, rows: Array
    ) -> bool:
        """Take each target from its own frame to the end of the run. True if none has stopped.

        Parameters
        ----------
        samples : (T, *batch, C, *frame)
            Frames `first` to `first` + T, with any strides. Batch axes may have length 1.
        present : (T, *batch, *frame) bool, or None
        rows : (T, K) of `row_dtype`, on the host
            Receives the verdicts, those that stop included.
        """


@cache
def notes_dtype(ndim: int) -> np.dtype[Any]:
    """`frame` is the next one to see, `keys` how many were ever made, and `holes` flags looks."""
    shapes = dict.fromkeys([*TargetState._fields, "frame", "order", "keys"], ())
    axes = {"index": (ndim,), "velocity": (ndim,), "offsets": (LOOKS, ndim), "holes": (LOOKS,)}
    return np.dtype([(name, "f8", shape) for name, shape in (shapes | axes).items()])


@cache
def row_dtype(ndim: int) -> np.dtype[Any]:
    """Fields of a `Verdict`."""
    scalars = [(name, "f8") for name in ("score", "best", "outcome", "anchored", "top")]
    return np.dtype([*scalars, ("index", "f8", (ndim,)), ("position", "f8", (ndim,))])


@lru_cache(16)
def _taper(window: Shape) -> Array:
    taper = np.ones(window)
    for i, m in zip(np.indices(window, sparse=True), window, strict=True):
        inside = (i >= m // CORE_SIGMAS) & (i < m - m // CORE_SIGMAS)
        taper *= inside * np.exp(-0.5 * (CORE_SIGMAS * ((i + 0.5) / m - 0.5)) ** 2)
    return padded(taper)


def unit_looks(values: Array, counted: Array, demean: bool) -> Array:
    """`values` (K, C, *window) standardised over the samples that are `counted` (K, *window).

    Complex channels become their real parts, followed by their imaginary parts.
    """
    flat = values.reshape(*values.shape[:2], prod(values.shape[2:]))
    weights = None if counted.all() else counted.reshape(len(counted), 1, -1).astype(np.float64)
    return real_parts(np, standardise(np, flat, weights, demean).reshape(values.shape), axis=1)


def rejoined(looks: Array, channels: int) -> Array:
    """Looks (K, C, *window) with their own `channels`, and so complex if they were."""
    return looks if looks.shape[1] == channels else looks[:, :channels] + 1j * looks[:, channels:]


def widened(looks: Array, count: int, axis: int = 1) -> Array:
    """Looks with `count` channels: real ones get imaginary parts of 0, if need be."""
    return looks if looks.shape[axis] == count else np.concatenate([looks, 0 * looks], axis)


def padded(array: Array) -> Array:
    rows = np.zeros((*array.shape[:-1], -(-array.shape[-1] // ROW) * ROW), array.dtype)
    rows[..., : array.shape[-1]] = array
    return rows

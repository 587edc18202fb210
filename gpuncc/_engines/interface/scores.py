"""Scores: a chunk of frames in, valid-mode maps or their peaks out.

Any broadcast of frames against templates reduces to three axes. Along *groups* both change (pairs),
along *frames* only the frame does (a batch), and along the *bank* only the template does::

    frames (G, B, C, *tile)  x  templates (G, K, C, *window)  ->  maps (G, B, K, *map)

Modes, tiling and the caller's axis order are settled before an engine sees the chunk.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from gpuncc._backend import Array, Place, Shape
from gpuncc._backend.cache import Cache
from gpuncc._engines.interface.options import Options
from gpuncc._math.local_peaks import Candidates
from gpuncc._math.peaks import Peaks

# The accuracy promise, by result precision.
TOLERANCE = {"float32": 1e-4, "float64": 1e-9}


@dataclass(frozen=True)
class Problem:
    """Everything that stays the same from chunk to chunk.

    Attributes
    ----------
    templates : (G, K, C, *window)
        Finite raw values, on `place`. They may be real while the frames are complex, or vice versa.
    weights : (G, K, *window) float64, or None for all ones
    broken : (G, K) bool, or None
        Templates whose maps are all NaN.
    frame_dtype
        The dtype of ``Chunk.frames``: native, and neither bool nor float16.
    precision
        "float32" or "float64".
    part
        "real", "abs" or "complex", for real data too. Peaks are never asked of "complex".
    has_missing
        Whether chunks may come with ``present``.
    cache
        The matcher's bounded store for prepared templates. Keys must include `arrangement`, which
        tells apart the ways that one array of templates can be split into (G, K).
    budget
        Bytes of scratch for one chunk.
    """

    templates: Array
    weights: Array | None
    broken: Array | None
    place: Place
    options: Options
    frame_dtype: np.dtype[Any]
    precision: str
    is_complex: bool
    part: str
    has_missing: bool
    workers: int
    cache: Cache
    arrangement: tuple[int, ...]
    budget: int

    @property
    def window(self) -> Shape:
        return tuple(self.templates.shape[3:])

    @property
    def channels(self) -> int:
        return int(self.templates.shape[2])

    @property
    def omits_nan(self) -> bool:
        return self.options.nan_policy == "omit" and self.frame_dtype.kind in "fc"

    @property
    def may_have_holes(self) -> bool:
        """Whether samples may be missing, by ``present`` or as NaN that is omitted."""
        return self.has_missing or self.omits_nan

    @property
    def score_dtype(self) -> np.dtype[Any]:
        return np.result_type(
            self.precision, np.complex64 if self.part == "complex" else np.float32
        )

    def map_shape(self, tile: Shape) -> Shape:
        return tuple(n - m + 1 for n, m in zip(tile, self.window, strict=True))


class Chunk(NamedTuple):
    """One piece of work. The arrays are read-only, with any strides.

    Attributes
    ----------
    frames : (G, B, C, *tile)
    present : (G, B, *tile) bool, or None
        False where a sample is missing.
    groups, bank
        The chunk's templates are ``templates[groups.start:groups.stop, bank.start:bank.stop]``.
    core
        For each map axis, the windows that may be the peak. The others belong to the next tile,
        and are here as neighbours for the fit.
    """

    frames: Array
    present: Array | None
    groups: range
    bank: range
    core: tuple[range, ...]

    def pick(self, array: Array) -> Array:
        """The chunk's share of an array that starts with the templates' axes, (G, K)."""
        return array[self.groups.start : self.groups.stop, self.bank.start : self.bank.stop, ...]


class Cost(NamedTuple):
    """Peak scratch of a chunk in bytes, its maps included, as a linear function of its size."""

    fixed: int
    per_frame: int
    per_template: int
    per_map: int


class Scorer(Protocol):
    """Every score it gives is within `TOLERANCE`. It may be called from several threads."""

    # Chunks with more scratch than this gain nothing, and are slow to interrupt.
    max_chunk_bytes: int

    def cost(self, tile: Shape) -> Cost: ...

    def scores(self, chunk: Chunk, out: Array | None = None) -> Array:
        """The maps. An engine may fill and return `out`, a view with a contiguous last axis."""

    def peaks(self, chunk: Chunk) -> Peaks: ...

    def candidates(self, chunk: Chunk, threshold: float, margin: float) -> Candidates:
        """What `candidates_in` gives for the maps and the chunk's core. Its batch is (G, B, K)."""


class Replaying(Protocol):
    """An engine that can set up a small host search once, to save describing it in each call."""

    def replays(self, chunk: Chunk) -> bool: ...

    def replay(self, held: Array, chunk: Chunk, batch: Shape) -> Callable[[Array], Peaks | None]:
        """A function that gives the `peaks` of an array like `held`, which `chunk` views.

        They have the leading shape `batch`. A result of None leaves the work to `peaks`.
        """

    def rescores(self) -> bool: ...

    def rescorer(self, chunk: Chunk, out: Array) -> Callable[[Chunk, Array], None]:
        """A function that does as `scores` for arrays laid out like these, one call at a time.

        It reads the problem's templates again. After it, no other method may be called.
        """


def least_overlap(options: Options) -> float:
    """The share of a template's weight that a window needs, less what rounding may take from it."""
    return options.min_overlap * (1 - 2.0**-47)


def refuse_non_finite() -> NoReturn:
    raise ValueError(
        "frames hold NaN or infinity and nan_policy is 'raise'; mask those samples with "
        "frame_mask, or pass nan_policy='omit' or 'propagate'"
    )

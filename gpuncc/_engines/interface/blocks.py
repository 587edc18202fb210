"""What the block-matching engines take and give."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from gpuncc._backend import Array, Place, Shape
from gpuncc._math.top_peaks import TopPeaks


@dataclass(frozen=True)
class BlockProblem:
    """Everything that stays the same from chunk to chunk.

    Attributes
    ----------
    window, step, search
        For each axis. A window is scored at every lag from −search to search.
    modulus
        Whether a score's modulus is ranked, or its real part.
    holes_are_missing
        Whether a window with an unusable sample is doubtful. If not, it scores NaN.
    min_overlap
        If set, an engine may instead leave unusable samples out of both windows, where each lag
        keeps this share of its samples.
    """

    window: Shape
    step: Shape
    search: Shape
    channels: int
    is_complex: bool
    modulus: bool
    demean: bool
    holes_are_missing: bool
    precision: str
    place: Place
    workers: int
    budget: int
    min_overlap: float | None = None

    @property
    def lags(self) -> Shape:
        return tuple(2 * r + 1 for r in self.search)

    def extent(self, counts: Shape, *, searched: bool = False) -> Shape:
        """The samples under `counts` windows, or under their searches."""
        axes = zip(counts, self.step, self.window, self.search, strict=True)
        return tuple((n - 1) * s + m + 2 * r * searched for n, s, m, r in axes)


class BlockSamples(NamedTuple):
    """Raw `values` (B, C, *extent), and `usable` (B, *extent), which is None if all are present.

    Values that are not finite are unusable too.
    """

    values: Array
    usable: Array | None


class BlockMatcher(Protocol):
    # Chunks with more scratch than this gain nothing.
    max_chunk_bytes: int

    def scratch(self, counts: Shape) -> int:
        """Peak bytes for one pair of frames with `counts` windows. A batch needs no more each."""

    def seconds(self, counts: Shape) -> float:
        """An estimate of one thread's time for one such pair."""

    def peaks(self, reference: BlockSamples, moved: BlockSamples, counts: Shape) -> TopPeaks:
        """Rows run over the batch, then the grid. `moved` extends further by the search."""

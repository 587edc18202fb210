"""Sums: a frame's scores turned back into plain sums over each window, on the host.

With weights w, W = Σ w, and the score r, the means and the spreads S all taken under w::

    Σ w (f − f̄)(t − t̄) = r √(S_f S_t)
    Σ w (f − t)²       = S_f + S_t − 2 r √(S_f S_t) + W (f̄ − t̄)²

Without `demean` the means are 0, and the first is Σ w f t. An offset in the data never meets a
rounding error in these. Only the second can cancel, at a close match, which is summed directly.
"""

from dataclasses import dataclass
from typing import Protocol

from gpuncc._backend import Array

# A distance of this share of S_f + S_t loses 1e-5 of itself to an error of 1e-9 in r, and about as
# much to one of 1e-7 in a spread. Smaller distances are summed directly.
CLOSE = 1e-4


@dataclass(frozen=True)
class SumsProblem:
    """Channels are pooled. Squares of the samples must be finite in float64.

    Attributes
    ----------
    template : (C, h, w) float64
    masks : (C, h, w), or None for all ones
        The weights are their squares. But a product's means are taken under the masks themselves.
    is_distance
        Whether the sum is Σ w (f − t)², which needs `demean` and float64 scores, or a product.
    is_normalised
        Whether it is divided by the norms of window and template, with a product's means taken
        out. Where a norm is 0, a distance is then 1 and a product 0. The ratio is limited to ±1,
        but for a distance under masks.
    gain
        Otherwise the sum is multiplied by the square of this.
    precision
        The dtype of the result.
    """

    template: Array
    demean: bool
    precision: str
    masks: Array | None = None
    is_distance: bool = False
    is_normalised: bool = False
    gain: float = 1.0

    @property
    def tolerance(self) -> float:
        """The relative error allowed in a spread."""
        return 1e-7 if self.precision == "float32" else 1e-10


class Summer(Protocol):
    def sums(self, frame: Array, scores: Array) -> Array:
        """The (*map) sums of a real `frame` (C, H, W).

        `scores` is (1, *map) with the channels pooled, or (C, *map) if their masks differ. It may
        be overwritten.
        """

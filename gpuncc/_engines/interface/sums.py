"""Sums: plain products and distances of a template and each window of a frame, on the host.

With weights w, they are Σ w f t, or with `demean` Σ w (f − f̄)(t − t̄), and Σ w (f − t)². A product
errs by at most `TOLERANCE` times the two norms, and a distance by that share of itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from gpuncc._backend import Array


@dataclass(frozen=True)
class SumsProblem:
    """Channels are pooled. Squares of the samples must be finite in float64.

    Attributes
    ----------
    template : (C, h, w) float64
    masks : (C, h, w), or None for all ones
        The weights are their squares. But a product's means are taken under the masks themselves.
    is_distance
        Whether the sum is Σ w (f − t)², which needs `demean`, or a product.
    is_normalised
        Whether it is divided by the norms of window and template, with a product's means taken
        out. Where a norm is 0, a distance is then 1 and a product 0. The ratio is limited to ±1,
        but for a distance under masks.
    gain
        Otherwise the sum is multiplied by the square of this.
    precision
        The dtype of the result.
    accuracy
        The precision whose tolerance holds.
    """

    template: Array
    demean: bool
    precision: str
    masks: Array | None = None
    is_distance: bool = False
    is_normalised: bool = False
    gain: float = 1.0
    accuracy: str = "float32"


class Summer(Protocol):
    def sums(self, frame: Array, scores: Callable[[], Array]) -> Array:
        """The (*map) sums of a real `frame` (C, H, W).

        An engine may ask for the frame's `scores`, which are in float64 for a distance. They are
        (1, *map) with the channels pooled, or (C, *map) if their masks differ.
        """

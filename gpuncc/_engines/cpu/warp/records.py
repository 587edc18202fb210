"""The kernel's arguments, and where its arrays lie in scratch.

A complex channel is two real ones, side by side. Samples are float32, in two layouts. A *patch* is
a box of an image, whose lines are padded to whole vectors so that filters down its columns load
aligned. A *plane* holds one value for each sample of the window with no gaps, and zeros up to a
whole vector, so that every sum is one flat loop. Parameters and sums are float64.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuncc._jit import F32, F64, Pointer, Region, Value, kind_of, loop, unpack, vector_bytes

LANES = vector_bytes() // 4

# The real dtypes that the kernel reads.
DTYPES = tuple(map(np.dtype, ("u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8")))

# A sinc's taps are one vector of this many lanes.
TAP_LANES = 16
# Work in two passes goes through about this many samples at a time, so that they stay in cache.
SPLINE_BLOCK, FILTER_BLOCK, SUM_BLOCK = 256, 4096, 2048
# So many slabs of a filter's results fit in registers beside its taps.
SLABS_AT_ONCE = 4
# Holes are filled in tiles of this side, which is a whole number of vectors.
FILL_TILE = 64
# After a row's warp come its score, whether it converged, its overlap and its uncertainty.
FIGURES = 4

# A page, so that the next is on its way.
_BYTES_AHEAD = 4096

Lengths = tuple[Value, ...]


class ByAxis(NamedTuple):
    """One number for each axis, and then zeros."""

    first: Any
    second: Any
    third: Any


class StridedStack(NamedTuple):
    """Images or their flags. Strides are in bytes, and `parts` is 2 if they are complex."""

    region: Region
    item_stride: Any
    channel_stride: Any
    strides: ByAxis
    dtype: Any
    parts: Any


class FitImages(NamedTuple):
    """`usable` has no parts if every sample is."""

    shape: ByAxis
    values: StridedStack
    usable: StridedStack


class FitSettings(NamedTuple):
    """`rotates` says whether the gain is complex. `tolerance` and `largest_span` are floats."""

    window: ByAxis
    samples: Any
    plane: Any
    channels: Any
    parts: Any
    terms: Any
    parameters: Any
    shifts: Any
    is_similarity: Any
    demean: Any
    modulus: Any
    rotates: Any
    reach: Any
    margin: Any
    max_steps: Any
    tolerance: Any
    largest_span: Any


class FitTables(NamedTuple):
    """Those of `WarpTables`. `slots` has each axis's parameter, or −1 if it is held."""

    basis: Region
    sincs: Region
    prefilter: Region
    filler: Region
    bounds: Region
    directions: Region
    slots: ByAxis


class FitPlanes(NamedTuple):
    """float32 arrays in scratch.

    `reference` has for each channel a plane for each parameter's slope, then one of the window.
    `weights` are the reference's, and `trusted` those less the moved image's holes. `work` holds a
    box in float64 until it is levelled, and then the sums that fill its holes. `moved`, `trusted`
    and `weights` are consecutive planes. A shift has an int8 plane of `edges` for each axis:
    1 where the next sample is lacking, less 1 where the one before is.
    """

    patch: Any
    holes: Any
    work: Any
    reference: Any
    moved: Any
    trusted: Any
    weights: Any
    edges: Any
    spare: Any
    slabs: Any
    taps: Any
    spots: Any


class FitNumbers(NamedTuple):
    """float64 arrays in scratch, each with room for a warp, a step or a value for each channel."""

    warp: Any
    anchor: Any
    small: Any
    change: Any
    pull: Any
    newton: Any
    dots: Any
    sums: Any
    shares: Any
    turned_shares: Any
    energies: Any
    edge_misfits: Any
    levels: Any
    reference_means: Any
    moved_means: Any
    normal: Any
    inverse: Any


class FitScratch(NamedTuple):
    """Offsets in bytes."""

    planes: FitPlanes
    numbers: FitNumbers
    size: Any


class FitRows(NamedTuple):
    """Those of `WarpRows`. An array that was not given has the address 0."""

    reference: Region
    moved: Region
    corner: Region
    start: Region
    held: Region
    anchor: Region


class FitCall(NamedTuple):
    """The words of one call. The first is the counter that threads take rows from."""

    next_row: Any
    count: Any
    rows_a_claim: Any
    claims_at_once: Any
    settings: FitSettings
    tables: FitTables
    scratch: FitScratch
    reference: FitImages
    moved: FitImages
    rows: FitRows
    weights: Region
    weights_stride: Any
    results: Region


class FitContext:
    """What each subroutine unpacks for itself, from the words and the address of its scratch."""

    def __init__(self, words: Pointer, origin: Value, axes: str) -> None:
        self.call: FitCall = unpack(FitCall, words)
        self.settings, self.tables = self.call.settings, self.call.tables
        self.ndim, self.is_shift = int(axes[0]), axes.endswith("shift")
        self.window: tuple[Value, ...] = self.settings.window[: self.ndim]
        self.passed = words, origin, axes
        start = Pointer.to(Region(0, 0, self.call.scratch.size), F32, origin)
        self.planes = FitPlanes(*(start + offset // 4 for offset in self.call.scratch.planes))
        self.edges = self.planes.edges.viewed_as(kind_of(np.int8))
        self.holes_offset = (self.call.scratch.planes.holes - self.call.scratch.planes.patch) // 4
        wide = start.viewed_as(F64)
        self.numbers = FitNumbers(*(wide + offset // 8 for offset in self.call.scratch.numbers))

    def slopes(self, channel: Any) -> Pointer:
        settings = self.settings
        return self.planes.reference + channel * (settings.parameters + 1) * settings.plane

    def template(self, channel: Any) -> Pointer:
        return self.slopes(channel) + self.settings.parameters * self.settings.plane

    def moved(self, channel: Any) -> Pointer:
        return self.planes.moved + channel * self.settings.plane


def fetch_ahead(offset: Any, *arrays: Pointer) -> None:
    """A large window lies beyond the cache, and the processor stops fetching at each page."""
    for array in arrays:
        for line in range(0, LANES * array.kind.size, 64):
            array.prefetch(offset + (_BYTES_AHEAD + line) // array.kind.size, 2)


def whole_vectors(count: Any) -> Any:
    return (count + (LANES - 1)) // LANES * LANES


def strides_of(shape: Sequence[Any], *, padded: bool) -> tuple[Any, ...]:
    """The size of a patch or a plane of this shape, then its strides."""
    strides = [whole_vectors(shape[-1]) if padded else shape[-1], 1]
    for length in shape[-2::-1]:
        strides.insert(0, length * strides[0])
    return tuple(strides)


def offset_of(index: Sequence[Any], strides: Sequence[Any]) -> Any:
    return sum(i * stride for i, stride in zip(index, strides, strict=False))


def lines(shape: Sequence[Any]) -> Iterator[tuple[Value, ...]]:
    """Loops over all axes but the last."""
    if len(shape) == 1:
        yield ()
        return
    for first in loop(shape[0]):
        for rest in lines(shape[1:]):
            yield (first, *rest)

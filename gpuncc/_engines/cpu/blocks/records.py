"""The kernel's arguments: a tile's geometry, and where its arrays lie in scratch.

Every problem has three axes, *outer*, *middle* and *last*. An image has no middle one, and a
signal has only the last. A task is one tile of windows, and all tiles have one size.

A map of lags is stored by rows, each padded to whole vectors, so that lanes run over the last
axis's lags. A tile's samples and tables have rows like that too, and one unaligned load then gives
a sample or a window sum at consecutive lags. Offsets and sizes count float64 elements.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuncc._jit import Region, vector_bytes

LANES = vector_bytes() // 8

# What the kernel reads in place. Other samples are copied first.
DTYPES = tuple(map(np.dtype, ("uint8", "uint16", "int16", "float32", "float64")))

# Passes over a flat array take this many vectors a round, and may run on by that much.
UNROLL = 4
SLACK = (UNROLL + 1) * LANES

# The most products that one float64 register sums, which bounds their rounding.
LONGEST_CHAIN = 256

# The kinds of mark in `marks`.
MARKS = 4

# A window is doubtful if the other side's holes leave it less than this share of its spread.
LEAST_SHARE = 0.5


class Axis(NamedTuple):
    """Windows start and end only at the edges of *cells*, of which a step has one or two.

    Window j of a tile is the `span` cells from number j · `per_step`. Where sharing would not pay,
    each window is one cell, and cells overlap.
    """

    window: Any
    step: Any
    lags: Any
    count: Any
    tile: Any
    tiles: Any
    per_step: Any
    span: Any
    cells: Any
    first_width: Any
    second_width: Any


class Side(NamedTuple):
    """The reference or the moved frame: a tile's extent, its strides, and offsets in scratch.

    `wide` and `narrow` are its centred channels, in float64 and float32. `sums` has a table for
    each channel, and `inverse` one of 1 / √(Σ |x − x̄|²). Tables have the planes' strides, and a
    slab for every `table_step` on the outer axis, in a ring of `table_kept`. `ratios` has a row for
    each of that axis's steps: the largest energy / spread of the windows that start within it, at
    any middle position. With transforms, the moved side has the largest 1 / spread instead, and
    `peak_energies` the largest energy. Transforms read the frames themselves, so they have no
    `narrow`, and `wide` is a ring of the last `kept` slabs.

    `pivots` holds what is subtracted from each channel, and then the scale. `least` to `scanned`
    hold one number each: the least spread that is trusted, whether the tile has holes, and how far
    the tables and the marks have come. The rest is described in `marks`, `spectra` and `holes`.
    """

    searched: Any
    slabs: Any
    lines: Any
    width: Any
    pitch: Any
    slab: Any
    plane: Any
    table_step: Any
    table_slabs: Any
    table_kept: Any
    table: Any
    wide: Any
    narrow: Any
    sums: Any
    inverse: Any
    ratios: Any
    peak_energies: Any
    wide_spectra: Any
    narrow_spectra: Any
    energies: Any
    holes: Any
    holes_before: Any
    running: Any
    latest: Any
    previous: Any
    pivots: Any
    least: Any
    has_holes: Any
    summed: Any
    scanned: Any
    spectrum_pitch: Any
    kept: Any


class Maps(NamedTuple):
    """Maps of lags have `size` elements, in rows of `pitch`. `ranked` has a border all round.

    `columns` has so many `slots`: one for each cell, or else a ring of just one window's cells.
    """

    pitch: Any
    size: Any
    ranked_pitch: Any
    ranked_slab: Any
    ranked_size: Any
    slots: Any
    ranked: Any
    zeros: Any
    partial: Any
    running: Any
    line: Any
    columns: Any
    carried: Any


class BlockLayout(NamedTuple):
    """`carries` says how sums move along the outer axis; see `sweep`. `raw` to `folds` are work
    space for the tables. `least_spread` is the share of a tile's largest energy that is trusted.
    `half` is half the length of the transforms, or 0. The products of `handed_on` samples pass from
    each cell to the next; see `spectra`. A window and its search may have `most_holes`.
    """

    outer: Axis
    middle: Axis
    last: Axis
    reference: Side
    moved: Side
    maps: Maps
    channels: Any
    demean: Any
    modulus: Any
    holes_are_missing: Any
    carries: Any
    raw: Any
    marks: Any
    more_marks: Any
    folds: Any
    least_spread: Any
    narrow_tolerance: Any
    half: Any
    transform_roundings: Any
    handed_on: Any
    products: Any
    product_pitch: Any
    most_holes: Any
    near_holes: Any
    size: Any


class Strides(NamedTuple):
    """In bytes."""

    item: Any
    channel: Any
    slab: Any
    line: Any
    sample: Any


class Frame(NamedTuple):
    region: Region
    strides: Strides
    dtype: Any


class BlockCall(NamedTuple):
    """The words of one call. The first is the counter that threads take tasks from.

    `radices` starts with their number.
    """

    next_task: Any
    tasks: Any
    tasks_at_once: Any
    rows: Any
    layout: BlockLayout
    reference: Frame
    moved: Frame
    radices: Region
    wide_twiddles: Region
    narrow_twiddles: Region
    lag: Region
    around: Region
    second_score: Region
    doubtful: Region

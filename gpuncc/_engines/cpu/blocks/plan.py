"""The `BlockLayout` of one tile, and how far its sums can be trusted."""

from math import prod

from gpuncc._backend import Shape
from gpuncc._engines.cpu.blocks.records import (
    LANES,
    LEAST_SHARE,
    LONGEST_CHAIN,
    MARKS,
    SLACK,
    Axis,
    BlockLayout,
    Maps,
    Side,
)
from gpuncc._engines.cpu.blocks.spectra import radices_for, transform_roundings
from gpuncc._engines.cpu.scores.geometry import round_up
from gpuncc._engines.interface.blocks import BlockProblem
from gpuncc._engines.interface.scores import TOLERANCE
from gpuncc._math.standardise import ROUNDOFF

# Every hole costs a pass over a window's map, and adds to the bound on its rounding.
_MOST_HOLES = 512
# A second cell in each step was measured to cost about as much as the products of so many samples.
_SAMPLES_FOR_A_CELL = 20


def three(values: Shape, fill: int = 1) -> Shape:
    """One value for each of the outer, middle and last axes."""
    *lead, last = values
    return (*lead, *[fill] * (2 - len(lead)), last)


def axis_of(window: int, step: int, lags: int, count: int, tile: int) -> Axis:
    whole, rest = divmod(window, step)
    per_step, span, widths = 2, 2 * whole + 1, (rest, step - rest)
    if not (whole and rest):
        per_step, span, widths = 1, max(whole, 1), (min(window, step), 0)
    cells = (tile - 1) * per_step + span
    return Axis(window, step, lags, count, tile, -(-count // tile), per_step, span, cells, *widths)


def carries(outer: Axis) -> bool:
    """Whether carrying takes fewer products than sliding: max(step, window − step) or 2 step."""
    return outer.window <= 3 * outer.step


def _transforms(outer: Axis) -> tuple[int, bool]:
    """Half their length, and whether they are of half windows, which two rows of windows share."""
    whole, part = (prod(radices_for(rows + outer.lags - 1)) for rows in (outer.window, outer.step))
    # Carrying costs a pass over each map, and a tile has one more half than it has windows.
    if outer.window == 2 * outer.step and (outer.tile + 1) * part < 0.9 * outer.tile * whole:
        return part, True
    return whole, False


def lay_out(blocks: BlockProblem, counts: Shape, tile: Shape, spectral: bool) -> BlockLayout:
    shapes = (blocks.window, blocks.step, blocks.lags, counts, tile)
    outer, middle, last = map(axis_of, *map(three, shapes))
    # A window that is one cell can take its first step's products from the window before it.
    handed_on = last.step * (
        len(counts) == 2 and last.window > 2 * last.step >= _SAMPLES_FOR_A_CELL
    )
    repeated = last.window - last.step - handed_on
    if not (spectral and last.per_step == 2 and repeated <= _SAMPLES_FOR_A_CELL):
        handed_on = 0
    else:
        whole = {"first_width": last.window, "second_width": 0}
        last = last._replace(per_step=1, span=1, cells=last.tile, **whole)
    # `holes` reads up to a vector before the reference's first sample.
    channels, size = blocks.channels * (1 + blocks.is_complex), LANES
    half, carrying = _transforms(outer) if spectral else (0, carries(outer))
    roundings = transform_roundings(half) if spectral else 0
    most_holes = _most_holes(blocks)

    def take(count: int) -> int:
        nonlocal size
        start, size = size, size + round_up(count, LANES) + SLACK
        return start

    def side(searched: bool) -> Side:
        slabs, lines, width = three(blocks.extent(tile, searched=searched))
        # An odd number of vectors keeps a column of rows from crowding into a few cache sets.
        pitch = (-(-width // LANES) | 1) * LANES
        step = 1 if searched else outer.step
        slab, table_slabs = lines * pitch, (slabs - outer.window) // step + 1
        # A pass that fills one slab of a ring may run on into the next few.
        live = (outer.lags if searched else 1) + carrying * outer.step // step + -(-SLACK // slab)
        table_kept = table_slabs if most_holes else min(live, table_slabs)
        plane, table = slabs * slab, table_kept * slab + SLACK
        bands = (slabs - outer.window) // outer.step + 1
        slides = outer.window > 2 * step
        kept = min(outer.window + slides * step, slabs) if spectral and not most_holes else slabs
        planes = (channels * kept * slab, channels * plane // 2 * (not spectral))
        sizes = (*planes, channels * table, table, bands * pitch)
        cell = max(last.first_width, last.second_width) + searched * last.lags
        spectrum_pitch = _odd_vectors(min(width, (1 + 2 * searched) * cell) + 6 * LANES)
        spectra = channels * lines * 2 * half * spectrum_pitch
        optional = [n * spectral for n in (bands * pitch, spectra, spectra // 2)]
        optional += [n * (most_holes > 0) for n in (table, plane, plane // LANES + 1)]
        geometry = (pitch, slab, plane, step, table_slabs, table_kept, table)
        state = ((2 + channels) * (slab + SLACK), MARKS * slab, channels * slab, channels + 1)
        offsets = map(take, (*sizes, *optional, *state, 1, 1, 1, 1))
        return Side._make(
            [searched, slabs, lines, width, *geometry, *offsets, spectrum_pitch, kept]
        )

    reference, moved = side(False), side(True)
    pitch = round_up(last.lags, LANES)
    one, columns = outer.lags * middle.lags * pitch, middle.cells * last.cells
    ranked_slab = (middle.lags + 2 * (len(counts) == 3)) * (pitch + LANES)
    ranked = (outer.lags + 2) * ranked_slab + LANES
    line = last.cells * one * (middle.span > 1)
    carried = columns * one * (carrying and outer.window > outer.step)
    in_ring = spectral and len(counts) == 2 and last.span <= 3 * last.per_step
    slots = last.span if in_ring else columns
    offsets = map(take, (ranked, one, one, one, line, slots * one, carried))
    maps = Maps(pitch, one, pitch + LANES, ranked_slab, ranked, slots, *offsets)
    # The test for flat windows looks one line beyond the raw samples.
    raw, marks, more_marks = map(take, (moved.slab + moved.pitch, moved.slab, moved.slab))
    # Where sums in float32 may do, they get nearly all of the tolerance.
    tolerance = TOLERANCE[blocks.precision]
    wide, narrow = (0.05, 0.9) if blocks.precision == "float32" else (0.95, 0.0)
    if most_holes:
        tolerance *= LEAST_SHARE
    depth = _depth(outer, middle, last, channels, roundings) + 3 * most_holes
    product_pitch = _odd_vectors(last.lags)
    return BlockLayout(
        outer=outer,
        middle=middle,
        last=last,
        reference=reference,
        moved=moved,
        maps=maps,
        channels=channels,
        demean=blocks.demean,
        modulus=blocks.modulus,
        holes_are_missing=blocks.holes_are_missing,
        carries=carrying,
        raw=raw,
        marks=marks,
        more_marks=more_marks,
        folds=take(2 * (moved.slab + SLACK)),
        least_spread=depth * ROUNDOFF / (wide * tolerance),
        narrow_tolerance=narrow * tolerance,
        half=half,
        transform_roundings=roundings,
        handed_on=handed_on,
        products=take((1 + bool(handed_on)) * 2 * half * product_pitch),
        product_pitch=product_pitch,
        most_holes=most_holes,
        near_holes=take(3 * most_holes + 3),
        size=size,
    )


def _odd_vectors(count: int) -> int:
    """At least `count` elements, and an odd number of float32 vectors."""
    return (-(-count // (2 * LANES)) | 1) * 2 * LANES


def _most_holes(blocks: BlockProblem) -> int:
    """So few leave every lag its least overlap, and are quicker to correct than to transform."""
    if blocks.min_overlap is None:
        return 0
    share = min(max(0.999 - blocks.min_overlap, 0), 0.25)
    return min(int(share * prod(blocks.window)), _MOST_HOLES)


def _depth(outer: Axis, middle: Axis, last: Axis, channels: int, transforms: int) -> float:
    """A bound on a score's error in float64, in roundoffs times (largest energy / least spread).

    Every partial sum is part of at most two windows, so the largest energy of a tile bounds it.
    """
    # A table's sum slides for at most a window before it restarts, and then is folded twice.
    table = 4 * channels * outer.window + 3 * (middle.window**0.5 + last.window**0.5) + channels + 4
    # Each cell is summed in chains, and a sliding sum keeps the errors of every cell it has held.
    rows, cross_section = min(outer.window, 2 * outer.step), max(last[-2:]) * max(middle[-2:])
    chain = min(rows * cross_section, LONGEST_CHAIN)
    calls = channels * (rows * cross_section / chain + max(middle[-2:]))
    products = chain + 4 * calls
    if transforms:
        rows_over = 1 + outer.lags / outer.window
        products = (transforms + (channels + 1) * cross_section) * (2 * rows_over + 1) ** 0.5
    elif not carries(outer):
        products = (2 * chain * outer.step / outer.window + 4 * calls) * outer.tile + products
        products += outer.window * calls / rows
    slides = sum(axis.span + 3 * axis.per_step * axis.tile for axis in (middle, last))
    # Tables enter the numerator twice, and each spread, at half weight, three times.
    return float(5 * table + products + slides)

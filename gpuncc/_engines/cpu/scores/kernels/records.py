"""The scoring kernel's arguments. `context` describes the buffers that they lay out."""

from typing import Any, NamedTuple

from gpuncc._jit import Region

# The dtypes that a kernel loads; float32 kernels load only the first five, which they hold exactly.
LOADABLE = ("uint8", "int8", "uint16", "int16", "float32", "uint32", "int32", "float64")

# The state of a task.
DONE, WAITING, NEEDS_FLOAT64, NOT_FINITE = range(4)
# What a kernel does with NaN and infinity. To report them is to leave the task NOT_FINITE.
PROPAGATE, OMIT, REPORT = range(3)
# The planes of `marks`. `marks.py` says what they hold.
WINDOWS, USABLE, PRESENT, PENDING, UNSETTLED = MARK_PLANES = range(5)
# With more holes than this in a tile, sums over them one by one would err more than transforms do.
MOST_LISTED_HOLES = 64


class Variant(NamedTuple):
    """What is fixed when a kernel is compiled.

    `work` is its precision. Two `parts` are a complex score's. `holes` are missing samples.
    """

    work: str
    masked: bool
    parts: int
    holes: bool


class Axes(NamedTuple):
    z: Any
    y: Any
    x: Any


class Span(NamedTuple):
    """A box of windows, or a part of a window."""

    start: Axes
    stop: Axes


class Scratch(NamedTuple):
    """Offsets into a thread's scratch."""

    samples: Region
    work: Region
    line: Region
    spectra: Region
    inverse: Region
    row_peaks: Region
    column_sums: Region
    plane_sums: Region
    marks: Region
    centres: Region
    levels: Region
    hole_list: Region
    overlaps: Region
    means: Region
    frame_inverse: Region
    hole_sums: Region


class Geometry(NamedTuple):
    """Lengths, in elements, that follow from the shapes of the tile and the window."""

    tile: Axes
    window: Axes
    channels: Any
    half: Any  # H
    width: Any  # the tile's, unless it is four-step
    four_step: Any
    rows: Any  # of a strip: z × H, rounded up to whole lines
    pitch: Any
    plane: Any  # one channel of `samples`
    strip: Any  # from one strip to the next
    spectrum: Any  # one channel of `spectra`
    tap_pitch: Any
    mark_words: Any  # one plane of `marks`
    scratch: Scratch
    column_passes: Region
    column_pass_count: Any
    row_passes: Region
    row_pass_count: Any
    twiddles: Region
    step_twiddles: Region  # the twiddles of a four-step tile, laid out as a spectrum


class Filters(NamedTuple):
    """The arrays that slide over a tile, numbered in this order:

    - the templates, w (t − t̄) / ‖t‖ as [template][part][channel];
    - the masks w, and unless they are all binary their supports, w > 0;
    - for holes, each template's squares, w |t − t̄|² / ‖t‖², pooled over channels;
    - for holes, the templates' own values, which have no spectra.

    taps : [filter][z][y][tap_pitch], padded with zeros
    spectra : [filter][spectrum]
    norms : [filter][1-norm, 2-norm], of the taps
    """

    taps: Region
    spectra: Region
    norms: Region
    first_mask: Any
    first_support: Any
    first_squares: Any
    first_original: Any


class MaskSummary(NamedTuple):
    """float64 numbers. The heaviest weight is 1."""

    total: Any
    spare: Any  # the most weight that a window may lose and still have a score
    lightest: Any  # of the weights that are not 0
    heaviest_sample: Any  # its offset in a window of `samples`
    heaviest_tap: Any


class Settings(NamedTuple):
    """What a matcher's prepared templates add to the geometry."""

    filters: Filters
    templates: Any
    mask_summaries: Region
    mask_step: Any  # 0 if all templates share one mask
    direct: Any  # whether numerators are summed in space, so that there are no spectra
    demean: Any
    modulus: Any
    nan_policy: Any
    result_bytes: Any  # of a real score
    tolerance: Any  # a float


class Queue(NamedTuple):
    next_task: Any
    tasks: Any
    wanted: Any  # the state of the tasks to run; DONE asks to prepare the filters instead
    threads: Any


class Call(NamedTuple):
    """One chunk. Strides count bytes."""

    states: Region
    frames: Region
    dtype: Any
    complex_channels: Any
    group_stride: Any
    frame_stride: Any
    channel_stride: Any
    strides: Axes
    shape: Axes
    present: Region  # a byte for each sample, if `has_present`; its rows are contiguous
    has_present: Any
    present_group_stride: Any
    present_frame_stride: Any
    present_strides: Axes
    out: Region
    out_group_stride: Any
    out_frame_stride: Any
    out_bank_stride: Any
    out_strides: Axes
    batch: Any
    bank: Any
    bank_parts: Any
    tiles: Axes
    boxes: Region  # [map][tile], a `Span` that holds the tile's first best window
    has_boxes: Any  # if so, only the scores that a search of them would read need be written


class Arguments(NamedTuple):
    queue: Queue
    geometry: Geometry
    settings: Settings
    call: Call

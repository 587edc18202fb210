"""The scoring kernel's arguments. `context` describes the buffers that they lay out."""

from typing import Any, NamedTuple

from gpuncc._jit import Region

# The dtypes that a kernel loads; float32 kernels load only the first five, which they hold exactly.
LOADABLE = ("uint8", "int8", "uint16", "int16", "float32", "uint32", "int32", "float64")

# The state of a task.
DONE, WAITING, NEEDS_FLOAT64, NOT_FINITE = range(4)


class Variant(NamedTuple):
    """What is fixed when a kernel is compiled. Two `parts` are a complex score's."""

    work: str
    result: str
    masked: bool
    parts: int


class Axes(NamedTuple):
    z: Any
    y: Any
    x: Any


class Scratch(NamedTuple):
    """Offsets into a thread's scratch."""

    samples: Region
    work: Region
    line: Region
    spectra: Region
    inverse: Region
    column_sums: Region
    plane_sums: Region
    flat_marks: Region
    finite_marks: Region
    centres: Region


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
    scratch: Scratch
    column_passes: Region
    column_pass_count: Any
    row_passes: Region
    row_pass_count: Any
    twiddles: Region
    step_twiddles: Region  # the twiddles of a four-step tile, laid out as a spectrum


class Filters(NamedTuple):
    """Arrays that slide over a tile: templates, or masks.

    taps : [filter][channel][z][y][tap_pitch], padded with zeros
    spectra : [filter][channel][spectrum]
    l1_norms : [filter][channel], the sums of the taps' magnitudes
    """

    taps: Region
    spectra: Region
    l1_norms: Region


class Settings(NamedTuple):
    """What a matcher's prepared templates add to the geometry."""

    templates: Filters  # [template][part]
    masks: Filters
    template_filters: Any  # how many spectra the templates have
    mask_facts: Region  # [mask][total weight, offset of the heaviest sample]
    mask_step: Any  # 0 if all templates share one mask
    raw_taps: Any  # whether the kernel is to standardise the templates as it prepares them
    direct: Any  # whether numerators are summed in space, so that there are no spectra
    demean: Any
    modulus: Any
    mends: Any  # whether to deal with NaN, or to report it


class Queue(NamedTuple):
    next_task: Any
    tasks: Any
    wanted: Any  # the state of the tasks to run; DONE asks to prepare the filters instead
    threads: Any


class Call(NamedTuple):
    """One chunk. Frame strides count bytes, and strides of `out` real elements."""

    states: Region
    frames: Region
    dtype: Any
    complex_channels: Any
    group_stride: Any
    frame_stride: Any
    channel_stride: Any
    strides: Axes
    shape: Axes
    out: Region
    out_group_stride: Any
    out_frame_stride: Any
    out_bank_stride: Any
    out_strides: Axes
    batch: Any
    bank: Any
    bank_parts: Any
    tiles: Axes


class Arguments(NamedTuple):
    queue: Queue
    geometry: Geometry
    settings: Settings
    call: Call

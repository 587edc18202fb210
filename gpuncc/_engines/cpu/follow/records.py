"""What the kernel is told."""

from typing import Any, NamedTuple

from gpuncc._jit import Region

# The frames' dtypes, by their number in `FollowCall.dtype`. One kernel reads them all.
DTYPES = ("uint8", "uint16", "float32", "float64", "int16", "int32", "int64", "int8", "uint32")
# What `FollowCall.policy` does with a sample that is not finite.
POLICIES = ("propagate", "omit", "raise")


class PerAxis(NamedTuple):
    """A kernel for fewer than three axes reads the first ones."""

    a: Any
    b: Any = 0
    c: Any = 0


class FrameLayout(NamedTuple):
    """Frames or their flags. Strides, and the table of each target's start, are in bytes."""

    data: Region
    starts: Region
    frame: Any
    channel: Any
    strides: PerAxis


class FollowCall(NamedTuple):
    """The first words change from call to call. Fractions travel as their bits.

    Attributes
    ----------
    taken, stopped, declined
        Counts of targets: those that a thread has taken, that wait for an order, and that need the
        portable engine.
    weights, narrow_weights, tapered, totals
        The weights as float64 and float32, the core's as float32, and each template's sum of them.
    is_exact
        Whether scores are wanted to float64's tolerance.
    channels, own_channels, part_bytes
        Of a look and of a frame, and how far an imaginary part lies from its real one.
    modulus
        Whether a score is the modulus, and not the real part.
    turn
        How many targets a thread takes before it lets Python notice an interrupt.
    row, look_size
        The samples in a padded row, and in a look.
    patch_size, map_size
        The samples of the widest patch, and the windows of the widest map.
    """

    taken: Any
    stopped: Any
    declined: Any
    first: Any
    frames: Any
    rows: Region
    samples: FrameLayout
    present: FrameLayout
    has_present: Any
    notes: Region
    looks: Region
    templates: Region
    weights: Region
    narrow_weights: Region
    tapered: Region
    totals: Region
    weights_stride: Any
    is_weighted: Any
    is_exact: Any
    targets: Any
    turn: Any
    dtype: Any
    channels: Any
    own_channels: Any
    part_bytes: Any
    modulus: Any
    window: PerAxis
    row: Any
    look_size: Any
    patch_size: Any
    map_size: Any
    step: PerAxis
    lead: PerAxis
    last: PerAxis
    overhang: PerAxis
    reach: PerAxis
    chance: Any
    min_score: Any
    jumps: Any
    adapt: Any
    min_overlap: Any
    demean: Any
    policy: Any

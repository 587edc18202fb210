"""What the kernel is told, and how it reads that."""

from math import nan
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from gpuncc._jit import F64, I64, Pointer, Region, Value, maximum, minimum, select

# The frames' dtypes, by their number in `FollowCall.dtype`. One kernel reads them all.
DTYPES = ("uint8", "uint16", "float32", "float64", "int16", "int32", "int64", "int8", "uint32")
# What `FollowCall.policy` does with a sample that is not finite.
POLICIES = ("propagate", "omit", "raise")
# The `xp` with which the rule runs on a kernel's values.
VALUES = SimpleNamespace(
    nan=nan,
    float64=F64,
    astype=lambda x, kind, copy: x.to(kind),
    where=select,
    nearest=lambda x: (x + 0.5).floor().to(I64),
    isnan=lambda x: x != x,
    sqrt=Value.sqrt,
    minimum=minimum,
    maximum=maximum,
)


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


class FloatRecord:
    """One item of an array whose fields are all float64."""

    def __init__(self, array: Region, dtype: np.dtype[Any], item: Value) -> None:
        self._start, self._dtype = Pointer.to(array, F64) + item * (dtype.itemsize // 8), dtype

    def __getitem__(self, name: str) -> Pointer:
        assert self._dtype.fields is not None
        return self._start + self._dtype.fields[name][1] // 8

    def __setitem__(self, name: str, values: Any) -> None:
        for i, value in enumerate(values if isinstance(values, list) else [values]):
            self[name][i] = value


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

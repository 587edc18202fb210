"""The options that a caller chose, once they are checked."""

from dataclasses import dataclass
from typing import Literal

Mode = Literal["valid", "same", "full"]
Boundary = Literal["zeros", "omit"]
MethodName = Literal["auto", "kaso", "lewis", "direct", "luo"]
Part = Literal["real", "abs", "complex"]
NanPolicy = Literal["propagate", "omit", "raise"]
SubpixelName = Literal["fit", "refine"]
Subpixel = SubpixelName | None


@dataclass(frozen=True)
class Options:
    """See `Matcher` for the meanings. The mask is data, and lives with the template."""

    ndim: int | None = None
    mode: Mode = "valid"
    boundary: Boundary = "zeros"
    method: MethodName = "auto"
    part: Part = "real"
    demean: bool = True
    nan_policy: NanPolicy = "propagate"
    min_overlap: float = 0.3
    channel_axis: int | None = None
    dtype: str | None = None
    device: str | None = None
    workers: int | None = None
    max_memory: int | None = None

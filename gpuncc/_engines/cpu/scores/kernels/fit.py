"""The sub-pixel fit inside a kernel: the array code of `quadric_vertex`, run on its values."""

from collections.abc import Mapping
from types import SimpleNamespace

from gpuncc import _jit as jit
from gpuncc._jit import F64, Value
from gpuncc._math.quadric import quadric_vertex

_NAMESPACE = SimpleNamespace(
    float64=F64,
    astype=lambda x, kind, copy: x.to(kind),
    where=jit.select,
    isnan=lambda x: x != x,
    minimum=jit.minimum,
    maximum=jit.maximum,
)


def vertex(around: Mapping[tuple[int, ...], Value]) -> list[Value]:
    """The offset on each axis, from the scores at each step of −1, 0 or 1. NaN is missing."""
    indexed = {(*(step + 1 for step in steps), ...): score for steps, score in around.items()}
    return quadric_vertex(_NAMESPACE, indexed, len(next(iter(around))))

"""The array-module shim: the only code that asks which library an array is from."""

from gpuncc._backend.limits import usable_cores
from gpuncc._backend.memory import require_room, size_text
from gpuncc._backend.place import HOST, Array, DType, Place, Shape
from gpuncc._backend.source import Source, adopt, is_dask
from gpuncc._backend.sources import source_digest

__all__ = [
    "HOST",
    "Array",
    "DType",
    "Place",
    "Shape",
    "Source",
    "adopt",
    "is_dask",
    "require_room",
    "size_text",
    "source_digest",
    "usable_cores",
]

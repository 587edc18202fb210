"""Whatever a caller passes as an array, behind one interface that reads it a piece at a time."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import array_api_compat
import numpy as np

from gpuncc._backend.place import HOST, Array, Place, Shape, is_cupy

# DLDeviceType codes of the DLPack standard: plain and pinned host memory; CUDA and managed.
_DLPACK_HOST = (1, 3)
_DLPACK_CUDA = (2, 13)


def _unchanged(array: Array) -> Array:
    return array


@dataclass(slots=True)
class Source:
    """An array, or a lazy stack (HDF5, Zarr) that yields NumPy arrays when it is sliced.

    Attributes
    ----------
    array
        The data, as `place` understands it.
    dtype
        NumPy's name for its dtype.
    missing
        The mask of an `np.ma` array, True where a sample does not count.
    restore
        Turns an array of `place` into one of the caller's own type, without a copy.
    """

    array: Any
    place: Place
    shape: Shape
    dtype: np.dtype[Any]
    missing: Array | None = None
    restore: Callable[[Array], Array] = _unchanged
    lazy: bool = False

    def read(self, index: tuple[slice, ...] = ()) -> Array:
        """A box of samples, in a dtype that every array library can do arithmetic on."""
        piece = self.array[(*index, ...)] if index or self.lazy else self.array
        if self.lazy:
            piece = np.asarray(piece)
        dtype = readable_dtype(self.dtype)
        if dtype is self.dtype:
            return piece
        return self.place.xp.astype(piece, self.place.dtype(dtype))

    def overlaps(self, other: "Source") -> bool:
        """Whether writing to one may change the other, as far as their library can tell."""
        if self.place.kind == "other" or self.lazy or other.lazy:
            return self.array is other.array
        return bool(self.place.xp.may_share_memory(self.array, other.array))

    @property
    def reading_copies(self) -> bool:
        return self.lazy or readable_dtype(self.dtype) is not self.dtype


def readable_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The dtype that `Source.read` returns. It holds every value exactly."""
    if dtype.char == "?":
        return np.dtype(np.uint8)
    if dtype.char == "e":
        return np.dtype(np.float32)
    return dtype if dtype.isnative else dtype.newbyteorder("=")


def is_dask(value: object) -> bool:
    return "dask.array" in sys.modules and isinstance(value, sys.modules["dask.array"].Array)


def adopt(value: Any, name: str) -> Source:
    """Wrap the argument called `name`, without reading or copying an array."""
    source = Source(value, HOST, value.shape, value.dtype) if type(value) is np.ndarray else None
    source = source or _adopt_other(value, name)
    if source.dtype.kind not in "buifc":
        raise TypeError(
            f"{name} must hold numbers (bool, integer, float or complex), but got "
            f"{type(value).__name__} of dtype {source.dtype}; pass a numeric array"
            + (", or load a file with gpuncc.read" if isinstance(value, str | os.PathLike) else "")
        )
    return source


def _adopt_other(value: Any, name: str) -> Source:
    if isinstance(value, Source):
        return value
    if isinstance(value, np.ma.MaskedArray):
        missing = None if value.mask is np.ma.nomask else value.mask
        return Source(np.asarray(value.data), HOST, value.shape, value.dtype, missing)
    if isinstance(value, list | tuple) and _holds_special(value):
        return _stack(value, name)
    if isinstance(value, np.ndarray | np.generic):
        return _plain(np.asarray(value))
    if _speaks_dlpack(value):
        return _through_dlpack(value, name)
    if is_cupy(value) or hasattr(value, "__array_namespace__"):
        return _plain(value)
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value):
        raise TypeError(f"{name} is a sparse array, but must be dense; pass {name}.toarray()")
    if _is_lazy_stack(value):
        return Source(value, HOST, tuple(value.shape), value.dtype, lazy=True)
    try:
        return _plain(np.asarray(value))
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give all its rows one shape ({error})") from None


def _plain(array: Array) -> Source:
    place = Place.of(array)
    return Source(array, place, tuple(array.shape), place.numpy_dtype(array.dtype))


def _holds_special(items: list[Any] | tuple[Any, ...]) -> bool:
    """Whether `np.asarray` on this list would drop the mask or the device of an item."""
    return any(
        issubclass(kind, np.ma.MaskedArray)
        or (hasattr(kind, "__dlpack__") and not issubclass(kind, np.ndarray))
        or (
            issubclass(kind, list | tuple)
            and any(_holds_special(item) for item in items if type(item) is kind)
        )
        for kind in set(map(type, items))
    )


def _stack(items: list[Any] | tuple[Any, ...], name: str) -> Source:
    sources = [adopt(item, name) for item in items]
    first = sources[0]
    if any(source.shape != first.shape for source in sources):
        raise ValueError(f"{name} is ragged; give all its items the shape {first.shape}")
    if any(source.missing is not None for source in sources):
        masked = [np.ma.array(s.place.to_host(s.read()), mask=_mask(s)) for s in sources]
        return adopt(np.ma.stack(masked), name)
    with first.place.active():
        stacked = _plain(first.place.xp.stack([first.place.put(s.read()) for s in sources]))
    stacked.restore = first.restore
    return stacked


def _mask(source: Source) -> Array:
    return False if source.missing is None else source.missing


def _is_lazy_stack(value: object) -> bool:
    # Labelled arrays (pandas, xarray) slice lazily too, or are cheap to slice.
    return (
        isinstance(getattr(value, "dtype", None), np.dtype)
        and hasattr(value, "shape")
        and hasattr(value, "__getitem__")
        and not hasattr(value, "iloc")
    )


def _speaks_dlpack(value: Any) -> bool:
    """Whether NumPy or CuPy can view this foreign tensor, which opens the fused engines to it."""
    if not hasattr(value, "__dlpack_device__") or is_cupy(value):
        return False
    # array-api-strict reports the host for its fake devices, and exists to be run as it is.
    if type(value).__module__.startswith("array_api_strict"):
        return False
    viewable = value.__dlpack_device__()[0] in _DLPACK_HOST + _DLPACK_CUDA
    return viewable or not hasattr(value, "__array_namespace__")


def _through_dlpack(tensor: Any, name: str) -> Source:
    if getattr(tensor, "requires_grad", False):
        raise TypeError(f"{name} tracks gradients, which gpuncc does not; pass {name}.detach()")
    if array_api_compat.is_torch_array(tensor):
        tensor = tensor.resolve_conj().resolve_neg()
        if str(tensor.dtype) == "torch.bfloat16":
            tensor = tensor.float()
    kind = tensor.__dlpack_device__()[0]
    if kind in _DLPACK_CUDA:
        import cupy

        # Unlike asarray, from_dlpack orders the producer's stream before the current one.
        source = _plain(cupy.from_dlpack(tensor))
    elif kind in _DLPACK_HOST:
        source = _plain(np.from_dlpack(tensor))
    else:
        raise TypeError(
            f"{name} is on {getattr(tensor, 'device', 'an unknown device')}; "
            "move it to the CPU or a CUDA device"
        )
    library = sys.modules.get(type(tensor).__module__.partition(".")[0])
    if hasattr(tensor, "__array_namespace__"):
        library = tensor.__array_namespace__()
    importer = getattr(type(tensor), "from_dlpack", None) or getattr(library, "from_dlpack", None)
    if importer is not None:
        # NumPy's scalars, which its reductions return, cannot be exported.
        source.restore = lambda array: importer(source.place.put(array))
    return source

"""Whatever a caller passes as an array, behind one interface that reads it a piece at a time."""

import os
import sys
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

from gpuncc._backend.place import HOST, Array, Place, Shape, is_cupy
from gpuncc._backend.wrappers import fill_values, library_of, unwrapped

# DLDeviceType codes of the DLPack standard: plain and pinned host memory; CUDA and managed.
_DLPACK_HOST = (1, 3)
_DLPACK_CUDA = (2, 13)

# Libraries whose lazy stacks scale or mask samples as they read them, which only a slice shows.
_DECODING = {"iris", "netCDF4", "nibabel"}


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
        True where a sample does not count. If the array is lazy, so is this.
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
            piece = _computed(piece)
            is_hidden = self.missing is None and np.ma.is_masked(piece)
            if is_hidden or not np.can_cast(piece.dtype, self.dtype):
                raise TypeError(
                    f"this {type(self.array).__name__} says that it holds plain {self.dtype}, but "
                    f"a part of it is {'masked ' * is_hidden}{piece.dtype}; read it into one array"
                )
            if isinstance(self.missing, LazyMask):
                self.missing.note(index, piece)
            piece = np.asarray(np.ma.getdata(piece), self.dtype)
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


class LazyMask:
    """Where the slices of a lazy stack are masked, or hold one of its `fills`."""

    dtype = np.dtype(bool)

    def __init__(self, stack: Any, fills: list[float]) -> None:
        self._stack, self._fills, self.shape = stack, fills, tuple(stack.shape)
        self.ndim = len(self.shape)
        self._noted: tuple[Any, Array] = None, None

    def note(self, index: tuple[slice, ...], piece: Array) -> None:
        """Keep the flags of a slice that has just been read, since they are asked for next."""
        self._noted = index, self._flags(piece)

    def __getitem__(self, index: Any) -> Array:
        (noted, flags), self._noted = self._noted, (None, None)
        box = index if isinstance(index, tuple) else (index,)
        if box[: -1 if box and box[-1] is ... else None] == noted:
            return flags
        return self._flags(_computed(self._stack[index]))

    def _flags(self, piece: Array) -> Array:
        return np.ma.getmaskarray(piece) | np.isin(np.ma.getdata(piece), self._fills)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self[(...,)]

    def any(self) -> bool:
        return bool(self[(...,)].any())


def _computed(piece: Any) -> Array:
    """A slice of a lazy stack as a NumPy array, masked if it is."""
    piece = getattr(piece, "variable", piece).data if "xarray" in library_of(piece) else piece
    return np.asanyarray(unwrapped(piece.compute() if is_dask(piece) else piece, "a slice"))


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
    if source.dtype.type.__module__ == "ml_dtypes":
        source = _plain(np.asarray(source.read(), np.float32))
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
    if isinstance(value, deque):
        value = list(value)
    if (
        not isinstance(value, list | tuple | int | float)
        and (inner := unwrapped(value, name)) is not value
    ):
        return _adopt_other(inner, name)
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
        return _lazy(value)
    try:
        converted = np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give all its rows one shape ({error})") from None
    return _adopt_other(converted, name)


def _plain(array: Array) -> Source:
    place = Place.of(array)
    return Source(array, place, tuple(array.shape), place.numpy_dtype(array.dtype))


def _lazy(stack: Any) -> Source:
    shape, fills = tuple(stack.shape), fill_values(getattr(stack, "attrs", None), stack.dtype)
    sample = getattr(stack, "_meta", None) if is_dask(stack) else None
    if library_of(stack) & _DECODING and 0 not in shape:
        sample = _computed(stack[(*[slice(0, 1)] * len(shape), ...)])
    missing = LazyMask(stack, fills) if fills or np.ma.isMaskedArray(sample) else None
    dtype = stack.dtype if sample is None else sample.dtype
    return Source(stack, HOST, shape, dtype, missing, lazy=True)


def _holds_special(items: list[Any] | tuple[Any, ...]) -> bool:
    """Whether `np.asarray` on this list might drop what an item says, or where it is."""
    return any(
        any(_holds_special(item) for item in items if type(item) is kind)
        if issubclass(kind, list | tuple)
        else not (kind is np.ndarray or issubclass(kind, Number | np.generic | str | None))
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
    return False if source.missing is None else np.asarray(source.missing)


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
    if library_of(value) & {"array_api_strict"}:
        return False
    viewable = value.__dlpack_device__()[0] in _DLPACK_HOST + _DLPACK_CUDA
    return viewable or not hasattr(value, "__array_namespace__")


def _through_dlpack(tensor: Any, name: str) -> Source:
    if getattr(tensor, "requires_grad", False):
        raise TypeError(f"{name} tracks gradients, which gpuncc does not; pass {name}.detach()")
    libraries = library_of(tensor)
    if "torch" in libraries:
        tensor = tensor.resolve_conj().resolve_neg()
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
    # A subclass, such as MONAI's of PyTorch's tensor, belongs to the library of its base.
    bases = type(tensor).__mro__
    owners: list[Any] = [sys.modules.get(base.__module__.partition(".")[0]) for base in bases]
    if hasattr(tensor, "__array_namespace__"):
        owners = [tensor.__array_namespace__()]
    importers = [x.from_dlpack for x in (type(tensor), *owners) if hasattr(x, "from_dlpack")]
    # JAX would round 64-bit results to 32 bits.
    jax: Any = sys.modules.get("jax") if libraries & {"jax", "jaxlib"} else None

    def restore(array: Array) -> Array:
        with jax.enable_x64() if hasattr(jax, "enable_x64") else nullcontext():
            # NumPy's scalars, which its reductions return, cannot be exported.
            return importers[0](source.place.put(array))

    if importers:
        source.restore = restore
    return source

"""Where arrays live: a namespace and a device."""

import sys
import threading
from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, SupportsIndex, TypeAlias

import array_api_compat
import numpy as np

Array: TypeAlias = Any
DType: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]


class Abilities(NamedTuple):
    """What the layers above may ask of a place.

    Attributes
    ----------
    engine
        The package of `_engines` that is tried first.
    queues_work
        Whether calls return before they are done, so that few large ones beat many small ones,
        and reading a result waits.
    max_chunk_bytes
        Scratch beyond which a group of array calls gains nothing. On the host, it stays in cache.
    call_samples
        One call costs about as much as picking this many samples by their indices.
    """

    engine: str
    queues_work: bool
    max_chunk_bytes: int
    call_samples: int


_ABILITIES = {
    "host": Abilities("cpu", False, 2**25, 2**10),
    "cuda": Abilities("cuda", True, 2**30, 2**18),
    "other": Abilities("portable", True, 2**28, 2**14),
}
_ANYWHERE = nullcontext()


@dataclass(frozen=True)
class Place:
    """An array namespace and one of its devices.

    ``kind`` is "host" for NumPy, "cuda" for CuPy and "other" for any other array-API library. Only
    this package reads it. The rest ask `abilities`.
    """

    kind: Literal["host", "cuda", "other"]
    name: str
    xp: Any = field(compare=False, repr=False)
    device: Any = field(compare=False, repr=False)

    @staticmethod
    def of(array: Array) -> "Place":
        """The place of a NumPy, CuPy or array-API array."""
        if isinstance(array, np.ndarray | np.generic):
            return HOST
        xp, device = array_api_compat.array_namespace(array), array_api_compat.device(array)
        if is_cupy(array):
            return Place("cuda", f"cuda:{device.id}", xp, device)
        return Place("other", f"{xp.__name__} {device}", xp, device)

    @property
    def abilities(self) -> Abilities:
        return _ABILITIES[self.kind]

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        # The host is compared by identity, so a copy of it must be the same object.
        return "HOST" if self.kind == "host" else super().__reduce_ex__(protocol)

    def active(self) -> AbstractContextManager[Any]:
        """A context in which work runs here. CuPy launches on its current device."""
        return type(self.device)(self.device.id) if self.kind == "cuda" else _ANYWHERE

    def lane(self) -> Hashable:
        """Equal for calls whose work surely runs in order, and so may share device scratch."""
        if self.kind != "cuda":
            return self.name
        return self.name, self._stream(), threading.get_ident()

    def wait(self) -> None:
        """Return once the work queued so far is done, so that any stream may read its results."""
        if self.kind == "cuda":
            self._stream().synchronize()

    def _stream(self) -> Any:
        import cupy

        return cupy.cuda.get_current_stream(self.device.id)

    def put(self, array: Array, dtype: DType = None) -> Array:
        """`array`, from any place, as an array of this one. Copies only when it must."""
        if self is HOST and type(array) is np.ndarray:
            return array if dtype is None else array.astype(dtype, copy=False)
        if isinstance(array, list | tuple | int | float):
            array = np.asarray(array)
        origin = Place.of(array)
        if origin != self and origin is not HOST:
            array = origin.to_host(array)
        with self.active():
            array = self.xp.asarray(array, device=self.device)
            return array if dtype is None else self.xp.astype(array, dtype, copy=False)

    def to_host(self, array: Array) -> np.ndarray[Any, Any]:
        """An array of this place as a NumPy array. Waits for the device."""
        if self.kind == "cuda":
            return array.get()
        if self.kind == "other":
            default = self.xp.__array_namespace_info__().default_device()
            return np.from_dlpack(array_api_compat.to_device(array, default))
        return np.asarray(array)

    def without_subnormals(self, array: Array) -> Array:
        """The same values, in a dtype whose arithmetic here tells the least of them from 0.

        CuPy's kernels flush float32 subnormals, even in a cast, so they are rebuilt from bits.
        """
        if self.kind != "cuda" or array.dtype.char not in "fF":
            return array
        xp, is_complex = self.xp, array.dtype.kind == "c"
        bits = xp.ascontiguousarray(array).view(xp.int32)
        size = bits & 0x7FFFFFFF
        tiny = xp.astype(xp.where(bits < 0, -size, size), xp.float64) * 2.0**-149
        wide = xp.where(size < 0x800000, tiny, xp.astype(bits.view(xp.float32), xp.float64))
        return wide.view(xp.complex128) if is_complex else wide

    def reshape(self, array: Array, shape: Shape) -> Array:
        """NumPy's method takes a fraction of its function's time, which small calls feel."""
        return self.xp.reshape(array, shape) if self.kind == "other" else array.reshape(shape)

    def arange(self, count: int) -> Array:
        return self.xp.arange(count, dtype=self.xp.int64, device=self.device)

    def empty(self, shape: Shape, dtype: DType) -> Array:
        return self.xp.empty(shape, dtype=dtype, device=self.device)

    def zeros(self, shape: Shape, dtype: DType) -> Array:
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def full(self, shape: Shape, value: complex, dtype: DType) -> Array:
        return self.xp.full(shape, value, dtype=dtype, device=self.device)

    def dtype(self, dtype: np.dtype[Any]) -> DType:
        """This namespace's counterpart of a NumPy dtype."""
        return getattr(self.xp, dtype.name) if self.kind == "other" else dtype

    def numpy_dtype(self, dtype: DType) -> np.dtype[Any]:
        """The NumPy counterpart of one of this namespace's dtypes."""
        if self.kind != "other":
            return np.dtype(dtype)
        named = self.xp.__array_namespace_info__().dtypes()
        return np.dtype(next((name for name, known in named.items() if known == dtype), object))

    def has_float64(self) -> bool:
        if self.kind != "other":
            return True
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def all_set(self, flags: Array) -> bool:
        """Waits for a device. On the host, a reduction would take longer to start than this."""
        return 0 not in flags.tobytes() if self is HOST else bool(self.xp.all(flags))

    def may_hold(self, flags: Array) -> bool:
        """False only if no flag is set. Never waits for a device, so there it is always True."""
        return self.kind != "host" or bool(flags.any())


HOST = Place("host", "cpu", np, "cpu")


def is_cupy(value: object) -> bool:
    # A program may block the import with a None in sys.modules, which array-api-compat trips over.
    return sys.modules.get("cupy") is not None and array_api_compat.is_cupy_array(value)

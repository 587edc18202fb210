"""The stand-in's arrays: NumPy underneath, but as strict as CuPy about what lives where."""

import inspect
import operator
import weakref
from types import SimpleNamespace

import numpy as np

from tests.engines.cuda.stand_in.allowed import DTYPES, WAITING, refusal, ufunc_dtypes
from tests.engines.cuda.stand_in.hardware import (
    GARBAGE,
    Device,
    DeviceFault,
    Memory,
    get_current_stream,
    machine,
)

_pinned = weakref.WeakValueDictionary()


def _each(function, item):
    if type(item) in (list, tuple):
        return type(item)(_each(function, part) for part in item)
    return function(item)


def call(name, function, *args, **kwargs):
    """A NumPy function applied to device arrays. Views are free, and all else is a launch."""
    given = []

    def unwrap(item):
        if isinstance(item, np.ndarray):
            raise TypeError(f"{name}: Unsupported type {type(item)}")
        if isinstance(item, ndarray):
            given.append(item)
            return item.host
        return item

    def wrap(result):
        if not isinstance(result, np.ndarray | np.generic):
            return result
        for array in given:
            if result is array.host:
                return array
            if np.may_share_memory(result, array.host):
                return ndarray(result, array.memory)
        made = ndarray(np.asarray(result))
        # cupy.empty takes memory from the pool and launches nothing.
        if name.startswith("empty"):
            made.host.reshape(-1, order="A").view(np.uint8)[:] = GARBAGE
        else:
            machine().enqueue("array", name, [array.memory for array in given], [made.memory])
        return made

    args, kwargs = _each(unwrap, args), {key: _each(unwrap, value) for key, value in kwargs.items()}
    with machine().arithmetic():
        result = function(*args, **kwargs)
    if name in WAITING:
        get_current_stream().synchronize()
    return _each(wrap, result)


def mirror(name, real, numpy_function):
    """CuPy's function `real` on the stand-in. Its arguments must fit the real signature."""
    signature = inspect.signature(real) if inspect.isfunction(real) else None

    def function(*args, **kwargs):
        if signature:
            signature.bind(*args, **kwargs)
        return call(name, numpy_function, *args, **kwargs)

    def in_cupys_dtype(*args, **kwargs):
        dtypes, result = ufunc_dtypes(real, args, kwargs), numpy_function(*args, **kwargs)
        chosen = kwargs or len(args) > real.nin or real.nout > 1
        return result if chosen else result.astype(dtypes[0], copy=False)

    if type(real).__name__ == "ufunc" and isinstance(numpy_function, np.ufunc):
        return lambda *args, **kwargs: call(name, in_cupys_dtype, *args, **kwargs)
    return function


def _is_pinned(array):
    root = array if array.base is None else array.base
    return _pinned.get(id(root)) is root


def _on_device(index):
    """An index with its host arrays uploaded, as CuPy does. Any use of a mask waits."""
    parts = index if isinstance(index, tuple) else (index,)
    parts = tuple(asarray(p) if isinstance(p, np.ndarray | list) else p for p in parts)
    return parts, any(isinstance(p, ndarray) and p.dtype == bool for p in parts)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host, memory=None):
        if host.dtype.char not in DTYPES or not host.dtype.isnative:
            raise ValueError(f"Unsupported dtype {host.dtype}")
        self.host, self.memory = host, memory or Memory(host.nbytes)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __len__(self):
        return len(self.host)

    def __getitem__(self, index):
        index, by_mask = _on_device(index)
        if by_mask:
            get_current_stream().synchronize()
        # With the ellipsis even a single element is a view, as it is in CuPy.
        index = index if any(part is ... for part in index) else (*index, ...)
        return call("getitem", operator.getitem, self, index)

    def __setitem__(self, index, value):
        index, by_mask = _on_device(index)
        if by_mask:
            get_current_stream().synchronize()
        call("setitem", operator.setitem, self, index, value)
        reads = [item.memory for item in (*index, value) if isinstance(item, ndarray)]
        machine().enqueue("array", "setitem", reads, [self.memory])

    def __dlpack__(self, *, stream=None, max_version=None, dl_device=None, copy=None):
        return self

    def __dlpack_device__(self):
        return 2, self.memory.device

    @property
    def device(self):
        return Device(self.memory.device)

    @property
    def data(self):
        return SimpleNamespace(ptr=self.host.ctypes.data)

    def get(self, stream=None, order="C", out=None, blocking=True):
        with self.device:
            stream = stream or get_current_stream()
            now = machine().enqueue("copy", "download", [self.memory], stream=stream)
        out = np.empty(self.shape, self.dtype) if out is None else out
        _check_copy(self, out)
        values = self.host.copy()
        out.reshape(-1).view(np.uint8)[:] = GARBAGE
        machine().copies.append((now, lambda: np.copyto(out, values)))
        if blocking or not _is_pinned(out):
            stream.synchronize()
        return out

    def set(self, arr, stream=None):
        _check_copy(self, arr)
        now = machine().enqueue("copy", "upload", writes=[self.memory], stream=stream)
        self.host[...] = arr
        if not _is_pinned(arr):
            return (stream or get_current_stream()).synchronize()
        sent, source = arr.tobytes(), weakref.ref(arr if arr.base is None else arr.base)

        def complete():
            if source() is None or sent not in source().tobytes():
                raise DeviceFault("a pinned buffer was refilled or freed during its upload")

        return machine().copies.append((now, complete))


def _check_copy(device, host):
    if (device.shape, device.dtype) != (host.shape, host.dtype):
        raise TypeError(f"cannot copy {device.dtype}{device.shape} as {host.dtype}{host.shape}")
    if not host.flags.c_contiguous:
        raise RuntimeError("a host buffer must be contiguous")


def _method(name):
    return lambda self, *args, **kw: call(name, getattr(np.ndarray, name), self, *args, **kw)


def _in_place(name):
    def method(self, other):
        self[...] = _method(name)(self, other).astype(self.dtype, casting="same_kind", copy=False)
        return self

    return method


for _name in ["shape", "dtype", "ndim", "size", "nbytes", "itemsize", "flags", "strides"]:
    setattr(ndarray, _name, property(lambda self, name=_name: getattr(self.host, name)))
for _name in ["real", "imag", "T"]:
    setattr(ndarray, _name, property(lambda s, n=_name: call(n, operator.attrgetter(n), s)))
for _name in ["astype", "copy", "reshape", "view", "ravel", "transpose", "argsort"]:
    setattr(ndarray, _name, _method(_name))
for _name in ["any", "all", "sum", "max", "min"]:
    setattr(ndarray, _name, _method(_name))
for _name in ["eq", "ne", "lt", "le", "gt", "ge", "neg", "invert", "abs"]:
    setattr(ndarray, f"__{_name}__", _method(f"__{_name}__"))
for _name in "add sub mul truediv floordiv mod pow and or xor rshift lshift".split():  # noqa: SIM905
    setattr(ndarray, f"__{_name}__", _method(f"__{_name}__"))
    setattr(ndarray, f"__r{_name}__", _method(f"__r{_name}__"))
    setattr(ndarray, f"__i{_name}__", _in_place(f"__{_name}__"))
ndarray.__matmul__ = refusal("@")
for _type in (bool, int, float, complex):
    setattr(ndarray, f"__{_type.__name__}__", lambda self, to=_type: to(self.get()))


def array(obj, dtype=None, copy=True, order="K", subok=False, ndmin=0, *, blocking=False):
    if isinstance(obj, ndarray):
        return call("array", np.array, obj, dtype, copy=copy or None)
    # CuPy stages the values in pinned memory of its own, and does not wait.
    uploaded = ndarray(np.array(obj, dtype, order="C"))
    machine().enqueue("copy", "upload", writes=[uploaded.memory])
    return uploaded


def asarray(a, dtype=None, order=None, *, copy=None, blocking=False):
    return array(a, dtype, copy)


def from_dlpack(array, *, device=None, copy=None):
    return array.__dlpack__(stream=get_current_stream().ptr)


def empty_pinned(shape, dtype=float, order="C"):
    buffer = np.empty(shape, dtype)
    _pinned[id(buffer)] = buffer
    return buffer

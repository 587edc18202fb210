"""A stand-in for CuPy and its GPUs, on which the package's own code runs unchanged.

Its modules are built name by name from the installed CuPy, so a name that CuPy lacks is missing
here too, and a function that is not `allowed` raises. array-api-compat's real CuPy wrappers run on
top of it.
"""

import gc
import pkgutil
import sys
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from types import ModuleType
from unittest import mock

import array_api_compat
import numpy as np

from gpuncc._backend import fft, relay
from gpuncc._engines.cuda import program
from gpuncc._engines.cuda.scores import transforms
from tests.engines.cuda.stand_in import allowed, arrays, hardware, launch
from tests.engines.cuda.stand_in.hardware import DeviceFault, machine
from tests.requirements import require_cupy

__all__ = ["HAND_MADE", "DeviceFault", "installed"]

# Everything that is not simply NumPy's function of the same name, by CuPy's module.
HAND_MADE = {
    "cupy": {
        "ndarray": arrays.ndarray,
        "array": arrays.array,
        "asarray": arrays.asarray,
        "from_dlpack": arrays.from_dlpack,
        "RawModule": launch.RawModule,
        "get_default_memory_pool": lambda: hardware.MemoryPool(),
    },
    "cupy.cuda": {
        "Device": hardware.Device,
        "Event": hardware.Event,
        "Stream": hardware.Stream,
        "get_allocator": hardware.get_allocator,
        "set_allocator": hardware.set_allocator,
        "get_current_stream": hardware.get_current_stream,
    },
    "cupy.cuda.device": {"Device": hardware.Device},
    "cupy.cuda.cufft": {"PlanNd": launch.PlanNd},
    "cupy.cuda.runtime": {
        "getDevice": lambda: machine().device,
        "getDeviceCount": lambda: machine().devices,
        "getDeviceProperties": lambda device: {"name": b"Stand-in"},
        "driverGetVersion": lambda: 13000,
        "runtimeGetVersion": lambda: 13000,
    },
    "cupy.cuda.nvrtc": {"getVersion": lambda: (13, 0)},
    "cupy.cuda.memory": {},
    "cupy.cuda.compiler": {},
    "cupy.fft": {},
    "cupy.linalg": {},
    "cupyx": {"empty_pinned": arrays.empty_pinned},
}
_NUMPY = {"cupy": np, "cupy.fft": np.fft, "cupy.linalg": np.linalg}
_COMPAT = "array_api_compat.cupy"
_proven_on_stand_in = {}


def _mirror(name):
    real, module = pkgutil.resolve_name(name), ModuleType(name)
    module.__path__ = []
    for member, value in vars(real).items():
        counterpart = getattr(_NUMPY.get(name), member, None)
        is_error = isinstance(value, type) and issubclass(value, Exception)
        if member.startswith("_") or isinstance(value, ModuleType):
            continue
        if value is counterpart or is_error or isinstance(value, int | float):
            setattr(module, member, value)
        elif callable(value) and callable(counterpart):
            is_allowed = member in allowed.ALLOWED[name] or type(value).__name__ == "ufunc"
            mirrored = arrays.mirror(member, value, counterpart)
            setattr(module, member, mirrored if is_allowed else allowed.refusal(f"{name}.{member}"))
    vars(module).update(HAND_MADE[name])
    if hasattr(real, "__all__"):
        module.__all__ = [member for member in real.__all__ if hasattr(module, member)]
    return module


@contextmanager
def _in_place_of_cupy(modules):
    names = {*modules, *(name for name in sys.modules if name.startswith(_COMPAT))}
    real = {name: sys.modules.pop(name) for name in names if name in sys.modules}
    sys.modules.update(modules)
    try:
        with mock.patch.object(array_api_compat, "cupy", modules.get(_COMPAT), create=True):
            yield
    finally:
        for name in [name for name in sys.modules if name in modules or name.startswith(_COMPAT)]:
            del sys.modules[name]
        sys.modules.update(real)


@cache
def _modules():
    require_cupy()
    modules = {name: _mirror(name) for name in HAND_MADE}
    for name, module in modules.items():
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(modules[parent], child, module)
    with _in_place_of_cupy(modules):
        import_module(_COMPAT)
        return modules | {name: m for name, m in sys.modules.items() if name.startswith(_COMPAT)}


@contextmanager
def installed():
    """Within this, ``import cupy`` gives the stand-in. Yields its fresh `Machine`."""
    with ExitStack() as stack:
        stack.enter_context(_in_place_of_cupy(_modules()))
        # What the package remembers about devices must not pass to or from a real one.
        stack.enter_context(
            mock.patch.multiple(program, _proven=_proven_on_stand_in, _failed=set())
        )
        stack.enter_context(mock.patch.object(fft, "_latest", type(fft._latest)()))
        stack.callback(relay._copy_streams.cache_clear)
        relay._copy_streams.cache_clear()
        stack.callback(transforms.forget_plans)
        transforms.forget_plans()
        fresh = hardware.switch_on()
        stack.callback(hardware.switch_off)
        yield fresh
        gc.collect(0)
        if fresh.late_faults:
            raise DeviceFault(fresh.late_faults[0])

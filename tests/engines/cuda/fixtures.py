"""Fixtures for tests that need a GPU. A conftest.py imports them for its folder."""

import os
import sys
from importlib import import_module

import pytest

from gpuncc._backend.cuda import NoGpuError, device_count
from gpuncc._engines.cuda.scores import scorer as engine
from tests.engines.cuda.stand_in import installed
from tests.requirements import require_module, require_program


@pytest.fixture
def machine():
    """The stand-in, in place of CuPy, with its record of launches, waits and memory."""
    if sys.platform != "linux":
        pytest.skip("the stand-in for a GPU runs on Linux only")
    require_program("g++")
    with installed() as fresh:
        yield fresh


@pytest.fixture
def cupy(request):
    """CuPy on a real GPU where GPUNCC_TEST_DEVICE=cuda, and otherwise the stand-in.

    A test that also asks for `machine` always gets the stand-in.
    """
    if os.environ.get("GPUNCC_TEST_DEVICE") == "cuda" and "machine" not in request.fixturenames:
        try:
            device_count()
        except NoGpuError as error:
            pytest.skip(f"GPUNCC_TEST_DEVICE=cuda, but {error}")
    else:
        request.getfixturevalue("machine")
    return import_module("cupy")


@pytest.fixture(params=["direct", "transforms"])
def path(request, monkeypatch):
    """Sends small templates down each of the engine's paths in turn."""
    if request.param == "transforms":
        monkeypatch.setattr(engine, "DIRECT_TAPS", 0)
    return request.param


@pytest.fixture
def nvml(monkeypatch):
    """A driver's C functions beneath the real nvidia-ml-py. Tests may remove or replace them."""
    pynvml = require_module("pynvml", 'pip install ".[cuda13]", which needs no GPU')

    def answer(**fields):
        def function(*arguments):
            for name, value in fields.items():
                setattr(arguments[-1]._obj, name, value)
            return pynvml.NVML_SUCCESS

        return function

    def driver_version(buffer, length):
        buffer.value = b"580.65"
        return pynvml.NVML_SUCCESS

    def handle(bus_id, device):
        known = bus_id.value == b"0000:01:00.0"
        return pynvml.NVML_SUCCESS if known else pynvml.NVML_ERROR_NOT_FOUND

    functions = {
        "nvmlInitWithFlags": answer(),
        "nvmlShutdown": answer(),
        "nvmlSystemGetDriverVersion": driver_version,
        "nvmlSystemGetCudaDriverVersion": answer(value=12080),
        "nvmlDeviceGetHandleByPciBusId_v2": handle,
        "nvmlDeviceGetMemoryInfo": answer(used=3 * 2**30),
        "nvmlDeviceGetUtilizationRates": answer(gpu=87),
        "nvmlDeviceGetPowerUsage": answer(value=215_000),
    }

    def look_up(name):
        return functions.get(name, lambda *_: pynvml.NVML_ERROR_NOT_SUPPORTED)

    monkeypatch.setattr(pynvml, "_LoadNvmlLibrary", lambda: None)
    monkeypatch.setattr(pynvml, "_nvmlGetFunctionPointer", look_up)
    return functions

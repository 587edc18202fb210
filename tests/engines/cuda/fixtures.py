"""Fixtures for tests that need a GPU. A conftest.py imports them for its folder."""

import os
import sys
from importlib import import_module
from math import prod

import pytest

from gpuncc._backend.cuda import NoGpuError, device_count
from gpuncc._engines.cuda.kernels import holds_exactly
from gpuncc._engines.cuda.scores import scorer as engine
from gpuncc._engines.cuda.scores.batched import TransformPath
from gpuncc._engines.cuda.scores.constants import DIRECT_TAPS
from gpuncc._engines.cuda.scores.direct import DirectPath
from gpuncc._engines.cuda.scores.scorer import choose_path
from gpuncc._engines.cuda.scores.tiles import TilePath, shared_samples
from gpuncc._engines.cuda.scores.tiling import shared_tiling
from gpuncc._engines.cuda.scores.work import is_masked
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


def forced(name):
    """In place of `choose_path`: the path of this name wherever it can serve."""

    def choose(problem, kernels, frame):
        taps, real = problem.channels * prod(problem.window), kernels.variant.real
        if is_masked(problem):
            return choose_path(problem, kernels, frame)
        if name == "direct" and taps <= DIRECT_TAPS and holds_exactly(real, problem.frame_dtype):
            return DirectPath(problem, kernels, frame)
        if name == "tiles" and (
            cut := shared_tiling(frame, problem.window, shared_samples(kernels))
        ):
            return TilePath(problem, kernels, frame, cut)
        return TransformPath(problem, kernels, frame)

    return choose


@pytest.fixture(params=["direct", "tiles", "transforms"])
def path(request, monkeypatch):
    """Sends searches down each of the engine's paths in turn."""
    monkeypatch.setattr(engine, "choose_path", forced(request.param))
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

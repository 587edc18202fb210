"""`gpuncc info`, and the reasons why there is no GPU."""

import sys

import pytest

import gpuncc
from gpuncc._backend.cuda import device_count
from gpuncc._cli.installation import report
from gpuncc._engines.cpu import describe
from tests.engines.cuda import fixtures
from tests.requirements import require_cupy

machine, nvml = fixtures.machine, fixtures.nvml
pytestmark = pytest.mark.skipif(sys.platform == "darwin", reason="macOS has no CUDA")


def assert_no_gpu_because(*phrases):
    """The report and the error of a Matcher give the same reason."""
    with pytest.raises(RuntimeError, match="device='cuda' needs a GPU, but ") as caught:
        gpuncc.Matcher([1, 2, 4], device="cuda")
    reason = str(caught.value).partition(", but ")[2]
    assert f"none usable: {reason}" in report()
    for phrase in phrases:
        assert phrase in reason


@pytest.fixture
def runtime(monkeypatch):
    """The real CuPy, with a driver of the given version that counts the given devices."""
    runtime = require_cupy().cuda.runtime

    def pretend(driver, devices=0, status=35):
        def count():
            if devices == 0:
                raise runtime.CUDARuntimeError(status)
            return devices

        monkeypatch.setattr(runtime, "driverGetVersion", lambda: driver)
        monkeypatch.setattr(runtime, "runtimeGetVersion", lambda: 13020)
        monkeypatch.setattr(runtime, "getDeviceCount", count)

    return pretend


def test_this_machine():
    text = report()
    assert gpuncc.__version__ in text
    assert describe() in text
    assert ("cuda:0" in text) != ("none usable" in text)


def test_neither_cupy_nor_a_driver(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setitem(sys.modules, "pynvml", None)
    assert_no_gpu_because("CuPy is not installed", ".[cuda12]", ".[cuda13]")


@pytest.mark.usefixtures("nvml")
def test_the_extra_is_chosen_by_the_driver(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert_no_gpu_because('extra for CUDA 12: pip install ".[cuda12]"')
    assert "580.65, for CUDA up to 12.8" in report()


def test_a_cupy_that_fails_to_load(monkeypatch, tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('libcudart.so.13: no such file')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    assert_no_gpu_because("CuPy fails to load", "libcudart.so.13")


def test_no_driver(runtime):
    runtime(0)
    assert_no_gpu_because("no NVIDIA driver", "CUDA 13")


def test_an_old_driver(runtime):
    runtime(12040)
    assert_no_gpu_because("supports CUDA 12.4", "needs CUDA 13", ".[cuda12]")


def test_hidden_devices(runtime, monkeypatch):
    runtime(13000, status=100)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert_no_gpu_because("cudaErrorNoDevice", "CUDA_VISIBLE_DEVICES is ''")


def test_a_missing_library(runtime, monkeypatch):
    def absent():
        raise RuntimeError("libnvrtc.so.13 not found")

    runtime(13000, devices=1)
    assert device_count() == 1
    monkeypatch.setattr(sys.modules["cupy"].cuda.nvrtc, "getVersion", absent)
    assert_no_gpu_because("cannot load NVRTC", "libnvrtc.so.13", ".[cuda13]")


@pytest.mark.usefixtures("machine")
def test_devices_with_and_without_sensors(nvml):
    first, second = report().splitlines()[-2:]
    common = "Stand-in, compute capability 12.0, 8 GiB of 8 GiB free"
    assert first.split(None, 1) == ["cuda:0:", f"{common}, 87% busy, 215 W"]
    assert second.split(None, 1) == ["cuda:1:", common]
    del nvml["nvmlDeviceGetPowerUsage"]
    assert report().splitlines()[-2].endswith("87% busy")

"""The GPU benchmark's own code, on the stand-in. Its times mean nothing there."""

import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from skimage.feature import match_template

from benchmarks import counts, gpu
from benchmarks.workloads import Workload
from gpuncc._backend.cuda import NoGpuError
from gpuncc._engines.cuda.scores.scorer import CudaScorer
from tests.cases import noise


@pytest.fixture
def workloads(cupy, machine, monkeypatch, rng):
    """Small workloads of each kind, and scikit-image in the place of its port, cuCIM."""
    small = {
        "rows": Workload(noise(rng, (4, 30)), noise(rng, 7), {}),
        "bank": Workload(noise(rng, (14, 15)), noise(rng, (2, 4, 5)), {"ndim": 2}),
        "once": Workload(noise(rng, (14, 15)), noise(rng, (4, 5)), {}, one_shot=True),
        "masked": Workload(noise(rng, (2, 30)), noise(rng, 3), {"mask": [1, 2, 1]}),
    }
    port = SimpleNamespace(
        match_template=lambda f, t: cupy.asarray(match_template(f.get(), t.get()))
    )
    monkeypatch.setitem(sys.modules, "cucim.skimage.feature", port)
    monkeypatch.setattr(gpu, "WORKLOADS", {name: partial(small.get, name) for name in small})


@pytest.mark.usefixtures("workloads", "nvml")
@pytest.mark.slow
def test_every_column_is_filled(capsys):
    gpu.main(["--seconds", "0"])
    lines = capsys.readouterr().out.splitlines()[-4:]
    rows = [dict(zip(gpu.HEADER, line.strip("| ").split(" | "), strict=True)) for line in lines]
    for row in rows:
        assert (row["busy"], row["power"], row["peak memory"]) == ("87%", "215 W", "3 GiB")
        assert [row[name][-1] for name in gpu.RIVALS].count("x") == 4 - (row is rows[3])
    assert all(float(row["cuCIM's error"]) < 1e-4 for row in rows[:3])


@pytest.mark.usefixtures("workloads")
def test_a_wrong_result_stops_it(monkeypatch):
    gpu.main(["rows", "--seconds", "0"])
    scores = CudaScorer.scores
    monkeypatch.setattr(CudaScorer, "scores", lambda *arguments: scores(*arguments) * 0.99)
    with pytest.raises(AssertionError, match="CUDA engine differs"):
        gpu.main(["rows", "--seconds", "0"])


def test_without_a_gpu_it_says_why(monkeypatch, capsys):
    def none():
        raise NoGpuError("no NVIDIA driver is installed")

    monkeypatch.setattr(gpu, "device_count", none)
    gpu.main([])
    assert capsys.readouterr().out.endswith("no usable GPU: no NVIDIA driver is installed\n")


@pytest.mark.slow
@pytest.mark.usefixtures("machine")
def test_nvrtcs_own_output_is_counted_and_gives_the_right_scores(rng):
    frame = rng.standard_normal((150, 160), np.float32)
    launches, size, instructions, doubles, _ = counts.count(frame, frame[:3, :5], {})
    assert (launches, size, doubles) == ("3", "8", "0")
    # A tap takes a load, a subtraction and three sums.
    assert 5 * 15 < int(instructions) < 1000

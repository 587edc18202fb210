"""What the engine asks of a device: launches, waits, plans, memory, and the right stream."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import gpuncc
from gpuncc._engines.cuda.kernels import Kernels
from gpuncc._plan.frames import Frames
from tests.cases import noise
from tests.oracle import assert_keeps_promise, oracle


@pytest.fixture
def warm(cupy, machine):
    """The kernels have passed their trial, which waits for the device."""
    for dtype in "fdFD":
        gpuncc.ncc(cupy.zeros(4, dtype), np.arange(2, dtype=dtype))
    machine.launches.clear()
    machine.waits = machine.peak = machine.plans = 0


def launches_of(machine, call, *arguments):
    call(*arguments)
    machine.launches.clear()
    call(*arguments)
    return machine.names()


@pytest.mark.usefixtures("warm")
@pytest.mark.parametrize("call", ["scores", "locate"])
@pytest.mark.parametrize(
    "options",
    [{}, {"mode": "same", "demean": False}, {"max_memory": 30_000}, {"part": "abs"}],
    ids=str,
)
def test_no_wait_even_on_the_first_call_with_repairs(cupy, machine, path, rng, call, options):
    frames = noise(rng, (3, 1, 20, 30))
    frames[..., :15] += 1e6
    getattr(gpuncc.Matcher(noise(rng, (2, 4, 5)), ndim=2, **options), call)(cupy.asarray(frames))
    assert "repair" in machine.names()
    assert machine.waits == 0


@pytest.mark.usefixtures("warm")
@pytest.mark.parametrize("call", ["scores", "locate"])
@pytest.mark.parametrize("pairs", [False, True])
def test_launches_do_not_depend_on_the_number_of_frames(cupy, machine, path, rng, call, pairs):
    def launches(count):
        matcher = gpuncc.Matcher(noise(rng, (count, 5) if pairs else 5), ndim=1)
        return launches_of(machine, getattr(matcher, call), cupy.asarray(noise(rng, (count, 24))))

    assert launches(4) == launches(400)


@pytest.mark.usefixtures("warm")
def test_the_manual_lists_the_launches(cupy, machine, rng):
    manual = (Path(__file__).parents[3] / "docs" / "gpu.md").read_text()
    tables = re.findall(r"\| Launch \|.*\n\|-.*\n((?:\|.*\n)+)", manual)
    frames = cupy.asarray(noise(rng, (2, 30, 30)))
    for table, size in zip(tables, (17, 16), strict=True):
        matcher = gpuncc.Matcher(noise(rng, (size, size)))
        listed = [name.lower() for name in re.findall(r"^\| `?(\w+)`?[^|*]* \|", table, re.M)]
        assert launches_of(machine, matcher.scores, frames) == listed


@pytest.mark.usefixtures("warm")
def test_the_portable_engine_reads_one_scalar_from_cupy(cupy, machine, method, rng):
    matcher = gpuncc.Matcher(noise(rng, (3, 4)), method=method, mask=rng.random((3, 4)))
    matcher.locate(cupy.asarray(noise(rng, (5, 12, 14))))
    assert machine.waits == 1


@pytest.fixture
def listed(monkeypatch, machine):
    """For each launch that goes through the doubtful windows, how many it has to do."""
    counts, launch = {}, Kernels.through_list

    def counting(self, name, windows, *arguments):
        doubtful, count = (array.host for array in arguments[-2:])
        counts[name] = np.count_nonzero(doubtful[: count[0]] < windows)
        launch(self, name, windows, *arguments)

    monkeypatch.setattr(Kernels, "through_list", counting)
    return counts


@pytest.mark.usefixtures("warm")
@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64"])
def test_large_flat_areas_need_no_second_look(cupy, path, listed, rng, dtype):
    frame = np.full((60, 60), 200, dtype)
    # Multiplying by a mask leaves zeros of both signs.
    frame[:, :20] = noise(rng, (60, 20), dtype) * np.zeros((), dtype)
    gpuncc.ncc(cupy.asarray(frame), noise(rng, (6, 6), dtype))
    assert set(listed.values()) == {0}


@pytest.mark.usefixtures("warm")
def test_quiet_windows_of_a_photograph_are_settled_by_the_cheap_retry(cupy, listed):
    from skimage.data import camera

    frame = camera()[20:140, 120:240]
    scores = gpuncc.ncc(cupy.asarray(frame), frame[90:107, 80:97]).get()
    assert_keeps_promise(scores, oracle(frame, frame[90:107, 80:97]))
    assert listed["retry"] > 100
    assert listed["repair"] == 0


@pytest.mark.usefixtures("warm")
def test_a_matcher_keeps_its_plans_and_bounds_them(cupy, machine, rng):
    matcher = gpuncc.Matcher(noise(rng, 300), max_memory=1_000_000)
    frames = cupy.asarray(noise(rng, (12, 1000)))
    matcher.scores(frames[:2]), matcher.scores(frames[2:4])
    assert machine.plans == 3
    for count in range(3, 13):
        matcher.scores(frames[:count])
    newest = 12 * 1002 * 4
    assert 0 < machine.used[0] - frames.nbytes <= 200_000 + newest
    del matcher
    assert machine.used[0] == frames.nbytes


@pytest.mark.usefixtures("warm")
@pytest.mark.parametrize(
    ("shape", "window", "dtype", "options"),
    [
        ((8, 700), (40,), "float32", {"ndim": 1}),
        ((3, 1, 30, 40), (4, 5, 6), "complex64", {"ndim": 2}),
        ((2, 10, 12, 14, 2), (2, 3, 3, 3, 2), "float64", {"ndim": 3, "channel_axis": -1}),
    ],
)
def test_the_cost_covers_the_scratch(cupy, machine, path, rng, shape, window, dtype, options):
    matcher = gpuncc.Matcher(noise(rng, window, dtype), **options)
    frames = cupy.asarray(noise(rng, shape, dtype))
    job = matcher._search.peak_job(Frames.adopt(frames))
    machine.peak = before = machine.used[0]
    matcher.locate(frames)
    planned = job._chunker._scratch(job.layout.whole, (1,) * options["ndim"])
    assert planned / 3 < machine.peak - before <= planned


def test_work_runs_on_the_arrays_device_and_the_current_stream(cupy, machine, path, rng):
    frames, template = noise(rng, (2, 20, 30)), noise(rng, (4, 5))
    matcher = gpuncc.Matcher(cupy.asarray(template))
    with cupy.cuda.Device(1), cupy.cuda.Stream() as stream:
        there = cupy.asarray(frames)
        with cupy.cuda.Device(0):
            matcher.scores(there)
            machine.launches.clear()
            scores = matcher.scores(there)
        assert {launch.stream for launch in machine.launches} == {stream}
        assert scores.device.id == 1
        assert_keeps_promise(scores.get(), oracle(frames, template))


@pytest.mark.parametrize("method", ["auto", "lewis"])
@pytest.mark.parametrize("threads", [1, 3])
def test_one_matcher_on_several_streams(cupy, rng, method, threads):
    frames, template = noise(rng, (3, 2, 400)), noise(rng, 300)
    matcher = gpuncc.Matcher(cupy.asarray(template), method=method)

    def start(batch):
        with cupy.cuda.Stream(non_blocking=True) as stream:
            return stream, matcher.scores(cupy.asarray(batch))

    with ThreadPoolExecutor(threads) as pool:
        started = list(pool.map(start, frames))
    scores = [array.get(stream) for stream, array in started]
    assert_keeps_promise(np.stack(scores), oracle(frames, template))

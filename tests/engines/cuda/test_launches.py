"""What the engine asks of a device: launches, waits, plans, memory, and the right stream."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import gpuncc
from benchmarks.counts import job_launches
from gpuncc._engines.cuda.kernels import Kernels
from gpuncc._engines.cuda.scores import work
from gpuncc._engines.cuda.scores.transforms import forget_plans
from gpuncc._plan.frames import Frames
from tests.cases import noise
from tests.oracle import assert_keeps_promise, oracle


@pytest.fixture
def warm(cupy, machine):
    """The kernels have passed their trial, which waits for the device."""
    for mask in (None, np.ones(2)):
        gpuncc.ncc(cupy.zeros(4, "f4"), np.arange(2, dtype="f4"), mask=mask)
    forget_plans()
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
    [
        {},
        {"mode": "same", "demean": False},
        {"max_memory": 30_000},
        {"part": "abs"},
        {"nan_policy": "omit"},
    ],
    ids=str,
)
def test_no_wait_even_on_the_first_call_with_repairs(cupy, machine, path, rng, call, options):
    frames = noise(rng, (3, 1, 20, 30))
    frames[..., :15] += 1e6
    getattr(gpuncc.Matcher(noise(rng, (2, 4, 5)), ndim=2, **options), call)(cupy.asarray(frames))
    assert {"repair", "repair_weighted", "score_tiles"} & set(machine.names())
    assert machine.waits == 0


@pytest.mark.usefixtures("warm")
@pytest.mark.parametrize("call", ["scores", "locate"])
@pytest.mark.parametrize("pairs", [False, True])
def test_launches_do_not_depend_on_the_number_of_frames(cupy, machine, path, rng, call, pairs):
    def launches(count):
        matcher = gpuncc.Matcher(noise(rng, (count, 5) if pairs else 5), ndim=1)
        return launches_of(machine, getattr(matcher, call), cupy.asarray(noise(rng, (count, 24))))

    assert launches(4) == launches(100)


MOST_LAUNCHES = {
    "locate": 3,
    "scores with a mask": 25,
    "scores, omitting NaN": 35,
    "find": 25,
    "locate, refined": 25,
    "track, adapting": 40,
    "dense displacement": 40,
}


@pytest.mark.parametrize("name", MOST_LAUNCHES)
def test_each_job_takes_few_launches_however_many_frames(machine, name):
    few, many = (job_launches(machine, name, count) for count in (3, 12))
    assert len(few) == len(many) <= MOST_LAUNCHES[name], many


@pytest.mark.usefixtures("warm")
@pytest.mark.parametrize("shape", [(128, 128), (16_000,), (24, 24, 24)])
def test_one_launch_scores_a_frame_that_fits_and_fits_its_peak(cupy, machine, rng, shape):
    frames = noise(rng, (2, *shape))
    matcher = gpuncc.Matcher(frames[1][(slice(3, 20),) * len(shape)])
    launches_of(machine, matcher.locate, cupy.asarray(frames))
    assert machine.names("kernel", "fft") == ["score_tiles"]


@pytest.mark.usefixtures("warm")
def test_the_manual_lists_the_launches(cupy, machine, path, rng):
    manual = (Path(__file__).parents[3] / "docs" / "gpu.md").read_text("utf-8")
    for mask in (None, np.tri(9)):
        matcher = gpuncc.Matcher(noise(rng, (9, 9)), mask=mask)
        names = launches_of(machine, matcher.scores, cupy.asarray(noise(rng, (2, 30, 30))))
        assert f"| {', '.join(f'`{name}`' for name in names)} |" in manual


@pytest.mark.usefixtures("warm")
@pytest.mark.parametrize("method", ["kaso", "lewis", "direct", "luo"])
def test_the_portable_engine_reads_one_scalar_from_cupy(cupy, machine, method, rng):
    matcher = gpuncc.Matcher(noise(rng, (3, 4)), method=method, mask=rng.random((3, 4)))
    matcher.locate(cupy.asarray(noise(rng, (5, 12, 14))))
    assert machine.waits == 1


@pytest.fixture
def listed(monkeypatch, machine):
    """How many windows each chunk leaves to be scored from the definition."""
    counts, repair = [], work.ScorePath.repair

    def counting(self, name, chunk, *arguments):
        counts.append(int(arguments[-1].host[0]))
        repair(self, name, chunk, *arguments)

    monkeypatch.setattr(work.ScorePath, "repair", counting)
    return counts


@pytest.mark.usefixtures("warm")
@pytest.mark.parametrize("path", ["direct", "transforms"], indirect=True)
@pytest.mark.parametrize("options", [{}, {"mask": np.tri(6)}, {"nan_policy": "omit"}], ids=list)
def test_large_flat_areas_need_no_repair(cupy, path, listed, rng, options):
    frame = np.full((60, 60), 0.7, np.float32)
    # Multiplying by a mask leaves zeros of both signs.
    frame[:, :20] = noise(rng, (60, 20)) * np.float32(0)
    frame[5::10, 35::10] = np.nan
    gpuncc.ncc(cupy.asarray(frame), noise(rng, (6, 6)), **options)
    assert listed[-1] == 0


def uneven(name, rng):
    frame, (y, x) = rng.standard_normal((150, 160)), np.indices((150, 160))
    bead = np.exp(-((y - 70) ** 2 + (x - 80) ** 2) / 18)
    return {
        "bead": 100 + frame + 3e4 * bead,
        "beads of three sizes": frame
        + 1e4 * bead
        + 1e9 * (y + x == 0)
        + 1e30 * (y * x == 149 * 159),
        "loud half": frame * np.where(x > 80, 1e6, 1),
        "plateaus": frame + 1e5 * (x > 80) + 2e5 * (y > 70),
    }[name]


@pytest.mark.parametrize("path", ["transforms"], indirect=True)
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["bead", "beads of three sizes", "loud half", "plateaus"])
def test_what_is_loud_sends_few_windows_to_repair(cupy, path, listed, rng, name, dtype):
    frame, template = uneven(name, rng).astype(dtype), noise(rng, (24, 24), dtype)
    scores = gpuncc.ncc(cupy.asarray(frame), template).get()
    for row in range(0, len(scores), 9):
        assert_keeps_promise(scores[row : row + 1], oracle(frame[row : row + 24], template))
    assert listed[-1] * template.size < 16 * frame.size


@pytest.mark.parametrize("mask", [None, np.ones((256, 256))], ids=["plain", "masked"])
def test_no_launch_could_repair_for_long(cupy, machine, warm, monkeypatch, mask):
    spans = []

    def note(self, name, count, *arguments, **keywords):
        if name.startswith("repair"):
            spans.append(arguments[-2:])

    monkeypatch.setattr(Kernels, "blocks", note)
    gpuncc.ncc(cupy.zeros((700, 700), "f4"), np.eye(256, dtype="f4"), mask=mask)
    assert sum(int(end - first) for first, end in spans) == 445**2
    assert max(int(end - first) for first, end in spans) * 256**2 <= 2**33


@pytest.mark.usefixtures("warm")
@pytest.mark.parametrize("path", ["transforms"], indirect=True)
def test_plans_outlive_their_matcher_and_are_bounded(cupy, machine, path, rng):
    frames = cupy.asarray(noise(rng, (12, 1000)))

    def search(count):
        gpuncc.ncc(frames[:count], noise(rng, 300), max_memory=1_000_000)

    search(2), search(2)
    assert machine.plans == 3
    cupy.cuda.get_current_stream().synchronize()
    with cupy.cuda.Stream() as stream:
        search(2), search(2)
    stream.synchronize()
    assert machine.plans == 6
    for count in range(3, 13):
        search(count)
    newest = 12 * 1002 * 4
    assert 0 < machine.used[0] - frames.nbytes <= 200_000 + newest
    forget_plans()
    assert machine.used[0] == frames.nbytes


@pytest.mark.usefixtures("warm")
@pytest.mark.parametrize(
    ("shape", "window", "dtype", "options"),
    [
        ((8, 700), (40,), "float32", {"ndim": 1}),
        ((3, 1, 30, 40), (4, 5, 6), "float32", {"ndim": 2}),
        ((3, 1, 30, 40), (2, 5, 6), "float32", {"ndim": 2, "nan_policy": "omit"}),
        ((2, 10, 12, 14, 2), (2, 3, 3, 3, 2), "float64", {"ndim": 3, "channel_axis": -1}),
    ],
)
def test_the_cost_covers_the_scratch(cupy, machine, path, rng, shape, window, dtype, options):
    matcher = gpuncc.Matcher(noise(rng, window, dtype), **options)
    frames = cupy.asarray(noise(rng, shape, dtype))
    job = matcher._search.peak_job(Frames.adopt(frames))
    forget_plans()
    machine.peak = before = machine.used[0]
    matcher.locate(frames)
    planned = job._chunker._scratch(job.layout.whole, job._reader.padded)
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
@pytest.mark.parametrize("path", ["tiles", "transforms"], indirect=True)
def test_one_matcher_on_several_streams(cupy, path, rng, method, threads):
    frames, template = noise(rng, (3, 2, 400)), noise(rng, 300)
    matcher = gpuncc.Matcher(cupy.asarray(template), method=method)

    def start(batch):
        with cupy.cuda.Stream(non_blocking=True) as stream:
            return stream, matcher.scores(cupy.asarray(batch))

    with ThreadPoolExecutor(threads) as pool:
        started = list(pool.map(start, frames))
    scores = [array.get(stream) for stream, array in started]
    assert_keeps_promise(np.stack(scores), oracle(frames, template))

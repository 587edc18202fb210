"""The option `device`: frames in one place, and the work in another."""

import numpy as np
import pytest

import gpuncc
from gpuncc._backend import relay
from tests.cases import noise, option_case
from tests.oracle import assert_keeps_promise, oracle


@pytest.mark.usefixtures("cupy")
@pytest.mark.filterwarnings("ignore:.*template is flat", "ignore:no window has a score")
@pytest.mark.parametrize("seed", range(60, 72))
def test_host_frames_stream_with_any_option(seed):
    case = option_case(seed)
    scores = gpuncc.ncc(case.frames, case.template, device="cuda", max_memory=2e6, **case.options)
    assert type(scores) is np.ndarray
    assert_keeps_promise(scores, case.expected())


@pytest.mark.usefixtures("cupy")
def test_a_memory_map_streams_into_another(tmp_path, rng):
    frames, template = noise(rng, (20, 300), "int16").astype(">i2"), noise(rng, 9)
    np.save(tmp_path / "frames.npy", frames)
    mapped = np.load(tmp_path / "frames.npy", mmap_mode="r")
    out = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", np.float32, (20, 292))
    matcher = gpuncc.Matcher(template, device="cuda:0", max_memory=60_000)
    assert matcher.scores(mapped, out=out) is out
    assert_keeps_promise(out, oracle(frames, template))
    np.testing.assert_array_equal(matcher.locate(mapped).index[:, 0], out.argmax(axis=1))


def test_copies_overlap_compute_with_two_chunks_in_flight(cupy, machine, monkeypatch, rng):
    frames, template = noise(rng, (20, 300)), noise(rng, 9)
    matcher = gpuncc.Matcher(template, device="cuda", max_memory=60_000)
    matcher.scores(frames)
    machine.launches.clear()
    machine.waits, started_at_wait, wait = 0, [], relay.Transfer.wait

    def noting(transfer):
        started_at_wait.append(machine.names().count("score_tiles"))
        wait(transfer)

    monkeypatch.setattr(relay.Transfer, "wait", noting)
    with cupy.cuda.Stream() as own:
        matcher.scores(frames)
    chunks = machine.names().count("score_tiles")
    assert chunks > 3
    assert started_at_wait == [*range(2, chunks + 1), chunks]
    # A copy from or to memory that is not pinned would count as a further wait.
    assert machine.waits == chunks
    streams = {launch.name: launch.stream for launch in machine.launches}
    assert streams["score_tiles"] is own
    assert len({streams["upload"], streams["download"], own}) == 3


def test_an_error_midway_leaves_nothing_in_flight(machine, rng):
    frames = noise(rng, (20, 300))
    frames[13, 5] = np.nan
    matcher = gpuncc.Matcher(noise(rng, 9), device="cuda", nan_policy="raise", max_memory=60_000)
    with pytest.raises(ValueError, match="nan_policy"):
        matcher.scores(frames)
    assert not machine.copies


@pytest.mark.parametrize(
    ("device", "current", "working"),
    [("cpu", 0, None), ("cuda", 0, 1), ("cuda:0", 1, 0), ("cuda:1", 0, 1)],
)
def test_results_return_to_the_frames_gpu(cupy, machine, rng, device, current, working):
    frames, template = noise(rng, (3, 50)), noise(rng, 6)
    with cupy.cuda.Device(1):
        there = cupy.asarray(frames)
    with cupy.cuda.Device(current):
        matcher = gpuncc.Matcher(template, device=device)
        scores, match = matcher.scores(there), matcher.locate(there)
    assert scores.device.id == match.index.device.id == 1
    assert_keeps_promise(scores.get(), oracle(frames, template))
    np.testing.assert_array_equal(match.index.get()[:, 0], scores.get().argmax(axis=1))
    used = {launch.stream.device_id for launch in machine.launches if launch.kind == "kernel"}
    assert used == {working} - {None}


def test_cuda_means_the_current_device_for_host_frames(cupy, machine, rng):
    with cupy.cuda.Device(1):
        gpuncc.ncc(noise(rng, 50), noise(rng, 6), device="cuda")
    assert {launch.stream.device_id for launch in machine.launches} == {1}


def test_a_device_that_is_not_there(machine):
    with pytest.raises(RuntimeError, match=r"'cuda:2' does not exist.*'cuda:0', 'cuda:1'"):
        gpuncc.Matcher([1, 2, 4], device="cuda:2")


@pytest.mark.skipif(np.dtype("g") == np.dtype("d"), reason="long doubles are doubles here")
@pytest.mark.usefixtures("cupy")
def test_long_doubles_are_refused_by_name():
    with pytest.raises(TypeError, match=r"frames has dtype .* cast it to float64"):
        gpuncc.ncc(np.arange(9, dtype="g"), [1, 2, 4], device="cuda")

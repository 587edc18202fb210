import os
import pickle
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest

import gpuncc
from gpuncc._plan.frames import Frames
from gpuncc._tasks.dask.shared import SharedSearch
from tests.cases import noise, option_case
from tests.oracle import TOLERANCE, assert_keeps_promise

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")


@pytest.fixture(autouse=True)
def _no_threads():
    with dask.config.set(scheduler="synchronous"):
        yield


def random_chunks(rng, array):
    """Up to three uneven chunks an axis, of any size from one sample."""
    edges = [np.unique([0, n, *rng.integers(0, n + 1, 2)]) for n in array.shape]
    return da.from_array(array, tuple(tuple(np.diff(e).tolist()) for e in edges))


def assert_same_match(lazy, eager):
    (match,) = dask.compute(lazy)
    assert isinstance(match, gpuncc.Match)
    for name in ("position", "index", "score", "found"):
        promised, got, wanted = (getattr(x, name) for x in (lazy, match, eager))
        assert (promised.shape, promised.dtype) == (wanted.shape, wanted.dtype)
        assert (got.shape, got.dtype) == (wanted.shape, wanted.dtype)
    np.testing.assert_allclose(match.score, eager.score, atol=TOLERANCE[eager.score.dtype.name])
    np.testing.assert_array_equal(match.index, eager.index)
    np.testing.assert_array_equal(match.found, eager.found)
    np.testing.assert_allclose(match.position, eager.position, rtol=0, atol=1e-3)


def matchers_in(collection):
    return {k: v for k, v in dict(collection.dask).items() if isinstance(v, SharedSearch)}


def unreadable(shape, chunks, dtype="float32"):
    def fail(block):
        raise AssertionError("a chunk was computed")

    return da.empty(shape, chunks=chunks).map_blocks(fail, meta=np.empty((0,) * len(shape), dtype))


@pytest.mark.parametrize("seed", range(40))
def test_any_options_on_any_chunks(seed):
    case, rng = option_case(seed), np.random.default_rng(seed)
    # Blocks are cut alike for every engine, and the fused one compiles for each mix of options.
    options = case.options | {"method": "lewis" if seed % 10 else "auto"}
    frame_mask = options.pop("frame_mask", None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* template is flat")
        matcher = gpuncc.Matcher(case.template, **options)
    frames = random_chunks(rng, case.frames)
    given = random_chunks(rng, frame_mask) if frame_mask is not None and seed % 2 else frame_mask
    lazy, eager = (
        matcher.scores(frames, frame_mask=given),
        matcher.scores(case.frames, frame_mask=frame_mask),
    )
    assert (lazy.shape, lazy.dtype) == (eager.shape, eager.dtype)
    scores = lazy.compute()
    assert scores.dtype == eager.dtype
    assert_keeps_promise(scores, eager)

    # Small windows tie, so the match is checked by the score at its index.
    (match,) = dask.compute(matcher.locate(frames, frame_mask=given))
    axis, ndim = options.get("channel_axis"), options["ndim"]
    window = np.delete(case.template.shape, [] if axis is None else axis)[-ndim:]
    maps = eager if options["part"] == "real" else abs(eager)
    before = [{"valid": 0, "same": m // 2, "full": m - 1}[options["mode"]] for m in window]
    for i in np.ndindex(match.score.shape):
        there, best = maps[i][tuple(match.index[i] + before)], np.fmax.reduce(maps[i], axis=None)
        np.testing.assert_allclose(
            [match.score[i], there], best, atol=2 * TOLERANCE[maps.dtype.name]
        )


@pytest.mark.parametrize("subpixel", [None, "fit", "refine"])
@pytest.mark.parametrize("mode", ["valid", "same", "full"])
@pytest.mark.parametrize("chunks", [(2, -1, -1), (-1, 20, 24), (5, 6, 8)], ids=str)
def test_peaks_on_and_beside_the_seams(rng, subpixel, mode, chunks):
    from scipy.ndimage import gaussian_filter, shift

    scene = gaussian_filter(rng.standard_normal((44, 50)), 1.2)
    moves = [(0.3, -0.2), (-0.7, -1.3), (3.2, 4.4), (7.6, 6.8), (-19.9, -23.8)]
    frames = np.stack([shift(scene, move, mode="wrap") for move in moves])
    matcher = gpuncc.Matcher(scene[20:29, 24:33], mode=mode, boundary="omit", min_overlap=0.9)
    lazy = matcher.locate(da.from_array(frames, chunks), subpixel=subpixel)
    assert_same_match(lazy, matcher.locate(frames, subpixel=subpixel))


@pytest.mark.parametrize("mode", ["valid", "full"])
def test_ties_and_undefined_maps_give_the_eager_answer(mode):
    frames = np.zeros((3, 12, 12))
    frames[1] = frames[2, :4, :8] = np.nan
    matcher = gpuncc.Matcher(np.eye(2), mode=mode)
    assert_same_match(matcher.locate(da.from_array(frames, 4)), matcher.locate(frames))


@pytest.mark.parametrize("chunks", [(1, -1, -1), (2, 7, 9)], ids=str)
def test_masked_chunks(rng, chunks):
    frames = np.ma.array(noise(rng, (3, 20, 24)), mask=rng.random((3, 20, 24)) < 0.2)
    matcher, lazy = gpuncc.Matcher(frames.data[0, 3:8, 4:9]), da.from_array(frames, chunks)
    scores = matcher.scores(lazy)
    assert type(scores._meta) is type(scores.compute()) is np.ndarray
    assert_keeps_promise(scores.compute(), matcher.scores(frames))
    assert_same_match(matcher.locate(lazy), matcher.locate(frames))


@pytest.mark.parametrize("shape", [(), (24,), (20, 1), (3, 1, 24), (1, 20, 24)], ids=str)
def test_a_frame_mask_broadcasts(rng, shape):
    frames, mask = noise(rng, (3, 20, 24)), np.asarray(rng.random(shape) < 0.8)
    matcher = gpuncc.Matcher(frames[0, 3:8, 4:9], mode="same")
    lazy, expected = da.from_array(frames, (2, 7, 9)), matcher.scores(frames, frame_mask=mask)
    for given in (
        mask.tolist(),
        np.ma.array(np.ones(shape, bool), mask=~mask),
        da.from_array(mask, 4),
    ):
        assert_keeps_promise(matcher.scores(lazy, frame_mask=given).compute(), expected)


def test_dask_arrays_as_template_and_masks_of_an_eager_call(rng):
    frames, mask = noise(rng, (20, 24)), rng.random((20, 24)) < 0.8
    arrays = {"template": frames[3:8, 4:9], "mask": mask[:5, :5], "frame_mask": mask}
    scores = gpuncc.ncc(frames, **{name: da.from_array(x, 3) for name, x in arrays.items()})
    assert isinstance(scores, np.ndarray)
    assert_keeps_promise(scores, gpuncc.ncc(frames, **arrays))


def test_empty_batches_and_empty_chunks(rng):
    frames, matcher = noise(rng, (2, 30)), gpuncc.Matcher(noise(rng, (2, 5)), ndim=1)
    lazy = da.from_array(frames, ((1, 0, 1), (0, 12, 0, 18, 0)))
    assert_keeps_promise(matcher.scores(lazy).compute(), matcher.scores(frames))
    none = np.empty((0, 1, 30), np.float32)
    assert matcher.scores(da.from_array(none, 10)).compute().shape == (0, 2, 26)
    assert_same_match(matcher.locate(da.from_array(none, 10)), matcher.locate(none))


def test_result_chunks_follow_the_frames_but_hold_a_template():
    frames = unreadable((6, 100, 100), (4, 25, 3))
    assert gpuncc.ncc(frames, np.eye(10), mode="same").chunks == (
        (4, 2),
        (25,) * 4,
        (12,) * 7 + (16,),
    )


def test_a_bank_is_split_to_keep_chunks_small(rng):
    frames, matcher = noise(rng, (40, 40)), gpuncc.Matcher(noise(rng, (6, 5, 5)), ndim=2)
    with dask.config.set({"array.chunk-size": 2 * 36 * 36 * 4}):
        scores, match = matcher.scores(da.from_array(frames)), matcher.locate(da.from_array(frames))
    assert (scores.chunks[0], match.score.chunks[0]) == ((2, 2, 2), (6,))
    assert_keeps_promise(scores.compute(), matcher.scores(frames))


def test_a_huge_job_is_planned_without_reading_anything():
    frames = unreadable((4, 10**6, 10**6), (1, 10**5, 10**5))
    matcher = gpuncc.Matcher(np.eye(9))
    assert matcher.scores(frames).shape == (4, 10**6 - 8, 10**6 - 8)
    assert matcher.locate(frames).position.shape == (4, 2)


def test_a_scheduler_needs_no_gpu_but_a_worker_does():
    (shared,) = matchers_in(gpuncc.ncc(unreadable((30, 30), 10), np.eye(3))).values()
    received = pickle.loads(pickle.dumps(SharedSearch(shared.whole.state(), device="cuda:99")))
    with pytest.raises((RuntimeError, ValueError), match="cuda:99"):
        received.whole.scores(Frames.adopt(np.eye(9)))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"template": np.eye(40)}, ValueError, "template .* is larger"),
        ({"template": np.arange(27).reshape(3, 3, 3), "ndim": 2}, ValueError, "do not broadcast"),
        ({"frame_mask": np.ones((5, 5), bool)}, ValueError, "frame_mask has shape"),
        ({"frame_mask": unreadable((30, 30), 7)}, TypeError, "frame_mask must be boolean"),
        ({"frames": unreadable((30, 30), 7, "U1")}, TypeError, "frames must hold numbers"),
        ({"out": np.empty((2, 28, 28))}, TypeError, r"out .* dask\.array\.store"),
    ],
)
def test_bad_arguments_raise_at_once(change, error, message):
    with pytest.raises(error, match=message):
        gpuncc.ncc(**{"frames": unreadable((2, 30, 30), 10), "template": np.eye(3)} | change)


def test_unknown_chunk_sizes():
    frames = unreadable((30,), 10)
    with pytest.raises(ValueError, match=r"frames has unknown chunk sizes.*compute_chunk_sizes"):
        gpuncc.ncc(frames[frames > 0], [1, 2])
    with pytest.raises(ValueError, match="frame_mask has unknown chunk sizes"):
        gpuncc.ncc(frames, [1, 2], frame_mask=frames[frames > 0] > 1)


@pytest.mark.parametrize("chunks", [(1, -1), (1, 20)], ids=str)
def test_the_fields_of_a_match_share_their_work(rng, chunks):
    from dask.callbacks import Callback

    match = gpuncc.Matcher([1, 4, 2]).locate(da.from_array(noise(rng, (3, 60)), chunks))
    keys = []
    with Callback(pretask=lambda key, *_: keys.append(key)):
        dask.compute(match, optimize_graph=False)
    assert sum(key[0].startswith("ncc-peaks") for key in keys) == (3 if chunks[1] == -1 else 9)


@pytest.mark.parametrize(("given", "used"), [(None, 1), (3, 3)])
def test_one_matcher_in_the_graph_with_one_thread_by_default(given, used):
    matcher, frames = gpuncc.Matcher(np.eye(3), workers=given), unreadable((4, 30, 30), 2)
    (shared,) = matchers_in(
        matcher.scores(frames) + matcher.locate(frames).score[:, None, None]
    ).values()
    assert pickle.loads(pickle.dumps(shared)).whole.options.workers == used


def test_a_flat_template_warns_once_at_the_call():
    with pytest.warns(RuntimeWarning, match="flat") as caught:
        scores = gpuncc.ncc(da.ones((4, 9), chunks=1), np.ones((4, 3)), ndim=1)
    assert len(caught) == 1
    assert not scores.compute().any()


@pytest.mark.slow
def test_names_depend_on_the_inputs_and_not_on_the_process():
    call = "gpuncc.ncc(da.ones((9, 9), chunks=4), np.eye(3), mask=np.tri(3)).name"
    program = f"import dask.array as da, numpy as np, gpuncc; print({call})"
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout.strip() == eval(call), run.stderr
    frames, usual = da.ones((9, 9), chunks=4), {"template": np.eye(3)}
    changes = [
        {},
        {"template": np.tri(3)},
        {"mask": np.tri(3)},
        {"demean": False},
        {"frame_mask": np.tri(9) > 0},
        {"frame_mask": np.eye(9) > 0},
    ]
    names = [gpuncc.ncc(frames, **usual | change).name for change in changes]
    names += [gpuncc.Matcher(**usual).locate(frames, subpixel=s).score.name for s in (None, "fit")]
    assert len(set(names)) == len(names)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    # Without a host, distributed finds its own address by routing towards a public one.
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_the_cluster_stays_on_this_machine(client):
    def addresses():
        import psutil

        sockets = psutil.Process().net_connections()
        return {end.ip for socket in sockets for end in (socket.laddr, socket.raddr) if end}

    assert addresses().union(*client.run(addresses).values()) == {"127.0.0.1"}


@pytest.mark.slow
def test_each_worker_receives_the_matcher_once(client, rng):
    frames, template = noise(rng, (24, 40, 40)), noise(rng, (7, 7))

    def watch():
        """Record the matcher of each call on this worker. One sent again would be a new object."""
        import gpuncc
        from gpuncc._match.search import Search

        scores, seen = Search.scores, []

        def recording(self, *arguments, **keywords):
            seen.append(self)
            time.sleep(0.02)
            return scores(self, *arguments, **keywords)

        Search.scores, gpuncc.watched = recording, (scores, seen)

    def report():
        import gpuncc
        from gpuncc._match.search import Search

        Search.scores, seen = gpuncc.watched
        return len(seen), len(set(map(id, seen)))

    client.run(watch)
    scores = client.compute(gpuncc.ncc(da.from_array(frames, (1, 20, 40)), template)).result(120)
    calls, matchers = zip(*client.run(report).values(), strict=True)
    assert (sum(calls), matchers) == (48, (1, 1))
    assert_keeps_promise(scores, gpuncc.ncc(frames, template))


@pytest.mark.slow
def test_a_worker_killed_part_way_changes_nothing(client, rng, tmp_path):
    frames = noise(rng, (12, 40, 40))
    # A named method, so that each new worker does not compile kernels.
    matcher, marker = gpuncc.Matcher(frames[5, 18:25, 16:23], method="lewis"), tmp_path / "killed"

    def read(block, block_id):
        from distributed import get_worker

        # The first worker that holds a finished block dies with it, once.
        if any("ncc" in str(key) for key in get_worker().data):
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return block
            os._exit(1)
        return block

    lazy = da.from_array(frames, (1, 20, 20)).map_blocks(read, meta=frames[:0])
    before = set(client.run(os.getpid).values())
    scores, match = client.gather(
        client.compute([matcher.scores(lazy), dask.delayed(matcher.locate(lazy))])
    )
    assert marker.exists()
    client.wait_for_workers(2, timeout=60)
    assert len(before & set(client.run(os.getpid).values())) == 1
    assert_keeps_promise(scores, matcher.scores(frames))
    assert_same_match(match, matcher.locate(frames))


def test_the_fill_value_of_a_frame_mask_on_disk_does_not_count(rng, tmp_path):
    frames, keep = noise(rng, (2, 30, 30)), np.ones((30, 30), np.uint8)
    keep[10:15, 10:15] = 255
    with pytest.importorskip("h5py").File(tmp_path / "mask.h5", "w") as file:
        stored = file.create_dataset("mask", data=keep)
        stored.attrs["_FillValue"] = 255
        lazy = gpuncc.ncc(da.from_array(frames, 20), frames[0, :7, :7], frame_mask=stored)
        scores = lazy.compute()
    assert_keeps_promise(scores, gpuncc.ncc(frames, frames[0, :7, :7], frame_mask=keep == 1))

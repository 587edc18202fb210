"""max_memory bounds the scratch, and chunks and tiles leave no seams."""

import gc
import itertools
import signal
import subprocess
import sys
import threading
import tracemalloc
import weakref

import numpy as np
import pytest

import gpuncc
from gpuncc._backend.cache import Cache
from gpuncc._plan.frames import Frames
from tests.cases import hard_frame, noise, option_case
from tests.oracle import assert_keeps_promise, oracle

MIB = 2**20


def peak_bytes(call):
    """On a new thread, which has no scratch left from an earlier call."""
    peak = []

    def measure():
        tracemalloc.start()
        call()
        peak.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()

    call()
    thread = threading.Thread(target=measure)
    thread.start()
    thread.join()
    return peak[0]


def jobs(rng):
    photo, gappy = noise(rng, (900, 900)), noise(rng, (3, 300, 300))
    gappy[:, ::50, ::70] = np.nan
    spiky = noise(rng, (700, 700))
    spiky[::200, ::200] = 1e6
    window, disc = photo[:12, :12], np.hypot(*np.indices((12, 12)) - 5.5) < 6
    return {
        "stack": (noise(rng, (120, 100, 100), "uint8"), window, {}),
        "one frame": (photo, window, {"mode": "same"}),
        "float64": (photo[:600].astype(float), window, {}),
        "int64": (noise(rng, (600, 600), "int64"), window, {}),
        "repairs": (spiky, window, {}),
        "trace": (photo.ravel(), photo[0, :200], {}),
        "volume": (noise(rng, (70, 70, 70)), noise(rng, (5, 5, 5)), {}),
        "bank": (photo[:150, :150], noise(rng, (40, 12, 12)), {"ndim": 2}),
        "pairs": (noise(rng, (300, 40, 40)), noise(rng, (300, 20, 20)), {"ndim": 2}),
        "complex": (noise(rng, (400, 400), "complex64"), window, {"part": "abs"}),
        "colour": (noise(rng, (300, 400, 3)), noise(rng, (9, 9, 3)), {"channel_axis": -1}),
        "masked": (gappy, window, {"mask": disc}),
        "missing": (gappy, window, {"mask": disc, "nan_policy": "omit"}),
    }


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *itertools.product(jobs(np.random.default_rng(0)), ["auto", "lewis"]),
        # Kaso's differs from Lewis's only in the sums of unmasked windows.
        *itertools.product(["repairs", "trace", "complex", "colour"], ["kaso"]),
    ],
)
def test_locate_stays_within_max_memory(rng, name, method):
    frames, template, options = jobs(rng)[name]
    # A matcher's own copy of its templates is not scratch.
    limit = 3 * MIB + template.nbytes

    def locate():
        gpuncc.Matcher(template, method=method, max_memory=3 * MIB, workers=1, **options).locate(
            frames
        )

    assert peak_bytes(locate) <= limit


@pytest.mark.filterwarnings("ignore:.*template is flat")
@pytest.mark.parametrize("seed", range(30))
def test_small_chunks_change_nothing(seed):
    case = option_case(seed)
    expected, options = case.expected(), dict(case.options)
    frame_mask = options.pop("frame_mask", None)
    ranked = abs(expected) if options["part"] == "complex" else expected
    ranked = np.nan_to_num(ranked, nan=-2).max(axis=tuple(range(-options["ndim"], 0)))
    for method in ("auto", "lewis"):
        matcher = gpuncc.Matcher(case.template, method=method, max_memory=200_000, **options)
        assert_keeps_promise(matcher.scores(case.frames, frame_mask=frame_mask), expected)
        best = matcher.locate(case.frames, frame_mask=frame_mask).score
        np.testing.assert_allclose(np.nan_to_num(best, nan=-2), ranked, rtol=0, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "lewis"])
def test_a_peak_on_any_seam_keeps_its_fit(rng, method):
    template = noise(rng, (6, 6), "float64")
    frames = 0.3 * noise(rng, (45, 50, 50), "float64")
    for i, frame in enumerate(frames):
        frame[i : i + 6, 44 - i : 50 - i] += template
    whole = gpuncc.Matcher(template, method=method).locate(frames)
    tiled = gpuncc.Matcher(template, method=method, max_memory=20_000).locate(frames)
    assert tiled.index.tolist() == [[i, 44 - i] for i in range(45)]
    np.testing.assert_allclose(tiled.position, whole.position, rtol=0, atol=1e-8)


def test_a_hard_frame_with_no_room_for_float64_tiles(rng):
    frame, template = hard_frame(rng, (200, 200), "float32"), noise(rng, (12, 12))
    frame[::60, ::60] = abs(frame).max() * 0.5 + 1e6
    assert_keeps_promise(gpuncc.ncc(frame, template, max_memory=MIB), oracle(frame, template))


def test_a_window_too_large_for_the_limit_says_what_would_work(rng):
    frame = noise(rng, (400, 400))
    with pytest.raises(MemoryError, match=r"raise max_memory to ([\d,]+)") as caught:
        gpuncc.ncc(frame, frame[:390, :390], max_memory=MIB)
    enough = int(str(caught.value).split("max_memory to ")[1].split()[0].replace(",", ""))
    assert gpuncc.ncc(frame, frame[:390, :390], max_memory=enough)[0, 0] == pytest.approx(
        1, abs=1e-4
    )


def test_the_cache_drops_its_oldest_entries():
    cache, built = Cache(max_entries=3, max_bytes=250), []

    def get(key, size):
        cache.get(key, lambda: built.append(key) or np.empty(size, np.uint8))

    for key, size in ("a", 100), ("b", 100), ("a", 100), ("c", 100), ("a", 100), ("b", 100):
        get(key, size)
    assert built == ["a", "b", "c", "b"]
    assert cache.nbytes == 200


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("method", ["auto", "lewis"])
def test_ctrl_c_stops_a_long_job_and_the_matcher_goes_on(method):
    code = f"""
import signal, numpy as np, gpuncc
signal.signal(signal.SIGINT, signal.default_int_handler)
frame = np.random.default_rng(0).random((512, 512), "f4")
matcher = gpuncc.Matcher(frame[9:57, 7:55], method={method!r}, workers=2)
matcher.locate(frame)
try:
    print("started", flush=True)
    matcher.locate(np.broadcast_to(frame, (10**6, 512, 512)))
except KeyboardInterrupt:
    print(matcher.locate(frame).index.tolist())
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "started\n"
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(0.5)
            child.send_signal(signal.SIGINT)
            # The job itself would take the better part of an hour.
            assert child.communicate(timeout=30)[0] == "[9, 7]\n"
        finally:
            child.kill()


def test_a_dropped_matcher_frees_its_spectra_without_the_collector(rng):
    frame = noise(rng, (80, 80))
    matcher = gpuncc.Matcher(frame[:20, :20])
    matcher.scores(frame)
    prepared = weakref.ref(matcher._search.job(Frames.adopt(frame), "real").problem.cache)
    gc.disable()
    try:
        del matcher
        assert prepared() is None
    finally:
        gc.enable()


def test_a_large_result_takes_the_memory_of_a_dropped_one_only(rng, monkeypatch):
    monkeypatch.setattr("gpuncc._plan.out._RECYCLED_BYTES", range(1000, 2**20))
    frames, template = noise(rng, (4, 60, 60)), noise(rng, (11, 11))
    matcher = gpuncc.Matcher(template)
    view = memoryview(matcher.scores(frames[0])[5:].T.view(np.int32))
    first, held = np.asarray(view).ctypes.data - 5 * 50 * 4, view.tobytes()
    second = matcher.scores(frames[1])
    assert view.tobytes() == held
    del view
    decoy = np.empty(50 * 50, np.float32)  # would take that memory, had it been freed
    third, fourth = matcher.scores(frames[2]), matcher.scores(frames[3])
    assert third.ctypes.data == first != decoy.ctypes.data
    assert_keeps_promise(np.stack([second, third, fourth]), oracle(frames[1:], template))


@pytest.mark.parametrize("max_memory", [None, 2**24])
def test_a_dropped_result_is_kept_only_by_a_live_matcher_with_no_limit(
    rng, monkeypatch, max_memory
):
    monkeypatch.setattr("gpuncc._plan.out._RECYCLED_BYTES", range(1000, 2**30))
    frames = noise(rng, (20, 200, 200))
    matcher = gpuncc.Matcher(frames[0, :11, :11], max_memory=max_memory, workers=1)
    matcher.locate(frames)
    tracemalloc.start()
    results = [matcher.scores(frames) for _ in range(3)]
    size = results[0].nbytes
    del results[1:]
    kept = tracemalloc.get_traced_memory()[0] // size
    del matcher
    left = tracemalloc.get_traced_memory()[0] // size
    tracemalloc.stop()
    assert (kept, left) == (2 if max_memory is None else 1, 1)

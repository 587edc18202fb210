"""The CPU engine's own paths. test_accuracy.py holds it to the promise with the others."""

import os
import subprocess
import sys
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import gpuncc
from gpuncc._backend.errors import CompileError
from gpuncc._engines import cpu
from gpuncc._engines.cpu.scores import plan
from gpuncc._engines.cpu.scores import scorer as engine
from tests.cases import (
    hard_frame,
    loud_pattern_case,
    noise,
    plateau_and_code,
    speck_case,
    wide_range_case,
)
from tests.engines.cpu.hard_inputs import tiled
from tests.oracle import assert_keeps_promise, oracle


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.usefixtures("no_fallback")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize(
    ("shape", "window", "grid"),
    [
        *(((61, 130), (5, 7), (1, 2 * n, 16 * n)) for n in (3, 4, 5, 6, 7, 8, 9, 14)),
        ((300, 40), (9, 3), (1, 270, 32)),
        *(((n, 40), (3, 4), (1, 20, 48)) for n in (3, 4, 5, 6, 18)),
        ((40, 700), (1, 9), (1, 32, 640)),
        ((17, 18, 40), (3, 4, 5), (7, 10, 32)),
        ((17, 18, 40), (3, 1, 5), (6, 32, 16)),
        ((5000,), (33,), (1, 32, 16)),
        ((5000,), (90,), (1, 96, 48)),
    ],
)
def test_every_radix_and_tile_seam(rng, shape, window, grid, direct, dtype):
    frame, template = noise(rng, shape, dtype), noise(rng, window, dtype)
    with tiled(grid, direct):
        assert_keeps_promise(gpuncc.ncc(frame, template), oracle(frame, template))


@pytest.mark.usefixtures("no_fallback")
@pytest.mark.parametrize("seed", range(60))
def test_loud_patterns_beside_windows_at_the_edge_of_repair(seed):
    case = loud_pattern_case(seed)
    assert_keeps_promise(gpuncc.ncc(case.frames, case.template), case.expected())


@pytest.mark.usefixtures("no_fallback")
@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("make_case", [speck_case, wide_range_case])
def test_repairs_beside_flat_windows_and_split_sums(make_case, seed):
    case = make_case(seed)
    assert_keeps_promise(gpuncc.ncc(case.frames, case.template, **case.options), case.expected())


@pytest.mark.parametrize("height", [500, 1000, 2000, 3500, 4000, 8000])
def test_roundings_of_a_binary_template_add_up_on_a_plateau(height):
    frame, code = plateau_and_code(np.random.default_rng(18), (64, 160), (56, 60), height)
    frame, code = frame.astype(np.float32), code.astype(np.float32)
    assert_keeps_promise(gpuncc.ncc(frame, code), oracle(frame, code))


@pytest.mark.usefixtures("no_fallback")
@pytest.mark.parametrize("demean", [True, False])
@pytest.mark.parametrize(
    ("shape", "window"),
    [
        ((70, 90), (40, 41)),
        ((300, 24), (260, 3)),
        ((14, 15, 30), (9, 8, 7)),
        ((212, 186), (185, 182)),
    ],
)
def test_whole_numbers_on_either_side_of_what_integer_sums_hold(rng, shape, window, demean):
    template = noise(rng, window)
    for height, offset in [(2**k - 1, 0) for k in range(7, 14)] + [(255, 2**22 - 256), (3, 2**23)]:
        # The loud part has the largest sums, and beside it one speck the least spread.
        frame = np.full(shape, height)
        frame[: shape[0] // 8] *= rng.integers(-1, 2, frame[: shape[0] // 8].shape)
        frame.flat[-1] -= 1
        frame = (frame + offset).astype(np.float32)
        scores, expected = (f(frame, template, demean=demean) for f in (gpuncc.ncc, oracle))
        assert_keeps_promise(scores, expected)
        assert (scores[expected == 0] == 0).all()


@pytest.mark.usefixtures("no_fallback")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("lightest", [None, 1, 1e-3, 1e-12])
@pytest.mark.parametrize(("shape", "window"), [((40, 60), (9, 10)), ((700,), (30,))])
def test_integers_that_differ_by_one_are_not_taken_for_flat(rng, shape, window, lightest, dtype):
    template, mask = noise(rng, window), None
    if lightest is not None:
        mask = np.where(rng.random(window) < 0.5, lightest, rng.integers(0, 2, window))
    for bits in range(6, 24 if dtype == "float32" else 52, 3):
        frame = np.full(shape, 2**bits - 1)
        frame[..., : shape[-1] // 4] *= rng.integers(-1, 2, frame[..., : shape[-1] // 4].shape)
        frame[tuple(3 * n // 4 for n in shape)] -= 1
        scores, expected = (
            f(frame.astype(dtype), template, mask=mask) for f in (gpuncc.ncc, oracle)
        )
        assert_keeps_promise(scores, expected)
        assert (expected == 0).any()
        assert (scores[expected == 0] == 0).all()


def test_a_repair_reads_all_of_a_window_whose_heaviest_sample_is_the_speck(rng):
    frame, template = np.full((60, 60), 0.7), noise(rng, (12, 12), "float64")
    frame[20, 20], frame[-1, -1] = 0.8, 1e6
    ring = np.pad(np.zeros((6, 6)), 3, constant_values=1)
    assert_keeps_promise(gpuncc.ncc(frame, template, mask=ring), oracle(frame, template, mask=ring))


@pytest.mark.parametrize(("shape", "window"), [((16, 200, 200), (40, 40)), ((600_000,), (800,))])
def test_steps_in_float64_do_not_send_every_window_to_repair(rng, kernel_calls, shape, window):
    frames, template = noise(rng, shape, "float64"), noise(rng, window, "float64")
    frames += 1e5 * (np.arange(shape[-1]) // (3 * window[-1]) % 2)
    gpuncc.ncc(frames, template, workers=1)
    assert len(kernel_calls) == 2  # one for the template, and one for all the frames


@pytest.mark.usefixtures("no_fallback")
def test_masks_channels_and_nan_stay_on_the_fused_path(rng):
    frames, template = noise(rng, (2, 50, 60, 3), "uint8"), noise(rng, (9, 8, 3), "uint8")
    gappy = frames.astype(np.float32)
    gappy[0, 20:24, 30:, 1] = np.nan
    for data, mask in ((frames, None), (frames, rng.random((9, 8))), (gappy, None)):
        options = {"channel_axis": -1, "mask": mask}
        assert_keeps_promise(
            gpuncc.ncc(data, template, **options), oracle(data, template, **options)
        )


@pytest.mark.parametrize("masked", [False, True])
def test_flat_windows_need_no_second_pass(rng, masked):
    frame = np.full((200, 200), 0.7, np.float32)
    frame[:, 150:] = noise(rng, (200, 50))
    template, mask = noise(rng, (16, 16)), np.ones((16, 16)) if masked else None
    with mock.patch.object(engine, "Plan", wraps=engine.Plan) as plans:
        scores = gpuncc.ncc(frame, template, mask=mask)
    assert plans.call_count == 1
    assert (scores[:, :135] == 0).all()


def test_many_doubtful_windows_send_a_tile_to_float64(rng):
    frame, template = noise(rng, (200, 200)), noise(rng, (16, 16))
    frame[100, 100] = 1e6
    with mock.patch.object(engine, "Plan", wraps=engine.Plan) as plans:
        assert_keeps_promise(gpuncc.ncc(frame, template), oracle(frame, template))
    assert [call.args[1].work for call in plans.call_args_list] == ["float32", "float64"]


@pytest.mark.parametrize("call", ["scores", "locate", "find"])
@pytest.mark.parametrize("compiles", [0, 1])
def test_a_kernel_that_fails_to_compile_leaves_its_chunk_to_the_portable_engine(
    rng, monkeypatch, call, compiles
):
    frames, templates = noise(rng, (2, 1, 150, 140)), noise(rng, (2, 7, 9))
    # The outlier needs a second kernel, once the first has written most of the maps.
    frames[1, 0, 70, 70], frames[0, 0, 30:37, 20:29] = 1e30, templates[0]
    keep, budget = rng.random((150, 140)) > 0.01, 4 * 2**20
    expected = oracle(frames, templates, ndim=2, frame_mask=keep)
    for method in ("auto", "lewis"):  # so that nothing is left to load
        gpuncc.Matcher(templates[0], method=method).locate(frames[0])
        gpuncc.Matcher(templates[0], method=method).find(frames[0], threshold=0.9)
    working = plan.Variant("float32", False, 1, True)
    kernels = {working: plan.scoring_kernel(working)} if compiles else {}

    def compiled(variant):
        if variant not in kernels:
            raise CompileError("the kernel does not compile")
        return kernels[variant]

    monkeypatch.setattr(plan, "scoring_kernel", compiled)
    monkeypatch.setattr(cpu, "_failures", [])
    search = getattr(gpuncc.Matcher(templates, ndim=2, max_memory=budget), call)
    tracemalloc.start()
    with pytest.warns(RuntimeWarning, match="portable engine") as caught:
        result = search(frames, frame_mask=keep, **{"threshold": 0.9} if call == "find" else {})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(caught) == 1
    assert peak < budget
    if call == "scores":
        assert_keeps_promise(result, expected)
    else:
        assert result.index.reshape(-1, 2)[0].tolist() == [30, 20]


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_any_number_of_threads(rng, workers):
    frames = np.stack([hard_frame(rng, (150, 170), "float32") for _ in range(6)])
    bank = noise(rng, (7, 4, 5))
    for f, t in ((frames, bank[0]), (frames[0], bank)):
        assert_keeps_promise(gpuncc.ncc(f, t, ndim=2, workers=workers), oracle(f, t, ndim=2))


def test_a_template_is_prepared_once_for_each_frame_shape(rng):
    matcher = gpuncc.Matcher(noise(rng, (12, 12)))
    with mock.patch.object(engine, "Plan", wraps=engine.Plan) as plans:
        for _ in range(3):
            matcher.scores(noise(rng, (4, 60, 60)))
            matcher.locate(noise(rng, (4, 60, 60)))
    assert plans.call_count == 1


def test_repeated_small_searches_follow_their_frames(rng):
    template = noise(rng, (11, 11))
    matcher, scene = gpuncc.Matcher(template), noise(rng, (3, 90, 90))
    spiky, gappy = scene[:, :64, :64].copy(), scene[:, :64, :64].copy()
    spiky[:, 30, 30], gappy[1, 5, 5] = 1e7, np.nan
    crops = [scene[:, k : k + 64, k : k + 64] for k in range(4)]
    frames = [*crops, crops[0][:, ::-1], *(crop.copy() for crop in crops), spiky, gappy]
    with mock.patch.object(engine, "Replay", wraps=engine.Replay) as replays:
        matches = [matcher.locate(frame) for frame in frames]
    assert replays.call_count == 1
    for frame, match in zip(frames, matches, strict=True):
        expected = gpuncc.Matcher(template, method="lewis").locate(frame)
        np.testing.assert_array_equal(match.index, expected.index)
        np.testing.assert_allclose(match.position, expected.position, rtol=0, atol=1e-3)
        np.testing.assert_allclose(match.score, expected.score, rtol=0, atol=1e-4)


@pytest.mark.parametrize("dtype", ["uint8", "bool", "float16", ">f4", "int64"])
@pytest.mark.parametrize("options", [{}, {"channel_axis": -1}, {"mode": "same"}])
def test_repeated_searches_see_each_new_frame_however_it_is_read(rng, dtype, options):
    frames = noise(rng, (4, 20, 21, 3), "uint8" if dtype == ">f4" else dtype).astype(dtype)
    frames = frames if "channel_axis" in options else frames[..., 0]
    matcher = gpuncc.Matcher(frames[0, 3:9, 4:9], **options)
    for frame in frames:
        assert matcher.locate(frame).score == matcher.scores(frame).max()


EXERCISE = """
import warnings
import numpy as np
import gpuncc
from gpuncc._engines.cpu import describe
from gpuncc._engines.portable.scores import PortableScorer
from tests.engines.cpu.hard_inputs import holes_case, outliers_case
from tests.cases import hard_case, loud_pattern_case, noise, speck_case, wide_range_case
from tests.oracle import assert_keeps_promise, oracle

warnings.simplefilter("error")
warnings.filterwarnings("ignore", ".*(template is flat|no window has a score)")
del PortableScorer.scores

def check(frames, template, frame_mask=None, **options):
    matcher = gpuncc.Matcher(template, **options)
    expected = oracle(frames, template, frame_mask=frame_mask, **options)
    assert_keeps_promise(matcher.scores(frames, frame_mask=frame_mask), expected)
    best = matcher.locate(frames, frame_mask=frame_mask).score
    expected = np.fmax.reduce(expected.reshape(*best.shape, -1), axis=-1)
    np.testing.assert_allclose(best, expected, atol=1e-4)
    found = matcher.find(frames, threshold=0, frame_mask=frame_mask).score
    assert abs(found.max(initial=0) - np.nan_to_num(expected).max(initial=0)) < 3e-4

rng = np.random.default_rng(0)
for seed in range(12):
    check(*loud_pattern_case(seed)[:2])
    for dtype in ("uint8", "int16", "float32", "complex64"):
        check(*hard_case(seed, dtype)[:2])
for case in (make(seed) for make in (speck_case, wide_range_case) for seed in range(6)):
    check(case.frames, case.template, **case.options | {"mask": None})
gappy = noise(rng, (3, 40, 37, 3))
gappy[1, -1, -1, 0] = np.nan
check(gappy, gappy[0, :5, :6], channel_axis=-1)
check(noise(rng, (40, 37, 3), "uint8")[::-1], noise(rng, (11, 12, 3), "uint8"), channel_axis=-1)
check(noise(rng, (50, 61)), noise(rng, 9))
check(noise(rng, (30, 31)), noise(rng, (3, 30, 31)), ndim=2)
for seed in range(6):
    frames, template, _ = hard_case(seed, "complex64")
    check(frames, template, mask=rng.random(template.shape), part="abs")
for seed in range(16):
    odd = seed % 2
    for case in holes_case(seed, "float32", odd), outliers_case(seed, "float32", False, odd):
        check(case.frames, case.template, **case.options)
print(describe())
"""


@pytest.mark.slow
def test_with_bounds_checks_on_every_load_and_store():
    assert run_python(EXERCISE, NUMBA_BOUNDSCHECK="1").strip().endswith("-bit vectors")


@pytest.mark.slow
@pytest.mark.skipif(
    "avx2" not in Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else True,
    reason="needs AVX2",
)
def test_compiled_for_avx2_only():
    features = "+avx,+avx2,+fma,+bmi,+bmi2"
    assert "256-bit" in run_python(EXERCISE, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=features)


@pytest.mark.slow
def test_compiled_without_fused_multiply_add():
    code = """
import numpy as np, gpuncc
from tests.oracle import assert_keeps_promise, oracle
frame = np.full((70, 90), 255, np.uint8)
frame[:20], frame[-1, -1] = 0, 254
template = np.random.default_rng(0).random((41, 43), np.float32)
assert_keeps_promise(gpuncc.ncc(frame, template), oracle(frame, template))
"""
    run_python(code, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")


def test_a_later_process_loads_the_kernel_from_disk():
    code = """
import numpy as np, gpuncc
from gpuncc._engines.cpu.scores.plan import Variant
from gpuncc._engines.cpu.scores.plan import scoring_kernel
gpuncc.ncc(np.eye(9, dtype="f4"), np.eye(3, dtype="f4"))
print(sum(scoring_kernel(Variant("float32", False, 1, False)).stats.cache_hits.values()))
"""
    run_python(code)
    assert run_python(code).strip() == "1"


def test_without_numba_the_portable_engine_runs_with_one_warning():
    code = """
import sys, warnings
sys.modules["numba"] = None
import gpuncc
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    scores = [gpuncc.ncc([5, 5, 5, 9, 5], [0, 1, 0])[2] for _ in range(3)]
print(len(caught), round(min(scores), 6), caught[0].message)
"""
    assert run_python(code).startswith("1 1.0 Numba cannot be loaded")


def test_a_search_can_be_repeated_after_its_kernel_failed_to_compile(rng, monkeypatch):
    monkeypatch.setattr(plan, "scoring_kernel", mock.Mock(side_effect=CompileError("no kernel")))
    monkeypatch.setattr(cpu, "_failures", [])
    frame = noise(rng, (40, 40))
    matcher = gpuncc.Matcher(frame[7:18, 9:20])
    with pytest.warns(RuntimeWarning, match="portable engine"):
        assert [matcher.locate(frame).index.tolist() for _ in range(3)] == [[7, 9]] * 3

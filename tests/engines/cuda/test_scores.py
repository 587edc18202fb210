"""The CUDA engine against the oracle. These tests run on a real GPU too."""

from functools import cache

import numpy as np
import pytest

import gpuncc
from gpuncc._engines.cuda.scores import scorer, task
from gpuncc._engines.cuda.scores.scorer import CudaScorer
from gpuncc._plan.frames import Frames
from tests.cases import DTYPES, Case, hard_case, noise, option_case, peer_failures, random_shapes
from tests.engines.cuda.stand_in import hardware
from tests.oracle import IS_EXTENDED, assert_keeps_promise, oracle

pytestmark = pytest.mark.skipif(not IS_EXTENDED, reason="the oracle needs long doubles")


@pytest.fixture
def check(cupy):
    """Holds the CUDA engine to the promise, on the stand-in with its threads in both orders."""

    def check(case, expected=None, *, flush=False):
        expected = case.expected() if expected is None else expected
        options, frames = dict(case.options), cupy.asarray(case.frames)
        results = []
        for reverse in (False, True):
            if hardware.machine():
                hardware.machine().reverse_threads = reverse
                hardware.machine().flush_subnormals = flush
            matcher = gpuncc.Matcher(cupy.asarray(case.template), **options)
            job = matcher._search.job(Frames.adopt(frames), options.get("part", "real"))
            assert isinstance(job._engine, CudaScorer)
            results.append(matcher.scores(frames).get())
        assert_keeps_promise(results[0], expected)
        np.testing.assert_array_equal(*results)
        return results[0]

    return check


@pytest.fixture
def short_transforms(monkeypatch):
    monkeypatch.setattr(task, "LONGEST_TRANSFORM", {1: 64, 2: 16, 3: 4})
    task.transform_tiling.cache_clear()
    yield
    task.transform_tiling.cache_clear()


@cache
def hard(seed, dtype):
    case = hard_case(seed, dtype)
    return case, case.expected()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("seed", range(2))
def test_hard_frames(check, path, seed, dtype):
    check(*hard(seed, dtype))


@cache
def peer_failure(row):
    """Cropped, for the stand-in's sake, around the template and what makes the frame hard."""
    frame = list(peer_failures().values())[row]
    case = Case(frame[90:160, 95:165], frame[40:56, 60:76], {})
    return case, case.expected()


@pytest.mark.parametrize("row", range(8))
def test_frames_that_peers_get_wrong(check, path, row):
    check(*peer_failure(row))


@pytest.mark.parametrize("seed", range(3, 21))
def test_options_together(check, path, seed):
    case = option_case(seed, hard=seed % 2 == 1)
    for name in ("mask", "frame_mask", "nan_policy", "boundary"):
        case.options.pop(name, None)
    check(case)


@pytest.mark.filterwarnings("ignore:.*template is flat")
@pytest.mark.parametrize("seed", range(24, 42))
def test_options_that_go_to_the_portable_engine(cupy, seed):
    case = option_case(seed, hard=seed % 2 == 1)
    method = ["auto", "kaso", "lewis"][seed % 3]
    scores = gpuncc.ncc(cupy.asarray(case.frames), case.template, method=method, **case.options)
    assert_keeps_promise(scores.get(), case.expected())


@pytest.mark.parametrize("seed", range(9))
def test_random_shapes_with_a_match_in_the_last_window(check, path, seed):
    rng = np.random.default_rng(seed)
    shape, window = random_shapes(rng, seed % 3 + 1)
    frame = noise(rng, shape, ["float32", "float64", "complex64", "complex128"][seed % 4])
    check(Case(frame, frame[tuple(slice(-m, None) for m in window)], {}))


@pytest.mark.usefixtures("short_transforms")
@pytest.mark.parametrize("shape", [(701,), (43, 51), (10, 14, 19)])
def test_frames_of_many_tiles(check, path, rng, shape):
    frames = noise(rng, (2, 1, 2, *shape))
    frames[..., : shape[-1] // 3] *= 1e4
    template = noise(rng, (2, 2, *(2, 3, 4)[-len(shape) :]))
    check(Case(frames, template, {"ndim": len(shape), "channel_axis": -len(shape) - 1}))


@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64", "complex64", "int64"])
@pytest.mark.parametrize("axis", range(3))
def test_only_flat_windows_score_exactly_zero(check, path, rng, dtype, axis):
    """A box that changes along one axis only is flat on every line of the other two."""
    frame = np.ones((9, 9, 9), dtype)
    np.moveaxis(frame, axis, 0)[5:] = 2
    template = noise(rng, (3, 3, 3), dtype)
    scores = np.moveaxis(check(Case(frame, template, {})), axis, 0)
    assert (scores[[0, 1, 2, 5, 6]] == 0).all()
    assert (scores[3:5] != 0).all()


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("loud", [1e-44, 1e-37, 1, 1e37])
def test_subnormals_count_though_the_device_flushes_them(check, path, rng, dtype, loud):
    frame = (noise(rng, (24, 30), np.result_type(dtype, float)) * 1e-43).astype(dtype)
    frame[:, 20:] = noise(rng, (24, 10), np.result_type(dtype, float)) * loud
    check(Case(frame, frame[3:9, 4:9], {}), flush=True)


def test_subnormals_count_in_the_portable_engine_too(cupy, rng):
    frame = (noise(rng, (24, 30), "complex128") * 1e-43).astype("complex64")
    expected = oracle(frame, frame[3:9, 4:9])
    if hardware.machine():
        hardware.machine().flush_subnormals = True
    frame = cupy.asarray(frame)
    assert_keeps_promise(gpuncc.ncc(frame, frame[3:9, 4:9], method="lewis").get(), expected)


@pytest.mark.parametrize("dtype", ["float32", "float64", "int64", "uint64"])
def test_both_ends_of_a_dtype_in_one_frame(check, path, rng, dtype):
    limits = np.finfo(dtype) if dtype[0] == "f" else np.iinfo(dtype)
    frame = rng.integers(0, 4, (20, 45)).astype(dtype)
    if dtype[0] == "f":
        frame[:, :30] *= limits.max / 2**20
    frame[:, :15], frame[:, 15:30] = limits.max - frame[:, :15], limits.min + frame[:, 15:30]
    check(Case(frame, frame[2:7, 3:9], {}))


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, complex(0, np.nan)])
def test_a_non_finite_sample_spoils_only_its_windows(check, path, rng, bad):
    frames = noise(rng, (3, 12, 13, 40), np.result_type(bad, np.float32))
    frames[0, 5, 6, 33] = frames[0, 0, 0, 0] = frames[2] = bad
    check(Case(frames, noise(rng, (3, 4, 5)), {}))


def test_flat_and_broken_templates_in_a_bank(cupy, path, rng):
    frame, bank = noise(rng, (20, 22)), noise(rng, (3, 4, 5))
    bank[1], bank[2, 0, 0] = 0.1, np.nan
    with pytest.warns(RuntimeWarning, match="flat|NaN"):
        scores = gpuncc.ncc(cupy.asarray(frame), bank, ndim=2).get()
    assert_keeps_promise(scores[0], oracle(frame, bank[0]))
    assert (scores[1] == 0).all()
    assert np.isnan(scores[2]).all()


def test_nan_policy_raise(cupy, path, rng):
    frames, template = noise(rng, (2, 50)), noise(rng, 7)
    matcher = gpuncc.Matcher(template, nan_policy="raise")
    assert_keeps_promise(matcher.scores(cupy.asarray(frames)).get(), oracle(frames, template))
    frames[1, -1] = np.inf
    with pytest.raises(ValueError, match="nan_policy is 'raise'"):
        matcher.locate(cupy.asarray(frames))


def test_strided_frames_and_out(cupy, path, rng):
    frames, template = noise(rng, (3, 40, 30)), noise(rng, (4, 5))
    view, expected = cupy.asarray(frames)[::-1, ::2], oracle(frames[::-1, ::2], template)
    for step in (1, 2):
        whole = cupy.zeros((3, 17, 26 * step), np.float32)
        out = whole[..., ::step]
        assert gpuncc.ncc(view, template, out=out) is out
        assert_keeps_promise(out.get(), expected)
        assert np.count_nonzero(whole.get()) == expected.size


def test_an_empty_batch(cupy, rng):
    matcher, frames = gpuncc.Matcher(noise(rng, 5)), cupy.zeros((0, 20), np.float32)
    assert matcher.scores(frames).shape == (0, 16)
    assert matcher.locate(frames).position.shape == (0, 1)


def test_the_papers_result(cupy, real_data):
    first, second = (np.loadtxt(real_data / "kaso2018" / f"image{i}.dat", "u1") for i in (1, 2))
    match = gpuncc.Matcher(first[249:303, 307:355]).locate(cupy.asarray(second))
    assert match.index.get().tolist() == [266, 271]
    assert float(match.score) == pytest.approx(0.67349315232682, abs=1e-4)


def hard_inputs(cupy, machine):
    cases = [hard_case(4, dtype, ndim=1 + i % 3) for i, dtype in enumerate(DTYPES)]
    cases += [option_case(seed, hard=True) for seed in range(3, 11)]
    task.LONGEST_TRANSFORM.update({1: 256, 2: 16, 3: 8})
    for i, (frames, template, options) in enumerate(cases):
        kept = {"ndim", "channel_axis", "part", "demean"}
        options = {name: options[name] for name in kept & set(options)}
        scorer.DIRECT_TAPS, machine.reverse_threads = [0, 256][i % 2], i % 4 < 2
        matcher = gpuncc.Matcher(template, **options)
        call = matcher.scores if options.get("part") == "complex" else matcher.locate
        call(cupy.asarray(frames))


SANITIZED = {"scores": hard_inputs}

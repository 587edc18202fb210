"""The CUDA engine against the oracle. These tests run on a real GPU too."""

import warnings
from functools import cache

import numpy as np
import pytest

import gpuncc
from gpuncc._engines.cuda.scores import scorer, tiling, work
from gpuncc._engines.cuda.scores.scorer import CudaScorer
from gpuncc._plan.frames import Frames
from tests import cases
from tests.cases import DTYPES, Case, hard_case, noise, option_case, peer_failures, random_shapes
from tests.engines.cuda.fixtures import forced
from tests.engines.cuda.stand_in import hardware
from tests.oracle import assert_keeps_promise, oracle


@pytest.fixture
def check(cupy):
    """Holds the CUDA engine to the promise, on the stand-in with its threads in both orders."""

    def check(case, expected=None, *, flush=False):
        expected = case.expected() if expected is None else expected
        options, frames = dict(case.options), cupy.asarray(case.frames)
        present, results = options.pop("frame_mask", None), []
        for reverse in (False, True):
            if hardware.machine():
                hardware.machine().reverse_threads = reverse
                hardware.machine().flush_subnormals = flush
            matcher = gpuncc.Matcher(cupy.asarray(case.template), **options)
            job = matcher._search.job(Frames.adopt(frames, present), options.get("part", "real"))
            assert isinstance(job._engine, CudaScorer)
            results.append(matcher.scores(frames, frame_mask=present).get())
        assert_keeps_promise(results[0], expected)
        np.testing.assert_array_equal(*results)
        return results[0]

    return check


def slow_but(quick, values):
    """Each dtype beyond a few, and each with a mask, costs seconds of compilation."""
    return [
        pytest.param(value, marks=[pytest.mark.slow] * (value not in quick)) for value in values
    ]


@pytest.fixture
def short_transforms(monkeypatch):
    monkeypatch.setattr(tiling, "LONGEST_TRANSFORM", {1: 64, 2: 16, 3: 4})
    monkeypatch.setattr(tiling, "LEAST_PART", {1: 50, 2: 12, 3: 4})


@cache
def hard(seed, dtype):
    case = hard_case(seed, dtype)
    return case, case.expected()


@pytest.mark.parametrize("dtype", slow_but(["uint8", "float32", "float64"], DTYPES))
@pytest.mark.parametrize("seed", slow_but([0], range(3)))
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


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3, 21))
def test_options_together(check, path, seed):
    case = option_case(seed, hard=seed % 2 == 1)
    for name in ("mask", "frame_mask", "nan_policy", "boundary"):
        case.options.pop(name, None)
    check(case)


def masked_case(seed):
    case = option_case(seed, hard=seed % 3 > 0)
    ndim, rng = case.options["ndim"], np.random.default_rng(seed)
    axis = case.options.get("channel_axis")
    frame, window = ((x if axis is None else x.take(0, axis)).shape[-ndim:] for x in case[:2])
    if seed % 2:
        case.options.setdefault("frame_mask", rng.random(frame) > rng.choice([0.02, 0.6]))
    else:
        case.options.setdefault("mask", rng.random(window) ** rng.choice([1, 30]))
    return case


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*template is flat")
@pytest.mark.parametrize("seed", range(40))
def test_masks_with_every_other_option(check, seed):
    check(masked_case(seed))


@pytest.mark.parametrize("demean", [True, False])
@pytest.mark.parametrize("kind", ["mask", "frame_mask", "omit", "boundary", "all"])
def test_masks_and_missing_samples(check, rng, kind, demean):
    frames, template = noise(rng, (2, 30, 34)), noise(rng, (7, 6))
    frames[0, :12, :14], frames[1, 20, 20], frames[1, 3, 3] = 0.7, 1e9, np.nan
    present = rng.random((30, 34)) > 0.2
    present[15:, :12] = False
    options = {
        "mask": {"mask": rng.random((7, 6)) > 0.3},
        "frame_mask": {"frame_mask": present, "min_overlap": 0},
        "omit": {"nan_policy": "omit", "min_overlap": 1},
        "boundary": {"mode": "full", "boundary": "omit", "min_overlap": 0.5},
    }
    options["all"] = {name: value for given in options.values() for name, value in given.items()}
    check(Case(frames, template, options[kind] | {"demean": demean}))


@pytest.mark.parametrize("make", [cases.speck_case, cases.wide_range_case, cases.loud_pattern_case])
@pytest.mark.parametrize("seed", slow_but([], range(6)))
@pytest.mark.parametrize("path", ["tiles", "transforms"], indirect=True)
def test_quiet_windows_beside_loud_ones(check, path, make, seed):
    check(make(seed))


@pytest.mark.parametrize("masked", [False, True])
def test_repairs_split_over_launches(check, path, monkeypatch, rng, masked):
    monkeypatch.setattr(work, "LAUNCH_TAPS", 30_000)
    frames = noise(rng, (3, 20, 24)) * 1e-12
    frames[:, ::9, ::11] = 1
    check(Case(frames, noise(rng, (5, 6)), {"mask": rng.random((5, 6))} if masked else {}))


@pytest.mark.filterwarnings("ignore:.*template is flat")
@pytest.mark.parametrize("seed", range(24, 36))
def test_methods_that_go_to_the_portable_engine(cupy, seed):
    case, method = option_case(seed, hard=seed % 2 == 1), ["kaso", "lewis"][seed // 2 % 2]
    scores = gpuncc.ncc(cupy.asarray(case.frames), case.template, method=method, **case.options)
    assert_keeps_promise(scores.get(), case.expected())


@pytest.mark.parametrize("seed", slow_but([0, 1, 4, 5, 8], range(9)))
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


@pytest.mark.parametrize(
    "dtype", slow_but(["uint8", "float32"], ["uint8", "float32", "complex64", "int64"])
)
@pytest.mark.parametrize("axis", range(3))
def test_only_flat_windows_score_exactly_zero(check, path, rng, dtype, axis):
    """A box that changes along one axis only is flat on every line of the other two."""
    frame = np.ones((9, 9, 9), dtype)
    np.moveaxis(frame, axis, 0)[5:] = 2
    template = noise(rng, (3, 3, 3), dtype)
    scores = np.moveaxis(check(Case(frame, template, {})), axis, 0)
    assert (scores[[0, 1, 2, 5, 6]] == 0).all()
    assert (scores[3:5] != 0).all()


@pytest.mark.parametrize("dtype", slow_but(["float32"], ["float32", "complex64"]))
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


@pytest.mark.parametrize("dtype", slow_but(["f4", "f8"], ["f4", "f8", "i8", "u8"]))
def test_both_ends_of_a_dtype_in_one_frame(check, path, rng, dtype):
    limits = np.finfo(dtype) if dtype[0] == "f" else np.iinfo(dtype)
    frame = rng.integers(0, 4, (20, 45)).astype(dtype)
    if dtype[0] == "f":
        frame[:, :30] *= limits.max / 2**20
    frame[:, :15], frame[:, 15:30] = limits.max - frame[:, :15], limits.min + frame[:, 15:30]
    check(Case(frame, frame[2:7, 3:9], {}))


@pytest.mark.parametrize("bad", [np.nan, -np.inf, *slow_but([], [complex(0, np.nan)])])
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


@pytest.mark.parametrize("mask", [None, np.ones(7)])
def test_nan_policy_raise(cupy, path, rng, mask):
    frames, template = noise(rng, (2, 50)), noise(rng, 7)
    matcher = gpuncc.Matcher(template, nan_policy="raise", mask=mask)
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


@pytest.mark.slow
def test_the_papers_result(cupy, real_data):
    first, second = (np.loadtxt(real_data / "kaso2018" / f"image{i}.dat", "u1") for i in (1, 2))
    match = gpuncc.Matcher(first[249:303, 307:355]).locate(cupy.asarray(second))
    assert match.index.get().tolist() == [266, 271]
    assert float(match.score) == pytest.approx(0.67349315232682, abs=1e-4)


def hard_inputs(cupy, machine):
    """In the variants that the trials have compiled."""
    warnings.filterwarnings("ignore", ".*template is flat")
    tiling.LONGEST_TRANSFORM.update({1: 256, 2: 16, 3: 8})
    chosen = [hard_case(4, dtype, ndim=1 + i % 3) for i, dtype in enumerate(DTYPES)]
    chosen += [make(seed) for seed in range(3, 9) for make in (option_case, masked_case)]
    for i, (frames, template, options) in enumerate(chosen):
        if frames.dtype.name not in ("float32", "uint8") or template.dtype != frames.dtype:
            template = template.astype(np.complex128)
        options = {name: value for name, value in options.items() if name != "dtype"}
        present = options.pop("frame_mask", None)
        scorer.choose_path = forced(["direct", "tiles", "transforms"][i // 3 % 3])
        machine.reverse_threads = i % 2 == 1
        matcher = gpuncc.Matcher(template, **options)
        call = matcher.scores if options.get("part") == "complex" else matcher.locate
        call(cupy.asarray(frames), frame_mask=present)


SANITIZED = {"scores": hard_inputs}

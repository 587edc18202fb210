"""The accuracy promise, for every method and engine."""

from functools import cache

import numpy as np
import pytest

import gpuncc
from tests.cases import DTYPES, METHODS, hard_case, noise, option_case, peer_failures, random_shapes
from tests.oracle import assert_keeps_promise, oracle

peer_failures = cache(peer_failures)


def check_every_method(frames, template, expected, **options):
    for method in METHODS:
        assert_keeps_promise(gpuncc.ncc(frames, template, method=method, **options), expected)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("mode", ["valid", "same", "full"])
def test_random_shapes_with_a_match_in_the_last_window(seed, mode):
    rng = np.random.default_rng(seed)
    shape, window = random_shapes(rng, seed % 3 + 1)
    frame = noise(rng, shape, ["float32", "float64", "complex64", "complex128"][seed % 4])
    template = frame[tuple(slice(-m, None) for m in window)]
    check_every_method(frame, template, oracle(frame, template, mode=mode), mode=mode)


@pytest.mark.parametrize("shape", [(31,), (13, 17), (5, 7, 3)])
def test_template_as_large_as_the_frame(rng, shape):
    frame, template = noise(rng, (2, *shape))
    check_every_method(frame, template, oracle(frame, template))


@pytest.mark.parametrize("row", range(8))
def test_frames_that_peers_get_wrong(row):
    frame = list(peer_failures().values())[row]
    template = frame[40:56, 60:76]
    check_every_method(frame, template, oracle(frame, template))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("seed", range(6))
def test_hard_frames(seed, dtype):
    case = hard_case(seed, dtype)
    check_every_method(case.frames, case.template, case.expected())


@pytest.mark.filterwarnings("ignore:.*template is flat", "ignore:no window has a score")
@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_options_together(seed, hard):
    case = option_case(seed, hard)
    check_every_method(case.frames, case.template, case.expected(), **case.options)


@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64", "complex64"])
@pytest.mark.parametrize("masked", [False, True])
def test_flat_windows_score_exactly_zero(rng, method, dtype, masked):
    frame = noise(rng, (60, 70), dtype)
    frame[10:40, 20:60] = frame[0, 0]
    mask = np.pad(np.ones((5, 7)), 1) if masked else None
    scores = gpuncc.ncc(frame, noise(rng, (7, 9), dtype), method=method, mask=mask)
    assert (scores[10 - masked : 34 + masked, 20 - masked : 52 + masked] == 0).all()
    assert np.count_nonzero(scores[:4]) == scores[:4].size


def test_flat_template_scores_zero_with_a_warning(rng, method):
    with pytest.warns(RuntimeWarning, match="flat") as caught:
        scores = gpuncc.ncc(noise(rng, (20, 20)), np.full((4, 4), 0.1, "f4"), method=method)
    assert caught[0].filename == __file__
    assert (scores == 0).all()


def test_a_frame_does_not_feel_its_batch(rng, method):
    frames = noise(rng, (40, 90)) * np.float32(10.0) ** rng.integers(-20, 20, (40, 1))
    frames = frames.astype(np.float32)
    frames[7, 50] = np.nan
    template = noise(rng, 11)
    assert_keeps_promise(gpuncc.ncc(frames, template, method=method), oracle(frames, template))


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(name, marks=pytest.mark.slow) for name in ("kaso", "lewis"))]
)
def test_a_long_trace_does_not_drift(rng, method):
    trace = np.cumsum(rng.standard_normal(1_500_000)) + 1e6
    trace[1000:2000] *= 1e3
    template = trace[-300:-200]
    scores = gpuncc.ncc(trace, template, method=method)
    assert_keeps_promise(scores[-2000:], oracle(trace[-2099:], template))
    assert_keeps_promise(scores[:3000], oracle(trace[:3099], template))


def test_windows_of_zeros_under_a_mask_need_no_repair(rng, monkeypatch):
    disc = np.hypot(*(np.indices((40, 40)) - 20)) < 16
    image = rng.integers(1, 255, disc.shape, np.uint8) * disc
    monkeypatch.delattr("gpuncc._engines.portable.scores.scorer.repair")
    options = {"mask": disc, "mode": "full"}
    scores = gpuncc.ncc(image, image, method="lewis", **options)
    assert_keeps_promise(scores, oracle(image, image, **options))


def test_a_mask_on_a_thresholded_image_stays_finite(rng, method):
    frame = np.kron(rng.random((8, 8)) > 0.5, np.ones((9, 9))).astype(np.uint8) * 255
    mask = np.hypot(*(np.indices((11, 11)) - 5)) < 5
    template = noise(rng, (11, 11), "uint8")
    expected = oracle(frame, template, mask=mask)
    assert_keeps_promise(gpuncc.ncc(frame, template, mask=mask, method=method), expected)

"""`ncc` reuses the search of an earlier call of its kind, and no caller can tell."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

import gpuncc
from gpuncc._engines import portable_only
from gpuncc._match import oneshot
from gpuncc._plan.job import Job
from tests.cases import hard_frame, noise
from tests.oracle import assert_keeps_promise, oracle


@pytest.fixture
def rescores():
    with mock.patch.object(Job, "rescore", autospec=True, side_effect=Job.rescore) as spy:
        yield spy


@pytest.mark.parametrize(
    ("frames", "template", "dtype", "options"),
    [
        ((60, 70), (11, 13), "float32", {}),
        ((60, 70), (3, 3), "uint8", {"demean": False}),
        ((60, 70), (11, 13), "bool", {"mode": "full"}),
        ((60, 70), (11, 13), ">f8", {"mode": "same"}),
        ((40, 50, 3), (9, 7, 3), "float32", {"channel_axis": -1}),
        ((2, 1, 40, 50), (3, 9, 7), "float32", {"ndim": 2}),
        ((3, 40, 50), (3, 9, 7), "float32", {"ndim": 2}),
        ((20, 300), (31,), "float32", {}),
        ((5000,), (200,), "float32", {}),
        ((12, 14, 16), (5, 6, 7), "float32", {}),
        ((40, 50), (9, 7), "complex64", {"part": "complex"}),
    ],
)
def test_each_call_has_its_own_values(rng, rescores, frames, template, dtype, options):
    native = np.dtype(dtype).name
    cases = [[noise(rng, x, native).astype(dtype) for x in (frames, template)] for _ in range(3)]
    results = [gpuncc.ncc(*case, **options) for case in cases]
    assert rescores.call_count == 2
    for case, result in zip(cases, results, strict=True):
        assert_keeps_promise(result, oracle(*case, **options))
        np.testing.assert_array_equal(result, gpuncc.Matcher(case[1], **options).scores(case[0]))


@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
@pytest.mark.parametrize("seed", range(12))
def test_tiles_that_need_another_kernel(rescores, seed, nan_policy):
    rng = np.random.default_rng(seed)
    for k in range(4):
        frame = hard_frame(rng, (90, 100), "float32")
        template = noise(rng, (11, 12)) * np.float32(10.0 ** rng.integers(-30, 30))
        frame[rng.integers(90), rng.integers(100)] = (1, 1e7, np.nan, 1e30)[(seed + k) % 4]
        expected = oracle(frame, template, nan_policy=nan_policy)
        assert_keeps_promise(gpuncc.ncc(frame, template, nan_policy=nan_policy), expected)
    assert rescores.call_count == 3


def test_frames_with_other_strides_are_another_kind(rng):
    scene, template = noise(rng, (80, 80)), noise(rng, (11, 11))
    for frame in [scene[:40, :40], scene[::2, ::2], scene[:40, :40].T, scene[:39:-1, 40:]] * 2:
        assert_keeps_promise(gpuncc.ncc(frame, template), oracle(frame, template))


def test_warnings_and_errors_come_every_time(rng):
    frame, template = noise(rng, (40, 40)), noise(rng, (11, 11))
    holed, void = template.copy(), np.full_like(frame, np.nan)
    holed[0, 3] = np.inf
    for _ in range(2):
        gpuncc.ncc(frame, template)
        with pytest.warns(RuntimeWarning, match="template is flat"):
            assert not gpuncc.ncc(frame, np.ones_like(template)).any()
        with pytest.warns(RuntimeWarning, match="holds NaN or infinity"):
            assert np.isnan(gpuncc.ncc(frame, holed)).all()
        with pytest.warns(RuntimeWarning, match="no window has a score"):
            gpuncc.ncc(void, template)
        with pytest.warns(RuntimeWarning, match="look like colour"):
            gpuncc.ncc(noise(rng, (40, 40, 3)), noise(rng, (5, 5, 3)))
        for pair in ((void, template), (frame, holed)):
            gpuncc.ncc(frame, template, nan_policy="raise")
            with pytest.raises(ValueError, match="nan_policy is 'raise'"):
                gpuncc.ncc(*pair, nan_policy="raise")
        assert_keeps_promise(gpuncc.ncc(frame, template), oracle(frame, template))


@pytest.mark.parametrize(("name", "good", "bad"), [("workers", 1, True), ("demean", True, 1)])
def test_an_equal_value_of_a_wrong_type_is_refused(rng, name, good, bad):
    frame, template = noise(rng, (40, 40)), noise(rng, (11, 11))
    gpuncc.ncc(frame, template, **{name: good})
    for wrong in (bad, [good]):
        with pytest.raises(TypeError, match=name):
            gpuncc.ncc(frame, template, **{name: wrong})


def test_long_integers_are_judged_by_their_values(rng):
    frame, template = noise(rng, (40, 40), "float64"), rng.integers(0, 9, (5, 5))
    for offset in (0, 0, 2**60):
        assert_keeps_promise(gpuncc.ncc(frame, template + offset), oracle(frame, template))


def test_the_reference_of_a_check_is_not_a_kept_search(rng, rescores):
    frame, template = noise(rng, (40, 40)), noise(rng, (11, 11))
    gpuncc.ncc(frame, template)
    with portable_only():
        gpuncc.ncc(frame, template)
    assert rescores.call_count == 0


def test_threads_do_not_share_a_search(rng):
    cases = [(noise(rng, (150, 150)), noise(rng, (11, 11))) for _ in range(40)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda case: gpuncc.ncc(*case), cases))
    for (frame, template), result in zip(cases, results, strict=True):
        np.testing.assert_array_equal(result, gpuncc.Matcher(template).scores(frame))


def test_only_a_few_small_searches_are_kept(rng):
    gpuncc.ncc(noise(rng, (100, 100)), noise(rng, (300, 60, 60)), ndim=2)
    gpuncc.ncc(noise(rng, (40, 40)), noise(rng, (11, 11)), max_memory=2**24)
    assert not oneshot._spares
    for size in range(20, 40):
        gpuncc.ncc(noise(rng, (size, 40)), noise(rng, (11, 11)))
    assert len(oneshot._spares) == 8

from functools import partial

import array_api_strict
import numpy as np
import pytest

from gpuncc._backend import HOST, Place
from gpuncc._engines import engine_for
from gpuncc._engines.interface.resample import Mapping, ResampleProblem, shifting, smoothing
from tests.engines.resample.cases import check, frames_of

slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture(params=["cpu", "portable"])
def make(request):
    portable = request.param == "portable"
    return lambda problem: engine_for("resample", HOST, problem, portable=portable)


@pytest.mark.parametrize(
    ("ndim", "dtype", "how", "options"),
    [
        (2, "uint16", "shift", {}),
        (2, "float32", "uneven", {"extend": True}),
        (2, "uint8", "halve", {"result": "float32"}),
        (2, "float32", "cubic", {}),
        (2, "complex64", "cubic", {"extend": True}),
        (2, "uint8", "linear", {"has_field": True}),
        slow(1, "complex128", "shift", {}),
        slow(1, "int64", "cubic", {"extend": True, "has_field": True}),
        slow(2, "uint64", "shift", {}),
        slow(2, "float32", "third", {}),
        slow(2, "int8", "shift", {}),
        slow(2, "float64", "sinc", {"has_field": True}),
        slow(2, "int16", "sinc", {"result": "float32"}),
        slow(3, "float32", "shift", {}),
        slow(3, "int16", "uneven", {}),
        slow(3, "float64", "halve", {"extend": True}),
        slow(3, "float32", "cubic", {"has_field": True}),
        slow(3, "uint32", "linear", {}),
    ],
)
def test_results_are_the_definitions(make, rng, ndim, dtype, how, options):
    check(make, HOST, rng, ndim, dtype, how, **options)


@pytest.mark.parametrize(("dtype", "how"), [("uint8", "shift"), ("complex64", "linear")])
def test_any_array_library_serves(rng, dtype, how):
    place = Place.of(array_api_strict.zeros(1))
    check(partial(engine_for, "resample", place), place, rng, 2, dtype, how)


def test_a_whole_shift_copies_samples_exactly_between_any_strides(make, rng):
    frames = np.moveaxis(frames_of(rng, "float32", (2, 30, 40, 3)), -1, 1)
    engine, shift = make(ResampleProblem(HOST, frames.dtype)), np.array([[2.0, 3.0]] * 2)
    expected = np.where(np.isfinite(frames), frames, np.nan)[..., 2:, 3:]
    out = np.moveaxis(np.empty((2, 28, 37, 3), np.float32), -1, 1)
    assert engine.filter(frames, shifting(shift, "sinc"), (28, 37), out) is out
    np.testing.assert_array_equal(out, expected)
    np.testing.assert_array_equal(engine.warp(frames, Mapping(shift), (28, 37)), expected)


def test_smoothing_with_a_step_gives_the_means_of_blocks(make, rng):
    frames = frames_of(rng, "uint8", (1, 1, 41, 70))
    engine = make(ResampleProblem(HOST, np.dtype("float32")))
    means = frames[0, 0, :40].reshape(20, 2, 35, 2).mean(axis=(1, 3))
    got = engine.filter(frames, smoothing([0.5, 0.5], 2, 2), (20, 35))
    np.testing.assert_array_equal(got[0, 0], means)

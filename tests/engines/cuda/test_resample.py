from functools import partial

import numpy as np
import pytest

import gpuncc
from gpuncc._backend import Place
from gpuncc._engines import engine_for
from tests.engines.resample.cases import check
from tests.tasks.stabilize.movies import movie

CASES = [
    (2, "uint16", "shift", {}),
    (2, "float32", "uneven", {"extend": True}),
    (2, "uint8", "third", {"result": "float32"}),
    (3, "float32", "halve", {}),
    (1, "int8", "shift", {}),
    (2, "float32", "cubic", {}),
    (2, "int16", "sinc", {"has_field": True}),
    (3, "float32", "linear", {"extend": True, "has_field": True}),
    (1, "complex128", "cubic", {}),
    (2, "complex128", "shift", {}),
]
WIDE_CASES = [(2, "uint64", "shift", {}), (1, "int32", "cubic", {}), (2, "float64", "sinc", {})]


def check_case(cupy, machine, ndim, dtype, how, options):
    place, rng = Place.of(cupy.zeros(1)), np.random.default_rng(ndim)
    check(partial(engine_for, "resample", place), place, rng, ndim, dtype, how, **options)
    assert {"filter_axis", "warp_samples"} & set(machine.names())


@pytest.mark.parametrize(
    "case", CASES[:-2] + [pytest.param(c, marks=pytest.mark.slow) for c in CASES[-2:] + WIDE_CASES]
)
def test_results_are_the_definitions(cupy, machine, case):
    check_case(cupy, machine, *case)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"reference": 0, "max_shift": 4}, {"highpass": 3}])
def test_stabilize_stays_on_the_device(cupy, machine, rng, options):
    frames = movie(rng, 8, (40, 48), 2)[0]
    steady, expected = (gpuncc.stabilize(x, **options) for x in (cupy.asarray(frames), frames))
    np.testing.assert_allclose(steady.shift.get(), expected.shift, atol=5e-3)
    assert abs(steady.frames.get() - 1.0 * expected.frames).max() <= 2
    streamed = gpuncc.stabilize(frames, device="cuda", **options)
    np.testing.assert_array_equal(streamed.frames, steady.frames.get())


@pytest.mark.slow
def test_the_launches_of_stabilize_do_not_grow_with_the_frames(cupy, machine, rng):
    """The motion is the same, since frames that leave the narrow search add a wide one."""
    frames, counts = movie(rng, 12, (40, 48), 2)[0], []
    for repeats in (1, 1, 8):
        given = cupy.asarray(frames.repeat(repeats, axis=0))
        before = len(machine.launches)
        gpuncc.stabilize(given, 0, max_shift=4)
        counts.append(len(machine.launches) - before)
    assert counts[1] == counts[2]


SANITIZED = {"resampling": lambda *given: [check_case(*given, *case) for case in CASES]}

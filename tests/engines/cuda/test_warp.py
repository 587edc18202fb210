"""The CUDA warp fit passes the host's tests, and `refine` stays on the device."""

import numpy as np
import pytest

import gpuncc
from gpuncc._backend import Place
from tests.engines import test_warp as on_host
from tests.engines.warps import Scene
from tests.match.test_refine import TARGET, scene
from tests.tasks.displacement.speckle import rms

globals().update(
    (name, test)
    for name, test in vars(on_host).items()
    if name.startswith("test_") and "engine" in test.__code__.co_varnames
)


@pytest.fixture
def engine(cupy, machine):
    machine.reverse_threads = True
    yield Place.of(cupy.empty(1))
    assert "fit_warps" in machine.names("kernel")


def test_refine_waits_for_nothing_and_launches_once(cupy, machine):
    frames, template, truth = scene()
    matcher, frames = gpuncc.Matcher(cupy.asarray(template)), cupy.asarray(frames)
    counts = {}
    for subpixel in ("refine", "fit", "refine"):
        launches, waits = len(machine.launches), machine.waits
        match = matcher.locate(frames, subpixel=subpixel)
        counts[subpixel] = np.array([len(machine.launches) - launches, machine.waits - waits])
    assert (counts["refine"] - counts["fit"] <= [6, 0]).all()
    assert machine.names("kernel")[-1] == "fit_warps"
    assert rms(match.position.get() - truth) <= TARGET


def test_few_blocks_take_many_rows(engine):
    scene = Scene("affine", rows=5)
    assert scene.error(scene.fit(engine, budget=200_000)) < on_host.CLOSE


def hard_inputs(cupy, machine):
    place, rng = Place.of(cupy.empty(1)), np.random.default_rng(0)
    for model, ndim in (("shift", 1), ("shift", 3), ("similarity", 2), ("quadratic", 1)):
        on_host.test_it_agrees_with_the_reference_on_noise_and_holes(place, rng, model, ndim)
    for model in ("shift", "affine"):
        on_host.test_rows_that_cannot_be_fitted_say_so(place, model)
        on_host.test_a_window_over_the_edge(place, model)


SANITIZED = {"the warp fit": hard_inputs}

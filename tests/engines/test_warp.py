"""The warp fit on the host, against known warps. `cuda/test_warp.py` runs these on the stand-in."""

import os
import subprocess
import sys

import array_api_strict as strict
import numpy as np
import pytest

from gpuncc._backend import HOST, Place
from gpuncc._math.warps import recentred
from tests.engines.warps import Scene, positions, turned

# At the window's worst sample. The cubic spline's own error on these waves is about a third of it.
CLOSE = 0.005
SLOW = pytest.mark.slow
MODELS = [
    ("similarity", 2),
    *((model, 2) for model in ("shift", "affine", "quadratic")),
    *(pytest.param(m, n, marks=SLOW) for m in ("shift", "affine", "quadratic") for n in (1, 3)),
]
both_samplers = pytest.mark.parametrize("model", ["shift", "affine"])


@pytest.fixture(params=["portable", HOST], ids=["portable", "cpu"])
def engine(request):
    return request.param


@pytest.mark.parametrize(("model", "ndim"), MODELS)
def test_a_known_warp(engine, model, ndim):
    scene = Scene(model, ndim)
    fitted = scene.fit(engine)
    assert scene.error(fitted) < CLOSE
    np.testing.assert_allclose([fitted.score, fitted.overlap], 1, atol=1e-4)


@pytest.mark.parametrize("steps", [0, 1, 20])
@pytest.mark.parametrize("modulus", [False, True])
def test_the_score_is_the_definitions(engine, rng, modulus, steps):
    scene = Scene("affine", channels=2, is_complex=True)
    scene.image = scene.image * np.exp(0.5j) + 2 * rng.standard_normal(scene.image.shape)
    scene.weights = rng.random((1, *scene.window))
    fitted = scene.fit(engine, modulus=modulus, max_steps=steps)
    expected = scene.scores(fitted.warp)
    np.testing.assert_allclose(fitted.score, abs(expected) if modulus else expected.real, atol=1e-4)
    assert (fitted.converged == (steps == 20)).all()
    assert np.array_equal(fitted.warp, scene.start) == (steps == 0)


@both_samplers
@pytest.mark.parametrize(
    ("is_complex", "gain", "options"),
    [(True, 2j - 1, {"modulus": True}), (False, -3, {"modulus": True}), (False, 1j + 1, {})],
)
def test_gains_and_channels(engine, model, is_complex, gain, options):
    scene = Scene(model, channels=2, is_complex=is_complex)
    scene.image = gain * scene.image + np.reshape([50, -900], (2, 1, 1))
    assert scene.error(scene.fit(engine, **options)) < CLOSE


@both_samplers
def test_without_demeaning_an_offset_lowers_the_score(engine, model):
    scene = Scene(model)
    scene.image, scene.templates = scene.image + 30, scene.templates + 30
    assert scene.error(scene.fit(engine, demean=False)) < CLOSE
    scene.templates -= 30
    assert (scene.fit(engine, demean=False).score < 0.3).all()


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x * 1e-300,
        lambda x: x * 1e307,
        lambda x: x + 1e10,
        lambda x: (x * 1e-40).astype(np.float32),
        lambda x: (x * 1500).astype(np.int16),
        lambda x: (x * 1500 + 2**32 - 40000).astype(np.uint32),
        lambda x: (x * 1500).astype(np.int64) + 2**62,
        lambda x: np.asfortranarray(x[..., ::-1])[..., ::-1],
    ],
)
def test_any_scale_offset_and_strides(engine, convert):
    scene = Scene("affine")
    scene.image, scene.templates = convert(scene.image), convert(scene.templates)
    assert scene.error(scene.fit(engine)) < CLOSE


@both_samplers
@pytest.mark.parametrize("flagged", [False, True])
def test_missing_samples_on_both_sides(engine, rng, model, flagged):
    scene = Scene(model)
    usable, own = (rng.random(x[:, 0].shape) > 0.02 for x in (scene.image, scene.templates))
    usable[:, 26:32, 27:33], own[:, :5, :9] = False, False
    for values, flags in ((scene.image, usable), (scene.templates, own)):
        values[:, 0][~flags] = 1e30 if flagged else np.nan
    if flagged:
        scene.usable, scene.templates_usable = usable, own
    fitted = scene.fit(engine)
    assert scene.error(fitted) < 4 * CLOSE
    np.testing.assert_allclose(fitted.overlap, 0.8, atol=0.06)
    assert (fitted.score > 0.999).all()


@both_samplers
def test_a_window_over_the_edge(engine, model):
    scene = Scene(model)
    scene.image = scene.image[..., 24:, :]
    scene.start[:, 0, 0] -= 24
    scene.truth[:, 0, 0] -= 24
    fitted = scene.fit(engine)
    assert scene.error(fitted) < 4 * CLOSE
    inside = [(positions(model, scene.window, w)[0] > -0.5).mean() for w in scene.truth]
    np.testing.assert_allclose(fitted.overlap, inside, atol=0.08)


@pytest.mark.parametrize("held", [(True, False), (False, True), (True, True)])
def test_a_similarity_holds_its_angle_or_its_scale(engine, held):
    scene = Scene("similarity")
    scene.held = np.array([held, held, (False, False)])
    fitted = scene.fit(engine)
    start, got, truth = (
        np.log(w[:, 0, 1] + 1 + 1j * w[:, 1, 1]) for w in (scene.start, fitted.warp, scene.truth)
    )
    assert fitted.converged.all()
    for part, kept in zip((np.imag, np.real), scene.held.T, strict=True):
        np.testing.assert_allclose(part(got)[kept], part(start)[kept], rtol=0, atol=1e-12)
        np.testing.assert_allclose(part(got)[~kept], part(truth)[~kept], rtol=0, atol=3e-3)


@both_samplers
def test_a_held_axis(engine, model):
    scene = Scene(model)
    if model == "affine":
        scene.truth[..., 1:] = turned(0.1, 1)
        scene.templates[:] = [scene.read(warp) for warp in scene.truth]
    scene.start = scene.truth.copy()
    scene.start[:, 1, 0] += 0.3
    fitted = scene.fit(engine, held_axes=(0,))
    np.testing.assert_array_equal(fitted.warp[:, 0], scene.start[:, 0])
    assert scene.error(fitted) < CLOSE


@both_samplers
def test_rows_that_cannot_be_fitted_say_so(engine, model):
    scene = Scene(model, rows=7)
    scene.start[0, 1, 0], scene.start[1, 0, -1], scene.start[2, 0, 0] = np.nan, 1e300, -5000
    scene.templates[3], scene.templates[4], scene.templates[5] = 7, np.nan, -scene.templates[5]
    fitted = scene.fit(engine)
    assert fitted.converged.tolist() == [False] * 6 + [True]
    np.testing.assert_array_equal(fitted.score[:5], [np.nan, np.nan, 0, 0, 0])
    np.testing.assert_array_equal(fitted.warp[:6], scene.start[:6])
    np.testing.assert_allclose(fitted.overlap, [0, 0, 0, 1, 0, 1, 1], atol=1e-6)
    assert fitted.score[5] < -0.9
    assert np.isinf(fitted.uncertainty[:6]).all()


def test_a_row_stops_at_its_reach_and_goes_on_from_there(engine):
    scene = Scene("affine")
    scene.start = scene.truth + np.array([[1.5, 0, 0], [0, 0, 0]])
    stopped = scene.fit(engine, reach=1)
    assert not stopped.converged.any()
    assert 0.4 < scene.distance(stopped.warp, scene.start) <= 1 + 1e-9
    scene.start = stopped.warp
    assert scene.error(scene.fit(engine)) < CLOSE


@both_samplers
def test_the_uncertainty_is_the_scatter_under_noise(engine, rng, model):
    scene = Scene(model, rows=24)
    scene.templates += 0.2 * rng.standard_normal(scene.templates.shape)
    fitted = scene.fit(engine)
    errors = (fitted.warp - scene.truth)[..., 0] / fitted.uncertainty[:, None]
    assert 0.6 < errors.std() < 1.3


@both_samplers
def test_stripes_are_uncertain(engine, rng, model):
    scene = Scene(model)
    scene.image = np.broadcast_to(np.sin(np.arange(61) / 2), scene.image.shape)
    scene.templates[:] = np.sin((np.arange(24) + scene.truth[:, 1, :1, None, None]) / 2)
    scene.image = scene.image + 0.05 * rng.standard_normal(scene.image.shape)
    fitted = scene.fit(engine)
    if model == "shift":
        np.testing.assert_array_equal(fitted.warp[:, 0], scene.start[:, 0])
    else:
        assert (fitted.uncertainty > 0.5).all()


@pytest.mark.parametrize(("model", "ndim"), MODELS)
def test_it_agrees_with_the_reference_on_noise_and_holes(engine, rng, model, ndim):
    if engine == "portable":
        engine = Place.of(strict.asarray(0, device=strict.Device("device1")))
    scene = Scene(model, ndim, channels=2, is_complex=True)
    scene.image = 1j * scene.image + rng.standard_normal(scene.image.shape)
    scene.usable = rng.random(scene.image[:, 0].shape) > 0.01
    scene.weights = rng.random((3, *scene.window)).round(1)
    scene.weights[0] += 0.1
    got, expected = (scene.fit(e, modulus=True, tolerance=1e-4) for e in (engine, "portable"))
    assert got.converged.all()
    assert scene.distance(got.warp, expected.warp) < 2e-4
    for name in ("score", "overlap", "uncertainty"):
        np.testing.assert_allclose(getattr(got, name), getattr(expected, name), rtol=1e-4)


@pytest.mark.parametrize("model", ["shift", "affine", "quadratic"])
def test_a_recentred_warp_is_the_same_map(rng, model):
    window, warp = (5, 6, 7), Scene(model, 3, rows=1, window=(5, 6, 7)).truth[0]
    inner = positions(model, (3, 2, 4), recentred(warp, np.array([1, 2, 1.5])))
    whole = positions(model, window, warp)[:, 2:, 4:, 3:]
    np.testing.assert_allclose(inner + np.reshape([2, 4, 3], (3, 1, 1, 1)), whole)


@both_samplers
def test_a_window_of_many_blocks(engine, model):
    scene = Scene(model, rows=1, window=(130, 141))
    scene.image[..., 95:125:3, 90:125:2] = np.nan
    fitted, expected = (scene.fit(e, max_steps=0) for e in (engine, "portable"))
    np.testing.assert_allclose(fitted.score, expected.score, rtol=0, atol=2e-6)
    assert scene.error(scene.fit(engine)) < CLOSE


def test_a_window_that_shrinks_to_a_third(engine):
    scene = Scene("similarity", rows=1, window=(90, 90))
    scene.truth[..., 1:], scene.start[..., 1:] = turned(0.1, 0.33), turned(0.11, 0.34)
    scene.templates[0] = scene.read(scene.truth[0])
    assert scene.error(scene.fit(engine)) < CLOSE


@both_samplers
def test_a_hot_first_sample_costs_the_score_no_precision(engine, model):
    scene = Scene(model, rows=1)
    scene.start, scene.image[0, 0, 20, 20] = np.zeros_like(scene.start), 1e4
    scene.start[..., 0] = 20
    scene.templates[0] = scene.image[0, :, 20:41, 20:44]
    scene.templates[0, 0, 0, 0] = 300
    expected = scene.scores(scene.start)
    np.testing.assert_allclose(scene.fit(engine, max_steps=0).score, expected, atol=2e-5)


@SLOW
@pytest.mark.parametrize(("model", "ndim"), [("shift", 1), ("shift", 3), ("affine", 2)])
def test_the_kernel_stays_within_its_arrays(monkeypatch, rng, model, ndim):
    monkeypatch.setattr("gpuncc._jit.pointer.config.BOUNDSCHECK", 1)
    test_it_agrees_with_the_reference_on_noise_and_holes(HOST, rng, model, ndim)
    for _ in range(30):
        window = tuple(rng.integers(3, [300, 70, 12][ndim - 1], ndim).tolist())
        scene = Scene(model, ndim, rows=4, window=window)
        scene.image = scene.image.astype(rng.choice(["i1", "f4", "c16"]))
        scene.start[1:] *= rng.uniform(-1, 3, scene.start[1:].shape)
        assert np.isfinite(scene.fit(HOST, reach=int(rng.integers(1, 6))).score[0])


@SLOW
def test_the_kernel_with_narrow_vectors():
    tests = [__file__, "-q", "-k", "cpu and (agrees or blocks or edge) and affine or cpu-shift"]
    narrow = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    run = subprocess.run([sys.executable, "-m", "pytest", *tests], env=narrow, capture_output=True)
    assert run.returncode == 0, run.stdout.decode()

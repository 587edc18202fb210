"""A wrong shift is not trusted, and a right one nearly always is, by every route."""

import numpy as np
import pytest
from skimage import data

import gpuncc
from benchmarks.motions import deformed, particles, shear_layer, speckle, turbulence, turn
from tests.tasks.displacement.truth import assert_follows, errors

pytestmark = pytest.mark.usefixtures("any_answer")

SHAPE = (200, 200)
STILL = speckle(SHAPE, 7)
ROUTES = {"rigid": {"search": 8}, "passes": {"search": 8, "passes": 3}, "warp": {"warp": "affine"}}


@pytest.fixture(params=ROUTES)
def match(request):
    return lambda *frames, **where: gpuncc.displacement(
        *frames, **{"window": 24, **ROUTES[request.param], **where}
    )


@pytest.mark.parametrize("noise", [1, 20])
@pytest.mark.parametrize("where", ["grid", "dense", "scattered", "lone"])
def test_right_shifts_are_trusted(match, noise, where, rng):
    still, moved, motion = deformed(STILL, turn(1), [1.4, -2.3], noise)
    points = {"scattered": rng.uniform(25, 175, (80, 2)), "lone": [[90, 90]]}.get(where)
    field = match(still, moved, points=points, step=4 if where == "dense" else None)
    assert field.trusted.mean() > 0.97
    assert errors(field, motion)[field.trusted].max() < 1


@pytest.mark.slow
@pytest.mark.parametrize("step", [3, 12])
@pytest.mark.parametrize("kind", ["speckle", "photographs", "particles", "mirrored"])
def test_unrelated_frames(match, kind, step):
    frames = {
        "speckle": lambda: (STILL, speckle(SHAPE, 8)),
        "photographs": lambda: (data.camera()[100:300, 150:350], data.astronaut()[:200, :200, 1]),
        "particles": lambda: [particles(200, np.zeros_like, seed, 0.02)[0] for seed in (0, 1)],
        "mirrored": lambda: (STILL, STILL.T[::-1, ::-1] * -1),
    }[kind]()
    assert match(*frames, step=step).trusted.mean() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [10, 20, 35, 90])
@pytest.mark.parametrize("passes", [1, 3])
def test_rigid_windows_under_a_turn(degrees, passes):
    still, moved, motion = deformed(STILL, turn(degrees))
    field = gpuncc.displacement(still, moved, window=31, search=20, step=5, passes=passes)
    assert field.valid.mean() > 0.3
    assert np.mean(field.trusted & (errors(field, motion) > 1)) < 0.02


@pytest.mark.parametrize("noise", [0, 3, 20])
@pytest.mark.parametrize("kind", ["grating", "stripes", "tiles"])
def test_patterns_that_repeat(match, kind, noise):
    y, x = np.indices((140, 140)) * 2 * np.pi / 7.3
    pattern = {
        "grating": 40 * np.sin(y) + 40 * np.sin(x),
        "stripes": 40 * np.sin(0.4 * y + 0.6 * x),
        "tiles": np.tile(STILL[:10, :10], (14, 14)),
    }[kind]
    still, moved, motion = deformed(pattern, np.eye(2), [5.4, -3.3], noise)
    field = match(still[10:-10, 10:-10], moved[10:-10, 10:-10])
    assert not (field.trusted & (errors(field, motion) > 1)).any()


def test_a_blank_region(match):
    pattern = STILL.copy()
    pattern[50:150, 40:140] = 100
    still, moved, motion = deformed(pattern, np.eye(2), [1.4, -2.3], 2)
    field = match(still, moved)
    inside = np.abs(field.center - [99.5, 89.5]).max(axis=-1)
    assert not field.trusted[inside < 34].any()
    assert field.trusted[inside > 50].all()
    assert errors(field, motion)[field.trusted].max() < 1


@pytest.mark.slow
@pytest.mark.parametrize("opening", [3, 6])
def test_a_crack(match, opening):
    still, moved, _ = deformed(STILL, np.eye(2))
    moved[:, 103:] = np.roll(moved, opening, axis=0)[:, 103:]
    field = match(still, moved, step=5)
    wrong = errors(field, lambda c: (c[..., 1:] > 102.5) * [opening, 0]) > 1
    assert np.mean(field.trusted & wrong) < 0.02
    assert field.trusted[np.abs(field.center[..., 1] - 102.5) > 24].mean() > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3000,), (40, 44, 48)])
@pytest.mark.parametrize("passes", [1, 2])
def test_signals_and_volumes(shape, passes):
    window = 64 if len(shape) == 1 else 12
    still, moved, motion = deformed(speckle(shape), np.eye(len(shape)), 1.3, 8)
    where = {"window": window, "search": 4, "passes": passes}
    assert_follows(gpuncc.displacement(still, moved, **where), motion, shape, margin=0, within=0.15)
    assert gpuncc.displacement(still, speckle(shape, 1), **where).trusted.mean() < 0.03


@pytest.mark.slow
def test_the_pairs_of_a_batch_do_not_vouch_for_each_other():
    still, moved, _ = deformed(STILL, np.eye(2), [1.4, -2.3], 40)
    frames, where = np.float32([moved, speckle(SHAPE, 1), moved]), {"window": 16, "search": 5}
    field = gpuncc.displacement(still, frames, **where)
    for trusted, frame in zip(field.trusted, frames, strict=True):
        np.testing.assert_array_equal(trusted, gpuncc.displacement(still, frame, **where).trusted)
    assert field.trusted[0].mean() > 0.9


# The limits are OpenPIV's least errors over its settings, on the same frames.
@pytest.mark.slow
@pytest.mark.parametrize(("motion", "limit"), [(turbulence(), 0.218), (shear_layer(128), 0.066)])
def test_passes_resolve_a_flow(motion, limit):
    frames = particles(256, motion)
    field = gpuncc.displacement(*frames, window=16, search=10, passes=4)
    inner = (np.abs(field.center - 128) < 104).all(axis=-1)
    assert np.sqrt(np.mean(errors(field, motion)[inner] ** 2)) < limit
    assert field.trusted.mean() > 0.97
    points = field.center[3::5, 3::5].reshape(-1, 2)
    at = gpuncc.displacement(*frames, window=16, search=10, passes=4, points=points)
    np.testing.assert_allclose(at.shift, field.shift[3::5, 3::5].reshape(-1, 2), atol=2e-3)


@pytest.mark.parametrize("passes", [1, 2])
def test_the_search_of_rigid_windows_counts_from_the_guess(passes):
    still, moved, motion = deformed(STILL, np.eye(2), [31.4, -40.3])
    field = gpuncc.displacement(still, moved, window=24, search=3, guess=[30, -41], passes=passes)
    assert_follows(field, motion, SHAPE, margin=15, within=0.04)


@pytest.mark.slow
def test_a_warped_field_guides_rigid_windows_through_a_turn():
    still, moved, motion = deformed(STILL, turn(35))
    guess = gpuncc.displacement(still, moved, window=25, warp="affine")
    field = gpuncc.displacement(still, moved, window=16, search=3, guess=guess)
    assert_follows(field, motion, SHAPE, within=0.1)


@pytest.mark.slow
def test_passes_leave_out_masked_samples_and_hold_an_axis():
    still, moved, motion = deformed(STILL, np.diag([1, 1.04]))
    hole = np.zeros(SHAPE, bool)
    hole[90:98, 60:140] = True
    moved = np.ma.array(np.where(hole, 1e5, moved), mask=hole)
    field = gpuncc.displacement(still, moved, window=24, search=(0, 6), passes=3)
    assert_follows(field, motion, SHAPE, within=0.03)
    assert not field.shift[..., 0].any()

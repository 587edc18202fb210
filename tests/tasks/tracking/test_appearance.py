"""`adapt` follows slow change, and does not drift."""

import numpy as np
import pytest

import gpuncc
from tests.tasks.tracking.scenes import morphing, staged
from tests.tasks.tracking.ways import live, recorded


def limited(frames, template, **options):
    return gpuncc.track(iter(frames), template, max_step=2, **options).position


pytestmark = pytest.mark.parametrize("follow", [live, recorded, limited])


def test_follows_a_target_that_changes_completely(rng, follow):
    scene = morphing(rng, 100, change=0.03, speed=(0.21, 0.13))
    assert abs(follow(scene.frames, scene.template, adapt=0.25) - scene.path).max() < 0.5
    if follow is not live:
        assert abs(follow(scene.frames, scene.template) - scene.path).max() > 3


@pytest.mark.parametrize("adapt", [0.3, 1])
@pytest.mark.slow
def test_does_not_drift_off_a_slow_noisy_target(rng, follow, adapt):
    scene = morphing(rng, 120, change=0, speed=(0.11, 0.04), noise=0.3)
    error = follow(scene.frames, scene.template, adapt=adapt, subpixel=None) - scene.path
    assert abs(error).max() < 0.65
    error = follow(scene.frames, scene.template, adapt=adapt) - scene.path
    assert abs(error[-30:].mean(axis=0)).max() < 0.04


@pytest.mark.parametrize("min_score", [None, 0.6])
def test_does_not_learn_what_hides_the_target(rng, follow, min_score):
    scene = staged(rng, [(10, 12)] * 24, (40, 40), (16, 16), noise=0.3, hidden=range(5, 20))
    scene.frames[scene.hidden] = scene.frames[5]
    position = follow(scene.frames, scene.template, adapt=0.7, min_score=min_score)
    np.testing.assert_allclose(position[20:], scene.path[20:], atol=0.2)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.slow
def test_is_blind_to_brightness_and_contrast(rng, follow, scale):
    scene = morphing(rng, 12, change=0.05, speed=(0.3, 0.2))
    gain = scale * rng.uniform(1, 50, (12, 1, 1))
    np.testing.assert_allclose(
        follow((scene.frames + np.float64(1000)) * gain, scene.template, adapt=0.5),
        follow(scene.frames, scene.template, adapt=0.5),
        atol=1e-3,
    )

"""Following: the CPU kernel against the portable engine, and both against the oracle."""

import numpy as np
import pytest

import gpuncc
from gpuncc._engines.cpu.follow import CpuFollower
from tests.engines.follows import (
    QUICK,
    SLOW,
    assert_same_track,
    assert_scores_are_the_definitions,
    case,
)

CASES = [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]


@pytest.mark.parametrize("method", ["auto", "direct"])
@pytest.mark.parametrize("name", CASES)
def test_scores_are_the_templates_own(name, method):
    frames, options = case(name)
    track = gpuncc.track(frames, subpixel=None, method=method, **options)
    assert_scores_are_the_definitions(track, frames, options)
    assert track.lost.any() == (name in ("leaving", "covered", "nan"))


@pytest.mark.parametrize("adapt", [0, 0.3])
@pytest.mark.parametrize("name", CASES)
def test_the_kernel_agrees_with_the_portable_engine(name, adapt, monkeypatch):
    (frames, options), calls, advance = case(name), [], CpuFollower.advance
    monkeypatch.setattr(CpuFollower, "advance", lambda *args: calls.append(1) or advance(*args))
    expected = gpuncc.track(frames, adapt=adapt, method="direct", **options)
    assert not calls
    assert_same_track(gpuncc.track(frames, adapt=adapt, **options), expected)
    assert calls


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_a_forbidden_sample_near_the_target_raises(method):
    frames, options = case("nan")
    with pytest.raises(ValueError, match="nan_policy is 'raise'"):
        gpuncc.track(frames, nan_policy="raise", method=method, **options)


def test_threads_and_strides_change_nothing(rng):
    frames = case("changing")[0]
    start = rng.integers(3, 8, (300, 2))
    templates = np.array([frames[0, r : r + 12, c : c + 17] for r, c in start])
    options = {"ndim": 2, "start": start, "max_step": 3}
    expected = gpuncc.track(frames, templates, workers=1, **options)
    for given in (np.asfortranarray(frames), frames[::-1, ::-1].copy()[::-1, ::-1]):
        np.testing.assert_equal(
            vars(gpuncc.track(given, templates, workers=3, **options)), vars(expected)
        )

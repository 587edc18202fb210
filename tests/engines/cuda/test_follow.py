"""Following on the device, against the oracle and the host."""

import numpy as np
import pytest

import gpuncc
from gpuncc._engines.cuda import follow
from tests.engines.follows import (
    QUICK,
    SLOW,
    assert_same_track,
    assert_scores_are_the_definitions,
    case,
)


def on_device(cupy, frames, **options):
    track = gpuncc.track(cupy.asarray(frames), **options)
    return gpuncc.Track(*(field.get() for field in vars(track).values()))


def check(cupy, name):
    frames, options = case(name)
    assert_scores_are_the_definitions(
        on_device(cupy, frames, subpixel=None, **options), frames, options
    )
    expected = gpuncc.track(frames, adapt=0.3, method="direct", **options)
    assert_same_track(on_device(cupy, frames, adapt=0.3, **options), expected)


@pytest.mark.parametrize(
    "name", [QUICK[0], *(pytest.param(name, marks=pytest.mark.slow) for name in QUICK[1:] + SLOW)]
)
def test_agrees_with_the_oracle_and_the_host(cupy, machine, name):
    check(cupy, name)
    frames, options = case(name)
    assert ("follow" in machine.names()) == (np.isrealobj(frames) and "part" not in options)


def test_a_long_run_is_split_and_a_tracker_takes_the_same_kernel(cupy, machine, monkeypatch):
    frames, options = case("weights")
    expected = gpuncc.track(frames, method="direct", **options)
    on_device(cupy, frames[:1], **options)
    monkeypatch.setattr(follow, "_frames_per_launch", lambda problem: 2)
    before = machine.names().count("follow")
    assert_same_track(on_device(cupy, frames, **options), expected)
    assert machine.names().count("follow") == before + 3
    tracker = gpuncc.Tracker(**options)
    live = [tracker.update(cupy.asarray(frame)).position.get() for frame in frames]
    np.testing.assert_allclose(live, expected.position, atol=5e-3)


def test_a_forbidden_sample_raises(cupy):
    frames, options = case("nan")
    with pytest.raises(ValueError, match="nan_policy is 'raise'"):
        on_device(cupy, frames, nan_policy="raise", **options)


def hard_inputs(cupy, machine):
    for name in ("leaving", "colour", "frame_mask", "signal", "volume"):
        check(cupy, name)


SANITIZED = {"following": hard_inputs}

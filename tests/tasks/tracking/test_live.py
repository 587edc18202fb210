"""`Tracker`."""

import copy
import pickle

import array_api_strict
import numpy as np
import pytest

import gpuncc
from tests.tasks.tracking.scenes import box, cluttered, shifted, speckle, staged, walk


def positions(tracker, frames):
    return np.array([tracker.update(frame).position for frame in frames])


@pytest.mark.parametrize("subpixel", [None, "fit", "refine"])
@pytest.mark.parametrize("mode", ["valid", "full"])
@pytest.mark.parametrize("max_step", [None, 2])
@pytest.mark.slow
def test_agrees_with_locate(rng, subpixel, mode, max_step):
    path = np.clip(np.arange(-3, 30)[:, None] * [2, 1] + [0, 40], 0, (48, 56))
    scene = staged(rng, path, (60, 70), (12, 14), noise=0.2)
    tracker = gpuncc.Tracker(scene.template, max_step=max_step, subpixel=subpixel, mode=mode)
    matcher = gpuncc.Matcher(scene.template, mode=mode)
    for frame in scene.frames:
        match, expected = tracker.update(frame), matcher.locate(frame, subpixel=subpixel)
        for field in ("position", "index", "score", "found"):
            ours, theirs = getattr(match, field), getattr(expected, field)
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
            padded = (subpixel, mode, field) == ("refine", "full", "position")
            np.testing.assert_allclose(ours, theirs, atol=0.1 if padded else 1e-4)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.slow
def test_distant_decoys_do_not_pull_it_away(ndim):
    scene = cluttered(1, ndim, length=15)
    tracker = gpuncc.Tracker(scene.template, start=scene.path[0], max_step=2, subpixel=None)
    np.testing.assert_array_equal(positions(tracker, scene.frames), scene.path)


def test_a_better_match_just_out_of_reach_is_passed_over():
    frame = np.zeros(40)
    frame[[11, 12, 17, 18]] = 2, 1.5, 2, 1
    for max_step, expected in ((5, 10), (6, 16)):
        match = gpuncc.Tracker([0, 2, 1], start=10, max_step=max_step).update(frame)
        assert match.index.tolist() == [expected]
        assert match.score == pytest.approx(gpuncc.ncc(frame, [0, 2, 1])[expected])


def test_only_looks_near_the_target(rng):
    scene = staged(rng, walk(rng, 8, [0, 0], [20, 20], 2), (200, 200), (14, 14))
    scene.frames[1:, 70:] = np.nan
    tracker = gpuncc.Tracker(scene.template, nan_policy="raise", subpixel=None)
    np.testing.assert_array_equal(positions(tracker, scene.frames), scene.path)


@pytest.mark.slow
def test_prediction_keeps_up_with_a_target_that_speeds_up_or_turns_round(rng):
    path = np.cumsum([30, 2, -2, 2, -2, 0, 2, 4, 6, 8, 10, 12, 14, 16, 16, 0, -2])[:, None]
    scene = staged(rng, path, (600,), (150,), decoys=dict.fromkeys(range(17), (450,)))
    tracker = gpuncc.Tracker(scene.template, start=30, max_step=2, subpixel=None)
    np.testing.assert_array_equal(positions(tracker, scene.frames), path)


@pytest.mark.parametrize("min_score", [None, 0.6])
@pytest.mark.parametrize("max_step", [None, 2])
def test_searches_the_whole_frame_once_lost(rng, min_score, max_step):
    path = [(5, 5)] * 8 + [(70, 60)] * 4 + [(5, 60)] * 2
    scene = staged(rng, path, (90, 90), (16, 16), hidden=range(3, 8))
    scene.frames[4], scene.frames[5] = np.nan, 0
    tracker = gpuncc.Tracker(scene.template, min_score=min_score, max_step=max_step)
    matches = [tracker.update(frame) for frame in scene.frames]
    lost = scene.hidden if min_score else np.isin(np.arange(14), [4, 5])
    assert [not match.found for match in matches] == lost.tolist()
    position = np.array([match.position for match in matches])
    assert np.isnan(position[lost]).all()
    np.testing.assert_allclose(position[~scene.hidden], scene.path[~scene.hidden], atol=0.3)


@pytest.mark.slow
def test_a_broad_peak_beyond_the_default_search_is_not_cut_short():
    x = np.arange(400.0)
    frames = np.exp(-(((x - np.array([[100], [125]])) / 60) ** 2))
    tracker = gpuncc.Tracker(frames[0, 80:120], demean=False, start=80, subpixel=None)
    assert positions(tracker, frames).tolist() == [[80], [105]]


@pytest.mark.slow
def test_each_of_several_templates_is_lost_and_found_on_its_own(rng):
    texture, corners = speckle(rng, (80, 80), 0.6), np.array([(0, 2), (40, 50)])
    frames = np.array([np.roll(texture, t, axis=0) for t in range(6)])
    templates = np.array([texture[box(corner, (14, 14))] for corner in corners])
    frames[:, 60:74, :14] = templates[0]
    frames += 0.2 * rng.standard_normal(frames.shape) * (np.arange(80) < 60)[:, None]
    frames[2:4, 35:, 40:] = 0
    tracker = gpuncc.Tracker(templates, ndim=2, start=corners, min_score=0.6, subpixel=None)
    truth = corners + np.arange(6.0)[:, None, None] * (1, 0)
    truth[2:4, 1] = np.nan
    np.testing.assert_array_equal(positions(tracker, frames), truth)


@pytest.mark.slow
def test_colour_and_masks(rng):
    texture = speckle(rng, (50, 50, 3))
    tracker = gpuncc.Tracker(texture[10:22, 10:22], channel_axis=-1, max_step=2, subpixel=None)
    for t in range(4):
        frame, spoilt = np.roll(texture, t, axis=1), rng.random((50, 50)) < 0.05
        frame[spoilt] = 1000
        if t % 2:
            match = tracker.update(frame, frame_mask=~spoilt)
        else:
            match = tracker.update(np.ma.masked_equal(frame, 1000))
        assert match.index.tolist() == [10, 10 + t]
        assert match.score == pytest.approx(1)


@pytest.mark.parametrize("library", ["strict", "torch"])
@pytest.mark.slow
def test_results_stay_on_the_frames_device(rng, library):
    texture = speckle(rng, (60, 60), 1.5)
    tracker = gpuncc.Tracker(texture[10:30, 10:30], max_step=2, adapt=0.1, subpixel="refine")
    for t in range(3):
        frame = shifted(texture, (0.3 * t, 1.2 * t))
        if library == "torch":
            frame = pytest.importorskip("torch").from_numpy(frame)
        else:
            frame = array_api_strict.asarray(frame, device=array_api_strict.Device("device1"))
        match = tracker.update(frame)
        for array in vars(match).values():
            assert (type(array), array.device) == (type(frame), frame.device)
        position = [float(match.position[axis]) for axis in range(2)]
        assert position == pytest.approx([10 + 0.3 * t, 10 + 1.2 * t], abs=0.02)


def test_reset_and_a_change_of_shape(rng):
    scene = staged(rng, [(5, 5)], (90, 60), (14, 14), decoys={0: (70, 40)})
    tracker = gpuncc.Tracker(scene.template)
    assert tracker.update(scene.frames[0]).index.tolist() == [70, 40]
    with pytest.raises(ValueError, match=r"earlier frames had \(90, 60\); call reset"):
        tracker.update(scene.frames[0, 1:])
    assert tracker.update(scene.frames[0]).index.tolist() == [70, 40]
    tracker.reset(start=(4, 4))
    assert tracker.update(scene.frames[0, 1:]).index.tolist() == [4, 5]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_from_where_the_tracker_is(clone):
    scene = cluttered(0, 2, length=12)
    tracker = gpuncc.Tracker(scene.template, start=scene.path[0], adapt=0.2)
    positions(tracker, scene.frames[:2])
    twin = clone(tracker)
    np.testing.assert_allclose(
        positions(twin, scene.frames[2:]), positions(tracker, scene.frames[2:]), atol=1e-6
    )


def test_a_frame_that_is_refused_leaves_no_target_behind(rng):
    texture, corners = speckle(rng, (60, 60)).astype(np.float32), np.array([(5, 5), (35, 35)])
    templates = np.array([texture[box(corner, (14, 14))] for corner in corners])
    tracker = gpuncc.Tracker(templates, ndim=2, start=corners, max_step=2, nan_policy="raise")
    tracker.update(texture)
    with pytest.raises(ValueError, match="nan_policy"):
        tracker.update(np.where(np.arange(60) == 40, np.nan, texture))
    np.testing.assert_array_equal(
        tracker.update(np.roll(texture, 2, 0)).index - corners, [(2, 0)] * 2
    )


def test_no_templates():
    match = gpuncc.Tracker(np.zeros((0, 3), np.float32), ndim=1, start=1).update(np.arange(9.0))
    assert match.position.shape == (0, 1)


def test_bad_input():
    with pytest.raises(ValueError, match="max_step"):
        gpuncc.Tracker([1, 2, 0], max_step=-2)
    with pytest.raises(ValueError, match="start is"):
        gpuncc.Tracker([1, 2, 0], start=9).update([1, 2, 3, 4])
    with pytest.raises(TypeError, match="frame must hold numbers"):
        gpuncc.Tracker([1, 2, 0]).update(None)

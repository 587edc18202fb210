"""With `start`, `track` and `Tracker` follow that object, and say when it is not to be seen."""

import numpy as np
import pytest
from scipy import ndimage

import gpuncc
from tests.tasks.tracking.scenes import box, like_objects, morphing, speckle, staged
from tests.tasks.tracking.ways import live, recorded


@pytest.fixture(params=[recorded, live])
def follow(request):
    return request.param


def assert_right_or_lost(position, path, hidden, atol=0.6):
    np.testing.assert_allclose(position, np.where(hidden[:, None], np.nan, path), atol=atol)


@pytest.mark.parametrize("max_step", [3, None])
def test_a_target_that_changes_is_not_left_for_its_old_look(rng, follow, max_step):
    scene = morphing(rng, 40, change=0.03, speed=(0.2, 0.1))
    frames = np.concatenate([scene.frames, np.broadcast_to(scene.frames[0], scene.frames.shape)], 2)
    position = follow(frames, scene.template, start=(12, 12), max_step=max_step)
    assert abs(position - scene.path).max() < 0.5


def test_a_look_that_comes_back_cancels_drift(rng, follow):
    scene = morphing(rng, 30, change=0.045, speed=(0.31, 0.23), noise=0)
    order = np.r_[np.tile(np.r_[0:29, 29:0:-1], 6), 0]
    frames = scene.frames[order] + 0.3 * rng.standard_normal((len(order), 72, 72), np.float32)
    error = follow(frames, scene.template, start=(12, 12), max_step=2) - scene.path[order]
    assert abs(error).max() < 0.7
    assert abs(error[-1]).max() < 0.1


@pytest.mark.parametrize("max_step", [4, None])
@pytest.mark.parametrize(
    "layout",
    [
        {"far": 120},
        *(
            pytest.param(layout, marks=pytest.mark.slow)
            for layout in (
                {"far": 120, "back": 20},
                {"far": 120, "ground": 0},
                {"far": 150, "ground": 0, "spots": [(30, 14), (30, 130)]},
                {"far": 60, "spots": [(30, x) for x in range(14, 150, 24)]},
            )
        ),
    ],
)
def test_a_pan_off_one_of_several_like_objects_and_back(rng, follow, layout, max_step):
    frames, template, path, hidden = like_objects(rng, **layout)
    assert_right_or_lost(follow(frames, template, start=path[0], max_step=max_step), path, hidden)


@pytest.mark.slow
def test_a_pan_off_a_coin_and_back(rng, follow):
    from skimage.data import coins

    columns = np.r_[0:150:3, 150:-1:-3]
    frames = np.float32([coins()[90:170, c : c + 130] for c in columns])
    frames += 3 * rng.standard_normal(frames.shape, np.float32)
    path = np.stack([12 + 0 * columns, 22 - columns], axis=1)
    position = follow(frames, frames[0, 12:58, 22:68], start=path[0], max_step=4)
    assert_right_or_lost(position, path, path[:, 1] < 0)


def test_a_target_that_leaves_a_still_scene_may_return_anywhere(rng):
    ground, thing = speckle(rng, (60, 130), 2), 2 * speckle(rng, (16, 16))
    path = np.array([(20, c) for c in range(12, -21, -3)] + [(30, c) for c in range(90, 50, -3)])
    frames = np.float32([ground] * len(path))
    for frame, (r, c) in zip(frames, path, strict=True):
        frame[r : r + 16, c + 20 : c + 36] = thing
    position = live(frames[..., 20:110], np.float32(thing), start=path[0], max_step=4)
    assert_right_or_lost(position, path, (path[:, 1] < 0) | (path[:, 1] > 74))


@pytest.mark.parametrize(
    ("shape", "window"),
    [
        ((90, 60), (16, 16)),
        pytest.param((900,), (200,), marks=pytest.mark.slow),
        pytest.param((30, 16, 16), (6, 7, 7), marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("adapt", [0, 0.3])
def test_a_hidden_target_is_lost_without_min_score(rng, follow, shape, window, adapt):
    path = 3 + np.outer(np.arange(20), np.eye(len(shape), dtype=int)[0])
    scene = staged(rng, path, shape, window, noise=0.3, hidden=range(6, 15))
    scene.frames[scene.hidden] = scene.frames[6]
    position = follow(scene.frames, scene.template, start=path[0], max_step=2, adapt=adapt)
    assert_right_or_lost(position, path, scene.hidden)


def test_a_like_object_does_not_stand_in_for_a_hidden_target(rng, follow):
    decoys = {t: (40 + t // 2, 30) for t in range(40)}
    scene = staged(rng, [(10, 10)] * 40, (90, 60), (16, 16), hidden=range(5, 35), decoys=decoys)
    position = follow(scene.frames, scene.template, start=(10, 10), max_step=3)
    assert_right_or_lost(position, scene.path, scene.hidden)


def test_a_decoy_that_comes_as_the_target_goes_is_refused(rng):
    decoys = dict.fromkeys(range(5, 20), (35, 10))
    scene = staged(rng, [(10, 10)] * 25, (90, 60), (16, 16), hidden=range(5, 20), decoys=decoys)
    position = recorded(scene.frames, scene.template, start=(10, 10), max_step=4)
    assert_right_or_lost(position, scene.path, scene.hidden)


@pytest.mark.parametrize("bar", ["flat", "textured", "loud"])
def test_a_target_that_passes_behind_a_bar_is_not_left_on_it(rng, follow, bar):
    texture, path = speckle(rng, (50, 140), 1.5), np.array([(12, 4 + 2 * t) for t in range(45)])
    frames = np.float32([np.roll(texture, 2 * t, axis=1) for t in range(45)])
    frames[..., 50:76] = (
        4 if bar == "flat" else speckle(rng, (50, 26), 1.5) * (3 if bar == "loud" else 1)
    )
    frames += 0.1 * rng.standard_normal(frames.shape, np.float32)
    error = follow(frames, frames[0][box(path[0], (24, 24))], start=path[0], max_step=4) - path
    # The fit reads one more window on each side.
    clear = (path[:, 1] < 26) | (path[:, 1] > 76)
    assert abs(error[clear]).max() < 0.3
    assert np.nanmax(abs(error)) < 1.5


def test_a_faint_target_is_not_given_up(rng, follow):
    texture = speckle(rng, (70, 70), 1.5)
    path = np.rint(20 + 9 * np.sin(np.arange(80)[:, None] / (9, 13))).astype(int)
    frames = np.float32([np.roll(texture, p - 20, (0, 1)) for p in path])
    frames += 1.5 * rng.standard_normal(frames.shape, np.float32)
    position = follow(frames, frames[0, 20:52, 20:52], start=(20, 20), max_step=3)
    assert abs(position - path).max() < 2


def test_a_target_that_turns_slowly_is_followed(rng, follow):
    texture = speckle(rng, (64, 64), 2.5)
    frames = np.float32([ndimage.rotate(texture, t, reshape=False, order=1) for t in range(30)])
    position = follow(frames, frames[0, 16:48, 16:48], start=(16, 16), max_step=3)
    assert abs(position - 16).max() < 3


def test_without_max_step_a_target_may_jump(rng, follow):
    path = np.array([(5, 5)] * 4 + [(70, 40)] * 3 + [(59, 38), (20, 20)])
    scene = staged(rng, path, (90, 60), (16, 16))
    assert_right_or_lost(follow(scene.frames, scene.template, start=(5, 5)), path, scene.hidden)


def test_clips_do_not_show_in_the_result(rng):
    frames, template, path, _ = like_objects(rng, far=45)
    options = {"start": path[0], "max_step": 4, "adapt": 0.1}
    pieces = gpuncc.track(iter(frames), template, max_memory=2**19, **options)
    np.testing.assert_allclose(pieces.position, recorded(frames, template, **options), atol=1e-6)


def test_a_template_as_large_as_the_frames_is_pointed_to_stabilize(rng, follow):
    frames = np.float32([speckle(rng, (20, 20))] * 2)
    for options in ({"max_step": 5}, {"start": (0, 0)}):
        with pytest.warns(RuntimeWarning, match=r"no room to move.*gpuncc\.stabilize"):
            follow(frames, frames[0], **options)


@pytest.mark.parametrize(
    ("spoil", "options", "cause"),
    [
        (np.nan, {}, "every score is NaN"),
        (0, {"min_score": 0.99}, "under min_score=0.99"),
        (0, {"start": (40, 40), "max_step": 0}, "start is where the template's first sample is"),
    ],
)
def test_a_track_that_is_all_lost_says_why(rng, spoil, options, cause):
    scene = staged(rng, [(5, 5)] * 6, (60, 60), (16, 16))
    with pytest.warns(RuntimeWarning, match=f"every frame is lost: .*{cause}"):
        assert gpuncc.track(scene.frames + spoil, scene.template, **options).lost.all()


@pytest.mark.slow
def test_a_tracker_takes_spacing_and_a_frame_mask_as_track_does(rng):
    scene = staged(rng, [(5, 5 + t) for t in range(6)], (40, 40), (16, 16), noise=0.1)
    scene.frames[:, 12] = 1000
    options = {"spacing": (2, 0.5), "frame_mask": scene.frames[0] < 999, "max_step": 2}
    for start in (None, (5, 4.5)):
        tracker = gpuncc.Tracker(scene.template, start=start, **options)
        with pytest.raises(ValueError, match="no shift before its first frame"):
            _ = tracker.shift
        shifts = [tracker.update(frame) and tracker.shift for frame in scene.frames]
        expected = gpuncc.track(scene.frames, scene.template, start=start, **options)
        np.testing.assert_allclose(shifts, expected.shift, atol=1e-3)

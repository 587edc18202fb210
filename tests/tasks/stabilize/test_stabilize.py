import tracemalloc

import array_api_strict
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import gpuncc
from tests.tasks.stabilize.movies import error, filmed, jitter, movie, texture

INNER = (..., slice(9, -9), slice(9, -9))


def test_shifts_and_frames_are_those_of_the_scene(rng):
    shift = jitter(rng, 8)
    frames = filmed(texture(rng, (96, 112)), shift).astype(np.float32)
    steady = gpuncc.stabilize(frames, frames[0])
    assert abs(steady.shift - shift).max() < 0.01
    assert abs(steady.frames - frames[0])[INNER].max() < 2e-3
    assert (steady.frames.dtype, steady.score.dtype, steady.lost.dtype) == ("f4", "f4", bool)
    assert steady.score[0] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("reference", [0, None])
def test_a_noisy_photograph_is_within_three_hundredths(rng, reference):
    shift = jitter(rng, 20, most=6)
    frames = rng.poisson(20 + filmed(data.camera()[60:300, 120:360] * 1.0, shift, 24).clip(0))
    steady = gpuncc.stabilize(frames.astype(np.uint16), reference)
    assert error(steady, shift, any_origin=reference is None) < 0.03


def test_a_built_reference_lies_amid_the_frames_and_ignores_a_blank_first_one(rng):
    shift = np.linspace((0, 7), (0, -7), 15)
    frames = filmed(texture(rng, (96, 112)), shift).astype(np.float32)
    frames[0] = 0
    steady = gpuncc.stabilize(frames, max_shift=8)
    assert steady.lost.tolist() == [True] + [False] * 14
    assert abs(steady.shift - shift)[1:].max() < 1.01


def test_frames_too_noisy_to_match_each_other_match_their_mean(rng):
    frames, shift = movie(rng, 32, (128, 128), photons=2)
    assert error(gpuncc.stabilize(frames, max_shift=6), shift, any_origin=True) < 0.25


def test_lost_frames_are_flagged_and_unmoved(rng):
    shift = jitter(rng, 12)
    shift[5] = 20, -3
    frames = filmed(texture(rng, (150, 150)), shift, 24).astype(np.float32)
    frames[2], frames[3], frames[4] = 0.5, rng.random(frames[0].shape), frames[4].T
    frames[6] = np.nan
    steady = gpuncc.stabilize(frames, 0, max_shift=6)
    assert np.flatnonzero(steady.lost).tolist() == [2, 3, 4, 5, 6]
    assert np.isnan(steady.shift[steady.lost]).all()
    np.testing.assert_array_equal(steady.frames[steady.lost], frames[steady.lost])
    assert gpuncc.stabilize(frames, 0).shift[5] == pytest.approx(shift[5], abs=0.02)


def test_fading_frames_are_not_lost(rng):
    shift, fading = jitter(rng, 12), np.geomspace(1000, 8, 12)[:, None, None]
    frames = rng.poisson(fading * (filmed(texture(rng, (144, 144)), shift) + 0.1))
    steady = gpuncc.stabilize(frames.astype(np.uint16), 0)
    assert steady.score[-1] < 0.5
    assert error(steady, shift) < 0.1


@pytest.mark.parametrize("reference", [0, None])
def test_a_movie_with_nothing_to_match_says_so(rng, reference):
    frames = rng.poisson(50, (10, 64, 64)).astype(np.uint16)
    with pytest.warns(RuntimeWarning, match="of 10 frames have no sure match"):
        steady = gpuncc.stabilize(frames, reference)
    assert steady.lost.sum() >= 8


@pytest.mark.parametrize(
    "pattern",
    ["vignette", *(pytest.param(p, marks=pytest.mark.slow) for p in ("stripes", "pixels"))],
)
@pytest.mark.parametrize("reference", [0, None])
def test_highpass_frees_the_shifts_from_what_stays_in_place(rng, pattern, reference):
    frames, shift = movie(rng, 16, (96, 96))
    y, x = np.mgrid[-1:1:96j, -1:1:96j]
    fixed = {
        "vignette": 8000 * np.exp(-x * x - y * y),
        "stripes": 1000 * rng.random(96),
        "pixels": 1500 * rng.random((96, 96)),
    }
    frames += fixed[pattern].astype(np.uint16)
    steady = gpuncc.stabilize(frames, reference, max_shift=6, highpass=4)
    assert error(steady, shift, any_origin=reference is None) < 0.05
    # What is written is not filtered.
    assert steady.frames.mean() == pytest.approx(frames.mean(), rel=0.02)


def blobs(rng, shift, width=3.0, heights=100.0, count=25):
    """Gaussian spots on 20 photons. `heights` may be (frames, count)."""
    centres = rng.uniform(8, 88, (count, 2)) + shift[:, None]
    y, x = np.exp(-0.5 * ((np.arange(96) - centres[..., None]) / width) ** 2).transpose(2, 0, 1, 3)
    light = np.einsum("tk,tky,tkx->tyx", np.broadcast_to(heights, y.shape[:2]), y, x)
    return rng.poisson(20 + light).astype(np.uint16)


@pytest.mark.parametrize(
    ("size", "dtype", "level", "highpass"),
    [
        ((1, 1), "u2", 65535, None),
        ((2, 2), "f4", 1e30, 4),
        ((1, 9), "f4", -5000, None),
        pytest.param((1, 1), "i2", 32767, None, marks=pytest.mark.slow),
        pytest.param((1, 1), "c8", 9000j, None, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("reference", [0, None])
def test_spikes_are_not_matched_but_are_kept(rng, size, dtype, level, highpass, reference):
    frames, shift = movie(rng, photons=60)
    frames = frames.astype(dtype)
    for frame, (y, x) in zip(frames, rng.integers(32, 48, (12, 2)), strict=True):
        frame[y : y + size[0], x : x + size[1]] = level
    given = frames.copy()
    steady = gpuncc.stabilize(frames, reference, highpass=highpass)
    assert error(steady, shift, any_origin=reference is None) < 0.06
    assert abs(steady.frames).max(axis=(1, 2)).min() > 0.3 * abs(level)
    np.testing.assert_array_equal(frames, given)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(900,), (24, 32, 40)])
def test_spikes_in_signals_and_volumes(rng, shape):
    frames, shift = movie(rng, 6, shape, most=2)
    for frame in frames:
        frame[tuple(np.array(shape) // 2 + rng.integers(-3, 4, len(shape)))] = 65535
    assert error(gpuncc.stabilize(array_api_strict.asarray(frames), 0), shift) < 0.06


def test_sharp_beads_are_not_taken_for_spikes(rng):
    shift = jitter(rng, 10)
    assert error(gpuncc.stabilize(blobs(rng, shift, 0.55, 3000, 10), 0), shift) < 0.03


def test_a_match_of_nothing_but_spikes_says_so(rng):
    frames, shift = rng.poisson(20, (8, 64, 64)).astype(np.uint16), rng.integers(-4, 5, (8, 2))
    frames[np.arange(8), *(30 + shift).T] = 9000
    with pytest.warns(RuntimeWarning, match="cosmic rays"):
        steady = gpuncc.stabilize(frames, 0)
    assert error(steady, shift - shift[0]) < 0.03


@pytest.mark.parametrize("most", [1.5, pytest.param(5, marks=pytest.mark.slow)])
@pytest.mark.parametrize("pattern", ["dust", "shading"])
@pytest.mark.parametrize("reference", [0, None])
def test_a_pull_is_warned_of_and_highpass_mends_it(rng, most, pattern, reference):
    shift, (y, x) = jitter(rng, 16, most=most), np.mgrid[-1:1:96j, -1:1:96j]
    fixed = {"dust": 8 * texture(rng, (96, 96), 2), "shading": 2 * np.exp(-x * x - y * y)}
    light = filmed(texture(rng, (112, 112), 2), shift) + 0.1 + fixed[pattern]
    frames = rng.poisson(2000 * light).astype(np.uint16)
    with pytest.warns(RuntimeWarning, match="pass highpass"):
        gpuncc.stabilize(frames, reference)
    steady = gpuncc.stabilize(frames, reference, highpass=6)
    assert error(steady, shift, any_origin=reference is None) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("highpass", [None, 6])
@pytest.mark.parametrize("most", [0, 0.5, 3])
def test_flashing_and_fading_cells_are_no_pattern(rng, most, highpass):
    shift, flashes = jitter(rng, 24, most=most), rng.random((24, 25)) < 0.2
    heights = 200 * (1 + flashes) * np.geomspace(1, 0.4, 24)[:, None]
    steady = gpuncc.stabilize(blobs(rng, shift, heights=heights), highpass=highpass)
    assert error(steady, shift, any_origin=True) < 0.15


@pytest.mark.parametrize("reference", [0, None])
def test_a_scene_that_repeats_is_warned_of_unless_max_shift_settles_it(rng, reference):
    shift = jitter(rng, 5, most=3)
    frames = filmed(np.tile(texture(rng, (16, 16)), (7, 7)), shift).astype(np.float32)
    with pytest.warns(RuntimeWarning, match="two shifts, (16|32|48) samples apart"):
        gpuncc.stabilize(frames, reference, max_shift=20 if reference == 0 else None)
    assert error(gpuncc.stabilize(frames, 0, max_shift=5), shift) < 0.02


def test_cells_that_flash_in_turn_are_warned_of():
    """The reference has one cell lit, and the other frame two others."""
    frames = np.zeros((2, 96, 96), np.float32)
    frames[0, 48, 48] = frames[1, 33, 33] = frames[1, 63, 63] = 1
    with pytest.warns(RuntimeWarning, match="two shifts, 30 samples apart"):
        gpuncc.stabilize(ndimage.gaussian_filter(frames, (0, 3, 3)), 0)


def test_highpass_does_not_take_a_still_scene_for_a_pattern(rng):
    frames, shift = movie(rng, 16, most=0)
    assert error(gpuncc.stabilize(frames, highpass=4), shift) < 0.03


def test_borders_take_the_edge_or_the_fill(rng):
    scene = rng.integers(1, 2**16, (70, 70), np.uint16)
    frames = np.stack([scene[3:67, 3:67], scene[1:65, 6:70]])
    edge, zero = (gpuncc.stabilize(frames, 0, fill=fill).frames[1] for fill in (None, 0))
    expected = ndimage.shift(frames[1], (-2, 3), order=0, mode="nearest")
    assert abs(edge.astype(int) - expected).max() < 0.01 * 2**16
    assert np.array_equal(zero == 0, ndimage.shift(frames[1], (-2, 3), order=0) == 0)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(600,), (24, 40, 48), (3, 64, 64)])
def test_signals_and_volumes(rng, shape):
    shift = jitter(rng, 6, len(shape), 2) * (np.array(shape) > 3)
    frames = filmed(texture(rng, np.add(shape, 16)), shift).astype(np.float32)
    assert error(gpuncc.stabilize(frames), shift, any_origin=True) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["?", "i1", ">u2", "f2", "i8", "u8", "f8", "g", "c8"])
def test_the_dtype_is_kept(rng, dtype):
    scene = 100 * texture(rng, (64, 64)) // 50 if dtype == "?" else 100 * texture(rng, (64, 64))
    frames = np.stack([np.roll(scene, s, axis=1) for s in (0, 3)]).astype(dtype)
    steady = gpuncc.stabilize(frames, 0)
    assert steady.frames.dtype == frames.dtype
    np.testing.assert_allclose(steady.frames[1, :, :60] * 1.0, frames[0, :, :60] * 1.0, atol=0.3)


@pytest.mark.slow
def test_channels_move_together(rng):
    shift = jitter(rng, 5)
    frames = np.stack([filmed(texture(rng, (80, 80)), shift) for _ in range(3)], -1).astype("f4")
    steady = gpuncc.stabilize(frames, 0, channel_axis=-1)
    assert error(steady, shift) < 0.01
    assert abs(steady.frames - frames[0])[:, 9:-9, 9:-9].max() < 5e-3


@pytest.mark.slow
def test_complex_frames_may_change_phase(rng):
    shift, scene = jitter(rng, 8), texture(rng, (80, 80)) + 1j * texture(rng, (80, 80))
    frames = filmed(scene, shift) * np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None]
    assert error(gpuncc.stabilize(frames, part="abs"), shift, any_origin=True) < 0.02


@pytest.mark.slow
def test_holes_are_left_out_and_do_not_grow(rng):
    frames, shift = movie(rng, 8)
    holes = rng.random(frames.shape) < 0.002
    steady = gpuncc.stabilize(np.where(holes, np.float32("nan"), frames))
    assert error(steady, shift, any_origin=True) < 0.03
    assert np.isnan(steady.frames[INNER]).mean() < 0.003
    assert error(gpuncc.stabilize(np.ma.array(frames + 9999 * holes, mask=holes), 0), shift) < 0.03
    with pytest.raises(ValueError, match="nan_policy"):
        gpuncc.stabilize(np.where(holes, np.nan, frames), nan_policy="raise")


@pytest.mark.slow
def test_a_mask_chooses_what_is_held_still(rng):
    (left, shift), (right, _) = movie(rng, 6), movie(rng, 6)
    frames, mask = np.concatenate([left, 3 * right], axis=2), np.zeros((80, 192), bool)
    mask[:, :88] = True
    assert error(gpuncc.stabilize(frames, 0, mask=mask), shift) < 0.03


class Stack:
    """A lazy stack that counts the frames of its largest read."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.most = array, array.shape, array.dtype, 0

    def __getitem__(self, index):
        self.most = max(self.most, len(self.array[index]))
        return self.array[index].copy()

    def __setitem__(self, index, values):
        self.array[index] = values


@pytest.mark.slow
def test_lazy_stacks_are_stabilized_in_bounded_memory(rng):
    frames, shift = movie(rng, 20, (128, 128))
    frames, shift = np.tile(frames, (15, 1, 1)), np.tile(shift, (15, 1))
    stack, out, limit = Stack(frames), Stack(np.empty_like(frames)), frames.nbytes // 2
    gpuncc.stabilize(frames[:9], max_memory=limit)
    tracemalloc.start()
    steady = gpuncc.stabilize(stack, out=out, max_memory=limit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < limit
    assert stack.most < 10
    assert steady.frames is out
    assert error(steady, shift, any_origin=True) < 0.03
    assert out.array[INNER].std(axis=0).mean() < 0.3 * frames[INNER].std(axis=0).mean()


@pytest.mark.slow
def test_large_frames_need_little_memory(rng):
    frames, shift = movie(rng, 10, (512, 512))
    gpuncc.stabilize(frames, out=(out := np.empty_like(frames)), max_memory=24_000_000)
    tracemalloc.start()
    steady = gpuncc.stabilize(frames, out=out, max_memory=24_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 24_000_000
    assert error(steady, shift, any_origin=True) < 0.03


@pytest.mark.slow
def test_every_kind_of_sequence_gives_one_answer(rng, capsys):
    frames, _ = movie(rng, 5)
    expected, buffer = gpuncc.stabilize(frames, progress=True), np.empty_like(frames[0])
    assert "stabilizing" in capsys.readouterr().err

    def decoded():
        for buffer[...] in frames:
            yield buffer

    for given in (list(frames), decoded(), np.asfortranarray(frames)):
        np.testing.assert_array_equal(gpuncc.stabilize(given).frames, expected.frames)
    strict = gpuncc.stabilize(array_api_strict.asarray(frames))
    np.testing.assert_allclose(np.from_dlpack(strict.shift), expected.shift, atol=1e-3)
    assert abs(np.from_dlpack(strict.frames).astype(int) - expected.frames).max() <= 1


@pytest.mark.parametrize("count", [0, 1])
def test_too_few_frames_to_move(rng, count):
    frames = movie(rng, 1)[0][:count]
    steady = gpuncc.stabilize(frames)
    np.testing.assert_array_equal(steady.frames, frames)
    np.testing.assert_array_equal(steady.shift, np.zeros((count, 2)))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"reference": np.ones((8, 8))}, "must be one frame"),
        ({"reference": 3}, "from -3 to 2"),
        ({"max_shift": -1}, "max_shift"),
        ({"max_shift": 20}, "under half"),
        ({"highpass": 0}, "highpass"),
        ({"fill": np.nan}, "cannot hold"),
        ({"fill": "edge"}, "fill must be a number"),
        ({"mask": np.ones((4, 4))}, "a frame's shape"),
        ({"mask": np.zeros((32, 32))}, "all zero"),
        ({"ndim": 3}, "time as its first axis"),
        ({"mode": "same"}, "takes no mode"),
        ({"out": np.empty((3, 32, 32), "f4")}, "out has dtype"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gpuncc.stabilize(np.ones((3, 32, 32), np.uint8), **keywords)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:something stays in place")  # The body wall, or the fan.
@pytest.mark.parametrize("name", ["cine_mri", "kidney_ultrasound"])
def test_shaking_added_to_real_frames_is_found(real_data, rng, name):
    frames = np.load(real_data / name / "sequence.npz")["frames"][:40]
    shake = rng.integers(-5, 6, (40, 2)) * (np.arange(40) > 0)[:, None]
    shaken = np.stack([np.roll(f, s, (0, 1)) for f, s in zip(frames, shake, strict=True)])
    before, after = (gpuncc.stabilize(x, 0, max_shift=30) for x in (frames, shaken))
    assert error(after, before.shift + shake) < 0.02

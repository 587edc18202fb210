"""Missing samples and outliers on the CPU engine: right, and with no window-by-window cliff."""

import numpy as np
import pytest

import gpuncc
from tests.cases import noise
from tests.engines.cpu.hard_inputs import holes_case, outliers_case, tiled
from tests.oracle import assert_keeps_promise, oracle

pytestmark = [
    pytest.mark.usefixtures("no_fallback"),
    pytest.mark.filterwarnings("ignore:.*template is flat", "ignore:no window has a score"),
]
SEEDS = [range(16), pytest.param(range(16, 100), marks=pytest.mark.slow)]


def check(case):
    assert_keeps_promise(gpuncc.ncc(case.frames, case.template, **case.options), case.expected())


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_holes(seeds, dtype, masked):
    for seed in seeds:
        check(holes_case(seed, dtype, masked))


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("dtype", ["uint8", "int32", "complex64"])
def test_holes_in_other_dtypes(dtype, masked):
    for seed in range(24):
        check(holes_case(seed, dtype, masked))


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("masked", [False, True])
def test_outliers(seeds, masked, holes):
    for seed in seeds:
        check(outliers_case(seed, ["float32", "float64"][seed % 2], masked, holes))


@pytest.mark.parametrize("share", [0.001, 0.2])
@pytest.mark.parametrize(
    ("shape", "window", "grid"),
    [
        ((61, 130), (5, 7), (1, 24, 48)),
        ((17, 18, 40), (3, 4, 5), (7, 10, 32)),
        ((5000,), (90,), (1, 32, 16)),
        ((40, 200), (9,), (1, 32, 64)),
    ],
)
def test_clean_tiles_beside_tiles_with_holes(rng, shape, window, grid, share):
    frame, template = noise(rng, shape), noise(rng, window)
    frame[(rng.random(shape) < share) & (np.arange(shape[-1]) > shape[-1] / 2)] = np.nan
    with tiled(grid):
        scores = gpuncc.ncc(frame, template, nan_policy="omit")
    assert_keeps_promise(scores, oracle(frame, template, nan_policy="omit"))


def test_a_hole_that_hides_all_but_a_whisper_of_the_template(rng):
    frame, template = noise(rng, (40, 50)), noise(rng, (9, 9))
    template[4, 4], keep = 1e30, rng.random((40, 50)) > 0.05
    scores = gpuncc.ncc(frame, template, frame_mask=keep)
    assert_keeps_promise(scores, oracle(frame, template, frame_mask=keep))


def test_raise_minds_only_the_samples_that_are_present(rng):
    frame, template = noise(rng, (40, 50)), noise(rng, (9, 9))
    frame[5, 5] = frame[30, 30] = np.nan
    keep = frame == frame
    scores = gpuncc.ncc(frame, template, frame_mask=keep, nan_policy="raise")
    assert_keeps_promise(scores, oracle(frame, template, frame_mask=keep))
    keep[30, 30] = True
    with pytest.raises(ValueError, match="nan_policy is 'raise'"):
        gpuncc.ncc(frame, template, frame_mask=keep, nan_policy="raise")


@pytest.mark.parametrize("masked", [False, True])
def test_outliers_in_every_tile_do_not_send_every_window_to_repair(rng, kernel_calls, masked):
    frames, template = noise(rng, (4, 200, 200), "float64"), noise(rng, (40, 40), "float64")
    frames[:, 30::100, 30::100] = 1e30, -1e15
    gpuncc.ncc(frames, template, mask=template > -1 if masked else None, workers=1)
    assert len(kernel_calls) == 2  # one for the template, and one for all the frames


def test_a_flat_ground_with_dead_pixels_needs_no_second_pass(rng, kernel_calls):
    frame = np.full((200, 200), 0.7, np.float32)
    frame[:, 150:] = noise(rng, (200, 50))
    keep = rng.random(frame.shape) > 0.1
    scores = gpuncc.ncc(frame, noise(rng, (16, 16)), frame_mask=keep, workers=1)
    assert (scores[:, :135] == 0).all()
    assert {variant.work for variant in kernel_calls} == {"float32"}


@pytest.mark.parametrize("frame_masked", [False, True])
def test_windows_that_are_flat_only_under_the_mask_need_no_repair(rng, kernel_calls, frame_masked):
    disc = np.hypot(*(np.indices((160, 160)) - 80)) < 64
    image = rng.integers(1, 255, disc.shape, np.uint8) * disc
    matcher = gpuncc.Matcher(image, mask=disc, mode="full", workers=1)
    scores = matcher.scores(np.stack([image] * 4), frame_mask=disc if frame_masked else None)
    assert scores[:, 159, 159] == pytest.approx(1, abs=1e-4)
    assert (scores[:, 45, 45] == 0).all()
    assert len(kernel_calls) == 2

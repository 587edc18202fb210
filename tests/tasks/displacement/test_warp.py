"""Windows that deform: seeds, growth, series, guesses, holes and other arrays."""

import tracemalloc

import array_api_strict as strict
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import gpuncc
from benchmarks.motions import deformed, speckle, turn
from gpuncc._tasks.displacement.warped import seeds
from tests.tasks.displacement.truth import assert_follows, errors

SHAPE = (200, 220)
STILL = speckle(SHAPE).astype(np.float32)
AFFINE = {"window": 25, "warp": "affine"}
MATRICES = {
    "small turn": turn(1),
    "large turn": turn(35),
    "half turn": turn(-172),
    "stretch and shear": np.array([[1.3, 0.1], [0, 0.9]]),
    "all at once": turn(100) @ np.diag([0.7, 1.3]),
}


def grating(shape=(120, 120)):
    y, x = np.indices(shape) * 2 * np.pi / 9.3
    return 128 + 40 * np.sin(y) + 40 * np.sin(x)


@pytest.fixture
def no_keypoints(monkeypatch):
    monkeypatch.setattr(seeds, "KeypointMatcher", lambda *_: pytest.fail("a search was needed"))


@pytest.mark.parametrize("name", MATRICES)
def test_any_turn_and_stretch_needs_no_search(name):
    still, moved, motion = deformed(STILL, MATRICES[name], [3.3, -7.6])
    field = gpuncc.displacement(still, moved, **AFFINE)
    assert_follows(field, motion, SHAPE)
    median = np.median(field.gradient[field.trusted], axis=0)
    np.testing.assert_allclose(median, MATRICES[name] - np.eye(2), atol=5e-4)
    assert np.isnan(field.gradient[~field.valid]).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_random_motions_of_random_patterns(seed):
    rng = np.random.default_rng(seed)
    first, second = turn(rng.uniform(0, 360)), turn(rng.uniform(0, 360))
    matrix = first @ np.diag(rng.uniform(0.72, 1.3, 2)) @ second
    pattern = speckle(SHAPE, seed, rng.uniform(1, 2.5))
    still, moved, motion = deformed(pattern, matrix, rng.uniform(-30, 30, 2), 2)
    field = gpuncc.displacement(still, moved, window=31, warp="affine")
    assert_follows(field, motion, SHAPE, margin=28, within=0.05, kept=0.98)


def test_the_shift_is_that_of_the_point_itself(rng):
    still, moved, motion = deformed(STILL, 1.2 * turn(50))
    points = np.vstack([rng.uniform(50, 150, (60, 2)), [[np.nan, 9], [-3, 100], [1e30, 0]]])
    for window in (24, (25, 30)):
        field = gpuncc.displacement(still, moved, window=window, warp="affine", points=points)
        assert errors(field, motion)[:60].max() < 0.04
        assert field.trusted.tolist() == [True] * 60 + [False] * 3


@pytest.mark.parametrize("points", [[[100, 110]], [[60, 70], [140, 150]]])
def test_one_point_or_two(points):
    still, moved, motion = deformed(STILL, turn(120))
    assert_follows(gpuncc.displacement(still, moved, points=points, **AFFINE), motion, SHAPE)


def test_a_dense_grid(no_keypoints):
    still, moved, motion = deformed(STILL[:90, :90], turn(3))
    assert_follows(gpuncc.displacement(still, moved, step=2, **AFFINE), motion, (90, 90))


@pytest.mark.slow
def test_a_quadratic_warp_follows_a_bend():
    y, x = np.indices(SHAPE)
    still = ndimage.map_coordinates(STILL, [y + 2 * np.sin(x / 12), x], order=5, mode="mirror")
    rms = {}
    for warp in ("affine", "quadratic"):
        field = gpuncc.displacement(still, STILL, window=25, warp=warp)
        error = errors(field, lambda c: 2 * np.sin(c[..., 1:] / 12) * [1, 0])[1:-1]
        rms[warp] = np.sqrt(np.mean(error**2))
        assert field.trusted.mean() > 0.95
    assert rms["quadratic"] < 0.03 < 0.2 < rms["affine"]


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.75, 1.01, 1.3])
def test_signals(scale):
    still, moved, motion = deformed(speckle((3000,), grain=2), np.array([[scale]]), 140.3, 0.5)
    field = gpuncc.displacement(still, moved, window=65, warp="affine")
    assert_follows(field, motion, (3000,), margin=50)


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [[0, 0, 3], [40, 60, -90]])
def test_volumes(degrees):
    matrix = Rotation.from_rotvec(degrees, degrees=True).as_matrix() @ np.diag([1.15, 1, 0.95])
    still, moved, motion = deformed(speckle((56, 60, 64)), matrix, [1, 2, -3])
    field = gpuncc.displacement(still, moved, window=15, warp="affine")
    assert_follows(field, motion, still.shape, margin=12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["masked", "nan"])
def test_a_window_may_straddle_a_hole_or_the_edge(kind):
    still, moved, motion = deformed(STILL, turn(20))
    y, x = np.indices(SHAPE)
    hole = np.hypot(y - 99.5, x - 109.5) < 30
    frames = [
        np.ma.array(np.where(hole, 1e6, frame), mask=hole, dtype="f")
        if kind == "masked"
        else np.where(hole, np.float32("nan"), frame)
        for frame in (still, moved)
    ]
    points = [[99.5, 142], [68, 109.5], [100, 8], [99.5, 109.5]]
    field = gpuncc.displacement(*frames, points=points, nan_policy="omit", **AFFINE)
    assert field.trusted.tolist() == field.valid.tolist() == [True, True, True, False]
    assert errors(field, motion)[:3].max() < 0.05


@pytest.mark.slow
def test_a_mask_weights_each_window():
    still, moved, motion = deformed(STILL, turn(60))
    disc = np.hypot(*np.indices((25, 25)) - 12) <= 12
    assert_follows(gpuncc.displacement(still, moved, mask=disc, **AFFINE), motion, SHAPE)


def test_separate_parts_each_get_a_seed():
    boxes = [np.s_[20:90, 20:90], np.s_[110:180, 30:100], np.s_[60:130, 135:205]]
    still, moved = np.zeros((2, *SHAPE), np.float32)
    for quarters, (here, there) in enumerate(zip(boxes, boxes[1:] + boxes[:1], strict=True)):
        still[here], moved[there] = STILL[here], np.rot90(STILL[here], quarters)
    field = gpuncc.displacement(still, moved, step=6, **AFFINE)
    for quarters, (here, there) in enumerate(zip(boxes, boxes[1:] + boxes[:1], strict=True)):
        start, end = (np.array([s.start + 34.5 for s in box]) for box in (here, there))
        offset = field.center - start
        inside = (np.abs(offset) < 30).all(axis=-1)
        assert field.trusted[inside].all()
        places = (field.center + field.shift)[inside]
        np.testing.assert_allclose(places, end + offset[inside] @ turn(90 * quarters).T, atol=0.02)


def test_a_series_starts_from_the_frame_before_and_outlives_a_blank_one():
    """The grating moves by more than its period in all, which only continuity can tell."""
    frames = [deformed(grating(), np.eye(2), [0, 1.5 * k])[1] for k in range(8)]
    frames.insert(4, 0 * frames[0])
    field = gpuncc.displacement(frames[0], frames, guess=0, points=[[50, 50], [62, 50]], **AFFINE)
    assert field.trusted.all(axis=1).tolist() == [k != 4 for k in range(9)]
    expected = [0, 1.5, 3, 4.5, np.nan, 6, 7.5, 9, 10.5]
    np.testing.assert_allclose(field.shift[:, 0, 1], expected, atol=0.02)


def test_the_frames_of_a_batch_may_have_nothing_in_common():
    pairs = [deformed(speckle(SHAPE, k), turn(100 * k)) for k in range(3)]
    stills, moved, motions = zip(*pairs, strict=True)
    field = gpuncc.displacement(stills, moved, ndim=2, **AFFINE)
    for k, motion in enumerate(motions):
        one = gpuncc.Field(field.center, *(x[k] for x in list(vars(field).values())[1:]))
        assert_follows(one, motion, SHAPE)


@pytest.mark.slow
def test_a_repeating_pattern_is_trusted_only_with_a_guess_or_a_search():
    still, moved, motion = deformed(grating(), np.eye(2), [10.5, -1.2])
    with pytest.warns(RuntimeWarning, match="no shift is trusted.*guess"):
        field = gpuncc.displacement(still, moved, **AFFINE)
    assert field.valid.any()
    assert not field.trusted.any()
    assert_follows(gpuncc.displacement(still, moved, guess=[10, -1], **AFFINE), motion, still.shape)
    still, moved, motion = deformed(grating(), np.eye(2), [2.4, -1.2])
    assert_follows(gpuncc.displacement(still, moved, search=4, **AFFINE), motion, still.shape)


@pytest.mark.slow
def test_tiles_larger_than_the_window_are_no_seeds():
    still, moved, _ = deformed(np.tile(STILL[:45, :45], (5, 5)), np.eye(2), [30, 3])
    with pytest.warns(RuntimeWarning, match="no shift is trusted"):
        assert not gpuncc.displacement(still, moved, **AFFINE).trusted.any()


def test_a_patch_that_leaves_the_frame_is_not_taken_for_its_copy():
    pattern = STILL.copy()
    pattern[20:80, 160:220] = pattern[120:180, 10:70]
    still, moved, motion = deformed(pattern, np.eye(2), [0, 70])
    assert_follows(gpuncc.displacement(still, moved, **AFFINE), motion, SHAPE, kept=0.8)


def test_a_field_on_other_windows_is_a_guess(request):
    still, moved, motion = deformed(STILL, turn(70))
    coarse = gpuncc.displacement(still, moved, step=40, **AFFINE)
    request.getfixturevalue("no_keypoints")
    points = np.mgrid[70:130:7, 80:140:7].reshape(2, -1).T
    fine = gpuncc.displacement(still, moved, points=points, guess=coarse, **AFFINE)
    assert_follows(fine, motion, SHAPE)


def test_a_wrong_guess_does_no_harm():
    still, moved, motion = deformed(STILL, turn(70))
    assert_follows(gpuncc.displacement(still, moved, guess=[9, 9], **AFFINE), motion, SHAPE)


@pytest.mark.slow
def test_passes_give_the_start(no_keypoints):
    still, moved, motion = deformed(STILL, turn(3))
    field = gpuncc.displacement(still, moved, search=9, passes=2, **AFFINE)
    assert_follows(field, motion, SHAPE)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["colour", "complex", "uint16", "float16", "tiny", "cosine"])
def test_other_samples(kind):
    still, moved, motion = deformed(STILL, turn(50))
    other, options = deformed(speckle(SHAPE, 1), turn(50)), {}
    if kind == "colour":
        frames, options = np.stack([(still, moved), other[:2]], axis=-1), {"channel_axis": -1}
    elif kind == "complex":
        frames = np.add((still, moved), 1j * np.array(other[:2])) - (128 + 128j)
        frames, options = frames * [[[1]], [[np.exp(2j)]]], {"part": "abs"}
    elif kind == "cosine":
        frames, options = (still - 128, moved - 128), {"demean": False}
    elif kind == "tiny":
        frames = np.array((still, moved), float) * 1e-60
    else:
        frames = (100 + np.array((still, moved))).astype(kind)
    assert_follows(gpuncc.displacement(*frames, **AFFINE, **options), motion, SHAPE)


@pytest.mark.slow
@pytest.mark.parametrize("where", [{"warp": "affine"}, {"search": 7, "passes": 2}])
@pytest.mark.parametrize("kind", ["strict", "torch", "cupy", "device", "hdf5"])
def test_other_arrays(kind, where, request, tmp_path):
    *frames, _ = deformed(STILL[:80, :90], turn(40 if "warp" in where else 3))
    where, back = {"window": 21, **where}, np.asarray
    expected = gpuncc.displacement(*frames, **where)
    if kind == "strict":
        frames = [strict.asarray(x, device=strict.Device("device1")) for x in frames]
        back = lambda x: np.from_dlpack(x.to_device(strict.Device("CPU_DEVICE")))  # noqa: E731
    elif kind == "torch":
        torch = pytest.importorskip("torch")
        frames, back = map(torch.from_numpy, frames), torch.Tensor.numpy
    elif kind == "hdf5":
        file = pytest.importorskip("h5py").File(tmp_path / "pair.h5", "w")
        request.addfinalizer(file.close)
        frames = [file.create_dataset(str(k), data=x) for k, x in enumerate(frames)]
    else:
        cupy = request.getfixturevalue("cupy")
        if kind == "cupy":
            frames, back = map(cupy.asarray, frames), lambda x: x.get()
        where["device"] = "cuda"
    field = gpuncc.displacement(*frames, **where)
    np.testing.assert_array_equal(back(field.trusted), expected.trusted)
    np.testing.assert_allclose(back(field.shift), expected.shift, atol=0.01)
    np.testing.assert_allclose(back(gpuncc.strain(field)), gpuncc.strain(expected), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("where", [{"warp": "affine"}, {"search": 12, "passes": 2}])
def test_frames_larger_than_max_memory(where):
    still, moved, motion = deformed(speckle((600, 600)), turn(30 if "warp" in where else 1))
    still, limit = np.ma.masked_greater(still, 290) if "warp" in where else still, 2**21
    gpuncc.displacement(still, moved, window=31, max_memory=limit, **where)
    tracemalloc.start()
    field = gpuncc.displacement(still, moved, window=31, max_memory=limit, **where)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_follows(field, motion, still.shape, margin=25, within=0.05)
    assert peak <= limit + sum(x.nbytes for x in vars(field).values() if x is not None)


@pytest.mark.parametrize("where", [{"warp": "affine"}, {"search": 4}, {"search": 4, "passes": 2}])
def test_progress_reaches_its_total(where, monkeypatch):
    bars = []
    monkeypatch.setattr("tqdm.tqdm.close", lambda bar: bars.append((bar.n, bar.total)))
    gpuncc.displacement(STILL, [STILL, STILL], window=24, step=6, progress=True, **where)
    assert bars[0][0] == bars[0][1] > 0


@pytest.mark.slow
@pytest.mark.parametrize("where", [{"warp": "affine"}, {"search": 4}, {"search": 4, "passes": 2}])
def test_nothing_to_match_and_no_answer(where):
    where = {"window": 25, **where}
    assert gpuncc.displacement(STILL, STILL, points=[], **where).trusted.shape == (0,)
    assert gpuncc.displacement(STILL, np.empty((0, *SHAPE)), **where).trusted.size == 0
    assert gpuncc.displacement(STILL[:33, :33], STILL[:33, :33], **where).trusted.tolist() == [
        [True]
    ]
    for frame, points, words in (
        (0 * STILL, None, "flat"),
        (np.nan * STILL, None, "NaN"),
        (STILL, [[500, 100]], "rows first"),
    ):
        with pytest.warns(RuntimeWarning, match=words):
            assert not gpuncc.displacement(frame, STILL, points=points, **where).valid.any()


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"warp": "rigid"}, ValueError, "warp must be one of"),
        ({"warp": None}, TypeError, "need search"),
        ({"passes": 2}, TypeError, "need search"),
        ({"passes": 0}, ValueError, "passes must be"),
        ({"progress": "yes"}, TypeError, "progress must be"),
        ({"guess": [1, 2, 3]}, ValueError, "do not broadcast"),
        ({"guess": "left"}, TypeError, "guess must be"),
        ({"guess": gpuncc.Field(*np.zeros((5, 4, 3)))}, ValueError, "guess has 3 axes"),
        ({"moved": np.where(STILL > 250, np.nan, STILL), "nan_policy": "raise"}, ValueError, "NaN"),
    ],
)
def test_bad_input(change, error, words):
    with pytest.raises(error, match=words):
        gpuncc.displacement(**{"reference": STILL, "moved": STILL, **AFFINE, **change})


def test_the_warning_of_no_score_suits_the_route():
    with pytest.warns(RuntimeWarning, match="guess takes every window out of the frame"):
        gpuncc.displacement(STILL, STILL, window=21, search=3, guess=(0, 5000))
    with pytest.warns(RuntimeWarning, match="leave less than min_overlap of every window$"):
        gpuncc.displacement(STILL, STILL * np.nan, **AFFINE)

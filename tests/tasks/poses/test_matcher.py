"""The inputs that `PoseMatcher` takes, and those that it refuses."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import array_api_strict
import dask.array as da
import numpy as np
import pytest

import gpuncc
from gpuncc._backend import Place
from tests.engines.cuda.fixtures import cupy, machine  # noqa: F401
from tests.tasks.poses.scenes import assert_poses, bracket, drawn, plate, template_of

TEMPLATE = template_of(bracket)
PARTS = [(bracket, 40 + 3 * i, 55 - 2 * i, 100 * i - 170, 1) for i in range(4)]
FRAMES = np.stack([drawn((90, 100), [part], 2 + 2 * i) for i, part in enumerate(PARTS)])


@pytest.fixture(scope="module")
def finder():
    return gpuncc.PoseMatcher(TEMPLATE)


def on_host(record):
    return type(record)(*(Place.of(x).to_host(x) for x in vars(record).values()))


def test_a_batch(finder):
    frames = FRAMES.reshape(2, 2, 90, 100)
    pose, poses = finder.locate(frames), finder.find(frames, threshold=0.9)
    assert (pose.center.shape, pose.found.shape, pose.score.dtype) == ((2, 2, 2), (2, 2), "f4")
    assert poses.batch[assert_poses(poses, PARTS)].tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    np.testing.assert_allclose(pose.angle[tuple(poses.batch.T)], poses.angle, atol=0.01)
    best = finder.find(frames, threshold=0.9, max_matches=2)
    np.testing.assert_allclose(best.score, poses.score[:2], atol=1e-5)


def test_no_frames_and_no_match(finder, rng):
    assert finder.locate(FRAMES[:0]).center.shape == (0, 2)
    assert finder.find(FRAMES[:0], threshold=0.5).batch.shape == (0, 1)
    poses = finder.find(rng.random((90, 100)), threshold=0.5)
    assert (poses.center.shape, poses.batch.shape, poses.score.dtype) == ((0, 2), (0, 0), "f8")
    with pytest.warns(RuntimeWarning, match="it is flat"):
        pose = finder.locate(np.ones((90, 100)))
    assert (pose.found, pose.score) == (False, 0)
    assert np.isnan([*pose.center, pose.angle, pose.scale]).all()
    with pytest.warns(RuntimeWarning, match="template is flat"):
        assert not gpuncc.PoseMatcher(np.ones((9, 9))).locate(FRAMES[0]).found


@pytest.mark.slow
def test_a_poor_match_is_still_located(finder):
    pose = finder.locate(drawn((120, 120), [(bracket, 60, 50, 77, 1)]) + 200 * _noise((120, 120)))
    assert_poses(pose, [(bracket, 60, 50, 77, 1)], 1.5, 4)
    assert pose.score < 0.5


def _noise(shape):
    return np.random.default_rng(1).standard_normal(shape)


def test_dask_frames(finder):
    reads = []
    frames = da.from_array(FRAMES, chunks=(3, 50, 100))
    frames = frames.map_blocks(lambda x: reads.append(1) or x, meta=FRAMES[:0])
    lazy = finder.locate(frames)
    assert not reads
    pose = gpuncc.Pose(*da.compute(*vars(lazy).values()))
    for name, expected in vars(finder.locate(FRAMES)).items():
        assert getattr(lazy, name).dtype == getattr(pose, name).dtype == expected.dtype
        np.testing.assert_allclose(getattr(pose, name), expected, atol=1e-4)
    poses = finder.find(frames, threshold=0.9)
    assert poses.batch[assert_poses(poses, PARTS), 0].tolist() == [0, 1, 2, 3]
    assert len(reads) == 8
    assert finder.locate(frames[1]).angle.compute() == pytest.approx(-70, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x < 125,
        lambda x: x.astype(">u2"),
        lambda x: x.astype("f2"),
        lambda x: x.astype("f4") + 1e6,
        lambda x: x * 1e-200,
        lambda x: x.tolist(),
        np.asfortranarray,
    ],
)
def test_dtypes_and_layouts(convert):
    assert_poses(
        gpuncc.PoseMatcher(convert(TEMPLATE)).locate(convert(FRAMES[0])), PARTS[:1], 0.5, 1
    )


@pytest.mark.slow
def test_colour_tells_parts_apart():
    def tinted(image, channel):
        return np.stack([image if c == channel else 0 * image + 200 for c in range(3)], axis=-1)

    frame = np.hstack([tinted(FRAMES[0], 1), tinted(FRAMES[1], 2)])
    poses = gpuncc.PoseMatcher(tinted(TEMPLATE, 1), channel_axis=-1).find(frame, threshold=0.5)
    assert_poses(poses, PARTS[:1])


@pytest.mark.slow
def test_missing_samples(finder):
    frame, far = FRAMES[0].astype(float), FRAMES[0].astype(float)
    frame[30:36, 40:70] = far[85:, :9] = np.nan
    assert_poses(finder.locate(far), PARTS[:1])
    assert_poses(gpuncc.PoseMatcher(TEMPLATE, nan_policy="omit").locate(frame), PARTS[:1])
    assert_poses(finder.locate(np.ma.array(np.nan_to_num(frame), mask=np.isnan(frame))), PARTS[:1])
    with pytest.warns(RuntimeWarning, match="nan_policy='omit' would leave out"):
        assert len(finder.find(frame, threshold=0.8).score) == 0
    with pytest.raises(ValueError, match="nan_policy is 'raise'"):
        gpuncc.PoseMatcher(TEMPLATE, nan_policy="raise").locate(far)


@pytest.mark.slow
def test_a_large_frame_is_searched_in_tiles_within_the_memory(rng):
    places = [(45 + 90 * i, 45 + 90 * j) for i, j in np.ndindex(9, 10)][::3]
    parts = [(bracket, *(p + rng.uniform(-9, 9, 2)), rng.uniform(-180, 180), 1) for p in places]
    frame, finder = drawn((810, 900), parts, 3), gpuncc.PoseMatcher(TEMPLATE, max_memory=3e6)
    finder.find(frame[:200, :200], threshold=0.9)
    tracemalloc.start()
    poses = finder.find(frame, threshold=0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_poses(poses, parts)
    assert peak < 3e6


def test_threads_share_a_matcher():
    with ThreadPoolExecutor(4) as pool:
        poses = pool.map(gpuncc.PoseMatcher(TEMPLATE).locate, FRAMES)
    for pose, part in zip(poses, PARTS, strict=True):
        assert_poses(pose, [part])


def test_a_pickle_has_a_format_and_names_no_private_module():
    templates = [template_of(plate), np.ma.array(TEMPLATE.copy(), mask=TEMPLATE == 199)]
    finder = gpuncc.PoseMatcher(templates, angles=(-80, 0), mask=[None, TEMPLATE > 0], workers=1)
    templates[1][...] = 0
    stored = pickle.dumps(finder)
    assert b"gpuncc._" not in stored
    poses = pickle.loads(stored).find(FRAMES, threshold=0.9)
    assert_poses(poses, PARTS[1:2])
    assert poses.template.tolist() == [1]
    with pytest.raises(ValueError, match="newer gpuncc"):
        finder.__setstate__(finder.__getstate__() | {"format": 2})


@pytest.mark.slow
def test_another_array_library():
    device = array_api_strict.Device("device1")
    template, frame = (array_api_strict.asarray(x, device=device) for x in (TEMPLATE, FRAMES[0]))
    pose = gpuncc.PoseMatcher(template, angles=(150, 200)).locate(frame)
    assert pose.center.device == device
    assert_poses(on_host(pose), PARTS[:1])


@pytest.mark.slow
def test_on_a_gpu(cupy):  # noqa: F811
    poses = gpuncc.PoseMatcher(TEMPLATE, angles=(180, 200)).find(
        cupy.asarray(FRAMES[0]), threshold=0.9
    )
    assert isinstance(poses.center, cupy.ndarray)
    assert_poses(on_host(poses), PARTS[:1])
    streamed = gpuncc.PoseMatcher(TEMPLATE, angles=(180, 200), device="cuda").locate(FRAMES[0])
    assert_poses(streamed, PARTS[:1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"angles": (30, -30)}, r"pass \(-30, 30\), or \(30, 330\)"),
        ({"angles": 30}, "angles must be a range"),
        ({"angles": (0, np.nan)}, "angles must be a range"),
        ({"scales": (0, 1)}, "scales must lie"),
        ({"scales": (1.2, 0.8)}, "the lower one first"),
        ({"template": np.arange(9)}, "needs at least 2 axes"),
        ({"template": np.dstack([TEMPLATE] * 3)}, "pass channel_axis=-1"),
        ({"template": TEMPLATE * 1j}, "template is complex"),
        ({"template": []}, "empty list"),
        ({"mask": [None, None]}, "2 items, but there are 1 templates"),
        ({"mask": np.ones((3, 3))}, "mask has shape"),
        ({"mode": "full"}, "mode must be one of"),
        ({"max_memory": 1e5}, "fitting a template of this size takes"),
        ({"ndim": 3}, "images only"),
        ({"angle": (0, 1)}, "unknown option .angle.; the options are angles, scales"),
        ({"channel_axis": -1}, "leave channel_axis out"),
        ({"frames": FRAMES[0, :20, :20]}, "larger than the frames"),
        ({"frames": FRAMES[0, 0]}, "needs rows and columns"),
        ({"frames": FRAMES * 1j}, "frames is complex"),
        ({"threshold": 80}, "threshold must be a number from"),
        ({"max_overlap": -1}, "max_overlap must be a number from"),
    ],
)
def test_bad_input_is_named(arguments, message):
    call = {"frames": FRAMES, "threshold": 0.8, "max_overlap": 0.3}
    call |= {name: value for name, value in arguments.items() if name in call}
    rest = {"template": TEMPLATE} | {k: v for k, v in arguments.items() if k not in call}
    with pytest.raises((TypeError, ValueError), match=message):
        gpuncc.PoseMatcher(**rest).find(**call)

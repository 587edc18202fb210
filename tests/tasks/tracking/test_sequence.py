"""`track`: its inputs, options and results."""

import array_api_strict
import numpy as np
import pytest

import gpuncc
from gpuncc._tasks.tracking import stream as frame_stream
from tests.tasks.tracking.scenes import box, cluttered, shifted, speckle, staged, walk

LIMITS = pytest.mark.parametrize("limit", [{}, {"max_step": 2}], ids=["free", "limited"])


@pytest.fixture(autouse=True)
def short_clips(monkeypatch):
    for name in ("_COPIED_BYTES", "_VIEWED_BYTES", "_DEVICE_BYTES"):
        monkeypatch.setattr(frame_stream, name, 1)


@pytest.fixture
def scene(rng):
    return staged(rng, walk(rng, 27, [0, 0], [28, 36], 2), (40, 50), (12, 14), noise=0.2)


def assert_same(track, expected, convert=np.asarray, atol=1e-4):
    for field in ("position", "score", "lost", "shift"):
        actual = convert(getattr(track, field))
        assert actual.dtype == getattr(expected, field).dtype
        np.testing.assert_allclose(actual, getattr(expected, field), atol=atol)


@LIMITS
@pytest.mark.parametrize("subpixel", [None, "fit", "refine"])
@pytest.mark.parametrize("mode", ["valid", "same", "full"])
@pytest.mark.slow
def test_a_clear_target_is_where_locate_puts_it(scene, limit, subpixel, mode):
    track = gpuncc.track(scene.frames, scene.template, subpixel=subpixel, mode=mode, **limit)
    match = gpuncc.Matcher(scene.template, mode=mode).locate(scene.frames, subpixel=subpixel)
    np.testing.assert_array_equal(match.index, scene.path)
    inside = ((scene.path > 3) & (scene.path < (25, 33))).all(axis=1) | (subpixel != "refine")
    np.testing.assert_allclose(track.position[inside], match.position[inside], atol=1e-3)
    np.testing.assert_allclose(track.position, match.position, atol=0.1)
    np.testing.assert_allclose(track.score, match.score, atol=1e-5)
    assert not track.lost.any()


def reusing_a_buffer(frames):
    buffer = np.empty_like(frames[0])
    for frame in frames:
        buffer[...] = frame
        yield buffer


@LIMITS
@pytest.mark.parametrize("subpixel", ["fit", "refine"])
@pytest.mark.parametrize("kind", ["list", "iterator", "buffer", "hdf5", "dask", "big-endian"])
@pytest.mark.slow
def test_every_kind_of_sequence(scene, limit, kind, subpixel, tmp_path):
    import dask.array
    import h5py

    with h5py.File(tmp_path / "frames.h5", "w") as file:
        frames = {
            "list": list,
            "iterator": iter,
            "buffer": reusing_a_buffer,
            "hdf5": lambda data: file.create_dataset("frames", data=data),
            "dask": lambda data: dask.array.from_array(data, chunks=5),
            "big-endian": lambda data: data.astype(">f4"),
        }[kind](scene.frames)
        track = gpuncc.track(frames, scene.template, subpixel=subpixel, **limit)
    assert_same(track, gpuncc.track(scene.frames, scene.template, subpixel=subpixel, **limit))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"subpixel": "refine", "min_score": 0.6},
        {"max_step": 2, "min_score": 0.6, "spacing": 2},
        {"max_step": 2, "start": "path", "mode": "same", "boundary": "omit"},
        {"max_step": 2, "adapt": 0.2, "subpixel": "refine", "min_score": 0.6},
    ],
)
@pytest.mark.parametrize("feed", ["array", "iterator"])
@pytest.mark.slow
def test_results_stay_on_the_frames_device(options, feed):
    scene, device = cluttered(0, 1, length=20), array_api_strict.Device("device1")
    if "start" in options:
        options = options | {"start": scene.path[0]}
    frames = array_api_strict.asarray(scene.frames, device=device)
    if feed == "iterator":
        frames = iter([frames[t, ...] for t in range(frames.shape[0])])
    template = array_api_strict.asarray(scene.template, device=device)

    def to_host(array):
        assert array.device == device
        return np.asarray(array.to_device(array_api_strict.Device("CPU_DEVICE")))

    expected = gpuncc.track(scene.frames, scene.template, **options)
    assert_same(gpuncc.track(frames, template, **options), expected, to_host)


@LIMITS
@pytest.mark.parametrize("feed", [lambda x: x, list, iter])
@pytest.mark.slow
def test_tensors_give_tensors(scene, limit, feed):
    torch = pytest.importorskip("torch")
    track = gpuncc.track(feed(torch.from_numpy(scene.frames)), scene.template, **limit)
    assert_same(track, gpuncc.track(scene.frames, scene.template, **limit), torch.Tensor.numpy)


@LIMITS
def test_lost_frames_and_shift(rng, limit):
    scene = staged(rng, walk(rng, 9, [0, 0], [20, 20], 2), (40, 40), (14, 14), hidden=[0, 4])
    scene.frames[6], scene.frames[7] = np.nan, 3
    lost = np.isin(np.arange(9), [0, 4, 6, 7])
    truth = np.where(lost[:, None], np.nan, scene.path)
    options = {"min_score": 0.6, "subpixel": None, "spacing": (0.5, 3), **limit}
    track = gpuncc.track(scene.frames, scene.template, **options)
    np.testing.assert_array_equal(track.lost, lost)
    np.testing.assert_array_equal(track.position, truth)
    np.testing.assert_array_equal(track.shift, (truth - truth[1]) * (0.5, 3))
    assert (track.score[[0, 4]] < 0.6).all()
    assert np.isnan(track.score[6])
    assert track.score[7] == 0
    start = scene.path[0] + 0.25
    anchored = gpuncc.track(scene.frames, scene.template, start=start, **options)
    np.testing.assert_array_equal(anchored.shift, (truth - start) * (0.5, 3))


@LIMITS
@pytest.mark.slow
def test_frames_of_mixed_types_lose_nothing(limit):
    frames = [np.uint8([0, 2, 1, 0]), [0.5, 0.25, 0.75, 0.5], np.ma.array([0, 2, 1, 0], dtype="f4")]
    track = gpuncc.track(frames, [0, 2, 1], subpixel=None, **limit)
    assert track.position.tolist() == [[0], [1], [0]]
    assert track.score == pytest.approx(1)


@LIMITS
def test_never_found(limit):
    with pytest.warns(RuntimeWarning, match="every frame is lost: no score is above 0"):
        track = gpuncc.track(np.zeros((5, 9)), [1, 2, 0], min_score=0, **limit)
    assert track.lost.all()
    assert np.isnan(track.position).all()
    assert np.isnan(track.shift).all()


@pytest.mark.parametrize("start", [None, "each", "shared"])
@pytest.mark.parametrize("options", [{}, {"max_step": 3}, {"max_step": 3, "adapt": 0.3}])
@pytest.mark.parametrize("subpixel", ["fit", "refine"])
@pytest.mark.slow
def test_several_templates_are_followed_as_each_would_be_alone(rng, start, options, subpixel):
    texture, corners = speckle(rng, (70, 80)), np.array([(3, 5), (5, 3), (40, 55)])
    frames = np.float32([shifted(texture, (0.7 * t, 0.4 * t)) for t in range(18)])
    corners = corners[:2] if start == "shared" else corners
    templates = np.array([frames[0][box(corner, (12, 12))] for corner in corners])
    given = {None: None, "each": corners, "shared": (4, 4)}[start]
    options = options | {"subpixel": subpixel}
    together = gpuncc.track(iter(frames), templates, ndim=2, start=given, **options)
    truth = corners + np.outer(np.arange(18), (0.7, 0.4))[:, None]
    np.testing.assert_allclose(together.position, truth, atol=0.3)
    for k, template in enumerate(templates):
        own = corners[k] if start == "each" else given
        alone = gpuncc.track(frames, template, start=own, **options)
        np.testing.assert_allclose(together.shift[:, k], alone.shift, atol=2e-3)
        np.testing.assert_allclose(together.score[:, k], alone.score, atol=2e-4)


@pytest.mark.parametrize("options", [{}, {"max_step": 2}, {"max_step": 2, "adapt": 0.1}])
@pytest.mark.slow
def test_a_frames_own_leading_axes_broadcast_with_the_templates(rng, options):
    scenes = [staged(rng, walk(rng, 10, [0], [99], 2), (180,), (80,), noise=0.1) for _ in "ab"]
    frames, templates, paths, _ = (np.stack(x) for x in zip(*scenes, strict=True))
    options = options | {"ndim": 1, "subpixel": None}
    pairs = gpuncc.track(frames.swapaxes(0, 1), templates, start=paths[:, 0], **options)
    np.testing.assert_array_equal(pairs.position, paths.swapaxes(0, 1))
    crossed = gpuncc.track(frames.swapaxes(0, 1)[:, :, None], templates, min_score=0.8, **options)
    np.testing.assert_array_equal(crossed.lost, np.broadcast_to(np.eye(2) == 0, (10, 2, 2)))


@pytest.mark.parametrize("options", [{}, {"max_step": 2}, {"max_step": 2, "adapt": 0.3}])
@pytest.mark.parametrize("kind", ["colour", "complex", "mask", "frame_mask", "np.ma", "omit"])
@pytest.mark.parametrize("feed", [lambda x: x, iter], ids=["array", "iterator"])
@pytest.mark.slow
def test_options_of_the_matcher(rng, scene, options, kind, feed):
    frames, template = scene.frames.copy(), scene.template.copy()
    spoilt = rng.random(frames.shape) < 0.02
    if kind == "colour":
        frames, template = (np.stack([x, 5 - x, 2 * x], axis=-1) for x in (frames, template))
        extra = {"channel_axis": -1}
    elif kind == "complex":
        frames, extra = frames * np.exp(1j * np.arange(27))[:, None, None], {"part": "complex"}
    elif kind == "mask":
        template[:3] = 100
        extra = {"mask": template < 100}
    elif kind == "omit":
        frames[spoilt], extra = np.nan, {"nan_policy": "omit"}
    else:
        frames[spoilt] = 1000
        extra = {"frame_mask": ~spoilt} if kind == "frame_mask" else {}
        frames = frames if extra else np.ma.array(frames, mask=spoilt)
    track = gpuncc.track(feed(frames), template, start=scene.path[0], **options, **extra)
    np.testing.assert_allclose(track.position, scene.path, atol=0.2)
    assert track.score.min() > 0.9


@LIMITS
@pytest.mark.slow
def test_one_frame_mask_serves_all_frames(scene, limit):
    scene.frames[:, 20, :] = 1000
    track = gpuncc.track(scene.frames, scene.template, frame_mask=scene.frames[0] < 999, **limit)
    np.testing.assert_allclose(track.position, scene.path, atol=0.2)


@LIMITS
def test_max_memory_does_not_change_the_track(scene, limit):
    small = gpuncc.track(scene.frames, scene.template, max_memory=2**15, **limit)
    assert_same(small, gpuncc.track(scene.frames, scene.template, **limit))


@LIMITS
@pytest.mark.parametrize("frames", [np.zeros((0, 9, 9), np.uint8), [], ()])
def test_no_frames(frames, limit):
    templates = np.arange(18, dtype=np.uint8).reshape(2, 3, 3)
    for given in (frames, iter(frames)):
        track = gpuncc.track(given, templates, ndim=2, start=(4, 4), **limit)
        assert track.position.shape == track.shift.shape == (0, 2, 2)
        assert track.score.shape == track.lost.shape == (0, 2)
        assert track.score.dtype == np.float32


@LIMITS
def test_no_templates(scene, limit):
    for given in (scene.frames, (frame for frame in scene.frames)):
        track = gpuncc.track(given, np.zeros((0, 3, 3)), ndim=2, **limit)
        assert track.position.shape == (27, 0, 2)


@LIMITS
def test_progress(scene, limit, capsys, monkeypatch):
    gpuncc.track(scene.frames, scene.template, **limit)
    assert capsys.readouterr() == ("", "")
    counts = []
    monkeypatch.setattr("tqdm.tqdm.__exit__", lambda bar, *_: counts.append((bar.n, bar.total)))
    scene.frames[20] = 0
    for frames, total in ((scene.frames, 27), (reusing_a_buffer(scene.frames), None)):
        gpuncc.track(frames, scene.template, progress=True, **limit)
        printed = capsys.readouterr()
        assert counts[-1] == (27, total)
        assert "tracking" in printed.err
        assert printed.out == ""


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"max_step": -1}, ValueError, "max_step must be a number of at least 0, or 2 of them"),
        ({"max_step": (1, 2, 3)}, ValueError, "max_step"),
        ({"max_step": np.nan}, ValueError, "max_step"),
        ({"max_step": "3"}, TypeError, "max_step"),
        ({"max_step": True}, TypeError, "max_step"),
        ({"spacing": 0}, ValueError, "spacing must be a positive"),
        ({"adapt": 1.5}, ValueError, "adapt must be a number from 0 to 1"),
        ({"min_score": 60}, ValueError, "min_score"),
        ({"start": 3}, ValueError, "start must be a position of 2"),
        ({"start": (1, np.nan)}, ValueError, "start"),
        ({"start": [(1, 1), (2, 2)]}, ValueError, r"start has shape \(2, 2\)"),
        ({"start": (29, 0)}, ValueError, r"from \[0, 0\] to \[28, 36\]"),
        ({"subpixel": "cubic"}, ValueError, "subpixel"),
        ({"progress": "yes"}, TypeError, "progress must be True or False"),
        ({"spacings": 2}, TypeError, "did you mean 'spacing'"),
        ({"maxstep": 2}, TypeError, "unknown option 'maxstep'; did you mean 'max_step'"),
        ({"frame_mask": np.ones((26, 40, 50), bool)}, ValueError, "one mask for each frame"),
        ({"frame_mask": np.ones((4, 4), bool)}, ValueError, r"frame_mask has shape \(4, 4\)"),
        ({"frames": np.ones((40, 50))}, ValueError, r"frame\[None\]"),
        ({"frames": np.ones((3, 5, 50))}, ValueError, "larger than the frames"),
        ({"frames": [np.ones((40, 50)), np.ones((40, 51))]}, ValueError, r"frames\[1\] has shape"),
        ({"frames": [np.ones((40, 50)), None]}, TypeError, r"frames\[1\] must hold numbers"),
        ({"frames": "movie.mp4"}, TypeError, "gpuncc.read"),
        ({"frames": None}, TypeError, "frames must hold numbers"),
    ],
)
def test_bad_input(scene, arguments, error, message):
    with pytest.raises(error, match=message):
        gpuncc.track(**{"frames": scene.frames, "template": scene.template} | arguments)

"""`exhaustive=False` gives what the exhaustive search gives, and scores far fewer windows."""

import pickle
import tracemalloc

import array_api_strict
import numpy as np
import pytest
from scipy import ndimage

import gpuncc
from gpuncc._backend import Place
from gpuncc._match.coarse import batch, descent
from gpuncc._match.coarse.frame import ReducibleFrame
from gpuncc._match.coarse.levels import reduced_templates
from tests.engines.cuda.fixtures import cupy, machine  # noqa: F401
from tests.oracle import oracle


@pytest.fixture
def patches(monkeypatch):
    """Lets small frames be reduced, and lists how many patches each call scores."""
    counts, cut = [], ReducibleFrame.patches
    monkeypatch.setattr(batch, "_FEWEST_SAMPLES", 0)
    monkeypatch.setattr(ReducibleFrame, "patches", lambda *a: counts.append(len(a[1])) or cut(*a))
    return counts


@pytest.fixture
def never_whole(monkeypatch, patches):
    """However many tiles are left, they are scored, so that a wrong bound cannot hide."""
    tiles = descent.Descent._tiles
    monkeypatch.setattr(descent.Descent, "_tiles", lambda *a: tiles(*a[:3], np.inf))
    return patches


def smooth(rng, shape, width=3.0):
    values = ndimage.gaussian_filter(rng.standard_normal(shape), width)
    return values / values.std()


def scene(rng, shape=(150, 171), window=(32, 37), noise=0.1):
    """A frame with two noisy copies of a template, of which one lies in the last corner."""
    frame, template = smooth(rng, shape), smooth(rng, window)
    frame[tuple(slice(-m, None) for m in window)] = template + 0.2 * smooth(rng, window)
    frame[tuple(slice(5, 5 + m) for m in window)] = template
    return frame + noise * rng.standard_normal(shape), template


def assert_same_both_ways(matcher, frames, threshold=0.85, **keywords):
    for search in (matcher.locate, lambda *a, **k: matcher.find(*a, threshold=threshold, **k)):
        fast, whole = (search(frames, exhaustive=e, **keywords) for e in (False, True))
        for name, expected in vars(whole).items():
            found = getattr(fast, name)
            assert (type(found), found.dtype) == (type(expected), expected.dtype)
            found, expected = (Place.of(x).to_host(x) for x in (found, expected))
            np.testing.assert_allclose(found, expected, atol=2e-3 if name == "position" else 2e-4)
    return whole


@pytest.mark.parametrize(
    ("shape", "window"), [((3000,), (200,)), ((150, 171), (32, 37)), ((40, 41, 43), (12, 13, 14))]
)
def test_each_number_of_axes(rng, never_whole, shape, window):
    frame, template = scene(rng, shape, window)
    assert len(assert_same_both_ways(gpuncc.Matcher(template), frame).score) >= 2
    assert never_whole


@pytest.mark.parametrize("demean", [True, False])
@pytest.mark.parametrize("masked", [False, True])
def test_no_window_scores_under_the_bound_once_reduced(rng, demean, masked):
    template = smooth(rng, (2, 33, 36), (0, 2, 2)) + 1
    mask = 0.2 + rng.random((33, 36)) if masked else None
    options = {"demean": demean, "channel_axis": -3}
    prepared = gpuncc.Matcher(template, mask=mask, **options)._search.template
    levels = reduced_templates(prepared, demean)
    assert [level.factor for level in levels] == [4, 2]
    for level in levels:
        f, (_, h, w), slack = level.factor, level.values.shape, []
        for y, x in np.ndindex(f, f):
            window = template + 0.4 * rng.random() * smooth(rng, template.shape, (0, 4, 4))
            blocks = window[:, y : y + h * f, x : x + w * f].reshape(2, h, f, w, f).mean((2, 4))
            score = oracle(window, template, mask=mask, **options).item()
            reduced = oracle(blocks, level.values, mask=level.weights, **options).item()
            slack.append(reduced - level.least_score(score))
        assert 0 <= min(slack) < 0.3


def test_noise_and_thin_lines_get_one_level_at_most(rng):
    lines = np.zeros((60, 60))
    lines[::2] = 1
    templates = (rng.random((60, 60)), lines, np.arange(60.0)[None], smooth(rng, (9, 9)))
    prepared = (gpuncc.Matcher(template)._search.template for template in templates)
    assert [len(reduced_templates(template, True)) for template in prepared] == [1, 0, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["same", "full"])
@pytest.mark.parametrize("boundary", ["zeros", "omit"])
def test_a_match_that_hangs_over_the_edge(rng, never_whole, mode, boundary):
    frame, template = scene(rng)
    matcher = gpuncc.Matcher(template, mode=mode, boundary=boundary)
    assert [-2, -1] in assert_same_both_ways(matcher, frame[7:, 6:]).index.tolist()
    assert never_whole


def test_batches_banks_and_pairs(rng, never_whole):
    frames, templates = map(np.stack, zip(scene(rng), scene(rng), strict=True))
    bank = gpuncc.Matcher(templates, ndim=2)
    for given in (frames, frames[0], frames[:, None], frames[:0, None]):
        assert_same_both_ways(bank, given, subpixel=None)
    assert_same_both_ways(gpuncc.Matcher(templates[:, None], ndim=2), frames)
    assert len(bank.find(frames, threshold=0.8, max_matches=3, exhaustive=False).score) == 3
    assert never_whole


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mask", "channels", "real", "abs", "cosine", "refine", "method"])
def test_options(rng, never_whole, kind):
    (frame, template), (other, second) = scene(rng), scene(rng)
    options = {
        "mask": {"mask": np.hypot(*np.ogrid[-16:16, -18:19]) < 17},
        "channels": {"channel_axis": -1},
        "abs": {"part": "abs"},
        "cosine": {"demean": False},
        "method": {"method": "kaso"},
    }.get(kind, {})
    if kind == "channels":
        frame, template = np.dstack([frame, other]), np.dstack([template, second])
    if kind in ("real", "abs"):
        frame, template = (frame + 1j * other) * 1j ** (kind == "abs"), template + 1j * second
    subpixel = "refine" if kind == "refine" else "fit"
    matches = assert_same_both_ways(gpuncc.Matcher(template, **options), frame, subpixel=subpixel)
    assert len(matches.score) == 2
    assert never_whole


@pytest.mark.slow
@pytest.mark.parametrize("how", ["frame_mask", "masked array", "omit", "propagate"])
def test_missing_samples(rng, never_whole, how):
    frame, template = scene(rng)
    hole = np.zeros(frame.shape, bool)
    hole[8:20, 3:30] = hole[90, 90] = True
    frame[hole] = np.nan if how in ("omit", "propagate") else 1e6
    matcher = gpuncc.Matcher(template, nan_policy="omit" if how == "omit" else "propagate")
    given = np.ma.array(frame, mask=hole) if how == "masked array" else frame
    matches = assert_same_both_ways(
        matcher, given, frame_mask=~hole if how == "frame_mask" else None
    )
    assert len(matches.score) == 2 - (how == "propagate")


def test_a_nan_far_from_the_match_still_raises(rng, patches):
    frame, template = scene(rng)
    frame[-1, 0] = np.nan
    with pytest.raises(ValueError, match="nan_policy is 'raise'"):
        gpuncc.Matcher(template, nan_policy="raise").locate(frame, exhaustive=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "offset"), [("u1", 128), (">i2", 0), ("f4", 1e7), ("i8", 2**60), ("f8", 1e15)]
)
def test_dtypes_and_offsets(rng, patches, dtype, offset):
    frame, template = ((20 * x).round().astype(int) + offset for x in scene(rng))
    matches = assert_same_both_ways(gpuncc.Matcher(template.astype(dtype)), frame.astype(dtype))
    assert len(matches.score) == 2


def test_frames_without_a_match(rng, patches):
    matcher = gpuncc.Matcher(scene(rng)[1])
    assert len(assert_same_both_ways(matcher, smooth(rng, (150, 171))).score) == 0
    for value in (0.0, np.nan):
        with pytest.warns(RuntimeWarning, match="flat|no window has a score"):
            assert len(assert_same_both_ways(matcher, np.full((150, 171), value)).score) == 0
    assert len(assert_same_both_ways(matcher, scene(rng)[0], threshold=0.1).score) > 5


def test_a_ridge_of_equal_scores(rng, never_whole):
    frame = np.tile(smooth(rng, 171), (150, 1))
    match = gpuncc.Matcher(frame[:32, 50:90]).locate(frame, exhaustive=False)
    assert match.index[1] == 50
    assert match.score > 0.9999


def test_a_good_match_takes_a_few_patches(rng, patches):
    frame, template = scene(rng, (500, 600), (64, 64))
    matcher = pickle.loads(pickle.dumps(gpuncc.Matcher(template)))
    assert matcher.locate(frame, exhaustive=False).index.tolist() == [5, 5]
    assert 1 <= sum(patches) <= 8


@pytest.mark.parametrize("limit", [2**20, 2**24])
def test_memory_stays_within_the_limit(rng, limit):
    frame, template = scene(rng, (700, 800))
    matcher = gpuncc.Matcher(template, max_memory=limit, workers=1)
    matcher.locate(frame, exhaustive=False)
    tracemalloc.start()
    match = matcher.locate(frame, exhaustive=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert match.index.tolist() == [5, 5]
    assert peak < limit


@pytest.mark.slow
def test_another_array_library(rng, never_whole):
    frame, template = (
        array_api_strict.asarray(x, device=array_api_strict.Device("device1")) for x in scene(rng)
    )
    assert_same_both_ways(gpuncc.Matcher(template), frame)
    assert never_whole


@pytest.mark.slow
def test_on_a_gpu(rng, never_whole, cupy):  # noqa: F811
    frame, template = (x.astype(np.float32) for x in scene(rng, (70, 80), (20, 21)))
    assert_same_both_ways(gpuncc.Matcher(template), cupy.asarray(frame))
    assert_same_both_ways(gpuncc.Matcher(template, device="cuda"), frame)
    assert never_whole


def test_exhaustive_must_be_a_flag():
    with pytest.raises(TypeError, match="exhaustive must be True or False"):
        gpuncc.Matcher([0, 1, 0]).locate([1, 2, 3, 1], exhaustive="no")

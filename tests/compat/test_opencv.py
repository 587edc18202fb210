import warnings

import numpy as np
import pytest

from gpuncc import compat
from gpuncc.compat import matchTemplate
from tests.cases import peer_failures
from tests.compat.definitions import assert_within, hard_pair, opencv
from tests.engines.cpu.hard_inputs import tiled

cv2 = pytest.importorskip("cv2")

NAMES = [name for name in compat.__all__ if name.startswith("TM_")]
every_method = pytest.mark.parametrize("tm", [getattr(compat, name) for name in NAMES], ids=NAMES)


def scene(rng, dtype="float32", channels=()):
    image = rng.integers(0, 256, (31, 38, *channels)).astype(dtype)
    return image, image[7:15, 20:31].copy()


def masks(rng, shape):
    weights = rng.random(shape).astype(np.float32)
    return {
        "none": None,
        "uint8": np.uint8(weights * 255) * (weights > 0.3),
        "binary float": np.float32(weights > 0.3) * 3,
        "weights": 4 * np.maximum(weights - 0.2, 0),
    }


def assert_right(image, templ, tm, mask=None):
    assert_within(matchTemplate(image, templ, tm, mask=mask), *opencv(image, templ, tm, mask), 1e-4)


def test_the_constants_are_opencvs():
    assert len(NAMES) == 6
    assert all(getattr(compat, name) == getattr(cv2, name) for name in NAMES)


@every_method
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize("channels", [(), (1,), (3,), (4,)], ids=str)
def test_agrees_with_opencv(rng, tm, dtype, channels):
    image, templ = scene(rng, dtype, channels)
    for mask in [*masks(rng, templ.shape[:2]).values(), *masks(rng, templ.shape).values()]:
        ours = matchTemplate(image=image, templ=templ, method=tm, result=None, mask=mask)
        theirs = cv2.matchTemplate(image=image, templ=templ, method=tm, result=None, mask=mask)
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        assert ours.flags.c_contiguous
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-4 * abs(theirs).max())
        assert_within(ours, *opencv(image, templ, tm, mask), 1e-4)


@every_method
@pytest.mark.parametrize("name", peer_failures())
def test_is_right_where_opencv_is_not(rng, tm, name):
    frame = peer_failures()[name]
    image, templ = frame[140:190, 115:160], frame[40:56, 60:76]
    for mask in masks(rng, templ.shape).values():
        assert_right(image, templ, tm, mask)


@pytest.mark.parametrize("dtype", ["float32", "float64", "uint8", "uint16", "int32"])
@pytest.mark.parametrize("seed", range(6))
def test_hard_frames(rng, dtype, seed):
    image, templ = hard_pair(seed, dtype, ndim=2)
    mask = list(masks(rng, templ.shape).values())[seed % 4]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the template is flat")
        for tm in range(6):
            assert_right(image[:45, :45], templ, tm, mask)


@every_method
def test_a_tall_image_is_joined_from_strips(rng, tm):
    image = rng.integers(0, 256, (1000, 70, 2), dtype=np.uint8)
    for mask in (None, rng.random((3, 2))):
        assert_right(image, image[480:483, 8:10], tm, mask)


@every_method
@pytest.mark.parametrize("name", ["camera", "right half times 1e5"])
def test_a_mask_of_many_weights(rng, tm, name):
    frame = peer_failures()[name]
    assert_right(frame[140:190, 95:160], frame[40:64, 60:84], tm, rng.random((24, 24)))


def test_a_squared_difference_is_exact_at_and_near_a_match(rng):
    image = peer_failures()["deviation 3 around 30,000"]
    templ = image[40:56, 60:76].copy()
    assert matchTemplate(image, templ, compat.TM_SQDIFF)[40, 60] == 0
    templ[3, 3] += 2.0**-8
    assert matchTemplate(image, templ, compat.TM_SQDIFF)[40, 60] == 2.0**-16
    assert cv2.matchTemplate(image, templ, cv2.TM_SQDIFF)[40, 60] != 2.0**-16


@every_method
def test_a_larger_template_swaps_with_the_image(rng, tm):
    image, templ = scene(rng)
    for small in (templ, image[:, :9]):
        theirs = cv2.matchTemplate(small, image, tm)
        ours = matchTemplate(small, image, tm)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-4 * abs(theirs).max())


@every_method
def test_thin_and_whole_templates(rng, tm):
    image, _ = scene(rng)
    for templ in (image[3:4, 5:12], image[3:9, 5:6], image[::-1]):
        assert_right(image, templ, tm)
    column = matchTemplate(image[0], image[0, 4:9], tm)
    np.testing.assert_array_equal(column, matchTemplate(image[:1].T, image[:1, 4:9].T, tm))


@every_method
@pytest.mark.parametrize("level", [0, 0.7])
def test_flat_windows(rng, tm, level):
    image, templ = scene(rng)
    image[:20, :20] = level
    for mask in masks(rng, templ.shape).values():
        assert_right(image, templ, tm, mask)


@every_method
@pytest.mark.parametrize("shape", [(1, 1), (4, 5)])
def test_a_flat_template_warns_only_where_it_has_no_score(rng, tm, shape):
    image, _ = scene(rng)
    templ = np.full(shape, 0.7, np.float32)
    for mask in (None, 0.1 + rng.random(shape)):
        if tm == compat.TM_CCOEFF_NORMED:
            with pytest.warns(RuntimeWarning, match="flat"):
                assert not matchTemplate(image, templ, tm, mask=mask).any()
        else:
            assert_right(image, templ, tm, mask)


@every_method
@pytest.mark.parametrize("bad", [np.nan, np.inf, np.ma.masked], ids=str)
def test_a_bad_sample_spoils_only_its_windows(rng, tm, bad):
    image, templ = scene(rng)
    given = np.ma.array(image, copy=True)
    given[16, 12], image[16, 12] = bad, np.nan
    for mask in masks(rng, templ.shape).values():
        values = matchTemplate(given, templ, tm, mask=mask)
        assert_within(values, *opencv(image, templ, tm, mask), 1e-4)
        assert np.isnan(values).sum() == (templ.size if mask is None else np.count_nonzero(mask))


@every_method
def test_a_mask_can_leave_out_a_channel(rng, tm):
    image, templ = scene(rng, "uint8", (5,))
    mask = np.ones(templ.shape, bool)
    mask[..., 1] = False
    assert_right(image, templ, tm, mask)


def test_an_empty_mask_is_no_mask(rng):
    image, templ = scene(rng)
    values = matchTemplate(image, templ, 5, mask=np.empty((0, 0), np.uint8))
    np.testing.assert_array_equal(values, matchTemplate(image, templ, 5))


@pytest.mark.parametrize("tm", [compat.TM_SQDIFF, compat.TM_CCOEFF_NORMED])
@pytest.mark.parametrize("shape", [(24, 28), (24, 28, 1), (3, 3)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_result_is_used_when_opencv_uses_it(rng, tm, shape, dtype):
    image, templ = scene(rng)
    ours, theirs = np.zeros((2, *shape), dtype)
    returned = matchTemplate(image, templ, tm, ours)
    assert (returned is ours) == (cv2.matchTemplate(image, templ, tm, theirs) is theirs)
    assert ours.any() == theirs.any()
    np.testing.assert_array_equal(returned.reshape(24, 28), matchTemplate(image, templ, tm))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"method": 6}, ValueError, "method.*0 to 5.*got 6"),
        ({"method": "TM_CCORR"}, TypeError, "method.*TM_"),
        ({"image": np.ones((9, 9, 3))}, ValueError, "image has 3 channels, but templ has 1"),
        ({"image": np.ones((2, 9, 9, 1))}, ValueError, r"image has shape \(2, 9, 9, 1\)"),
        ({"image": np.ones((9, 9), complex)}, TypeError, "image must be real"),
        ({"image": None}, TypeError, "image must hold numbers.*NoneType"),
        ({"image": np.ones((2, 9))}, ValueError, "templ .* must fit inside image"),
        ({"image": np.ones((2, 2)), "mask": np.eye(3)}, ValueError, "must fit inside"),
        ({"templ": np.ones((0, 3))}, ValueError, "templ is empty"),
        ({"mask": np.ones((3, 4))}, ValueError, "mask has shape"),
        ({"mask": -np.eye(3)}, ValueError, "mask has a negative"),
        ({"mask": np.zeros((3, 3), np.uint8)}, ValueError, "mask is all zero"),
        ({"result": np.broadcast_to(np.float32(0), (7, 7))}, ValueError, "result is read-only"),
        ({"result": []}, TypeError, "result must be a NumPy array"),
        ({"image": np.broadcast_to(np.uint8(0), (10**6, 10**6))}, MemoryError, "TiB"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        matchTemplate(**{"image": np.eye(9), "templ": np.eye(3), "method": 0} | change)


@every_method
@pytest.mark.parametrize("name", ["camera", "one sample of 1e7", "flat block of 0.7"])
def test_the_portable_engine_gives_the_same_sums(monkeypatch, tm, name):
    monkeypatch.setattr("gpuncc._engines.cpu.is_usable", lambda: False)
    frame = peer_failures()[name]
    assert_right(frame[140:190, 115:160], frame[170:186, 120:136], tm)


@every_method
def test_a_wide_image_is_joined_from_tiles(rng, tm):
    image = rng.standard_normal((5, 2100)).astype(np.float32) + 100
    assert_right(image, image[1:4, 1020:1029], tm)


@pytest.mark.parametrize("tm", [0, 1, 2, 4])
@pytest.mark.parametrize("dtype", ["float32", "uint8"])
@pytest.mark.parametrize("seed", range(12))
def test_dim_and_dark_parts_of_a_bright_image(tm, dtype, seed):
    """Tiles whose sums need no norms, a few repairs, or float64."""
    rng = np.random.default_rng(seed)
    image = rng.uniform(100, 255, (70, 150))
    image[20:50, 60 : 75 + 25 * (seed % 4)] *= 10.0 ** -(2 + seed % 3)
    image[30:60, :20] *= seed % 2
    image = image.astype(dtype)
    for corner in ((2, 30), (25, 62), (15, 55)):
        templ = image[corner[0] :, corner[1] :][:12, :13]
        with tiled((1, 48, 64)):
            assert_right(image, templ, tm)


@pytest.mark.parametrize("tm", [0, 1])
def test_a_distance_too_large_for_float32_on_the_way(rng, tm):
    image = rng.uniform(1e38, 3e38, (30, 30)).astype(np.float32)
    image[3, 4] = np.nan
    assert_right(image, -image[10:20, 10:21], tm)

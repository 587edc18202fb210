"""The peak kernels, and what is built on `locate` and the maps. These run on a real GPU too."""

import numpy as np
import pytest
from scipy import ndimage

import gpuncc
from gpuncc._backend import HOST
from gpuncc._math.peaks import best_windows
from tests.cases import noise


def smooth(rng, shape, ndim):
    """Noise whose peaks lean, so that the fit's cross terms matter."""
    values = ndimage.gaussian_filter(rng.standard_normal(shape), 1.2, axes=range(-ndim, 0))
    return (values + np.roll(values, (1,) * ndim, range(-ndim, 0))).astype(np.float32)


@pytest.mark.parametrize("path", ["tiles", "transforms"], indirect=True)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(2500,), (50, 45), (1, 30), (12, 13, 14)])
def test_peaks_are_those_of_the_maps(cupy, path, rng, shape, dtype):
    ndim = len(shape)
    frames = smooth(rng, (6, *shape), ndim)
    window = tuple(min(n, 5) for n in shape)
    template = frames[0][tuple(map(slice, window))].copy()
    # Peaks in the first and last windows, beside a NaN, among equals, and where all is NaN.
    frames[1][tuple(slice(-m, None) for m in window)] = template
    frames[2] = np.roll(frames[0], (2,) * ndim, range(ndim))
    frames[2][tuple(min(n - 1, 7) for n in shape)] = np.nan
    frames[3], frames[4] = 1, np.nan
    matcher, frames = gpuncc.Matcher(template, dtype=dtype), cupy.asarray(frames)
    maps, match = matcher.scores(frames).get(), matcher.locate(frames)
    index, position, score = best_windows(HOST, maps, tuple(map(range, maps.shape[1:])))
    np.testing.assert_array_equal(match.index.get(), index)
    np.testing.assert_array_equal(match.score.get(), score)
    position[~(score > 0)] = np.nan
    np.testing.assert_allclose(match.position.get(), position, rtol=0, atol=1e-12)


@pytest.mark.parametrize("mode", ["valid", "full"])
def test_tiles_give_the_peaks_of_the_whole(cupy, rng, mode):
    frames = smooth(rng, (2, 70, 80), 2)
    template = frames[0, 30:38, 33:41] + 0.1 * smooth(rng, (8, 8), 2)
    whole = gpuncc.Matcher(template, mode=mode).locate(frames)
    tiled = gpuncc.Matcher(template, mode=mode, max_memory=40_000).locate(cupy.asarray(frames))
    np.testing.assert_array_equal(tiled.index.get(), whole.index)
    np.testing.assert_allclose(tiled.position.get(), whole.position, atol=1e-3)


@pytest.mark.parametrize("threshold", [0.3, 0.9999])
@pytest.mark.parametrize("memory", [None, 60_000])
@pytest.mark.parametrize("shape", [(2500,), (50, 45), (1, 60), (12, 13, 14)])
def test_peak_lists_are_the_hosts(cupy, rng, shape, memory, threshold):
    frames = smooth(rng, (2, *shape), len(shape))
    frames[1].flat[40] = np.nan
    template = smooth(rng, tuple(min(n, 9 if len(shape) < 3 else 4) for n in shape), len(shape))
    expected = gpuncc.Matcher(template).find(frames, threshold=threshold)
    matcher = gpuncc.Matcher(template, max_memory=memory)
    found = matcher.find(cupy.asarray(frames), threshold=threshold)
    assert (len(expected.score) > 0) is (threshold < 0.9)
    np.testing.assert_array_equal(found.index.get(), expected.index)
    np.testing.assert_array_equal(found.batch.get(), expected.batch)
    np.testing.assert_allclose(found.position.get(), expected.position, atol=1e-2)


@pytest.mark.slow
def test_complex_peaks_are_taken_on_the_modulus(cupy, rng):
    frame = noise(rng, (30, 40), "complex64")
    match = gpuncc.Matcher(1j * frame[7:15, 9:19], part="complex").locate(cupy.asarray(frame))
    assert match.index.get().tolist() == [7, 9]
    assert float(match.score) == pytest.approx(1, abs=1e-4)


CALLS = {
    "find": lambda f, t, **o: gpuncc.Matcher(t, **o).find(f, threshold=0.9).position,
    "refine": lambda f, t, **o: gpuncc.Matcher(t, **o).locate(f, subpixel="refine").position,
    "track": lambda f, t, **o: gpuncc.track(f, t, **o).position,
    "track nearby": lambda f, t, **o: gpuncc.track(f, t, max_step=3, adapt=0.2, **o).position,
    "displacement": lambda f, t, **o: (
        gpuncc.displacement(f[0], f[1], window=12, search=3, **o).shift
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_entry_point_gives_the_hosts_answer(cupy, rng, name):
    scene = smooth(rng, (40, 44), 2)
    frames = np.stack([ndimage.shift(scene, (0.7 * i, -1.2 * i)) for i in range(3)])
    template, call = scene[14:26, 18:30], CALLS[name]
    expected = call(frames, template)
    np.testing.assert_allclose(call(cupy.asarray(frames), template).get(), expected, atol=2e-3)
    streamed = call(frames, template, device="cuda")
    assert isinstance(streamed, np.ndarray)
    np.testing.assert_allclose(streamed, expected, atol=2e-3)

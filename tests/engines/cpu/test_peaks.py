"""`locate`, which writes and repairs only what it needs, and the lists of peaks for `find`."""

import numpy as np
import pytest
from scipy import ndimage

import gpuncc
from gpuncc._backend import HOST
from gpuncc._engines.cpu.scores.peaks import list_candidates
from gpuncc._jit.threads import scratch
from gpuncc._math.local_peaks import candidates_in
from gpuncc._math.peaks import best_windows, fitted
from tests.cases import Case, hard_case, loud_pattern_case, noise, speck_case
from tests.engines.cpu.hard_inputs import holes_case, outliers_case, tiled

pytestmark = [
    pytest.mark.usefixtures("no_fallback"),
    pytest.mark.filterwarnings("ignore:.*template is flat", "ignore:no window has a score"),
    pytest.mark.filterwarnings("ignore:the frames are flat"),
]


def locate(case):
    """With scratch that would win, and spoil any fit, if it were read without being written."""
    options = dict(case.options)
    frame_mask = options.pop("frame_mask", None)
    scratch("maps", 2**20)[0][: 2**20] = 0x40
    return gpuncc.Matcher(case.template, **options).locate(case.frames, frame_mask=frame_mask)


@pytest.mark.parametrize(
    "seeds", [range(10), pytest.param(range(10, 60), marks=pytest.mark.slow)], ids=["few", "many"]
)
@pytest.mark.parametrize(
    "make_case",
    [
        loud_pattern_case,
        lambda seed: hard_case(seed, ["uint8", "float32", "float64"][seed % 3]),
        lambda seed: holes_case(seed, "float32", seed % 2),
        lambda seed: outliers_case(seed, "float64", seed % 2, False),
        pytest.param(speck_case, marks=pytest.mark.slow),
    ],
)
def test_the_best_window_of_a_hard_frame(make_case, seeds):
    for case in map(make_case, seeds):
        match, expected = locate(case), case.expected()
        maps = expected.reshape(match.score.size, *expected.shape[match.score.ndim :])
        tolerance = 1e-4 if match.score.dtype == np.float32 else 1e-9
        indices = match.index.reshape(len(maps), -1)
        if case.options.get("mode", "valid") != "valid":
            window = np.array(case.template.shape[-maps.ndim : -1])
            indices = indices + (window // 2 if case.options["mode"] == "same" else window - 1)
        for scores, index, score in zip(maps, indices, match.score.ravel(), strict=True):
            right = [np.fmax.reduce(scores, axis=None), scores[tuple(index)]]
            np.testing.assert_allclose([score, score], right, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("shape", "window", "grid", "step"),
    [
        ((40, 70), (7, 9), (1, 20, 32), (14, 24)),
        ((15, 18, 40), (4, 5, 6), (8, 10, 32), (5, 6, 27)),
        ((1500,), (40,), (1, 32, 16), (473,)),
        ((1500,), (40,), (1, 32, 16), (16,)),
    ],
)
def test_a_peak_beside_any_seam_of_the_tiles_keeps_its_fit(rng, shape, window, grid, step):
    frame = ndimage.gaussian_filter(noise(rng, shape), 1)
    corners = np.array(list(np.ndindex((3,) * len(shape)))) + step - 2
    bank = np.array([frame[tuple(map(slice, corner, corner + window))] for corner in corners])
    case = Case(frame, bank, {"ndim": len(shape)})
    with tiled(grid):
        match = locate(case)
    maps = case.expected()
    expected = best_windows(HOST, maps, tuple(map(range, maps.shape[1:])))
    np.testing.assert_array_equal(match.index, corners)
    np.testing.assert_allclose(match.position, expected.position, rtol=0, atol=1e-3)


def test_the_first_of_equal_peaks_wins_across_tiles(rng):
    frame = np.tile(noise(rng, (11, 13), "uint8"), (5, 6))
    with tiled((1, 20, 32)):
        match = locate(Case(frame, frame[14:21, 18:27], {"mask": np.eye(7, 9) == 0}))
    assert match.index.tolist() == [3, 5]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(700,), (1, 3), (23, 131), (5, 6, 19)])
@pytest.mark.parametrize("threshold", [-1, 0.9])
def test_candidates_are_those_of_the_portable_search(rng, shape, threshold, dtype):
    maps = rng.uniform(-1, 1, (2, 1, 3, *shape)).round(2).astype(dtype)
    maps[rng.random(maps.shape) < 0.05] = np.nan
    for trim in (0, 1):
        core = tuple(range(trim * (n > 1), n - trim * (n > 2)) for n in shape)
        expected = candidates_in(HOST, maps, core, threshold, 0.015)
        found = list_candidates(maps, core, threshold, 0.015, 1)
        for ours, theirs in zip(found[:3], expected[:3], strict=True):
            np.testing.assert_array_equal(ours, theirs)
        position = fitted(HOST, expected.window, expected.around)
        np.testing.assert_allclose(found.window + found.offset, position, rtol=0, atol=1e-9)

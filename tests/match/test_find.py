"""`Matcher.find`, and the sub-pixel positions of `find` and `locate`."""

import tracemalloc

import array_api_strict
import numpy as np
import pytest
from scipy import ndimage

import gpuncc
from gpuncc._match.find.suppress import survivors
from tests.oracle import oracle
from tests.tasks.tracking.scenes import box, shifted, speckle


def naive_find(maps, ndim, threshold, distance):
    """Rows of (score, *batch, *map index), best first."""
    rows = []
    for batch in np.ndindex(maps.shape[:-ndim]):
        scores, kept = np.nan_to_num(maps[batch], nan=-2), []
        peaks = np.argwhere((scores >= threshold) & (scores == ndimage.maximum_filter(scores, 3)))
        for peak in sorted(peaks, key=lambda peak: -scores[tuple(peak)]):
            if not any((abs(peak - other) < distance).all() for other in kept):
                kept.append(peak)
        rows += [(scores[tuple(peak)], *batch, *peak) for peak in kept]
    return np.array(sorted(rows, reverse=True)).reshape(-1, maps.ndim + 1)


@pytest.mark.parametrize("seed", range(36))
def test_agrees_with_a_naive_search(seed):
    rng, ndim = np.random.default_rng(seed), seed % 3 + 1
    window = rng.integers(*[(9, 30), (4, 9), (3, 5)][ndim - 1], ndim)
    shape = window + rng.integers(0, [2000, 50, 12][ndim - 1], ndim)
    batch, bank = [((), ()), ((2,), ()), ((), (3,)), ((2, 1), (2,)), ((2,), (3, 1))][seed % 5]
    frames, template = rng.standard_normal((*batch, *shape)), rng.standard_normal((*bank, *window))
    frames[rng.random(frames.shape) < 0.002 * (seed % 2)] = np.nan
    mode, threshold = str(rng.choice(["valid", "same"])), rng.uniform(-0.1, 0.4)
    distance = [None, rng.uniform(0.5, 15), rng.integers(1, 9, ndim)][rng.integers(3)]
    most, memory = rng.choice([None, None, 7]), rng.choice([None, 2**15, 2**18])
    matcher = gpuncc.Matcher(template, ndim=ndim, mode=mode, max_memory=memory)
    matches = matcher.find(frames, threshold=threshold, min_distance=distance, max_matches=most)

    maps = oracle(frames, template, ndim=ndim, mode=mode)
    expected = naive_find(maps, ndim, threshold, window / 2 if distance is None else distance)[
        :most
    ]
    index = matches.index + (window // 2 if mode == "same" else 0)
    actual = np.column_stack([matches.score, matches.batch, index])
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9)
    assert (abs(matches.position - matches.index) <= 0.5).all()


@pytest.mark.parametrize("subpixel", [None, "fit", "refine"])
@pytest.mark.parametrize("mode", ["valid", "same", "full"])
def test_best_match_of_each_map_is_that_of_locate(rng, subpixel, mode):
    texture = speckle(rng, (48, 56), 1.5)
    frames = np.array([shifted(texture, shift) for shift in [(0.3, -0.2), (-0.4, 0.1)]])[:, None]
    templates = np.array([texture[box(corner, (15, 16))] for corner in [(8, 9), (20, 30), (0, 40)]])
    matcher = gpuncc.Matcher(templates, ndim=2, mode=mode)
    matches = matcher.find(frames, threshold=0.9, subpixel=subpixel)
    best = matcher.locate(frames, subpixel=subpixel)
    assert sorted(map(tuple, matches.batch)) == list(np.ndindex(2, 3))
    np.testing.assert_allclose(matches.position, best.position[tuple(matches.batch.T)], atol=1e-6)
    truth = np.array([(0.3, -0.2), (-0.4, 0.1)])[:, None] + [(8, 9), (20, 30)]
    error = {None: 0.5, "fit": 0.15, "refine": 0.005}[subpixel]
    np.testing.assert_allclose(best.position[:, :2], truth, atol=error)


def test_refine_leaves_what_is_not_found_as_nan(rng):
    frames = np.stack([speckle(rng, (30,)), np.zeros(30)])
    match = gpuncc.Matcher(frames[0, 5:20]).locate(frames, subpixel="refine")
    np.testing.assert_allclose(match.position, [[5], [np.nan]], atol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("memory", [None, 2**15, 2**17])
def test_a_plateau_gives_one_match(method, dtype, memory):
    ramp = np.r_[np.zeros(300), np.arange(1500), np.full(200, 1499)].astype(dtype)
    matcher = gpuncc.Matcher(np.arange(20, dtype=dtype), method=method, max_memory=memory)
    assert matcher.find(ramp, threshold=0.5, min_distance=1).index.tolist() == [[300]]


@pytest.mark.parametrize("memory", [None, 2**15, 2**17])
@pytest.mark.parametrize("slope", [0, 1, -1])
def test_a_ridge_gives_one_match(slope, memory):
    rows, columns = np.indices((70, 150))
    frame = np.exp(-(((columns - 75 - slope * rows) / 3.0) ** 2)).astype(np.float32)
    matcher = gpuncc.Matcher(frame[:9, 68:83], max_memory=memory)
    assert matcher.find(frame, threshold=0.9, min_distance=1).index.tolist() == [[0, 68]]


def test_a_gentle_slope_has_no_match_but_its_top():
    frame = np.exp(-(((np.arange(9000) - 4500) / 1500) ** 2)).astype(np.float32)
    matcher = gpuncc.Matcher(frame[4000:5000], demean=False)
    matches = matcher.find(frame, threshold=0, min_distance=1)
    assert matches.index.shape == (1, 1)
    assert matches.score[0] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("memory", [2**14, 2**15, 2**16, 2**17])
def test_peaks_between_two_windows_give_one_match_at_any_seam(memory):
    # A period of 7 puts a peak, shared by two equal windows, across most seams.
    frame = np.cos(2 * np.pi * (np.arange(7 * 300 + 4) - 3.5) / 7).astype(np.float32)
    template = np.cos(2 * np.pi * np.arange(7) / 7).astype(np.float32)
    matches = gpuncc.Matcher(template, max_memory=memory).find(frame, threshold=0.5, min_distance=0)
    np.testing.assert_array_equal(np.sort(matches.index[:, 0]), 3 + 7 * np.arange(300))
    np.testing.assert_allclose(matches.position - matches.index, 0.5, atol=1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_threshold_of_one_finds_exact_copies_and_no_others(rng, method, dtype):
    frame, corners = rng.integers(0, 256, (40, 90), np.uint8), rng.integers(0, 30, (12, 2))
    frame[:, 45:] = frame[:, :45] ^ rng.integers(0, 16, (40, 45), np.uint8)
    bank = np.array([frame[box(corner, (9, 9))] for corner in corners])
    matches = gpuncc.Matcher(bank, ndim=2, method=method, dtype=dtype).find(frame, threshold=1)
    np.testing.assert_array_equal(matches.index[matches.batch[:, 0].argsort()], corners)


def test_suppression_is_greedy_and_stops_short_of_min_distance():
    frame = np.zeros(60)
    frame[[10, 20, 30, 45]], frame[[11, 21, 31, 46]] = 1, [0, 0.1, 0.2, 0.3]
    matcher = gpuncc.Matcher([0, 1, 0])

    def found(distance):
        return matcher.find(frame, threshold=0.8, min_distance=distance).index[:, 0].tolist()

    assert found(10) == [9, 19, 29, 44]
    assert found(10.5) == [9, 29, 44]
    assert found(np.inf) == [9]


def test_suppression_handles_a_long_chain():
    # Each peak outranks the next, which is the worst case for methods that work in rounds.
    index = np.arange(0, 400_000, 2)[:, None]
    kept = survivors(np.zeros(len(index), np.int64), index, (3,), None)
    np.testing.assert_array_equal(kept, np.arange(0, len(index), 2))


def test_a_bank_over_a_long_trace_never_holds_all_its_maps(rng):
    trace, bank = (rng.standard_normal(shape, np.float32) for shape in (400_000, (16, 100)))
    starts = 1000 + 24_000 * np.arange(16)
    trace[starts[:, None] + np.arange(100)] += 3 * bank
    matcher = gpuncc.Matcher(bank, ndim=1, max_memory=2**22)
    matcher.find(trace[:500], threshold=0.7)
    tracemalloc.start()
    matches = matcher.find(trace, threshold=0.7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sorted(zip(matches.batch[:, 0], matches.index[:, 0], strict=True)) == list(
        enumerate(starts)
    )
    assert peak < 16 * trace.nbytes / 4


def test_max_matches_counts_over_many_chunks(rng):
    frames, template = rng.standard_normal((40, 300)), rng.standard_normal(12)
    every = gpuncc.Matcher(template).find(frames, threshold=0)
    few = gpuncc.Matcher(template, max_memory=2**15).find(frames, threshold=0, max_matches=5)
    np.testing.assert_array_equal(few.index, every.index[:5])
    np.testing.assert_array_equal(few.batch, every.batch[:5])


@pytest.mark.parametrize("subpixel", ["fit", "refine"])
@pytest.mark.parametrize("frames", [np.zeros((0, 9, 9)), np.zeros((2, 9, 9))])
@pytest.mark.filterwarnings("ignore:the frames are flat")
def test_no_matches(frames, subpixel):
    matches = gpuncc.Matcher(np.eye(3)).find(frames, threshold=0.1, subpixel=subpixel)
    assert matches.position.shape == matches.index.shape == (0, 2)
    assert (matches.score.shape, matches.batch.shape) == ((0,), (0, 1))


def test_complex_peaks_are_those_of_the_modulus(rng):
    frame = rng.standard_normal(200) + 1j * rng.standard_normal(200)
    matches = gpuncc.Matcher(1j * frame[50:90], part="complex").find(frame, threshold=0.9)
    assert matches.index.tolist() == [[50]]
    assert matches.score == pytest.approx([1])


def test_frame_mask(rng):
    frame = rng.standard_normal(200)
    matcher = gpuncc.Matcher(frame[50:90])
    frame[60] = 1000
    assert matcher.find(frame, threshold=0.9).index.tolist() == []
    assert matcher.find(frame, threshold=0.9, frame_mask=frame < 999).index.tolist() == [[50]]


@pytest.mark.parametrize("subpixel", ["fit", "refine"])
@pytest.mark.parametrize("library", ["strict", "torch", "dask"])
def test_other_libraries(rng, library, subpixel):
    frames = speckle(rng, (2, 30, 40))
    if library == "strict":
        given = array_api_strict.asarray(frames, device=array_api_strict.Device("device1"))
    elif library == "torch":
        given = pytest.importorskip("torch").from_numpy(frames)
    else:
        given = pytest.importorskip("dask.array").from_array(frames, chunks=16)
    matcher = gpuncc.Matcher(frames[0, 5:15, 5:15])
    matches, expected = (matcher.find(x, threshold=0.3, subpixel=subpixel) for x in (given, frames))
    like = frames if library == "dask" else given
    for name, array in vars(matches).items():
        assert (type(array), array.device) == (type(like), like.device)
        if library == "strict":
            array = array.to_device(array_api_strict.Device("CPU_DEVICE"))
        np.testing.assert_allclose(np.from_dlpack(array), getattr(expected, name), atol=1e-6)


def test_the_papers_match_and_its_rival(real_data):
    first, second = (np.loadtxt(real_data / f"kaso2018/image{i}.dat", "uint8") for i in (1, 2))
    matches = gpuncc.Matcher(first[249:303, 307:355]).find(second, threshold=0.5, max_matches=2)
    assert matches.index.tolist() == [[266, 271], [392, 203]]
    assert matches.score == pytest.approx([0.67349315, 0.66422555], abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"threshold": 80}, ValueError),
        ({"threshold": None}, TypeError),
        ({"min_distance": -1}, ValueError),
        ({"min_distance": (1, 2)}, ValueError),
        ({"min_distance": "far"}, TypeError),
        ({"max_matches": 0}, ValueError),
        ({"max_matches": 1.5}, TypeError),
        ({"subpixel": "cubic"}, ValueError),
    ],
)
def test_bad_input(arguments, error):
    with pytest.raises(error, match=next(iter(arguments))):
        gpuncc.Matcher([1, 2, 0]).find([1, 2, 3, 4], **{"threshold": 0.5} | arguments)

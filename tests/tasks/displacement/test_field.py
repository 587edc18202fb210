"""Where the windows go, what is valid, batches, other arrays, memory and bad input."""

import tracemalloc

import array_api_strict as strict
import numpy as np
import pytest

import gpuncc
from gpuncc._tasks.displacement import route

NAMES = ("center", "shift", "score", "peak_ratio", "valid", "trusted")
WHERE = {"window": 12, "search": 4}


@pytest.fixture
def pair(rng):
    still = rng.standard_normal((50, 64)).astype(np.float32)
    return still, np.roll(still, (2, -1), (0, 1))


def assert_same(field, expected, at=(), convert=np.asarray):
    for name in NAMES:
        got = convert(getattr(field, name))
        wanted = getattr(expected, name)
        np.testing.assert_allclose(got if name == "center" else got[at], wanted, 1e-3, 1e-4)


def test_the_default_grid_is_centred_half_overlapping_and_valid(displacement, pair):
    field = displacement(*pair, window=(12, 9), search=4, subpixel=None)
    assert field.center[:, 0, 0].tolist() == [9.5, 15.5, 21.5, 27.5, 33.5, 39.5]
    assert field.center[0, :, 1].tolist() == list(range(9, 54, 4))
    assert field.valid.all()
    assert (field.shift == [2, -1]).all()
    assert (field.peak_ratio > 2).all()
    assert [getattr(field, name).dtype.char for name in NAMES] == list("ddff??")


def test_a_search_longer_than_the_frame_is_cut_to_it(displacement, pair):
    field = displacement(*pair, window=40, search=10**12, subpixel=None)
    assert field.center.tolist() == [[[24.5, 31.5]]]
    assert field.shift.tolist() == [[[2, -1]]]


def test_the_grids_centres_as_points_give_the_same_field(displacement, pair):
    field = displacement(*pair, **WHERE)
    assert_same(displacement(*pair, points=field.center, **WHERE), field)


def test_points_take_the_nearest_window_and_must_keep_it_in_the_frame(displacement, pair):
    still, moved = pair[0], np.roll(pair[0], 2, axis=0)
    points = [[6, 30], [5.1, 30], [5, 30], [20.3, 30.7], [np.nan, 9], [-1e30, np.inf], [44, 30]]
    field = displacement(still, moved, points=points, subpixel=None, **WHERE)
    np.testing.assert_array_equal(field.center, points)
    assert field.valid[:6].tolist() == [True, True, False, True, False, False]
    assert np.isnan(field.score).tolist() == [False, False, True, False, True, True, False]
    # The last window is in the frame, but its match is not.
    assert field.score[6] < 0.5


def test_flat_windows_and_peaks_on_the_edge_are_not_valid(displacement, pair):
    still, moved = pair
    with pytest.warns(RuntimeWarning, match="100% of the peaks lie on the edge of search=2"):
        edge = displacement(still, moved, window=12, search=2)
    assert not edge.valid.any()
    assert np.isnan(edge.shift).all()
    assert (edge.score > 0.999).all()
    still[:22] = 0.7
    field = displacement(still, moved, subpixel="refine", **WHERE)
    assert (field.score[:2] == 0).all()
    assert not field.valid[:2].any()
    assert np.isnan(field.peak_ratio[:2]).all()
    assert field.valid[3:].all()


def test_peak_ratio_is_one_on_a_repeating_pattern_and_infinite_on_a_lone_peak(displacement):
    x = np.arange(200.0)
    wave, bump = np.sin(2 * np.pi * x / 8), np.exp(-(((x - 100) / 5) ** 2))
    np.testing.assert_allclose(displacement(wave, wave, window=32, search=10).peak_ratio, 1)
    assert displacement(bump, bump, window=33, search=4, points=[100]).peak_ratio == [np.inf]


def test_leading_axes_broadcast(displacement, rng):
    stills = rng.standard_normal((2, 1, 30, 34))
    moved = np.stack([np.roll(stills.sum(axis=(0, 1)), k, axis=1) for k in range(3)])
    field = displacement(stills, moved, ndim=2, subpixel="refine", **WHERE)
    assert field.shift.shape == (2, 3, 2, 3, 2)
    for i, j in np.ndindex(2, 3):
        assert_same(field, displacement(stills[i, 0], moved[j], subpixel="refine", **WHERE), (i, j))


def test_empty_batches_and_no_points(pair):
    none = gpuncc.displacement(pair[0], np.empty((0, 50, 64)), subpixel="refine", **WHERE)
    assert none.shift.shape == (0, 6, 8, 2)
    assert gpuncc.displacement(*pair, points=[], **WHERE).shift.shape == (0, 2)


@pytest.mark.parametrize("kind", ["list", "fortran", "reversed", "swapped", "read-only", "hdf5"])
def test_any_array(displacement, pair, kind, tmp_path):
    def convert(array):
        if kind == "hdf5":
            return file.create_dataset(str(len(file)), data=array)
        return {
            "list": array.tolist(),
            "fortran": np.asfortranarray(array),
            "reversed": array[::-1].copy()[::-1],
            "swapped": array.astype(">f4"),
            "read-only": np.broadcast_to(array, array.shape),
        }[kind]

    with pytest.importorskip("h5py").File(tmp_path / "pair.h5", "w") as file:
        field = displacement(*map(convert, pair), subpixel="refine", **WHERE)
    assert_same(field, displacement(*pair, subpixel="refine", **WHERE))


@pytest.mark.parametrize("points", [None, [[6, 7], [25, 30], [26, 30], [99, 0]]])
@pytest.mark.parametrize("method", ["auto", "luo", "kaso"])
def test_on_another_device(pair, method, points):
    device = strict.Device("device1")
    pair[1][30, 30] = np.nan

    def to_host(array):
        assert array.device == device
        return np.from_dlpack(array.to_device(strict.Device("CPU_DEVICE")))

    arguments = {"points": points, "subpixel": "refine", **WHERE}
    there = [strict.asarray(frame, device=device) for frame in pair]
    for still in (there[0], pair[0]):
        field = gpuncc.displacement(still, there[1], method=method, **arguments)
        assert_same(field, gpuncc.displacement(*pair, **arguments), convert=to_host)


def test_torch_tensors(pair):
    torch = pytest.importorskip("torch")
    points = torch.tensor([[20, 20], [30, 41]])
    field = gpuncc.displacement(*map(torch.from_numpy, pair), points=points, **WHERE)
    assert all(isinstance(getattr(field, name), torch.Tensor) for name in NAMES)
    expected = gpuncc.displacement(*pair, points=points.numpy(), **WHERE)
    assert_same(field, expected, convert=torch.Tensor.numpy)


@pytest.mark.parametrize(("shape", "step"), [((6000,), 1), ((70, 90), 2), ((20, 22, 24), 3)])
def test_chunks_and_threads_change_nothing_and_keep_to_max_memory(displacement, rng, shape, step):
    still = rng.standard_normal(shape).astype(np.float32)
    moved = np.roll(still, 1, axis=0) + rng.standard_normal(shape).astype(np.float32) / 2
    where, limit = {"window": 8, "search": 2, "step": step}, 2**21
    expected = displacement(still, moved, workers=1, **where)
    displacement(still, moved, workers=3, max_memory=limit, **where)
    tracemalloc.start()
    field = displacement(still, moved, workers=3, max_memory=limit, **where)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_same(field, expected)
    assert peak <= limit + sum(getattr(field, name).nbytes for name in NAMES)


def test_a_field_that_cannot_fit_is_refused_before_any_work():
    huge = np.broadcast_to(np.uint8(0), (10**6, 10**6))
    with pytest.raises(MemoryError, match="larger step"):
        gpuncc.displacement(huge, huge, window=8, search=2, step=1)


@pytest.mark.parametrize(
    ("where", "way"),
    [
        ({"search": 8, "step": 8}, "lattice"),
        ({"search": 8, "points": np.argwhere(np.tri(40)) + 100}, "lattice"),
        ({"search": 8, "points": [[40, 40], [41, 41], [260, 250]]}, "each"),
        ({"search": 48, "window": 128}, "lattice"),
        ({"search": 8, "step": 16, "part": "abs", "moved": 1j}, "pairs"),
    ],
)
def test_auto_shares_sums_where_windows_overlap(monkeypatch, rng, where, way):
    taken, quickest, still = [], route.quickest, rng.random((300, 300), np.float32)
    monkeypatch.setattr(route, "quickest", lambda times: taken.append(quickest(times)) or way)
    gpuncc.displacement(still, **{"window": 32, **where, "moved": still * where.get("moved", 1)})
    assert taken == [way]


def test_flat_regions_and_nan_leave_the_shared_sums_no_doubt(monkeypatch, rng):
    paired, still = [], rng.random((200, 200), np.float32)
    still[50:120, 30:150], still[160, 160] = 0.3, np.nan
    monkeypatch.setattr(route, "match_pairs", lambda _, rows, *__: paired.append(len(rows)))
    gpuncc.displacement(still, still, window=16, search=4)
    assert paired == [0]


@pytest.mark.parametrize("name", ["reference", "moved"])
def test_nan_policy_raise_names_the_array(displacement, pair, name):
    pair[name == "moved"][25, 30] = np.inf
    with pytest.raises(ValueError, match=f"^{name} holds NaN"):
        displacement(*pair, nan_policy="raise", **WHERE)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"window": 0}, ValueError, "window must be an integer of at least 1"),
        ({"window": 7.5}, ValueError, "window must be"),
        ({"window": "8"}, TypeError, "window must be"),
        ({"window": None}, TypeError, "window must be"),
        ({"window": (8, 8, 8)}, ValueError, "or 2 of them"),
        ({"window": (8,)}, ValueError, "pass ndim=1"),
        ({"window": 51}, ValueError, "larger than the frames"),
        ({"search": -1}, ValueError, "search must be"),
        ({"search": np.inf}, ValueError, "search must be"),
        ({"search": True}, TypeError, "search must be"),
        ({"step": 0}, ValueError, "step must be"),
        ({"step": 2, "points": [[9, 9]]}, ValueError, "pass only one"),
        ({"points": [9, 9]}, ValueError, r"shape \(P, 2\)"),
        ({"points": [[1, 2, 3]]}, ValueError, r"shape \(P, 2\)"),
        ({"points": "all"}, TypeError, "points must be"),
        ({"subpixel": "cubic"}, ValueError, "subpixel must be"),
        ({"mode": "same"}, TypeError, "no option 'mode'"),
        ({"boundary": "omit"}, TypeError, "no option 'boundary'"),
        ({"frame_mask": True}, TypeError, "np.ma"),
        ({"metod": "luo"}, TypeError, "did you mean 'method'"),
        ({"mask": np.ones((5, 5))}, ValueError, "mask has shape"),
        ({"mask": np.ones((2, 12, 12))}, ValueError, "every window takes the same"),
        ({"ndim": 3}, ValueError, "3 last axes"),
        ({"channel_axis": -4}, ValueError, "channel_axis must be"),
        ({"moved": np.zeros((50, 63))}, ValueError, "equal lengths"),
        ({"moved": "after.tif"}, TypeError, "moved must hold numbers"),
        ({"reference": np.zeros((2, 2, 50, 64))}, ValueError, "pass ndim"),
        ({"device": "cuda:99"}, RuntimeError, "cuda:99"),
    ],
)
def test_bad_input(pair, change, error, words):
    with pytest.raises(error, match=words):
        gpuncc.displacement(**{"reference": pair[0], "moved": pair[1], **WHERE, **change})

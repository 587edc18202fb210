"""The fused kernel where small cases do not reach: many tiles, mixed precisions, and its bounds."""

from functools import partial

import numpy as np
import pytest

import gpuncc
from gpuncc._engines.cpu.blocks import matcher, tiling
from gpuncc._tasks.displacement import route
from tests.cases import hard_frame, noise
from tests.tasks.displacement.definition import assert_follows_definition

pytestmark = pytest.mark.usefixtures("any_answer")

slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture(autouse=True)
def _on_the_lattice(monkeypatch):
    monkeypatch.setattr(route, "quickest", lambda _: "lattice")


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
@pytest.mark.parametrize("level", [3, 10, 30, 1000])
def test_float32_sums_keep_the_promise_beside_steps_of_any_height(rng, level, dtype):
    still = 4 * rng.standard_normal((136, 168)) + 50
    still[70:, 90:] += 4 * level
    still[:20, :50] += 2 * level
    still, moved = (x.astype(dtype) for x in (still, still + rng.standard_normal(still.shape)))
    field = gpuncc.displacement(still, moved, window=32, search=4, subpixel=None, workers=3)
    assert_follows_definition(field, still, moved, 32, 4)


@pytest.mark.slow
def test_a_long_slide_gathers_no_error(rng):
    still = rng.standard_normal((3000, 18)) + 30 * np.sin(np.arange(3000) / 50)[:, None]
    moved = still + rng.standard_normal(still.shape)
    field = gpuncc.displacement(still, moved, window=10, search=4, step=1, subpixel=None)
    end = gpuncc.Field(*(array[-40:] for array in [*vars(field).values()][:5]))
    assert_follows_definition(end, still, moved, 10, 4)


@pytest.mark.slow
@pytest.mark.parametrize(("ndim", "spectral"), [(1, 0), (2, 0), (3, 0), (2, 1), (3, 1)])
def test_no_access_is_out_of_bounds(monkeypatch, rng, ndim, spectral):
    monkeypatch.setattr(tiling, "ways_for", lambda _: [bool(spectral)])
    monkeypatch.setattr("numba.config.BOUNDSCHECK", 1)
    for dtype in ["uint8", "float32", "complex128"] * 6:
        window, search = rng.integers(1, 40 // ndim, ndim), rng.integers(0, 18 // ndim, ndim)
        # One height of register block, so that one kernel is compiled.
        search[0] = 2
        step = rng.integers(1, window + 2)
        shape = window + 2 * search + rng.integers(0, 4, ndim) * step
        still = rng.integers(1, 200, shape).astype(dtype)
        still[: len(still) // 2] = 7
        still.flat[-1] = 0 if dtype == "uint8" else np.nan
        where = {"window": window, "search": search, "step": step, "subpixel": None}
        where["nan_policy"] = rng.choice(["propagate", "omit"])
        field = gpuncc.displacement(still, still, workers=2, **where)
        expected = gpuncc.displacement(still, still, method="luo", **where)
        np.testing.assert_allclose(field.score, expected.score, rtol=0, atol=2e-4)


@pytest.fixture
def by_transforms(monkeypatch):
    monkeypatch.setattr(tiling, "ways_for", lambda _: [True])


@pytest.fixture
def unaided(monkeypatch):
    """The windows that the kernel left to be matched as pairs."""
    rows, match = [], route.match_pairs
    monkeypatch.setattr(route, "match_pairs", lambda *a: (rows.extend(a[1]), match(*a)))
    return rows


def random_geometry(rng, ndim):
    window, search = rng.integers(2, 70 // ndim**2 + 8, ndim), rng.integers(0, 90 // ndim**2, ndim)
    step = [rng.choice([m // 2, rng.integers(1, m + 3)]) for m in window]
    shape = window + 2 * search + rng.integers(0, 3, ndim) * step
    return tuple(shape), {"window": window, "search": search, "step": step}


def check(still, moved, where, **options):
    field = gpuncc.displacement(still, moved, subpixel=None, **where, **options)
    assert_follows_definition(field, still, moved, where["window"], where["search"], **options)
    return field


@pytest.mark.usefixtures("by_transforms")
@pytest.mark.parametrize("ndim", [2, slow(3)])
@pytest.mark.parametrize("seed", range(12))
def test_transforms_serve_any_geometry(unaided, ndim, seed):
    rng = np.random.default_rng([seed, ndim])
    shape, where = random_geometry(rng, ndim)
    dtype, channels = ["float32", "uint8", "float64", "complex64"][seed % 4], 1 + seed % 3 // 2
    still = noise(rng, (*shape, channels), dtype)
    check(still, still + noise(rng, still.shape, dtype), where, channel_axis=-1)
    assert unaided == []


@pytest.mark.slow
@pytest.mark.usefixtures("by_transforms")
@pytest.mark.parametrize("seed", range(16))
def test_transforms_keep_the_promise_on_hard_frames(seed):
    rng = np.random.default_rng(seed)
    shape, where = random_geometry(rng, 2)
    still = hard_frame(rng, shape, ["float32", "uint16", "float64"][seed % 3])
    check(still, np.roll(still, 1, axis=0), where)


@pytest.mark.usefixtures("by_transforms")
@pytest.mark.parametrize("level", [slow(3), 10, slow(30), 1000])
def test_transforms_keep_the_promise_beside_steps_of_any_height(unaided, rng, level):
    still = rng.standard_normal((96, 128)).astype("f4")
    still[60:, 80:] += level
    check(still, still + rng.standard_normal(still.shape, "f4"), {"window": 16, "search": 8})
    assert unaided == []


@pytest.mark.usefixtures("by_transforms")
@pytest.mark.parametrize(("dtype", "level"), [("f4", 0), ("f4", 40), ("u2", 3000), ("f8", 40)])
def test_rows_of_windows_share_the_transforms_of_halves(monkeypatch, unaided, rng, dtype, level):
    # The second tile on each axis is moved back to fit, and a step lies inside the first.
    best = matcher.best_tiling
    monkeypatch.setattr(matcher, "best_tiling", lambda *a: best(*a)._replace(tile=(6, 2)))
    plans, pack = [], matcher.pack
    monkeypatch.setattr(matcher, "pack", lambda call: plans.append(call.layout) or pack(call))
    still = 50 + 3 * rng.standard_normal((16 * 10 + 16, 8 * 4 + 64))
    still[70:, 50:] += level
    still, moved = (x.astype(dtype) for x in (still, still + rng.standard_normal(still.shape)))
    check(still, moved, {"window": (32, 16), "search": (8, 32)})
    assert [plan.carries for plan in plans] == [True]
    assert unaided == []


@pytest.mark.parametrize("spectral", [True, slow(False)])
@pytest.mark.parametrize("demean", [True, slow(False)])
def test_flat_bands_and_holes_are_found_all_down_a_tile(
    monkeypatch, unaided, rng, spectral, demean
):
    monkeypatch.setattr(tiling, "ways_for", lambda _: [spectral])
    still = rng.standard_normal((150, 44)).astype("f4")
    # Flat, flat again after a gap, and then flat along only one axis or the other.
    still[:22], still[50:75, 9:] = 0.7 * demean, 0
    still[90:110], still[115:135] = still[90], still[115:135, :1]
    still[[30, 140], [20, 5]] = np.nan
    check(still, np.roll(still, 1, axis=1), {"window": 8, "search": 4}, demean=demean)
    assert unaided == []


@pytest.mark.usefixtures("by_transforms")
def test_a_quiet_window_is_doubted_for_loud_rows_that_come_later(rng):
    still = rng.standard_normal((96, 40))
    moved = still + rng.standard_normal(still.shape)
    moved[60:] *= 1e12
    check(still, moved, {"window": 8, "search": 12}, demean=False)


@pytest.mark.usefixtures("by_transforms")
@pytest.mark.parametrize(("window", "search"), [(13, 3), ((9, 27), (2, 8))])
def test_spectra_move_along_a_wide_tile_in_both_precisions(
    monkeypatch, unaided, rng, window, search
):
    best = matcher.best_tiling
    monkeypatch.setattr(matcher, "best_tiling", lambda *a: best(*a)._replace(tile=a[1]))
    still = rng.standard_normal((24, 700)).astype("f4")
    still[:, 200:330] += 30
    still[:, 330:460] -= 30
    check(
        still, still + rng.standard_normal(still.shape, "f4"), {"window": window, "search": search}
    )
    assert unaided == []


def test_a_drift_in_free_memory_does_not_repeat_the_search_for_a_tiling(monkeypatch, rng):
    still = rng.standard_normal((60, 70))
    gpuncc.displacement(still, still, window=32, search=4, max_memory=2**40)
    monkeypatch.setattr(tiling, "lay_out", lambda *_: pytest.fail("it searched again"))
    gpuncc.displacement(still, still, window=32, search=4, max_memory=2**40 + 4096)


@pytest.mark.parametrize("spectral", [False, True])
@pytest.mark.parametrize("dtype", ["float32", slow("float64"), slow("complex64")])
def test_the_kernel_leaves_a_few_holes_out_by_itself(monkeypatch, unaided, rng, dtype, spectral):
    monkeypatch.setattr(tiling, "ways_for", lambda _: [spectral])
    still = noise(rng, (70, 90, 2), dtype) + np.linspace(0, 30, 90, dtype="f4")[:, None]
    moved = still + noise(rng, still.shape, dtype)
    both = rng.random(still.shape) < 0.003
    for frame in (still, moved):
        frame[both | (rng.random(still.shape) < 0.003)] = np.nan
    where = {"window": (16, 19), "search": (4, 9)}
    assert check(still, moved, where, nan_policy="omit", channel_axis=-1).valid.all()
    assert check(*map(np.ma.masked_invalid, (still, moved)), where, channel_axis=-1).valid.all()
    assert unaided == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(45))
def test_holes_in_hard_frames(monkeypatch, seed):
    rng, ndim = np.random.default_rng([seed, 1]), 1 + seed % 3
    monkeypatch.setattr(tiling, "ways_for", lambda _: [ndim > 1])
    shape, where = random_geometry(rng, ndim)
    make, dtype = (hard_frame, noise)[seed % 2], ["float32", "uint16", "float64"][seed // 3 % 3]
    still, share = make(rng, shape, dtype), rng.choice([0.002, 0.02, 0.1])
    frames = (np.ma.array(x, mask=rng.random(shape) < share) for x in (still, np.roll(still, 1)))
    check(*frames, where, demean=bool(seed % 5), min_overlap=rng.choice([0.3, 0.97]))

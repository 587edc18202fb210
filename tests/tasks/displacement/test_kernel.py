"""The fused kernel where small cases do not reach: many tiles, mixed precisions, and its bounds."""

import numpy as np
import pytest

import gpuncc
from gpuncc._tasks.displacement import route
from tests.tasks.displacement.definition import assert_follows_definition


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


def test_a_long_slide_gathers_no_error(rng):
    still = rng.standard_normal((3000, 18)) + 30 * np.sin(np.arange(3000) / 50)[:, None]
    moved = still + rng.standard_normal(still.shape)
    field = gpuncc.displacement(still, moved, window=10, search=4, step=1, subpixel=None)
    end = gpuncc.Field(*(array[-40:] for array in vars(field).values()))
    assert_follows_definition(end, still, moved, 10, 4)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_no_access_is_out_of_bounds(monkeypatch, rng, ndim):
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
        field = gpuncc.displacement(still, still, workers=2, **where)
        expected = gpuncc.displacement(still, still, method="luo", **where)
        np.testing.assert_allclose(field.score, expected.score, rtol=0, atol=2e-4)

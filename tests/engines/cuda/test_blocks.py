import numpy as np
import pytest

import gpuncc
from gpuncc._tasks.displacement import route
from tests.cases import hard_frame, noise
from tests.tasks.displacement.definition import assert_follows_definition

pytestmark = pytest.mark.filterwarnings("ignore:.*(valid|edge):RuntimeWarning")

DTYPES = ["float32", "uint8", "float64", "int64", "complex64", "int16"]


def check_seed(cupy, machine, seed):
    rng, ndim, dtype = np.random.default_rng(seed), 1 + seed % 5 % 3, DTYPES[seed % 6]
    window, search = rng.integers(2, 24 // ndim, ndim), rng.integers(0, 9 // ndim, ndim)
    step = rng.integers(1, window + 2)
    shape = (2, *(window + 2 * search + rng.integers(1, 3, ndim) * step))
    still = (noise, hard_frame)[seed // 6 % 2](rng, shape, dtype)
    moved = np.roll(still, 1) // 2 + still // 2 if dtype[0] in "iu" else np.roll(still, 1)
    if dtype[0] in "fc" and seed % 4 == 0:
        moved.flat[-1] = np.nan
    options = {"channel_axis": -ndim - 1, "demean": seed % 7 != 3}
    options |= {
        "part": rng.choice(["real", "abs"]),
        "nan_policy": rng.choice(["propagate", "omit"]),
    }
    where = {"window": window, "search": search, "step": step, "subpixel": None}
    field = gpuncc.displacement(still, moved, device="cuda", **where, **options)
    assert_follows_definition(field, still, moved, window, search, **options)
    assert "top_two" in machine.names()


@pytest.mark.parametrize(
    "seed", [1, 2, 3, 5, *(pytest.param(s, marks=pytest.mark.slow) for s in (0, 4, *range(6, 36)))]
)
def test_fields_follow_the_definition(cupy, machine, monkeypatch, seed):
    monkeypatch.setattr(route, "quickest", lambda _: "each" if seed % 8 == 5 else "lattice")
    check_seed(cupy, machine, seed)


def test_a_dense_field_takes_few_launches_for_any_number_of_frames(cupy, machine, rng):
    frames, counts = cupy.asarray(noise(rng, (4, 30, 34), "float32")), []
    for count in (1, 1, 4):
        before = len(machine.launches)
        field = gpuncc.displacement(frames[0], frames[:count], window=12, search=2, step=1)
        counts.append(len(machine.launches) - before)
    assert field.valid.get()[0].all()
    assert counts[2] <= counts[1] + 2 <= 40


def on_clean_frames(cupy, machine):
    for seed in (1, 2, 3, 4, 5):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(route, "quickest", lambda _: "lattice")
            check_seed(cupy, machine, seed)


SANITIZED = {"block sums": on_clean_frames}

"""Every path keeps the accuracy promise, and agrees with the definition of a field."""

import numpy as np
import pytest

import gpuncc
from tests.cases import DTYPES, hard_frame, noise, peer_failures
from tests.tasks.displacement.definition import assert_follows_definition

pytestmark = pytest.mark.usefixtures("any_answer")


def geometry(rng, ndim):
    """A frame's shape, and windows that overlap much, little or not at all."""
    window = rng.integers(2, {1: 70, 2: 20, 3: 7}[ndim], ndim)
    window[: ndim - 1] = [rng.choice([1, m, m, m, m]) for m in window[:-1]]
    search = rng.integers(0, {1: 40, 2: 10, 3: 4}[ndim], ndim)
    step = [
        rng.choice([1, 2, m // 2 or 1, (m + 1) // 2, rng.integers(1, 2 * m + 1)]) for m in window
    ]
    counts = rng.integers(1, {1: 30, 2: 8, 3: 5}[ndim], ndim)
    shape = window + 2 * search + (counts - 1) * step + rng.integers(-2, 2, ndim)
    shape = tuple(np.maximum(shape, window).tolist())
    return shape, {"window": window, "search": search, "step": step}


def check(displacement, reference, moved, where, **options):
    field = displacement(reference, moved, subpixel=None, **where, **options)
    assert_follows_definition(field, reference, moved, where["window"], where["search"], **options)
    return field


def nudged(rng, frame, ndim):
    return np.roll(frame, rng.integers(-1, 2, ndim), range(-ndim, 0))


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("seed", range(9))
def test_any_geometry(displacement, ndim, seed):
    rng = np.random.default_rng([seed, ndim])
    shape, where = geometry(rng, ndim)
    dtype = ["float32", "uint8", "float64"][seed % 3]
    reference = noise(rng, shape, dtype)
    check(displacement, reference, nudged(rng, reference, ndim) + noise(rng, shape, dtype), where)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("seed", range(3))
def test_hard_frames(displacement, dtype, seed):
    rng = np.random.default_rng([seed, DTYPES.index(dtype)])
    ndim = int(rng.choice([1, 2, 2, 3]))
    shape, where = geometry(rng, ndim)
    reference = hard_frame(rng, shape, dtype)
    moved = nudged(rng, reference, ndim) if rng.random() < 0.6 else hard_frame(rng, shape, dtype)
    check(displacement, reference, moved, where, demean=bool(rng.random() < 0.85))


@pytest.mark.parametrize("name", list(peer_failures()))
def test_frames_that_peers_get_wrong(displacement, name):
    frame = peer_failures()[name][90:190, 100:190]
    check(displacement, frame, np.roll(frame, (2, -1), (0, 1)), {"window": 16, "search": 3})


@pytest.mark.parametrize("seed", range(30))
def test_any_mix_of_options(displacement, seed):
    rng = np.random.default_rng([seed, 5])
    ndim = int(rng.choice([1, 2, 2, 3]))
    shape, where = geometry(rng, ndim)
    dtype = rng.choice(["float32", "float64", "complex64", "complex128"])
    channels = (int(rng.integers(1, 4)),) if rng.random() < 0.4 else ()
    options = {
        "demean": bool(rng.random() < 0.8),
        "part": str(rng.choice(["real", "real", "abs", "complex"])),
        "nan_policy": str(rng.choice(["propagate", "omit"])),
        "dtype": rng.choice([None, None, "float32", "float64"]),
    }
    frames = [noise(rng, channels + shape, dtype)]
    frames.append(nudged(rng, frames[0], ndim) + noise(rng, channels + shape, dtype) / 2)
    for i in range(2):
        if rng.random() < 0.15:
            frames[i] = frames[i].real
        if rng.random() < 0.4:
            frames[i].flat[rng.integers(0, frames[i].size, 3)] = [np.nan, np.inf, -np.inf]
        if rng.random() < 0.2:
            frames[i] = np.ma.array(frames[i], mask=rng.random(frames[i].shape) < 0.01)
    if rng.random() < 0.15:
        options["mask"] = np.maximum(rng.random(where["window"]) - 0.3, 0)
        options["mask"].flat[0] = 1
    if channels:
        axis = options["channel_axis"] = int(rng.integers(-ndim - 1, 0))
        frames = [np.moveaxis(frame, 0, axis) for frame in frames]
    if rng.random() < 0.3:
        where["points"] = rng.uniform(-1, np.add(shape, 1), (12, ndim))
        del where["step"]
    check(displacement, *frames, where, **options)


@pytest.mark.parametrize("method", ["kaso", "lewis", "direct", "luo"])
def test_named_methods(rng, method):
    reference = noise(rng, (30, 34))
    moved, where = nudged(rng, reference, 2), {"window": 8, "search": 2}
    field = gpuncc.displacement(reference, moved, subpixel=None, method=method, **where)
    assert_follows_definition(field, reference, moved, **where)
    assert field.valid.all()


@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64"])
@pytest.mark.parametrize(("window", "search", "step"), [(32, 16, 16), (27, 8, 13), (24, 8, 1)])
def test_usual_sizes(displacement, rng, dtype, window, search, step):
    reference = noise(rng, (window + 2 * search + 2 * step,) * 2, dtype)
    moved = nudged(rng, reference, 2) + noise(rng, reference.shape, dtype)
    where = {"window": window, "search": search, "step": step}
    assert check(displacement, reference, moved, where).valid.all()

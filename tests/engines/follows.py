"""Short sequences that take following down each of its branches, for every engine."""

import numpy as np

from tests.oracle import TOLERANCE, oracle
from tests.tasks.tracking.scenes import box, shifted, speckle

QUICK = ("changing", "leaving", "covered", "colour", "weights", "frame_mask", "omit", "huge", "abs")
SLOW = ("signal", "volume", "pairs", "cosine", "same", "nan", "tiny", "bead", "int16", "int64")
SLOW += ("complex", "inverted", "real template")
# The sides of these templates change, and their cores do not.
CORES = ("core", "core colour", "core weights", "core omit", "core signal", "core volume")
QUICK, SLOW = QUICK + CORES[:1], SLOW + CORES[1:]


def case(name):
    """Frames, and the other arguments of `track`."""
    rng = np.random.default_rng(list(name.encode()))
    cored, name = name in CORES, name.removeprefix("core ")
    shape, window = {"signal": ((120,), (50,)), "volume": ((13, 14, 15), (5, 6, 7))}.get(
        name, ((30, 36), (12, 17))
    )
    if cored and name == "volume":
        shape, window = (17, 18, 19), (8, 10, 11)
    start, speed = (4,) * len(shape), np.array([0.3, 0.2, 0.4][: len(shape)])
    textures, turn = [speckle(rng, shape, 1.1) for _ in "ab"], 0.12 * (name == "changing")
    times = [*range(10), *range(8, 0, -2)] if name in QUICK[:3] else range(5)
    speed = np.array([0.2, -1.3]) if name == "leaving" else speed
    mixed = [(np.cos(turn * t) * textures[0] + np.sin(turn * t) * textures[1], t) for t in times]
    frames = np.float32([shifted(texture, speed * t) for texture, t in mixed])
    for t in times if cored else ():
        axes = zip(np.indices(shape), start + speed * t, window, strict=True)
        sides = sum(((i + 0.5 - first) / m - 0.5) ** 2 for i, first, m in axes) > 0.1
        frames[t] += 0.9 * t * sides * shifted(textures[1], speed * t)
    frames += 0.1 * rng.standard_normal(frames.shape, np.float32)
    options, spoilt = {"start": start, "max_step": 3}, rng.random(frames.shape) < 0.03
    spoilt[0] = False
    if name == "covered":
        for t in range(5, 11):
            frames[t, :, : 4 * t - 11] = 3
    elif name == "colour":
        frames = np.stack([40 * frames + 120, 100 - 20 * frames], axis=-1).clip(0, 255)
        frames, options["channel_axis"] = frames.astype(np.uint8), -1
    elif name == "frame_mask":
        frames[spoilt], options["frame_mask"] = 1e30, ~spoilt
    elif name == "omit":
        frames[spoilt], options["nan_policy"] = np.inf, "omit"
    elif name == "nan":
        frames[2, 8, 8] = frames[3, 2, 2] = np.nan
    elif name in ("huge", "tiny"):
        frames = (frames + np.float64(1e6)) * {"huge": 1e200, "tiny": 1e-305}[name]
    elif name == "bead":
        frames[:, 2, 2] = 1e7
    elif name in ("int16", "int64"):
        frames = (100 * frames).astype(name) + (2**60 if name == "int64" else -9000)
    options["template"] = frames[0][box(start, window)].copy()
    if name in ("abs", "complex"):
        frames = frames + 1j * frames[:, ::-1]
        options["template"] = frames[0][box(start, window)].copy()
    if name in ("abs", "inverted", "real template"):
        turns = (-1 if name == "inverted" else 1j) ** np.arange(len(frames))
        frames = frames * turns[:, None, None].astype(
            np.result_type(frames, "c8" if turns.dtype.kind == "c" else "f4")
        )
        options["part"] = "abs"
    if name == "pairs":
        frames = np.stack([frames, -frames], axis=1)
        options |= {"template": frames[0][(..., *box(start, window))], "ndim": 2}
    extra = {
        "weights": {"mask": rng.random(window) * (rng.random(window) < 0.8)},
        "cosine": {"demean": False},
        "same": {"mode": "same", "start": (4, 4)},
    }
    return frames, options | extra.get(name, {})


def assert_scores_are_the_definitions(track, frames, options):
    """`track` has whole positions."""
    scoring = {k: v for k, v in options.items() if k not in ("start", "max_step", "mode")}
    maps, where = oracle(frames, **scoring), np.nonzero(~track.lost)
    expected = maps[(*where, *track.position[where].astype(int).T)]
    np.testing.assert_allclose(track.score[where], expected, atol=TOLERANCE[track.score.dtype.name])
    assert len(expected) >= 4


def assert_same_track(track, expected):
    np.testing.assert_array_equal(track.lost, expected.lost)
    np.testing.assert_allclose(track.position, expected.position, atol=5e-3)
    np.testing.assert_allclose(track.score, expected.score, atol=2e-4)

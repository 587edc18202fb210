"""Seeded cases with missing samples and outliers, and a way to force a tiling."""

from contextlib import contextmanager
from unittest import mock

import numpy as np

from gpuncc._engines.cpu import sums
from gpuncc._engines.cpu.scores import route
from gpuncc._engines.cpu.scores.kernels.records import Axes
from gpuncc._match import oneshot
from tests.cases import Case, hard_frame, noise


@contextmanager
def tiled(grid, direct=False):
    forced = mock.patch.object(route, "choose_tiling", return_value=(Axes(*grid), direct))
    fresh_sums = mock.patch.object(sums, "_set_up", sums._set_up.__wrapped__)
    with forced, mock.patch.dict(oneshot._spares, clear=True), fresh_sums:
        yield


def _shapes(rng):
    """A batch, a frame and a window. Short signals in a batch are searched as an image."""
    return [
        ((), (rng.integers(900, 4000),), (rng.integers(2, 150),)),
        ((19,), (rng.integers(40, 120),), (rng.integers(2, 30),)),
        ((), tuple(rng.integers(12, 20, 3)), tuple(rng.integers(2, 6, 3))),
        *[((), tuple(rng.integers(30, 75, 2)), tuple(rng.integers(2, 18, 2)))] * 3,
    ][rng.integers(6)]


def _mask(rng, shape):
    weights = rng.random(shape)
    weights[..., 0] = 1
    return [weights > 0.3, np.maximum(weights - 0.3, 0), weights**40][rng.integers(3)]


def _holes(rng, shape):
    """A few, many, nearly all, or a block."""
    holes = rng.random(shape) < rng.choice([0, 0, 0.002, 0.1, 0.7])
    holes.flat[rng.integers(0, holes.size, rng.integers(1, 4))] = True
    if rng.random() < 0.4:
        holes[tuple(slice(*np.sort(rng.integers(0, n + 1, 2))) for n in shape)] = True
    return holes


def _case(rng, frame, template, window, masked):
    """`frame` and `template` make one channel from a shape."""
    bank, channels = [(), (), (2,)][rng.integers(3)], rng.choice([1, 1, 1, 2])
    frames = np.stack([frame() for _ in range(channels)], axis=-1)
    templates = np.reshape(
        [template() for _ in range(channels * max(bank, default=1))], (*bank, channels, *window)
    )
    options = {"ndim": len(window), "channel_axis": -1, "demean": bool(rng.random() < 0.85)}
    if frames.dtype.kind == "c":
        options["part"] = str(rng.choice(["abs", "complex"]))
    if masked:
        options["mask"] = _mask(rng, (bank if rng.random() < 0.5 else ()) + window)
    if bank and frames.ndim > len(window) + 1:
        frames = frames[:, None]
    return Case(frames, np.moveaxis(templates, len(bank), -1), options)


def holes_case(seed, dtype, masked):
    """Hard frames and templates, with samples missing in any of the ways that they can be."""
    rng = np.random.default_rng([seed, masked, 11])
    batch, shape, window = _shapes(rng)
    frame, template = (rng.choice([noise, hard_frame]) for _ in range(2))
    case = _case(
        rng,
        lambda: frame(rng, batch + shape, dtype),
        lambda: template(rng, window, dtype),
        window,
        masked,
    )
    frames, _, options = case
    options["min_overlap"] = float(rng.choice([0.3, 0.3, 0, 0.5, 1]))
    # Whether the loss of a weight near the roundoff counts is itself a matter of rounding.
    if masked and (options["mask"][options["mask"] > 0] < 1e-9).any():
        options["min_overlap"] *= 0.9
    way = rng.integers(4)
    if way in (0, 1) and frames.dtype.kind in "fc":
        frames[_holes(rng, frames.shape[:-1]), -1] = rng.choice([np.nan, np.inf])
        options["nan_policy"] = str(rng.choice(["omit", "omit", "propagate"]))
    if way in (1, 2):
        options["frame_mask"] = ~_holes(rng, frames.shape[:-1])
    if way == 3:
        options |= {"mode": str(rng.choice(["same", "full"])), "boundary": "omit"}
    return case


def outliers_case(seed, dtype, masked, holes):
    """Spikes and steps of several sizes, each of which drowns the windows without it."""
    rng = np.random.default_rng([seed, masked, holes, 22])
    batch, shape, window = _shapes(rng)

    def frame():
        values = noise(rng, batch + shape, dtype)
        if rng.random() < 0.3:
            values[..., : shape[-1] // 2] *= rng.choice([0, 1e-20])
        if rng.random() < 0.3:
            values[..., shape[-1] // 3 :] += 10 ** rng.uniform(5, 12)
        spikes = rng.integers(0, values.size, 4)
        values.flat[spikes] = [1e30, -(10 ** rng.uniform(8, 30)), 1e30, rng.choice([1e9, np.nan])]
        return values

    case = _case(rng, frame, lambda: noise(rng, window, dtype), window, masked)
    if holes:
        case.options["frame_mask"] = ~_holes(rng, case.frames.shape[:-1])
    return case

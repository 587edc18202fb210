"""Resampling as the interface words it, one sample at a time."""

from itertools import product

import numpy as np


def kernel(name, x):
    x = abs(x)
    if name == "linear":
        return 1 - x
    if name == "cubic":
        return np.where(x < 1, 1.5 * x**3 - 2.5 * x**2 + 1, -0.5 * x**3 + 2.5 * x**2 - 4 * x + 2)
    weights = np.sinc(x) * np.i0(6 * np.sqrt(1 - (x / 4) ** 2))
    return weights / weights.sum()


def one_sample(plane, nearest, axes, fill, extend):
    """`axes` has the indices and the weights of each axis's taps."""
    last = np.array(plane.shape) - 1
    middle = plane[tuple(np.clip(nearest, 0, last))]
    if not np.isfinite(middle) or (not extend and (np.clip(nearest, 0, last) != nearest).any()):
        return fill
    values = plane[np.ix_(*(np.clip(at, 0, n) for (at, _), n in zip(axes, last, strict=True)))]
    values = np.where(np.isfinite(values), values, middle).astype(np.result_type(plane, float))
    for _, weights in reversed(axes):
        values = values @ weights
    return values


def warped(frames, mapping, shape, name, fill=np.nan, extend=False):
    offset, matrix, field, frame = mapping
    half = {"linear": 1, "cubic": 2, "sinc": 4}[name]
    out = np.full((len(offset), frames.shape[1], *shape), fill, np.result_type(frames, float))
    for r, x in product(range(len(offset)), np.ndindex(shape)):
        at = offset[r] + (x if matrix is None else matrix[r] @ x)
        at = at if field is None else at + field[(r, slice(None), *x)]
        if np.isnan(at).any():
            continue
        at = np.clip(at, -1e6, 1e6)
        spots = np.floor(at).astype(int)[:, None] + np.arange(1 - half, half + 1)
        axes = [(s, kernel(name, s - p)) for s, p in zip(spots, at, strict=True)]
        for c, plane in enumerate(frames[r % len(frames) if frame is None else frame[r]]):
            out[(r, c, *x)] = one_sample(plane, np.floor(at + 0.5).astype(int), axes, fill, extend)
    return out


def filtered(frames, taps, shape, fill=np.nan, extend=False):
    out = np.empty((*frames.shape[:2], *shape), np.result_type(frames, float))
    for r, c, *x in np.ndindex(out.shape):
        first, nearest = (a[r % len(a)] + taps.step * np.array(x) for a in taps[1:3])
        weights = [w[r % len(w)] for w in taps.taps]
        axes = [(i + np.arange(len(w)), w) for i, w in zip(first, weights, strict=True)]
        out[(r, c, *x)] = one_sample(frames[r, c], nearest, axes, fill, extend)
    return out

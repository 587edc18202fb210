"""Seeded sequences whose true paths are known."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage


class Scene(NamedTuple):
    frames: np.ndarray
    template: np.ndarray
    path: np.ndarray
    hidden: np.ndarray


def speckle(rng, shape, grain=1.0):
    texture = ndimage.gaussian_filter(rng.standard_normal(shape), grain, mode="wrap")
    return texture / texture.std()


def shifted(texture, shift):
    """A periodic texture moved by any fraction of a sample."""
    return np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(texture), shift)).real


def box(corner, window):
    return tuple(slice(c, c + m) for c, m in zip(corner, window, strict=True))


def staged(rng, path, shape, window, *, noise=0.5, hidden=(), decoys=None):
    """A noisy target on `path`. `decoys` maps frames to the corners of perfect copies."""
    path, template = np.asarray(path), speckle(rng, window, 0.6)
    frames = rng.standard_normal((len(path), *shape))
    is_hidden = np.isin(np.arange(len(path)), hidden)
    for t in np.flatnonzero(~is_hidden):
        frames[t][box(path[t], window)] = template + noise * rng.standard_normal(window)
    for t, corner in (decoys or {}).items():
        frames[t][box(corner, window)] = template
    return Scene(frames.astype(np.float32), template.astype(np.float32), path, is_hidden)


def walk(rng, length, low, high, step):
    path = [rng.integers(low, np.add(high, 1))]
    for _ in range(length - 1):
        path.append(np.clip(path[-1] + rng.integers(-step, step + 1, len(low)), low, high))
    return np.array(path)


def cluttered(seed, ndim, length=48, step=2):
    """Noise, decoys in the first frames and in a quarter of the others, and two occlusions."""
    rng = np.random.default_rng([seed, ndim])
    shape, window = {1: ((900,), (200,)), 2: ((90, 60), (16, 14)), 3: ((34, 14, 14), (6, 6, 7))}[
        ndim
    ]
    last = np.subtract(shape, window)
    # The target keeps to the first part of axis 0, and the decoys to its end.
    path = walk(rng, length, [0] * ndim, [shape[0] // 4, *last[1:]], step)
    spot = [last[0], *(last[1:] // 2)]
    decoys = dict.fromkeys([0, 1, 2, 3, *rng.choice(length - 4, length // 4).tolist()], spot)
    hidden = [*range(15, 18), *range(30, 32)]
    return staged(rng, path, shape, window, hidden=hidden, decoys=decoys)


def morphing(rng, length, change, speed, noise=0.1):
    """A texture that drifts by `speed` while it turns into another by `change` radians a frame."""
    textures = [speckle(rng, (72, 72), 1.3) for _ in range(2 + int(length * change / (np.pi / 2)))]
    frames = []
    for t in range(length):
        which, angle = divmod(t * change, np.pi / 2)
        texture = np.cos(angle) * textures[int(which)] + np.sin(angle) * textures[int(which) + 1]
        frames.append(shifted(texture, np.multiply(speed, t)) + noise * rng.normal(size=(72, 72)))
    path = 12 + np.outer(np.arange(length), speed)
    template = textures[0][12:44, 12:44].astype(np.float32)
    return Scene(np.float32(frames), template, path, np.zeros(length, bool))


def like_objects(rng, far, spots=((30, 14), (30, 50), (32, 86), (6, 122)), back=0, ground=0.5):
    """A camera pans `far` columns off the first of some equal objects, and returns `back` lower."""
    world, thing = ground * speckle(rng, (110, 100 + far), 2), 2 * speckle(rng, (16, 16), 1.2)
    for spot in (spot for spot in spots if spot[1] + 16 <= world.shape[1]):
        world[box(spot, thing.shape)] = thing
    out = np.arange(0, far + 1, 3)
    rows = np.r_[0 * out, np.minimum(np.arange(len(out)), back)]
    camera = np.stack([rows, np.r_[out, out[::-1]]], axis=1)
    frames = np.float32([world[box(corner, (70, 100))] for corner in camera])
    frames += 0.1 * rng.standard_normal(frames.shape, np.float32)
    path = spots[0] - camera
    return Scene(frames, frames[0][box(spots[0], thing.shape)].copy(), path, (path < 0).any(axis=1))

"""Pairs of frames with a known motion, for tests and benchmarks of `displacement`."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import ndimage

Samples: TypeAlias = np.ndarray[Any, Any]
# From places (..., ndim) in the reference to their shifts.
Motion: TypeAlias = Callable[[Samples], Samples]


def speckle(shape: tuple[int, ...], seed: int = 0, grain: float = 1.3) -> Samples:
    """Blurred noise with a mean of 128 and a deviation of 40."""
    pattern = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), grain)
    return 128 + 40 * pattern / pattern.std()


def turn(degrees: float) -> Samples:
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[c, -s], [s, c]])


def deformed(
    still: Samples, matrix: Any, shift: Any = 0.0, noise: float = 1.0
) -> tuple[Samples, Samples, Motion]:
    """A frame, and the same under an affine map about its middle. Each has noise of its own."""
    rng, middle = np.random.default_rng(1), np.subtract(still.shape, 1) / 2
    back, still = np.linalg.inv(matrix), still.astype(float)
    moved = ndimage.affine_transform(
        still, back, middle - back @ (middle + shift), order=5, cval=still.mean()
    )
    still, moved = (rng.normal(x, noise).astype(np.float32) for x in (still, moved))
    return still, moved, lambda x: (x - middle) @ (matrix - np.eye(len(middle))).T + shift


def turbulence(seed: int = 0, shortest: float = 32, speed: float = 2.5) -> Motion:
    """Eddies of `shortest` to 256 samples, with Kolmogorov's spectrum and an RMS of `speed`."""
    rng = np.random.default_rng(seed)
    size = 2 * np.pi / np.geomspace(shortest, 256, 40)
    angle, phase = rng.uniform(0, 2 * np.pi, (2, len(size)))
    waves = size * np.array([np.cos(angle), np.sin(angle)])
    strength = size ** (-1 / 3) * speed / np.sqrt(np.sum(size ** (-2 / 3)) / 2)
    across = strength * np.array([-np.sin(angle), np.cos(angle)])
    return lambda x: np.cos(x @ waves + phase) @ across.T


def shear_layer(middle: float, speed: float = 5, thickness: float = 20) -> Motion:
    return lambda x: speed * np.tanh((x[..., :1] - middle) / thickness) * [0, 1]


def particles(
    size: int,
    motion: Motion,
    seed: int = 0,
    density: float = 0.05,
    diameter: float = 2.5,
    lost: float = 0.05,
    noise: float = 3,
) -> tuple[Samples, Samples]:
    """Two exposures of Gaussian particles, of which a share is `lost` and replaced in between."""
    rng, margin = np.random.default_rng(seed), 20
    count = int(density * (size + 2 * margin) ** 2)
    first = rng.uniform(-margin, size + margin, (count, 2))
    second, brightness = first + motion(first), rng.uniform(80, 200, count)
    gone = rng.random(count) < lost
    second[gone] = rng.uniform(-margin, size + margin, (gone.sum(), 2))
    frames = []
    for places in (first, second):
        at = np.rint(places).astype(int)[:, None] + np.argwhere(np.ones((9, 9))) - 4
        light = brightness[:, None] * np.exp(
            -8 * ((at - places[:, None]) ** 2).sum(-1) / diameter**2
        )
        inside = ((at >= 0) & (at < size)).all(axis=-1)
        frame = np.bincount(at[inside] @ [size, 1], light[inside], size**2) + 10
        frames.append(
            np.clip(rng.normal(frame, noise), 0, 255).round().astype(np.uint8).reshape(size, size)
        )
    return frames[0], frames[1]

"""How near float32 transforms come to the CPU engine's error bound: python -m benchmarks.bounds

Repairs would hide the errors, so this gives the kernel a tolerance that needs none.
"""

import argparse
from unittest import mock

import numpy as np
import scipy.fft
from skimage import data

import gpuncc
from benchmarks.timing import print_table
from benchmarks.workloads import Array, mri_pair
from gpuncc._engines.cpu.scores import plan, route
from gpuncc._engines.cpu.scores.kernels import correlate
from gpuncc._engines.cpu.scores.kernels.records import Axes
from tests.cases import hard_frame, pattern, plateau_and_code

_KINDS = ("photographs and MRI", "hard frames", "loud patterns", "plateaus, few-valued templates")
# Between them, these take every radix.
_HEIGHTS = (32, 48, 56, 64, 96, 98, 100, 120, 128, 140, 256)
_WIDTHS = (32, 48, 64, 80, 112, 128, 160, 256)


def tile_and_template(seed: int, kind: str) -> tuple[Array, Array]:
    rng = np.random.default_rng(seed)
    shape = int(rng.choice(_HEIGHTS)), int(rng.choice(_WIDTHS))
    window = tuple(int(rng.integers(2, n // 2)) for n in shape)

    def cut(image: Array, size: tuple[int, ...]) -> Array:
        y, x = rng.integers(0, np.subtract(image.shape, size) + 1)
        return image[y : y + size[0], x : x + size[1]]

    if kind == _KINDS[0]:
        image = [*mri_pair(), data.camera()][rng.integers(3)]
        return cut(image, shape), cut(image, window)
    if kind == _KINDS[3]:
        return plateau_and_code(rng, shape, window)
    if kind == _KINDS[1]:
        tile = hard_frame(rng, shape, "int16")
    else:
        tile = rng.standard_normal(shape) * rng.choice([1, 1e-2])
        loud = cut(tile, tuple(rng.choice([n, rng.integers(1, n)]) for n in shape))
        loud += rng.uniform(300, 3000) * pattern(rng, loud.shape)
    templates = cut(tile, window), pattern(rng, window), rng.standard_normal(window)
    return tile, templates[rng.integers(3)]


def negacyclic(tile: Array, taps: Array) -> Array:
    """The kernel's correlation, in float64."""
    twist = np.exp(1j * np.pi * np.arange(len(tile)) / len(tile))[:, None]
    spectrum = scipy.fft.fft2(taps * twist[: len(taps)], tile.shape)
    product = scipy.fft.fft2(tile * twist) * spectrum.conj()
    return (scipy.fft.ifft2(product) / twist).real


def share_of_bound(tile: Array, template: Array) -> float | None:
    """The largest error of a numerator over its bound, or None if no window can show it."""
    tile, template = tile.astype(np.float32), template.astype(np.float32)
    if np.ptp(template) == 0:
        return None
    with mock.patch.object(route, "choose_tiling", return_value=(Axes(1, *tile.shape), False)):
        scores = gpuncc.Matcher(template).scores(tile)
    centred, unit = (x - x.mean() for x in (tile.astype(float), template.astype(float)))
    exact = negacyclic(centred, unit / np.linalg.norm(unit))
    valid, box = tuple(map(slice, scores.shape)), np.ones(template.shape)
    sums, energies = (negacyclic(x, box)[valid] for x in (centred, centred**2))
    spreads, loudest = energies - sums**2 / box.size, energies.max()
    # In louder windows the score's own rounding would swamp the transforms' error.
    quiet = (spreads > 1e-9 * loudest) & (spreads < 1e-3 * loudest)
    if not quiet.any():
        return None
    error = abs(scores[quiet] * np.sqrt(spreads[quiet]) - exact[valid][quiet]).max()
    rms, mass = np.sqrt(loudest / box.size), abs(unit).sum() / np.linalg.norm(unit)
    sizes = abs(exact).max(), rms * mass, abs(centred).max()
    roundoffs = correlate.PEAK_ROUNDOFFS, correlate.TONE_ROUNDOFFS, correlate.SPIKE_ROUNDOFFS
    return error / (2.0**-24 * np.dot(roundoffs, sizes))


def row(kind: str, seeds: int) -> list[object]:
    found = (share_of_bound(*tile_and_template(seed, kind)) for seed in range(seeds))
    shares = [share for share in found if share is not None]
    return [kind, len(shares), f"{np.median(shares):.2f}", f"{max(shares):.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000, help="for each kind of tile")
    seeds = parser.parse_args().seeds
    with mock.patch.object(plan, "TOLERANCE", {"float32": 1e3}):
        header = ["tiles", "with a quiet window", "median error / bound", "largest"]
        print_table(header, (row(kind, seeds) for kind in _KINDS))

"""Launches, bytes and instructions of the CUDA engine, counted without a GPU.

Run as ``python -m benchmarks.counts``; it needs CuPy and g++. NVRTC's output runs on the tests'
stand-in for a device, and its scores are checked against the portable engine's.
"""

import argparse
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gpuncc
from benchmarks.timing import print_table
from tests.engines.cuda.stand_in import installed

HEADER = ("frame", "search", "launches", "bytes", "instructions", "in float64", "largest kernels")
SEARCHES = {
    "48 x 48": (48, {}),
    "24 x 24": (24, {}),
    "7 x 7": (7, {}),
    "48 x 48, masked": (48, {"mask": np.tri(48)}),
}


def frames(side: int) -> Iterator[tuple[str, np.ndarray]]:
    noise = np.random.default_rng(0).standard_normal((side, side))
    yield "noise", noise
    mri = Path(os.environ.get("GPUNCC_TEST_DATA", "../shared/data"), "kaso2018", "image2.dat")
    if mri.exists():
        yield "MRI", np.loadtxt(mri)[:side, :side]
    distance = np.square(np.indices(noise.shape) - side // 3).sum(axis=0)
    yield "bead", 100 + noise + 30_000 * np.exp(-distance / 18)


def count(frame: np.ndarray, template: np.ndarray, options: dict) -> list[str]:
    """For one warm call of `scores`, with the figures for each sample of the frame."""
    with installed() as machine:
        import cupy

        matcher, resident = gpuncc.Matcher(template, **options), cupy.asarray(frame)
        matcher.scores(resident)
        machine.launches.clear()
        machine.counts = []
        scores = matcher.scores(resident).get()
    expected = gpuncc.ncc(frame, template, method="lewis", **options)
    np.testing.assert_allclose(scores, expected, rtol=0, atol=1e-4)
    by_kernel = Counter[str]()
    for name, instructions, _, _ in machine.counts:
        by_kernel[name] += instructions
    totals = np.sum([figures for _, *figures in machine.counts], axis=0) / frame.size
    largest = [f"{name} {n / frame.size:.0f}" for name, n in by_kernel.most_common(4)]
    launches = len(machine.names("kernel", "fft", "array"))
    return [str(launches), *(f"{totals[i]:,.0f}" for i in (2, 0, 1)), ", ".join(largest)]


def rows(side: int, searches: list[str]) -> Iterator[list[str]]:
    for search in searches:
        length, options = SEARCHES[search]
        for name, frame in frames(side):
            frame = frame.astype(np.float32)
            template = frame[side // 2 :, side // 2 :][:length, :length]
            yield [name, search, *count(frame, template, options)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("searches", nargs="*", help=f"of: {'; '.join(SEARCHES)}")
    parser.add_argument("--side", type=int, default=512, help="of the float32 frames")
    given = parser.parse_args()
    print_table(HEADER, rows(given.side, given.searches or list(SEARCHES)))


if __name__ == "__main__":
    main()

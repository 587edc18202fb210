"""Launches, bytes and instructions of the CUDA engine, counted without a GPU.

Run as ``python -m benchmarks.counts``; it needs CuPy and g++. NVRTC's output runs on the tests'
stand-in for a device, and its scores are checked against the portable engine's.
"""

import argparse
import os
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import gpuncc
from benchmarks.timing import print_table
from tests.engines.cuda.stand_in import installed

HEADER = ("frame", "search", "launches", "bytes", "instructions", "in float64", "largest kernels")
SEARCHES = {
    "48 x 48": (48, {}),
    "16 x 16": (16, {}),
    "7 x 7": (7, {}),
    "48 x 48, masked": (48, {"mask": np.tri(48)}),
}


# Each sets up a call, from frames and a template.
JOBS = {
    "locate": lambda f, t: partial(gpuncc.Matcher(t).locate, f),
    "scores with a mask": lambda f, t: partial(gpuncc.Matcher(t, mask=np.tri(24)).scores, f),
    "scores, omitting NaN": lambda f, t: partial(gpuncc.Matcher(t, nan_policy="omit").scores, f),
    "find": lambda f, t: partial(gpuncc.Matcher(t).find, f, threshold=0.8),
    "locate, refined": lambda f, t: partial(gpuncc.Matcher(t).locate, f, subpixel="refine"),
    "track, adapting": lambda f, t: partial(
        gpuncc.track, f, t, start=(30, 40), max_step=4, adapt=0.2
    ),
    "dense displacement": lambda f, t: partial(
        gpuncc.displacement, f[0], f[1], window=16, step=1, search=3
    ),
}


def job_launches(machine: Any, name: str, count: int = 12) -> list[str]:
    """The kernels, transforms, array operations and copies of a warm call on 90 x 100 frames."""
    import cupy

    scene = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((90, 100)), 1.5)
    shifts = np.outer(np.arange(count), (0.4, -0.7))
    clip = np.stack([ndimage.shift(scene, shift, np.float32, mode="wrap") for shift in shifts])
    call = JOBS[name](cupy.asarray(clip), clip[0, 30:54, 40:64])
    call()
    machine.launches.clear()
    machine.waits = 0
    call()
    return machine.names()


def job_rows() -> Iterator[list[str]]:
    with installed() as machine:
        for name in JOBS:
            yield [name, str(len(job_launches(machine, name))), str(machine.waits)]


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
    if not given.searches:
        print_table(("job", "launches", "waits"), job_rows())
    print_table(HEADER, rows(given.side, given.searches or list(SEARCHES)))


if __name__ == "__main__":
    main()

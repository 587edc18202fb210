"""`displacement` against a Python loop of OpenCV's matchTemplate and minMaxLoc.

    python -m benchmarks.displacement [--workers N] [--dtype uint8] [--grid half|dense|refine|holes]
                                      [--mri]

Our time includes the sub-pixel fit and the peak ratio, which the loop leaves out. A dense grid
covers the top of the images. The loop runs on an even sample of its windows, and the times for one
window are compared.
"""

import argparse
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import cv2
import numpy as np
from scipy import ndimage

import gpuncc
from benchmarks import datasets
from benchmarks.timing import interleaved, print_table, processor

Image = np.ndarray[Any, Any]

# Window and search, from fine DIC to coarse PIV.
SIZES = [(16, 4), (16, 8), (21, 10), (27, 14), (31, 16), (32, 8), (32, 16), (48, 12), (64, 16)]
WIDE_SIZES = [(32, 32), (48, 32), (63, 32), (64, 32)]
TARGETS = {"half": 5, "dense": 20}
WIDE_TARGET, HOLES_TARGET, MISSING_SHARE = 4, 10, 0.002
DTYPES = ["uint8", "float32"]
LOOPED_WINDOWS = 1000
DENSE_ROWS = 300


def image_pair(dtype: str, *, mri: bool = False) -> tuple[str, Image, Image]:
    """A speckled specimen before and under load, or without the real data a synthetic one."""
    folder = datasets.real_data()
    if mri:
        if folder is None:
            raise SystemExit("--mri needs the real data; set GPUNCC_TEST_DATA to its folder")
        name = "the paper's MRI"
        pair = [np.loadtxt(folder / f"kaso2018/image{n}.dat") for n in (1, 2)]
    elif folder is not None:
        name = "DIC Challenge sample 12"
        pair = [gpuncc.read(folder / f"dic_sample12/oht_cfrp_{n:02}.tiff") for n in (0, 3)]
    else:
        name = "synthetic speckle"
        still = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((1040, 400)), 1.5)
        still = 128 + 30 * still / still.std()
        pair = [
            np.rint(x).clip(0, 255) for x in (still, ndimage.shift(still, (1.3, -0.4), mode="wrap"))
        ]
    # As fractions, so that floats gain nothing from being whole numbers.
    scale = 1 if dtype == "uint8" else 255
    reference, moved = (np.ascontiguousarray(np.asarray(x) / scale, dtype) for x in pair)
    return name, reference, moved


def opencv_loop(
    reference: Image, moved: Image, window: int, search: int, corners: list[list[int]]
) -> list[tuple[float, int, int]]:
    found = []
    for y, x in corners:
        template = reference[y : y + window, x : x + window]
        patch = moved[y - search : y + window + search, x - search : x + window + search]
        _, score, _, (dx, dy) = cv2.minMaxLoc(
            cv2.matchTemplate(patch, template, cv2.TM_CCOEFF_NORMED)
        )
        found.append((score, dy - search, dx - search))
    return found


def check(
    field: gpuncc.Field, sample: slice, found: list[tuple[float, int, int]], search: int
) -> None:
    """OpenCV is accurate to about 1e-3 on all but the flattest windows, and may break ties.

    It gives a flat window 1 at its first lag, where the definition gives 0. A peak on the edge of
    the search has no valid shift.
    """
    expected, score = np.array(found), field.score.ravel()[sample]
    is_flat = (expected == (1, -search, -search)).all(axis=1) & (score == 0)
    inside = (abs(expected[:, 1:]) < search).all(axis=1)
    scores_agree = abs(score - expected[:, 0]) < 2e-3
    shifts_agree = (abs(field.shift.reshape(-1, 2)[sample] - expected[:, 1:]) <= 0.5).all(axis=1)
    shifts_agree &= field.valid.ravel()[sample]
    if not (scores_agree[~is_flat].mean() >= 0.98 and shifts_agree[inside].mean() >= 0.98):
        raise SystemExit("displacement and OpenCV disagree")


def rows(reference: Image, moved: Image, grid: str, workers: int) -> Iterator[list[str]]:
    if grid == "dense":
        reference, moved = reference[:DENSE_ROWS], moved[:DENSE_ROWS]
    for window, search in SIZES + WIDE_SIZES:
        step = window // 2 if grid == "half" else 1
        geometry: dict[str, Any] = {"window": window, "search": search, "step": step}
        ours = partial(gpuncc.displacement, reference, moved, workers=workers, **geometry)
        field = ours()
        count = field.valid.size
        sample = slice(None, None, max(1, count // LOOPED_WINDOWS) if grid == "dense" else 1)
        corners = (field.center.reshape(-1, 2)[sample] - (window - 1) / 2).astype(int).tolist()
        loop = partial(opencv_loop, reference, moved, window, search)
        check(field, sample, loop(corners), search)
        shares = [corners[k::workers] for k in range(workers)]
        with ThreadPoolExecutor(workers) as pool:
            # With several threads, the better of a plain loop and a pool over the windows.
            loops = [partial(loop, corners), partial(lambda *a: list(pool.map(*a)), loop, shares)]
            mine, *theirs = interleaved([ours, *loops[:workers]], seconds=0.5, least_rounds=3)
        mine, peer = mine / count * 1e6, min(theirs) / len(corners) * 1e6
        times = [f"{mine:.2f}", f"{peer:.1f}", f"{peer / mine:.1f}x"]
        target = WIDE_TARGET if grid == "half" and search > 16 else TARGETS[grid]
        yield [f"{window}²", f"±{search}", str(step), f"{count:,}", *times, f"{target}x"]


def refine_rows(reference: Image, moved: Image, workers: int) -> Iterator[list[str]]:
    for window in (16, 27, 48):
        call = partial(
            gpuncc.displacement, reference, moved, window=window, search=8, workers=workers
        )
        count = call().valid.size
        times = interleaved([call, partial(call, subpixel="refine")], least_rounds=3)
        yield [f"{window}²", f"{count:,}", *(f"{t / count * 1e6:.1f}" for t in times)]


def hole_rows(reference: Image, moved: Image, workers: int) -> Iterator[list[str]]:
    rng, clean = np.random.default_rng(0), [x.astype(np.float32) for x in (reference, moved)]
    holed = [np.where(rng.random(x.shape) < MISSING_SHARE, np.float32("nan"), x) for x in clean]
    for window, search, step in [(16, 8, 8), (32, 8, 16), (32, 16, 16), (64, 32, 32), (21, 8, 2)]:
        where: dict[str, Any] = {"window": window, "search": search, "step": step}
        call = partial(gpuncc.displacement, workers=workers, **where)
        calls = [partial(call, *clean), partial(call, *holed, nan_policy="omit")]
        whole, partly = (each() for each in calls)
        if not np.nanmedian(abs(whole.shift - partly.shift)) < 0.02:
            raise SystemExit("a few missing samples have changed the field")
        first, second = interleaved(calls, seconds=0.5, least_rounds=3)
        yield [f"{window}²", f"±{search}", str(step), f"{second / first:.1f}x", f"{HOLES_TARGET}x"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--dtype", choices=DTYPES, help="run one dtype only")
    parser.add_argument(
        "--grid", choices=[*TARGETS, "refine", "holes"], help="run one kind of table only"
    )
    parser.add_argument("--mri", action="store_true", help="images with nearly flat regions")
    args = parser.parse_args()
    cv2.setNumThreads(args.workers)
    for dtype in [args.dtype] if args.dtype else DTYPES:
        name, reference, moved = image_pair(dtype, mri=args.mri)
        print(f"\n{processor()}, {args.workers} thread(s), {name}, {reference.shape} {dtype}")
        header = ["window", "search", "step", "windows", "µs each", "OpenCV µs", "ratio", "target"]
        for grid in TARGETS:
            if args.grid in (None, grid):
                print_table(header, rows(reference, moved, grid, args.workers))
        if args.grid in (None, "refine"):
            header = ["window", "windows", '"fit" µs each', '"refine" µs each']
            print_table(header, refine_rows(reference, moved, args.workers))
        if args.grid in (None, "holes"):
            header = ["window", "search", "step", f"time with {MISSING_SHARE:.1%} NaN", "at most"]
            print_table(header, hole_rows(reference, moved, args.workers))


if __name__ == "__main__":
    main()

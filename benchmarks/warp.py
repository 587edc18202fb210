"""The warp fit on one thread: "refine" against "fit", and each model against an OpenCV loop.

    python -m benchmarks.warp

The loop matches rigid windows within ±3 samples, and stops at whole ones. Every timed result is
checked against the known motion.
"""

from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
from scipy import ndimage

import gpuncc
from benchmarks.displacement import Image, image_pair, opencv_loop
from benchmarks.timing import interleaved, print_table, processor
from gpuncc._backend import HOST
from gpuncc._engines import engine_for
from gpuncc._engines.interface.warp import WarpImages, WarpModel, WarpProblem, WarpRows
from gpuncc._math.warps import warp_terms

SHIFT, SEARCH, FRAME = (1.3, -0.4), 3, 600
MODELS: tuple[WarpModel, ...] = ("shift", "similarity", "affine", "quadratic")


def noisy_pair(still: Image) -> list[Image]:
    """`still`, and the same moved by `SHIFT`, as bytes with noise of one grey level."""
    rng, pair = (
        np.random.default_rng(0),
        (still, ndimage.shift(still, SHIFT, order=5, mode="mirror")),
    )
    return [np.rint(x + rng.standard_normal(x.shape)).clip(0, 255).astype(np.uint8) for x in pair]


def error(shifts: Image) -> str:
    rms = np.sqrt(np.mean((shifts - SHIFT) ** 2))
    if not rms < 0.02:
        raise AssertionError(f"the shifts are off by {rms} samples")
    return f"{rms:.4f}"


def large_templates(still: Image) -> Iterator[list[str]]:
    reference, moved = noisy_pair(np.pad(still, FRAME, mode="symmetric")[:FRAME, :FRAME])
    for side in (500, 560, 590, 596):
        first = (FRAME - side) // 2
        matcher = gpuncc.Matcher(reference[first:-first, first:-first], workers=1)
        calls = [partial(matcher.locate, moved, subpixel=name) for name in ("fit", "refine")]
        fit, refine = interleaved(calls, seconds=0.7)
        times = f"{fit * 1e3:.2f}", f"{refine * 1e3:.2f}", f"{refine / fit:.1f}"
        yield [f"{side}²", *times, error(calls[1]().position - first)]


def windows(still: Image) -> Iterator[list[str]]:
    reference, moved = noisy_pair(still)

    def row(name: str, side: int, corners: Image, call: partial[Image]) -> list[str]:
        loop = partial(opencv_loop, reference, moved, side, SEARCH, corners.tolist())
        ours, theirs = (t * 1e6 / len(corners) for t in interleaved([call, loop]))
        return [
            name,
            f"{side}²",
            f"{ours:.1f}",
            f"{theirs:.1f}",
            f"{theirs / ours:.1f}",
            error(call()),
        ]

    match = partial(gpuncc.displacement, reference, moved, search=SEARCH, workers=1)
    corners = (match(window=29).center - 14).astype(np.int64).reshape(-1, 2)
    refined = partial(lambda: match(window=29, subpixel="refine").shift)
    yield row('displacement, "refine"', 29, corners, refined)

    rigid = match(window=31)
    corners = (rigid.center - 15).astype(np.int64).reshape(-1, 2)
    for model in MODELS:
        start = np.zeros((len(corners), 2, len(warp_terms(model, 2))))
        start[..., 0] = rigid.shift.reshape(-1, 2)
        call = partial(fitted, model, reference, moved, corners, start)
        yield row(f"the fit alone, {model}", 31, corners, call)


def fitted(model: WarpModel, reference: Image, moved: Image, corners: Image, start: Image) -> Image:
    problem = WarpProblem(model, (31, 31), 1, False, False, True, HOST, 1, 2**28)
    fitter, items = engine_for("warp", HOST, problem), np.zeros(len(corners), np.int64)
    images = (fitter.prepare(WarpImages(x[None, None])) for x in (reference, moved))
    return fitter.fit(*images, WarpRows(items, items, corners, start)).warp[..., 0]


def main() -> None:
    cv2.setNumThreads(1)
    name, still, _ = image_pair("uint8")
    # This part of the photograph is all speckle.
    still = still[:400, 30:370].astype(float)
    print(f"{processor()}, one thread, {name}")
    header = [f"template in {FRAME}²", '"fit" ms', '"refine" ms', "ratio", "RMS error"]
    print_table(header, large_templates(still))
    header = ["call", "window", "µs each", "OpenCV loop µs", "speed-up", "RMS error"]
    print_table(header, windows(still))


if __name__ == "__main__":
    main()

"""`stabilize` against a loop of OpenCV's matchTemplate, a parabola and a cubic warpAffine.

    python -m benchmarks.stabilize [--workers N] [--frames T]

The movie is uint16, with Poisson noise and known shifts. Errors are RMS over frames and axes. Our
time includes all that is prepared, and the reference where none is given.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import cv2
import numpy as np
from scipy import fft, ndimage

import gpuncc
from benchmarks.timing import interleaved, print_table, processor

Samples = np.ndarray[Any, Any]

SIZE, MAX_SHIFT, MOST_ERROR = 512, 16, 0.03


def cell_movie(count: int) -> tuple[Samples, Samples]:
    """Blobs of up to some 200 photons a pixel over 20, and their shifts from the first frame."""
    rng, size = np.random.default_rng(0), SIZE + 2 * MAX_SHIFT
    seeds = (rng.random((size, size)) < 1 / 500) * rng.uniform(0.3, 1, (size, size))
    spectrum = fft.rfft2(20 + 1e4 * ndimage.gaussian_filter(seeds, 3, mode="wrap"))
    shift = rng.uniform(-10, 10, (count, 2)) * (np.arange(count) > 0)[:, None]
    frames = (fft.irfft2(ndimage.fourier_shift(spectrum, s, n=size)) for s in shift)
    inner = slice(MAX_SHIFT, -MAX_SHIFT)
    return np.stack([rng.poisson(f[inner, inner]).astype(np.uint16) for f in frames]), shift


def opencv_loop(movie: Samples, reference: Samples) -> tuple[Samples, Samples]:
    template = reference[MAX_SHIFT:-MAX_SHIFT, MAX_SHIFT:-MAX_SHIFT].astype(np.float32)
    steady, shift = np.empty_like(movie), np.empty((len(movie), 2))
    for frame, out, own in zip(movie, steady, shift, strict=True):
        scores = cv2.matchTemplate(frame.astype(np.float32), template, cv2.TM_CCOEFF_NORMED)
        x, y = cv2.minMaxLoc(scores)[3]
        for axis, (a, b, c) in enumerate((scores[y - 1 : y + 2, x], scores[y, x - 1 : x + 2])):
            own[axis] = (y, x)[axis] - MAX_SHIFT + (a - c) / (2 * (a - 2 * b + c))
        flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
        cv2.warpAffine(frame, np.c_[np.eye(2), own[::-1]], frame.shape[::-1], out, flags)
    return steady, shift


def rms(error: Samples) -> float:
    return float(np.sqrt(np.mean(error**2)))


def rows(count: int, workers: int) -> Iterator[list[str]]:
    movie, truth = cell_movie(count)
    peer = partial(opencv_loop, movie, movie[0])
    theirs, their_shift = peer()
    cases: dict[str, dict[str, Any]] = {
        "`reference`, `max_shift`": {"reference": movie[0], "max_shift": MAX_SHIFT},
        "`reference`": {"reference": movie[0]},
        "`max_shift`": {"max_shift": MAX_SHIFT},
        "no option": {},
        "`reference`, `max_shift`, `highpass`": {"reference": 0, "max_shift": 16, "highpass": 6},
    }
    calls = [partial(gpuncc.stabilize, movie, workers=workers, **case) for case in cases.values()]
    peer_time, *times = interleaved([peer, *calls], least_rounds=3)
    yield ["OpenCV", f"{peer_time / count * 1e3:.2f}", "", f"{rms(their_shift - truth):.4f}"]
    for (name, case), call, time in zip(cases.items(), calls, times, strict=True):
        steady = call()
        error = steady.shift - truth
        if "reference" not in case:
            error -= error.mean(axis=0)
        else:
            # The two interpolants leave different noise, which a mean takes out.
            inner = (slice(MAX_SHIFT, -MAX_SHIFT),) * 2
            if rms((steady.frames.mean(axis=0) - theirs.mean(axis=0))[inner]) > 0.5:
                raise SystemExit("stabilize and OpenCV disagree")
        if not rms(error) <= MOST_ERROR:
            raise SystemExit(f"stabilize errs by {rms(error):.3f} px with {name}")
        yield [name, f"{time / count * 1e3:.2f}", f"{peer_time / time:.1f}x", f"{rms(error):.4f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--frames", type=int, default=200)
    args = parser.parse_args()
    cv2.setNumThreads(args.workers)
    print(f"{processor()}, {args.workers} thread(s), {args.frames} frames of {SIZE}² uint16")
    print_table(["call", "ms a frame", "ratio", "error, px"], rows(args.frames, args.workers))


if __name__ == "__main__":
    main()

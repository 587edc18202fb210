"""Small calls, first calls, and threads on one frame: python -m benchmarks.latency"""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
from skimage import data

import gpuncc
from benchmarks.timing import interleaved, print_table, processor
from benchmarks.workloads import Array

_FIRST_CALL = """
import time
import numpy as np
frame = np.random.default_rng(0).random((512, 512), np.float32)
start = time.perf_counter()
import gpuncc
assert gpuncc.Matcher(frame[9:57, 7:55]).locate(frame).index.tolist() == [9, 7]
print(time.perf_counter() - start)
"""


def opencv_locate(frame: Array, template: Array) -> tuple[int, ...]:
    return tuple(cv2.minMaxLoc(cv2.matchTemplate(frame, template, cv2.TM_CCOEFF_NORMED))[3][::-1])


def small_calls() -> Iterator[list[str]]:
    cv2.setNumThreads(1)
    for dtype in ("uint8", "float32"):
        frame = data.camera()[120:184, 220:284].astype(dtype)
        for size in (8, 16, 32):
            template = frame[20 : 20 + size, 24 : 24 + size].copy()
            calls = (
                partial(gpuncc.Matcher(template).locate, frame),
                partial(opencv_locate, frame, template),
            )
            assert tuple(calls[0]().index) == calls[1]()
            ours, peer = interleaved(calls, seconds=2)
            yield [
                f"{size} x {size} {dtype}",
                f"{1e6 * ours:.0f}",
                f"{1e6 * peer:.0f}",
                f"{peer / ours:.2f}x",
            ]


def first_calls() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        command = [sys.executable, "-c", _FIRST_CALL]
        first, *later = (float(subprocess.check_output(command, env=environment)) for _ in range(6))
    yield ["ever, compiling", f"{first:.1f}"]
    yield ["in a later process", f"{statistics.median(later):.2f}"]


def thread_gains() -> Iterator[list[str]]:
    photo = data.camera().astype(np.float32)
    jobs = {
        "a batch of 64 x 512²": np.tile(photo, (64, 1, 1)),
        "one frame of 4096²": np.tile(photo, (8, 8)),
    }
    for name, frames in jobs.items():
        matchers = (gpuncc.Matcher(photo[120:168, 220:268], workers=n) for n in (1, 2))
        # Into kept memory, since the time to supply fresh pages would swamp the gain.
        calls = [partial(m.scores, frames, out=m.scores(frames)) for m in matchers]
        one, two = interleaved(calls, seconds=12)
        yield [name, f"{1e3 * one:.0f}", f"{1e3 * two:.0f}", f"{one / two:.2f}x"]


if __name__ == "__main__":
    print(processor())
    print_table(["locate in 64 x 64", "ours, µs", "OpenCV, µs", "ratio"], small_calls())
    print_table(["import and first locate", "seconds"], first_calls())
    print_table(["scores of", "1 thread, ms", "2 threads, ms", "gain"], thread_gains())

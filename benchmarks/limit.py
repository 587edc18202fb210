"""How far each workload is from this machine's limit, on one thread: python -m benchmarks.limit

The limit is the larger of two times: the butterflies of the cheapest tiling at the rate that they
reach in the level-1 cache, and one read of the input with one write of a new output. The last
column is a bare correlation by scipy.fft, with the template prepared and nothing normalised.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.fft

import gpuncc
from benchmarks.contest import check
from benchmarks.timing import interleaved, print_table, processor
from benchmarks.workloads import WORKLOADS, Array, Workload
from gpuncc import _jit as jit
from gpuncc._engines.cpu import describe
from gpuncc._engines.cpu.scores import route, tiling
from gpuncc._engines.cpu.scores.geometry import tile_buffers
from gpuncc._engines.cpu.scores.kernels.context import Context
from gpuncc._engines.cpu.scores.kernels.fft import transform
from gpuncc._engines.cpu.scores.kernels.records import Arguments, Axes, Variant
from gpuncc._engines.cpu.scores.schedule import operations
from gpuncc._jit.threads import run_kernel

_VARIANT, _LENGTH, _REPEATS = Variant("float32", False, 1, False), 64, 5000
# Each repeat goes there and back.
_OPERATIONS = 2 * _REPEATS * _LENGTH * operations(_LENGTH)


def _spin(words: jit.Pointer, scratch: jit.Value) -> int:
    c = Context(_VARIANT, words, scratch)
    for at in jit.loop(0, 2 * _LENGTH * c.lanes, c.lanes):
        c.line[at] = c.vector(0)
    for _ in jit.loop(_REPEATS):
        for inverse in (False, True):
            transform(
                c, c.line, c.integers(c.geometry.row_passes), c.geometry.row_pass_count, inverse
            )
    return 0


@cache
def in_cache_transforms() -> Callable[[], None]:
    shaped = tile_buffers(_VARIANT, Axes(1, 32, _LENGTH), False, Axes(1, 2, 2), 1, False)
    words = np.zeros(jit.word_count(Arguments), np.int64)
    words[jit.words_of(Arguments, "geometry")] = shaped.words
    return partial(run_kernel, jit.compile_kernel("spin", _spin), words, shaped.scratch_bytes, 1)


def least_operations(workload: Workload) -> tuple[float, Array]:
    """Vector operations in the butterflies of the tiling that has fewest, and the scores."""
    frames, template, options = workload[:3]
    with mock.patch.object(route, "choose_tiling", wraps=tiling.choose_tiling) as spy:
        scores = gpuncc.Matcher(template, workers=1, **options).scores(frames)
    work = spy.call_args_list[0].args[0]
    _, _, terms = tiling.candidates(work._replace(taps=0, filters=0, frames=1))
    windows = np.prod(np.subtract(work.shape, work.window) + 1)
    maps = (work.backward - work.forward * ("mask" in options)) * windows
    # The model counts each operation once for the two vectors of an element.
    return terms.operations.min() / 2 * scores.size / maps, scores


def bare_correlation(workload: Workload) -> Callable[[], Any]:
    frames, template, options = workload[:3]
    axes = range(-options.get("ndim", template.ndim), 0)
    shape = [scipy.fft.next_fast_len(frames.shape[axis], real=True) for axis in axes]
    complex_data = np.iscomplexobj(frames)
    there, back = (
        (scipy.fft.fftn, scipy.fft.ifftn) if complex_data else (scipy.fft.rfftn, scipy.fft.irfftn)
    )
    dtype = np.result_type(frames, np.float32)
    spectrum = there(template.astype(dtype), shape).conj()
    return lambda: back(there(frames.astype(dtype, copy=False), shape) * spectrum, shape)


def one_pass(frames: Array, scores: Array) -> None:
    frames.view(np.uint8).max()
    np.full_like(scores, 1)


def rows() -> Iterator[list[str]]:
    for name, build in WORKLOADS.items():
        workload = build()
        if workload.one_shot:
            continue
        count, scores = least_operations(workload)
        check(workload, scores)
        matcher = gpuncc.Matcher(workload.template, workers=1, **workload.options)
        ours, spin, memory, bare = interleaved(
            [
                partial(matcher.scores, workload.frames),
                in_cache_transforms(),
                partial(one_pass, workload.frames, scores),
                bare_correlation(workload),
            ]
        )
        arithmetic = count * spin / _OPERATIONS
        times = (f"{1e3 * t:.1f}" for t in (ours, arithmetic, memory))
        yield [name, *times, f"{ours / max(arithmetic, memory):.1f}", f"{bare / ours:.1f}x"]


if __name__ == "__main__":
    print(f"{processor()}; {describe()}")
    columns = [
        "ours, ms",
        "butterflies, ms",
        "one pass, ms",
        "ours / limit",
        "ratio to bare scipy.fft",
    ]
    print_table(["workload", *columns], rows())

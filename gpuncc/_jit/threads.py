"""Threads for kernels that release the GIL, and scratch memory that each thread keeps."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from gpuncc._jit.records import address_of

# Fresh pages cost more to touch than a tile does to score, so a thread keeps up to this much.
_KEPT_BYTES = 2**26
_MOST_THREADS = 1024

_local = threading.local()
_pool: ThreadPoolExecutor


def _start_pool() -> None:
    # Its threads start on demand. A forked child has none of them, and needs a pool of its own.
    global _pool
    _pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="gpuncc")


_start_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_pool)


def scratch(name: str, size: int) -> tuple[np.ndarray[Any, Any], int]:
    """At least `size` bytes, on a cache line, and their address. Valid until the next such call."""
    kept = getattr(_local, name, None)
    if kept is not None and kept[0].size >= size:
        return kept
    kept = None
    setattr(_local, name, None)
    block = aligned_empty(size, np.dtype(np.uint8))
    kept = block, address_of(block)
    if size <= _KEPT_BYTES:
        setattr(_local, name, kept)
    return kept


def aligned_empty(count: int, dtype: np.dtype[Any]) -> np.ndarray[Any, Any]:
    """An array that starts on a cache line, so that no vector straddles two."""
    block = np.empty(count * dtype.itemsize + 64, np.uint8)
    return np.ndarray(count, dtype, block, -address_of(block) % 64)


def run_kernel(
    kernel: Callable[[Any, int], int], words: np.ndarray[Any, Any], size: int, threads: int
) -> None:
    """Call ``kernel(words, address of size bytes of scratch)`` on threads until it returns 0.

    The kernel takes tasks from a counter, the first of `words`. It returns 1 after some
    milliseconds' work, which is when Ctrl-C is noticed.
    No thread is still running when this returns or raises.
    """
    words[0], stopped = 0, False

    def work() -> None:
        _block, address = scratch("kernel", size)
        while kernel(words, address) and not stopped:
            pass

    if threads == 1:
        return work()
    helpers: list[Future[None]] = []
    try:
        # The pool refuses work while the interpreter exits, and this thread then does it all.
        with suppress(RuntimeError):
            helpers.extend(_pool.submit(work) for _ in range(threads - 1))
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException:
        # The arrays behind `words` must outlive every thread that uses them.
        stopped = True
        for helper in helpers:
            while not (helper.cancel() or helper.done()):
                with suppress(KeyboardInterrupt):
                    helper.exception()
        raise

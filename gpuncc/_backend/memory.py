"""How much memory a place has left."""

import time
from functools import lru_cache
from typing import Any

import psutil

from gpuncc._backend.limits import memory_left
from gpuncc._backend.place import HOST, Place

# How CUDA's libraries say that memory ran out, where CuPy raises no MemoryError: an error's class,
# attribute and codes. cuFFT gives its "internal error", 5, when it cannot load a plan's kernels.
_EXHAUSTED = {
    "CuFFTError": ("result", (2, 5)),
    "CUDARuntimeError": ("status", (2,)),
    "CUDADriverError": ("status", (2,)),
}

# Asking the system costs more than a small job does, and any machine has this much.
ALWAYS_FITS = 64 * 2**20

# Prepared templates that are not in use may keep this much, or this share of max_memory.
CACHE_BYTES = 2**28
CACHE_SHARE = 0.2

# A window, or a sample of a transform, costs 9 bytes or more, so a chunk of this much stays within
# the 32-bit counts of cuFFT and of the CUDA kernels.
_MOST_GPU_SCRATCH = 2**33


def scratch_budget(place: Place, max_memory: int | None) -> int:
    """Bytes for one chunk: a quarter of what is free, or what `max_memory` leaves."""
    if max_memory is not None:
        budget = int(max_memory * (1 - CACHE_SHARE))
    elif place.kind == "cuda":
        # A power of two, so that chunks and their plans stay the same as free memory drifts.
        budget = 2 ** max(free_bytes(place) // 8, 1).bit_length()
    else:
        budget = _host_free_during(int(time.monotonic())) // 4
    return min(budget, _MOST_GPU_SCRATCH) if place.kind == "cuda" else budget


@lru_cache(maxsize=1)
def _host_free_during(second: int) -> int:
    """Asked once a second, since asking the system costs as much as a small job."""
    return free_bytes(HOST)


def free_bytes(place: Place) -> int:
    """Bytes that can still be allocated. Devices that cannot say are taken to be like the host."""
    if place.kind != "cuda":
        return int(min(psutil.virtual_memory().available, memory_left()))
    import cupy

    with place.active():
        free, total = map(int, place.device.mem_info)
        pool: Any = getattr(cupy.cuda.get_allocator(), "__self__", None)
        if not hasattr(pool, "free_bytes"):
            # Another allocator, such as RMM's pool, may hold all that the device calls used, and
            # does not say how much of that is free. A chunk that does not fit is halved.
            return total
        free, limit = free + int(pool.free_bytes()), pool.get_limit()
        return min(free, int(limit - pool.used_bytes())) if limit else free


def require_room(place: Place, size: int, what: str, remedy: str) -> None:
    """Raise MemoryError unless `size` bytes fit in `place`."""
    if size > ALWAYS_FITS and size > (free := free_bytes(place)):
        raise MemoryError(
            f"{what} needs {size_text(size)} ({size:,} bytes), "
            f"but {size_text(free)} is free on {place.name}; {remedy}"
        )


def is_out_of_memory(error: Exception) -> bool:
    """Whether smaller work might not have raised `error`."""
    attribute, codes = _EXHAUSTED.get(type(error).__name__, ("", ()))
    return isinstance(error, MemoryError) or getattr(error, attribute, None) in codes


def size_text(size: float) -> str:
    """A byte count as people read it."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"

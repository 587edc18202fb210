"""Work on one place for arrays that live on another."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np

from gpuncc._backend.place import HOST, Array, Place

T = TypeVar("T")
Work = Callable[..., Sequence[Array]]


@dataclass
class Transfer:
    """Work that has been queued.

    CuPy's pools hand a buffer out again as soon as it is dropped, and know nothing of the other
    streams that use it. So a transfer holds all its buffers until its last copy is `done`.
    """

    results: Sequence[np.ndarray[Any, Any]]
    done: Any = None
    buffers: Any = None

    def wait(self) -> None:
        if self.done is not None:
            self.done.synchronize()
        self.done = self.buffers = None


class Relay:
    """Carries arrays from `home` to `working`, by way of the host, and the results back.

    A GPU uploads, computes and downloads on three streams, and two chunks are in transfer at once,
    each with pinned buffers of its own. So the copies of one overlap the kernels of the other.
    """

    def __init__(self, home: Place, working: Place) -> None:
        self._home, self._working = home, working

    def start(self, work: Work, *arrays: Array | None) -> Transfer:
        """Queue ``work(*arrays)``."""
        on_host = [None if array is None else self._home.to_host(array) for array in arrays]
        if self._working is HOST:
            return Transfer(work(*on_host))
        with self._working.active():
            return _stream(self._working, work, on_host)

    def collect(self, transfers: Iterator[tuple[T, Transfer]]) -> Iterator[tuple[T, list[Array]]]:
        """The results of each transfer at home, asked for only once the next has started."""
        pending: list[tuple[T, Transfer]] = []
        try:
            for started in transfers:
                pending.append(started)
                if len(pending) == 2:
                    yield self._result(*pending.pop(0))
            if pending:
                yield self._result(*pending.pop())
        finally:
            for _, transfer in pending:
                transfer.wait()

    def _result(self, label: T, transfer: Transfer) -> tuple[T, list[Array]]:
        transfer.wait()
        return label, [self._home.put(result) for result in transfer.results]


@cache
def _copy_streams(place: Place) -> tuple[Any, Any]:
    """Made once, since CuPy's pool keeps freed memory apart for each stream it has seen."""
    import cupy

    # A blocking stream would take turns with the default one.
    return cupy.cuda.Stream(non_blocking=True), cupy.cuda.Stream(non_blocking=True)


def _stream(place: Place, work: Work, arrays: list[np.ndarray[Any, Any] | None]) -> Transfer:
    import cupy
    import cupyx

    def pinned_like(array: Array) -> np.ndarray[Any, Any]:
        return cupyx.empty_pinned(array.shape, array.dtype)

    (upload, download), compute = _copy_streams(place), cupy.cuda.get_current_stream()
    staged = [None if array is None else pinned_like(array) for array in arrays]
    # Memory last used by the compute stream might still be in use there.
    with upload:
        inputs = [
            None if array is None else place.empty(array.shape, array.dtype) for array in arrays
        ]
    try:
        for array, pinned, target in zip(arrays, staged, inputs, strict=True):
            if pinned is not None and target is not None:
                pinned[...] = array
                target.set(pinned, stream=upload)
        compute.wait_event(upload.record())
        outputs = [cupy.ascontiguousarray(output) for output in work(*inputs)]
        results = [pinned_like(output) for output in outputs]
        download.wait_event(compute.record())
        for output, result in zip(outputs, results, strict=True):
            output.get(stream=download, out=result, blocking=False)
        return Transfer(results, download.record(), (staged, inputs, outputs))
    except BaseException:
        for stream in (upload, compute, download):
            stream.synchronize()
        raise

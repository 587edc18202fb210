"""One workload, timed beside its peer, with our scores checked against the definition."""

from functools import partial
from typing import NamedTuple

import numpy as np

import gpuncc
from benchmarks.peers import peer_calls
from benchmarks.timing import interleaved
from benchmarks.workloads import Array, Workload
from tests.oracle import assert_keeps_promise, oracle

# Windows checked in each result, besides the best one and the last.
_CHECKED = 200


class Times(NamedTuple):
    """In seconds. `reusing` is our time with the result's memory kept from call to call.

    A virtual machine's time to supply fresh pages varies severalfold, and would swamp a comparison
    of thread counts.
    """

    ours: float
    reusing: float
    peer: float

    @property
    def ratio(self) -> float:
        return self.peer / self.ours


def contest(workload: Workload, thread_counts: list[int], seconds: float) -> list[Times]:
    """The times at each thread count, all taken in turns."""
    frames, template, options = workload[:3]
    sides = []
    for threads in thread_counts:
        if workload.one_shot:
            ours = partial(gpuncc.ncc, frames, template, workers=threads, **options)
        else:
            ours = partial(gpuncc.Matcher(template, workers=threads, **options).scores, frames)
        check(workload, out := ours())
        sides.append([ours, partial(ours, out=out), *peer_calls(workload, threads)])
    times = iter(interleaved([call for side in sides for call in side], seconds=seconds))
    return [Times(next(times), next(times), min(next(times) for _ in side[2:])) for side in sides]


def check(workload: Workload, scores: Array) -> None:
    """Raise unless a sample of the windows keeps the accuracy promise."""
    frames, template, options = workload[:3]
    ndim = options.get("ndim", template.ndim)
    batch, window = scores.shape[:-ndim], template.shape[-ndim:]
    frames, template = (np.broadcast_to(x, batch + x.shape[-ndim:]) for x in (frames, template))
    picks = np.random.default_rng(0).integers(0, scores.size, _CHECKED)
    for flat in [*picks, scores.argmax(), scores.size - 1]:
        index = np.unravel_index(flat, scores.shape)
        item, corner = index[:-ndim], index[-ndim:]
        samples = frames[item][tuple(slice(c, c + m) for c, m in zip(corner, window, strict=True))]
        assert_keeps_promise(scores[index], oracle(samples, template[item], **options).reshape(()))

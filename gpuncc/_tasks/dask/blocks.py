"""How a lazy call is cut into blocks, and the samples that each block needs."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks

from gpuncc._backend import Shape, adopt, is_dask
from gpuncc._match.search import Search
from gpuncc._plan.frames import Frames
from gpuncc._tasks.dask.shared import SharedSearch

Key = tuple[Any, ...]


class Block(NamedTuple):
    """What one task is told.

    Attributes
    ----------
    batch
        Its share of each batch axis of the result.
    origin
        Where its samples start in the frame. Its own maps are those of the frame, moved by this.
    core
        The windows that it answers for, as indices into its own maps.
    """

    batch: tuple[range, ...]
    origin: Shape
    core: tuple[range, ...]


class BlockGrid:
    """The plan of one call. Making it checks the arguments, and reads nothing.

    Parameters
    ----------
    reach
        How many samples a block needs beyond the windows of its core.
    peaks
        Whether the result is the peaks, so that maps that are whole need never be held.

    Attributes
    ----------
    batch, cores
        The result's chunks, as ranges, on each batch axis and on each map axis.
    inputs
        The frames and any frame mask, cut so that a block needs one chunk of each.
    """

    def __init__(
        self, search: Search, frames: da.Array, frame_mask: Any, reach: int, *, peaks: bool
    ) -> None:
        mask = None if frame_mask is None else _as_dask(frame_mask)
        given = Frames.adopt(
            _stand_in(frames, "frames"), mask if mask is None else _stand_in(mask, "frame_mask")
        )
        # Planning takes no memory on a GPU, which belongs to the workers.
        planner = SharedSearch(search.state(), device=None).whole
        job = planner.peak_job(given) if peaks else planner.job(given, search.options.part)
        self.dtype, layout, window = job.problem.score_dtype, job.layout, job.problem.window
        ndim = len(window)

        self._channel_axis = search.options.channel_axis
        chunks = list(frames.chunks)
        if self._channel_axis is not None:
            del chunks[self._channel_axis]
        self.cores, self._samples = [], []
        for cuts, m, before, length in zip(
            chunks[-ndim:], window, job.before, layout.map_shape, strict=True
        ):
            cores, first, last = _cores(cuts, length, m), before + reach, m - 1 - before + reach
            self.cores.append(cores)
            self._samples.append(
                [range(max(c.start - first, 0), min(c.stop + last, sum(cuts))) for c in cores]
            )
        self.is_split = any(len(cores) > 1 for cores in self.cores)
        self.batch = self._batch(chunks[:-ndim], layout.batch, self.is_split or not peaks)

        cuts = [*self.batch, *self._samples]
        self.inputs = [_gather(frames, self._with_channels(cuts, None))]
        if mask is not None:
            self.inputs.append(_gather(mask, cuts))

    def __iter__(self) -> Iterator[tuple[Shape, Block, list[Key]]]:
        """Each block's index in the grid of (*batch, *map), the block, and its inputs' keys."""
        rank = len(self.batch)
        for index in np.ndindex(*map(len, self.batch + self.cores)):
            batch = tuple(spans[i] for spans, i in zip(self.batch, index, strict=False))
            origin = tuple(s[i].start for s, i in zip(self._samples, index[rank:], strict=True))
            core = tuple(
                range(cores[i].start - start, cores[i].stop - start)
                for cores, i, start in zip(self.cores, index[rank:], origin, strict=True)
            )
            places = (self._with_channels(list(index), 0), index)
            keys = [_key(array, at) for array, at in zip(self.inputs, places, strict=False)]
            yield index, Block(batch, origin, core), keys

    def _batch(self, chunks: list[Shape], shape: Shape, holds_maps: bool) -> list[list[range]]:
        """The frames' own chunks. A bank is split only if its maps would make a chunk too big."""
        own = [(1,)] * (len(shape) - len(chunks)) + chunks
        bank = "auto" if holds_maps and 0 not in shape else -1
        wanted = [cuts if sum(cuts) == n else bank for cuts, n in zip(own, shape, strict=True)]
        largest = tuple(max(map(len, cores)) for cores in self.cores)
        sizes = normalize_chunks((*wanted, *largest), shape + largest, dtype=self.dtype)
        edges = ([0, *itertools.accumulate(filter(None, cuts))] for cuts in sizes[: len(shape)])
        return [_ranges(each) or [range(0)] for each in edges]

    def _with_channels(self, axes: list[Any], item: Any) -> list[Any]:
        if self._channel_axis is None:
            return axes
        at = len(axes) + 1 + self._channel_axis
        return [*axes[:at], item, *axes[at:]]


def _as_dask(frame_mask: Any) -> da.Array:
    if is_dask(frame_mask):
        return frame_mask
    source = adopt(frame_mask, "frame_mask")
    if source.lazy:
        mask = da.from_array(source.array)
        if source.missing is None:
            return mask
        meta = np.empty((0,) * mask.ndim, bool)
        return da.where(da.from_array(source.missing, mask.chunks, name=False, meta=meta), 0, mask)
    mask = source.place.to_host(source.array)
    return da.from_array(mask if source.missing is None else np.where(source.missing, False, mask))


def _stand_in(array: da.Array, name: str) -> np.ndarray[Any, Any]:
    """A NumPy array of the same shape and dtype that takes no memory."""
    if np.isnan(array.shape).any():
        raise ValueError(
            f"{name} has unknown chunk sizes (shape {array.shape}); "
            f"call {name}.compute_chunk_sizes() first"
        )
    return np.broadcast_to(np.zeros((), array.dtype), array.shape)


def _cores(chunks: Shape, length: int, least: int) -> list[range]:
    """A map axis, cut where the frames are, but into pieces of at least `least` windows.

    A shorter piece would read more of its neighbours' samples than of its own.
    """
    edges = [0]
    for edge in itertools.accumulate(chunks[:-1]):
        if edges[-1] + least <= edge <= min(length, sum(chunks)) - least:
            edges.append(edge)
    return _ranges([*edges, length])


def _ranges(edges: list[int]) -> list[range]:
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]


def _gather(array: da.Array, cuts: list[Any]) -> da.Array:
    """`array` with one chunk for each range of `cuts`, which align with its last axes.

    Ranges may overlap. An axis of length 1, or with None for its ranges, is one chunk.
    """
    chunks = []
    for axis, spans in enumerate(cuts[len(cuts) - array.ndim :]):
        if spans is None or array.shape[axis] == 1:
            spans = [range(array.shape[axis])]
        chunks.append(tuple(map(len, spans)))
        if sum(chunks[-1]) > array.shape[axis]:
            pieces = [array[(*[slice(None)] * axis, slice(s.start, s.stop))] for s in spans]
            array = da.concatenate(pieces, axis)
    # Only neighbours trade samples, which needs no shuffle through the whole cluster.
    return array.rechunk(tuple(chunks), method="tasks")


def _key(array: da.Array, index: Any) -> Key:
    own = zip(index[len(index) - array.ndim :], array.numblocks, strict=True)
    return (array.name, *(0 if count == 1 else i for i, count in own))

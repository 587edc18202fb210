"""The graphs of the lazy results. Each holds the search once, under a key that tasks name."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from gpuncc._backend import Shape, adopt
from gpuncc._engines.interface.options import Subpixel
from gpuncc._match.refine import MARGIN
from gpuncc._match.search import Search
from gpuncc._records import Match
from gpuncc._tasks.dask import tasks
from gpuncc._tasks.dask.blocks import BlockGrid
from gpuncc._tasks.dask.shared import SharedSearch

# Samples beyond its window that each kind of sub-pixel position reads.
_REACH = {None: 0, "fit": 1, "refine": MARGIN}


def lazy_scores(search: Search, frames: da.Array, frame_mask: Any, out: Any) -> da.Array:
    if out is not None:
        raise TypeError(
            "out cannot be used with Dask frames, whose result is lazy; "
            "write the result with dask.array.store(result, out)"
        )
    blocks = BlockGrid(search, frames, frame_mask, 0, peaks=False)
    name, graph = _on_blocks("ncc", tasks.block_scores, search, blocks)
    chunks = _lengths(blocks.batch + blocks.cores)
    return _array(graph, name, chunks, blocks.dtype, frames)


def lazy_locate(
    search: Search, frames: da.Array, frame_mask: Any, subpixel: Subpixel, exhaustive: bool
) -> Match:
    blocks = BlockGrid(search, frames, frame_mask, _REACH[subpixel], peaks=True)
    task = tasks.locate_in_core if blocks.is_split else tasks.locate_in_frames
    # A block of a frame may hold no good match, so a coarse search would gain nothing there.
    how = {} if blocks.is_split else {"exhaustive": exhaustive}
    peaks, graph = _on_blocks("ncc-peaks", task, search, blocks, subpixel=subpixel, **how)
    grid, tiles = list(np.ndindex(*map(len, blocks.batch))), tuple(map(len, blocks.cores))

    best = f"ncc-best-{tokenize(peaks)}"
    joins = {
        (best, *i): (tasks.best_match, [(peaks, *i, *j) for j in np.ndindex(tiles)]) for i in grid
    }
    graph = _add_layer(graph, best, joins, peaks)

    def field(label: str, dtype: Any, trailing: Shape = ()) -> da.Array:
        name, last = f"ncc-{label}-{tokenize(peaks)}", (0,) * len(trailing)
        layer = {(name, *i, *last): (getattr, (best, *i), label) for i in grid}
        chunks = _lengths(blocks.batch) + tuple((n,) for n in trailing)
        return _array(_add_layer(graph, name, layer, best), name, chunks, dtype, frames)

    return Match(
        field("position", np.float64, (len(tiles),)),
        field("index", np.int64, (len(tiles),)),
        field("score", blocks.dtype),
        field("found", np.bool_),
    )


def _on_blocks(
    label: str, task: Callable[..., Any], search: Search, blocks: BlockGrid, **keywords: Any
) -> tuple[str, HighLevelGraph]:
    """A name, and a graph in which it is ``task(block, search, *inputs)`` for each block."""
    # Dask already runs a task on every core.
    shared = SharedSearch(search.state(), workers=search.options.workers or 1)
    key, inputs = shared.key, [array.name for array in blocks.inputs]
    name = f"{label}-{tokenize(key, inputs, _lengths(blocks.batch + blocks.cores), keywords)}"
    graph = HighLevelGraph.merge(
        HighLevelGraph({key: {key: shared}}, {key: set()}), *(x.dask for x in blocks.inputs)
    )
    layer = {
        (name, *index): (partial(task, block, **keywords), key, *keys)
        for index, block, keys in blocks
    }
    return name, _add_layer(graph, name, layer, key, *inputs)


def _add_layer(graph: HighLevelGraph, name: str, layer: Any, *needs: str) -> HighLevelGraph:
    return HighLevelGraph({**graph.layers, name: layer}, {**graph.dependencies, name: set(needs)})


def _lengths(axes: list[list[range]]) -> tuple[Shape, ...]:
    return tuple(tuple(map(len, spans)) for spans in axes)


def _array(
    graph: HighLevelGraph, name: str, chunks: tuple[Shape, ...], dtype: Any, like: da.Array
) -> da.Array:
    place = adopt(like._meta, "frames").place
    meta = place.empty((0,) * len(chunks), place.dtype(np.dtype(dtype)))
    return da.Array(graph, name, chunks, meta=meta)

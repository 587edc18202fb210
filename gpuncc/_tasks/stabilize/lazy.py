"""`stabilize` as a Dask graph: one task prepares the reference, and two serve each block."""

from dataclasses import replace
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import delayed

from gpuncc._backend import HOST, Array, Source, adopt
from gpuncc._records import Stabilized
from gpuncc._tasks.stabilize.aligner import Aligner
from gpuncc._tasks.stabilize.chunks import (
    aligner_for,
    correct,
    measure,
    place_of_work,
    score_dtype,
)
from gpuncc._tasks.stabilize.reference import sampled
from gpuncc._tasks.stabilize.settings import Numbers, StabilizeOptions


def lazy_stabilize(frames: da.Array, reference: Any, settings: StabilizeOptions) -> Stabilized:
    """`reference` is None, or a stack of one frame: a Dask array or a `Source`."""
    # Dask already runs a task on every core.
    settings = replace(
        settings, options=replace(settings.options, workers=settings.options.workers or 1)
    )
    if any(len(chunks) > 1 for chunks in frames.chunks[1:]):
        frames = frames.rechunk({0: "auto"} | dict.fromkeys(range(1, frames.ndim), -1))
    if isinstance(reference, Source):
        reference = _on_host(reference)
    numbers = sampled(len(frames), settings, HOST, builds=reference is None)
    aligner = delayed(_prepare, pure=True)(frames[numbers], reference, settings)
    meta, ndim = frames._meta, len(settings.shape)
    columns: list[list[da.Array]] = [[], [], []]
    for block, count in zip(frames.to_delayed().ravel(), frames.chunks[0], strict=True):
        found = delayed(_measure, pure=True)(block, aligner, settings)
        shift, score = (delayed(getitem, pure=True)(found, k) for k in (0, 1))
        parts = (
            (delayed(_correct, pure=True)(block, shift, settings), frames.shape[1:], frames.dtype),
            (shift, (ndim,), np.float64),
            (score, (), score_dtype(settings)),
        )
        for column, (part, shape, dtype) in zip(columns, parts, strict=True):
            like = da.utils.meta_from_array(meta, 1 + len(shape), dtype)
            column.append(
                da.from_delayed(
                    part, (count, *shape), meta=np.ma.getdata(like) if np.ma.isMA(like) else like
                )
            )
    corrected, shift, score = map(da.concatenate, columns)
    return Stabilized(corrected, shift, score, da.isnan(shift[:, 0]))


def _on_host(reference: Source) -> Numbers:
    values = HOST.put(reference.read())
    return values if reference.missing is None else np.ma.array(values, mask=reference.missing)


def _prepare(sample: Array, reference: Array | None, settings: StabilizeOptions) -> Aligner:
    stack = adopt(sample, "frames")
    given = None if reference is None else adopt(reference, "reference")
    return aligner_for(stack, list(range(stack.shape[0])), given, settings)


def _measure(block: Array, aligner: Aligner, settings: StabilizeOptions) -> list[Array]:
    stack = adopt(block, "frames")
    place = place_of_work(stack, settings)
    shift = np.empty((len(block), len(settings.shape)))
    score = np.empty(len(block), score_dtype(settings))
    with place.active():
        for span in settings.spans(len(block), place):
            shift[span], score[span] = measure(settings.read(stack, span, place), aligner, settings)
    return [stack.place.put(shift), stack.place.put(score)]


def _correct(block: Array, shift: Array, settings: StabilizeOptions) -> Array:
    stack, shift = adopt(block, "frames"), HOST.put(shift)
    place, out = place_of_work(stack, settings), stack.place.empty(stack.shape, stack.dtype)
    with place.active():
        for span in settings.spans(len(block), place):
            out[span] = stack.place.put(
                correct(settings.read(stack, span, place), shift[span], settings)
            )
    return out

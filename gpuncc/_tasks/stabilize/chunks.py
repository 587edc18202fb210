"""What is done to each chunk of frames, whether in a loop or as a Dask task."""

from typing import Any

import numpy as np

from gpuncc._backend import Array, Place, Source
from gpuncc._backend.cuda import working_place
from gpuncc._backend.source import readable_dtype
from gpuncc._plan.job import working_precision
from gpuncc._tasks.stabilize.aligner import Aligner
from gpuncc._tasks.stabilize.filters import moved
from gpuncc._tasks.stabilize.reference import prepare
from gpuncc._tasks.stabilize.settings import Numbers, StabilizeOptions


def place_of_work(stack: Source, settings: StabilizeOptions) -> Place:
    return working_place(settings.options.device, stack.place)


def aligner_for(
    stack: Source, numbers: list[int], reference: Source | None, settings: StabilizeOptions
) -> Aligner:
    """From the frames with these `numbers`, and a `reference` that is a stack of one."""
    place = place_of_work(stack, settings)
    with place.active():
        given = None if reference is None else settings.read(reference, slice(0, 1), place)
        # The sample has no name here, so that `prepare` can free it.
        return prepare(
            place.xp.concat([settings.read(stack, slice(n, n + 1), place) for n in numbers]),
            given,
            settings,
        )


def measure(frames: Array, aligner: Aligner, settings: StabilizeOptions) -> tuple[Numbers, Numbers]:
    """The shifts of frames (T, C, *shape), which are NaN where lost, and their scores."""
    found = aligner.measure(frames)
    return found.known, found.score.astype(score_dtype(settings))


def score_dtype(settings: StabilizeOptions) -> np.dtype[Any]:
    return np.dtype(working_precision(settings.options, settings.dtype))


def correct(
    frames: Array, shift: Numbers, settings: StabilizeOptions, out: Array | None = None
) -> Array:
    """Frames moved back, laid out as the caller's are. `out` may be filled and returned."""
    place, dtype = Place.of(frames), readable_dtype(settings.dtype)
    is_direct = out is not None and Place.of(out) == place and dtype == settings.dtype
    target = settings.planes(out) if is_direct else None
    result = moved(frames, np.nan_to_num(shift), dtype, settings.workers, settings.fill, target)
    # Even a shift of 0 would change infinities, and integers that float64 does not hold.
    if (lost := np.isnan(shift[:, 0])).any() and frames.dtype == result.dtype:
        flags = place.put(lost.reshape(-1, *[1] * (frames.ndim - 1)))
        result[...] = place.xp.where(flags, frames, result)
    if is_direct:
        return out
    with np.errstate(over="ignore"):
        return place.xp.astype(settings.as_given(result), place.dtype(settings.dtype), copy=False)

"""`stabilize`: a movie with its rigid motion taken out."""

from collections.abc import Iterable
from math import prod
from numbers import Integral
from typing import Any, Unpack

import numpy as np

from gpuncc._backend import Shape, Source, adopt, is_dask, require_room
from gpuncc._backend.warn import warn_caller
from gpuncc._plan.arguments import check_integer
from gpuncc._plan.out import checked_out
from gpuncc._records import Stabilized
from gpuncc._tasks.progress import progress_bar
from gpuncc._tasks.stabilize.chunks import aligner_for, correct, measure, place_of_work, score_dtype
from gpuncc._tasks.stabilize.reference import sampled
from gpuncc._tasks.stabilize.settings import StabilizeKeywords, StabilizeOptions
from gpuncc._tasks.stacks import copied, frames_in, stack_of_one


def stabilize(
    frames: Any,
    reference: Any = None,
    *,
    max_shift: Any = None,
    highpass: Any = None,
    out: Any = None,
    progress: bool = False,
    **options: Unpack[StabilizeKeywords],
) -> Stabilized:
    """Take the rigid motion out of a movie, or of a series of signals or volumes.

    Each frame's shift is found to a fraction of a sample: ``frames[t][x + shift[t]]`` matches
    ``reference[x]``. A frame with no sure match is `lost`: its shift is NaN, and it is not moved.

    Parameters
    ----------
    frames : array, lazy stack, list or iterator
        (T, *frame). A stack is read a few frames at a time. A Dask array gives lazy results.
    reference : array or int, optional
        One frame, or the number of one. By default it is the mean of some frames from all through
        the movie, aligned, and placed at their median position.
    max_shift : number, or one for each axis, optional
        Frames that lie further from the reference are lost. By default a quarter of each axis.
    highpass : number, or one for each axis, optional
        Match only detail finer than a Gaussian of this σ, in samples, and leave out what stays in
        place while the scene moves: vignetting, dust and sensor patterns. Results are not filtered.
        A warning says when it is needed.
    out : array or writable stack, optional
        Receives the frames, and has their shape and dtype.
    progress : bool
        Show a bar on standard error.
    fill : number, optional
        The value of samples that come from outside a frame. By default that of its nearest edge.
    **options
        As in `Matcher`. `mask` has a frame's shape, and says which of the reference counts.
        `nan_policy` is "omit" by default.

    Returns
    -------
    Stabilized
        `frames` has the input's shape and dtype, `shift` is (T, ndim), and `score` and `lost` (T,).

    Examples
    --------
    >>> import gpuncc
    >>> import numpy as np
    >>> scene = np.random.default_rng(0).integers(0, 256, (70, 70), np.uint8)
    >>> movie = np.stack([scene[3:67, 3:67], scene[1:65, 6:70]])
    >>> steady = gpuncc.stabilize(movie, movie[0])
    >>> steady.shift[1].round(2).tolist()
    [2.0, -3.0]
    >>> bool((steady.frames[1, :62, 3:] == movie[0, :62, 3:]).all())
    True
    """
    stack = _adopted(frames)
    settings = StabilizeOptions.parse(stack.shape, stack.dtype, max_shift, highpass, options)
    count = stack.shape[0]
    if isinstance(reference, Integral):
        number = check_integer("reference, as a frame's number,", reference, -count, count - 1)
        span = slice(number % count, number % count + 1)
        reference = frames[span] if is_dask(frames) else frames_in(stack, span)
    elif reference is not None:
        reference = _as_stack(reference, stack.shape[1:], keep_lazy=is_dask(frames))
    if not (is_dask(frames) and count):
        return _stabilize(stack, reference if count else None, settings, out, progress)
    if out is not None:
        raise TypeError(
            "out cannot be used with Dask frames, whose result is lazy; "
            "write the result with dask.array.store(result.frames, out)"
        )
    from gpuncc._tasks.stabilize.lazy import lazy_stabilize

    return lazy_stabilize(frames, reference, settings)


def _stabilize(
    stack: Source, reference: Source | None, settings: StabilizeOptions, out: Any, progress: bool
) -> Stabilized:
    home, place, count = stack.place, place_of_work(stack, settings), stack.shape[0]
    if out is None:
        size = prod(stack.shape) * stack.dtype.itemsize
        require_room(home, size, "the stabilized movie", "pass a memory map or Zarr array as out")
        with home.active():
            target = adopt(home.empty(stack.shape, home.dtype(stack.dtype)), "out")
    else:
        target = checked_out(out, stack.shape, stack.dtype, stack)
    shift, score = np.empty((count, len(settings.shape))), np.empty(count, score_dtype(settings))
    with place.active(), progress_bar(progress, count, "stabilizing", "frames") as advance:
        if count:
            numbers = sampled(count, settings, place, builds=reference is None)
            aligner = aligner_for(stack, numbers, reference, settings)
        for span in settings.spans(count, place):
            chunk = settings.read(stack, span, place)
            shift[span], score[span] = measure(chunk, aligner, settings)
            is_view = not target.lazy and home.abilities.engine != "portable"
            view = target.array[span, ...] if is_view else None
            if (result := correct(chunk, shift[span], settings, view)) is not view:
                target.array[span, ...] = home.put(result)
            advance(span.stop - span.start)
    lost = np.isnan(shift[:, 0])
    if 2 * lost.sum() > count:
        warn_caller(
            f"{lost.sum()} of {count} frames have no sure match, and were left unmoved; they may "
            "move further than max_shift, need highpass, or be too unlike the reference"
        )
    columns = (stack.restore(home.put(column)) for column in (shift, score, lost))
    return Stabilized(stack.restore(target.array) if out is None else out, *columns)


def _adopted(frames: Any) -> Source:
    if is_dask(frames) and np.isnan(frames.shape).any():
        raise ValueError("frames has chunks of unknown size; call frames.compute_chunk_sizes()")
    if isinstance(frames, Iterable) and not hasattr(frames, "__getitem__"):
        frames = list(map(copied, frames))
    if isinstance(frames, list | tuple) and not frames:
        raise ValueError("frames is empty, so there is nothing to stabilize")
    return adopt(frames, "frames")


def _as_stack(reference: Any, shape: Shape, *, keep_lazy: bool) -> Any:
    frame = adopt(reference, "reference")
    if frame.shape != shape:
        raise ValueError(
            f"reference has shape {frame.shape}, but must be one frame, of shape {shape}; to "
            "match only a part of it, pass mask"
        )
    return reference[None] if keep_lazy and is_dask(reference) else stack_of_one(frame)

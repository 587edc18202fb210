"""Windows whose estimate cannot be trusted, and that are not flat, scored one by one."""

from math import prod
from typing import NamedTuple

from gpuncc._backend import Array, Place, Shape
from gpuncc._math.sliding import flat_offsets
from gpuncc._math.standardise import standardise


class RawSamples(NamedTuple):
    """The raw values behind a chunk's maps.

    Shapes: frames (G, B, C, *tile), present (G, B, *tile), templates (G, K, C, *window) and
    weights (G, K, *window). `least_weight` (G, K) is the overlap under which a score is NaN.
    """

    frames: Array
    present: Array | None
    templates: Array
    weights: Array | None
    least_weight: Array


def repair(
    place: Place, scores: Array, doubtful: Array, count: int, samples: RawSamples, demean: bool
) -> Array:
    """`scores` (G, B, K, *map) with its `count` doubtful windows recomputed from the definition."""
    xp = place.xp
    flags = xp.reshape(doubtful, (-1,))
    # Unlike nonzero, a search of the running count needs no further word from the device.
    rank = xp.cumulative_sum(xp.astype(flags, xp.int64))
    windows = xp.searchsorted(rank, place.arange(count) + 1)
    # As many windows at once as hold the samples of the chunk, so that scratch stays the same.
    tile, window = samples.frames.shape[3:], samples.templates.shape[3:]
    step = max(1, prod(scores.shape[:3]) * prod(tile) // prod(window))
    flat = RawSamples(*(x if x is None else xp.reshape(x, (-1,)) for x in samples))
    exact = [
        _score_windows(
            place, windows[i : min(i + step, count)], scores.shape, samples, flat, demean
        )
        for i in range(0, count, step)
    ]
    spread_out = xp.take(xp.astype(xp.concat(exact), scores.dtype), xp.maximum(rank - 1, 0))
    return xp.where(doubtful, xp.reshape(spread_out, scores.shape), scores)


def _score_windows(
    place: Place, windows: Array, maps: Shape, samples: RawSamples, flat: RawSamples, demean: bool
) -> Array:
    xp = place.xp
    (_, batch, bank), channels = maps[:3], samples.frames.shape[2]
    tile, window = tuple(samples.frames.shape[3:]), tuple(samples.templates.shape[3:])
    corner, stride = xp.zeros_like(windows), 1
    for length, n in zip(maps[:2:-1], tile[::-1], strict=True):
        corner, windows, stride = corner + windows % length * stride, windows // length, stride * n
    frame = windows // bank
    template = frame // batch * bank + windows % bank

    def gather(array: Array, item: Array, planes: int, plane: int, offsets: Array) -> Array:
        index = (item[:, None, None] * planes + place.arange(planes)[:, None]) * plane + offsets
        return xp.reshape(xp.take(array, xp.reshape(index, (-1,))), index.shape)

    size = prod(window)
    in_frame, in_template = (
        corner[:, None, None] + flat_offsets(place, window, tile),
        place.arange(size),
    )
    f = gather(flat.frames, frame, channels, prod(tile), in_frame)
    t = gather(flat.templates, template, channels, size, in_template)
    weights = None if flat.weights is None else gather(flat.weights, template, 1, size, in_template)
    if flat.present is not None:
        here = xp.astype(gather(flat.present, frame, 1, prod(tile), in_frame), xp.float64)
        weights = here if weights is None else weights * here
    a, b = (standardise(xp, x, weights, demean) for x in (f, t))
    scores = xp.sum(a * xp.conj(b), axis=(-2, -1))
    if flat.present is None:
        return scores
    overlap = xp.sum(weights, axis=(-2, -1))
    enough = (overlap > 0) & (overlap >= xp.take(flat.least_weight, template))
    return xp.where(enough, scores, xp.nan)

"""A caller's template and mask, checked and copied into one standard form."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuncc._backend import HOST, Array, Place, Shape, Source, adopt
from gpuncc._backend.cuda import working_place
from gpuncc._backend.warn import warn_caller
from gpuncc._engines.interface.options import Options


@dataclass(frozen=True)
class Template:
    """One template, or an array of them.

    Attributes
    ----------
    values : (*batch, channels, *window)
        The caller's values, exactly, with zeros for those that are not finite.
    weights : (*batch, *window) float64, or None for all ones
        At most 1. All zero only in a broken template.
    broken : (*batch) bool, or None if there is none
        Templates with no defined score.
    """

    values: Array
    weights: Array | None
    broken: Array | None
    place: Place
    batch: Shape
    channels: int
    window: Shape
    dtype: np.dtype[Any]


def prepare_template(template: Any, mask: Any, options: Options, *, warn: bool = True) -> Template:
    source = adopt(template, "template")
    ndim = _searched_axes(source.shape, options)
    # A GPU that is not there is refused now, rather than at the first frames.
    working_place(options.device)
    with source.place.active():
        prepared = _prepare(source, mask, ndim, options, warn)
    source.place.wait()
    return prepared


def channels_first(xp: Any, array: Array, ndim: int, channel_axis: int | None) -> Array:
    """A view of `array` whose last axes are (channels, *searched)."""
    if channel_axis is None:
        return array[(..., None, *[slice(None)] * ndim)]
    axes = list(range(array.ndim))
    axes.insert(len(axes) - ndim - 1, axes.pop(channel_axis))
    return array.transpose(axes) if xp is np else xp.permute_dims(array, tuple(axes))


def as_given(values: Array, ndim: int, channel_axis: int | None) -> Array:
    """Undoes `channels_first`, on the host."""
    if channel_axis is None:
        return values.squeeze(-ndim - 1)
    return np.moveaxis(values, -ndim - 1, channel_axis)


def check_rewritten(template: Template, options: Options) -> bool:
    """Whether new values of a template on the host are finite. If so, flat ones get a warning."""
    if template.dtype.kind in "fc" and not HOST.all_set(np.isfinite(template.values)):
        return False
    if not _is_plainly_textured(template):
        _warn_if_useless(template, options.demean)
    return True


def _searched_axes(shape: Shape, options: Options) -> int:
    rank = len(shape) - (options.channel_axis is not None)
    ndim = rank if options.ndim is None else options.ndim
    besides = "" if options.channel_axis is None else " besides its channel axis"
    if rank < max(ndim, 1):
        raise ValueError(
            f"template has shape {shape}, but needs at least {max(ndim, 1)} axes{besides}"
            + ("; lower ndim" if ndim > 1 else "")
        )
    if ndim > 3:
        raise ValueError(
            f"template has shape {shape}, but only 1, 2 or 3 axes can be searched; "
            "pass ndim to treat the leading axes as a batch, or channel_axis for a channel axis"
        )
    if options.channel_axis is not None and options.channel_axis < -ndim - 1:
        raise ValueError(
            f"channel_axis must be from {-ndim - 1} to -1 when {ndim} axes are searched, "
            f"but got {options.channel_axis}"
        )
    if 0 in shape[-ndim - (options.channel_axis is not None) :]:
        raise ValueError(f"template is empty (shape {shape}); it needs a sample on every axis")
    return ndim


def _prepare(source: Source, mask: Any, ndim: int, options: Options, warn: bool) -> Template:
    place, xp = source.place, source.place.xp
    if not place.has_float64():
        raise TypeError(f"template is on {place.name}, which has no float64; move it to the CPU")
    values = channels_first(xp, source.read(), ndim, options.channel_axis)
    channel, searched = -ndim - 1, tuple(range(-ndim, 0))
    window = tuple(values.shape[-ndim:])
    weights = None if mask is None else _mask_weights(mask, place, values.shape[:channel], window)
    if source.missing is not None and source.missing.any():
        missing = channels_first(np, np.asarray(source.missing), ndim, options.channel_axis)
        weights = _without(xp, weights, missing.any(axis=channel))

    broken = None
    if source.dtype.kind in "fc" and not place.all_set(finite := xp.isfinite(values)):
        undefined = ~xp.all(finite, axis=channel)
        values = xp.where(finite, values, xp.zeros_like(values))
        if options.nan_policy == "omit":
            weights = _without(xp, weights, undefined)
        else:
            counted = undefined if weights is None else undefined & (weights > 0)
            broken = xp.any(counted, axis=searched)
            if options.nan_policy == "raise" and bool(xp.any(broken)):
                raise ValueError(
                    "template holds NaN or infinity and nan_policy is 'raise'; "
                    "mask those samples or pass nan_policy='omit'"
                )

    batch = tuple(values.shape[:channel])
    if weights is not None:
        largest = xp.max(weights, axis=searched, keepdims=True)
        if not place.all_set(is_used := largest > 0):
            empty = place.reshape(~is_used, weights.shape[:-ndim])
            broken = empty if broken is None else broken | empty
            largest = xp.where(is_used, largest, 1.0)
        weights = weights / largest
        if weights.shape[:-ndim] != batch:
            batch = np.broadcast_shapes(batch, weights.shape[:-ndim])
            weights = xp.broadcast_to(weights, batch + window)
    if broken is not None:
        broken = xp.broadcast_to(broken, batch) if bool(xp.any(broken)) else None
    copy = place.empty(batch + tuple(values.shape[channel:]), values.dtype)
    copy[...] = values
    channels = values.shape[channel]
    template = Template(copy, weights, broken, place, batch, channels, window, source.dtype)
    if warn and not _is_plainly_textured(template):
        _warn_if_useless(template, options.demean)
    return template


def _without(xp: Any, weights: Array | None, missing: Array) -> Array:
    kept = xp.astype(~missing, xp.float64)
    return kept if weights is None else weights * kept


def _mask_weights(mask: Any, place: Place, batch: Shape, window: Shape) -> Array:
    source, xp, ndim = adopt(mask, "mask"), place.xp, len(window)
    if source.dtype.kind == "c":
        raise TypeError("mask must hold booleans or non-negative weights, but it is complex")
    pairs = zip(source.shape[:-ndim][::-1], batch[::-1], strict=False)
    if source.shape[-ndim:] != window or any(1 not in (a, b) and a != b for a, b in pairs):
        raise ValueError(
            f"mask has shape {source.shape}, but needs the template's searched shape {window}"
            + (f", or {tuple(batch) + window} for one mask each" if batch else "")
        )
    weights = place.put(source.place.without_subnormals(source.read()), xp.float64)
    if source.missing is not None:
        weights = xp.where(place.put(np.asarray(source.missing)), 0.0, weights)
    if source.dtype.kind in "if" and not place.all_set(xp.isfinite(weights) & (weights >= 0)):
        raise ValueError("mask has a negative or non-finite weight; weights must be 0 or more")
    if not place.all_set(xp.any(weights > 0, axis=tuple(range(-ndim, 0)))):
        raise ValueError("mask is all zero, so no sample counts; it is True where a sample counts")
    return weights


def _is_plainly_textured(template: Template) -> bool:
    """Whether two samples that count show that a lone template on the host is not flat."""
    if template.batch or template.broken is not None or template.place is not HOST:
        return False
    values, weights, size = template.values, template.weights, math.prod(template.window)
    # A mask is least likely to leave out those near the middle.
    middle = size // 2 + template.window[-1] // 2 * (len(template.window) > 1 and size % 2 == 0)
    a, b = middle % size, (middle - 1 - template.window[-1] // 4) % size
    counts = weights is None or (weights.item(a) > 0 and weights.item(b) > 0)
    return bool(counts and values.item(a) != values.item(b))


def _warn_if_useless(template: Template, demean: bool) -> None:
    xp, count, size = template.place.xp, math.prod(template.batch), math.prod(template.window)
    values = template.place.without_subnormals(template.values)
    values = template.place.reshape(values, (count, template.channels, size))
    if template.weights is None:
        same = values == (values[..., :1] if demean else 0)
    else:
        weights = xp.reshape(template.weights, (count, 1, size))
        heaviest = xp.broadcast_to(
            xp.argmax(weights, axis=-1, keepdims=True), (*values.shape[:2], 1)
        )
        pivot = xp.take_along_axis(values, heaviest, axis=-1) if demean else 0
        same = (values == pivot) | (weights == 0)
    flat = xp.all(same, axis=(1, 2))
    which = "the template" if count == 1 else "a template"
    if template.broken is not None:
        flat = flat & ~xp.reshape(template.broken, (count,))
        warn_caller(
            f"{which} holds NaN or infinity, or has no usable sample, so its scores are NaN; "
            "nan_policy='omit' leaves non-finite samples out"
        )
    if bool(xp.any(flat)):
        warn_caller(f"{which} is flat (all its samples are equal), so it scores 0 everywhere")

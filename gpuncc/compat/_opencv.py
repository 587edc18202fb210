"""OpenCV's `matchTemplate`: its arguments, and which route each method takes."""

from functools import reduce
from typing import Any

import numpy as np

from gpuncc._backend import HOST, require_room
from gpuncc._backend.warn import warn_caller
from gpuncc._matcher import ncc
from gpuncc._plan.arguments import check_integer
from gpuncc.compat._arguments import Host, check_fits, host_array
from gpuncc.compat._scaling import safe_exponent, scaled

TM_SQDIFF = 0
TM_SQDIFF_NORMED = 1
TM_CCORR = 2
TM_CCORR_NORMED = 3
TM_CCOEFF = 4
TM_CCOEFF_NORMED = 5

# A strip has about this many windows, so that its float64 scratch is reused and stays in cache.
_STRIP_WINDOWS = 2**15


def matchTemplate(
    image: Any, templ: Any, method: int, result: Any = None, mask: Any = None
) -> Host:
    """Stands in for `cv2.matchTemplate`.

    Parameters
    ----------
    image : (H, W[, C]) array
        Of any real dtype.
    templ : (h, w[, C]) array
        Without a mask, a template that is at least as large as the image on both axes swaps
        places with it.
    method : int
        One of the ``TM_*`` constants, which equal OpenCV's.
    result : array, optional
        Is filled and returned if it is float32 and has the result's shape. Any other is left alone.
    mask : (h, w[, 1 or C]) array, optional
        An integer or boolean mask selects its nonzero samples. A float mask holds weights, which
        count once in the means and squared in the sums.

    Returns
    -------
    (H − h + 1, W − w + 1) float32 array
        Channels are pooled. A match is at its first sample.

    Examples
    --------
    >>> from gpuncc import compat
    >>> compat.matchTemplate([[5, 5, 5, 9, 5]], [[5, 9, 5]], compat.TM_SQDIFF)
    array([[16., 32.,  0.]], dtype=float32)
    """
    method = check_integer("method (a TM_* constant)", method, TM_SQDIFF, TM_CCOEFF_NORMED)
    image, templ = _with_channels(image, "image"), _with_channels(templ, "templ")
    if image.shape[2] != templ.shape[2]:
        raise ValueError(
            f"image has {image.shape[2]} channels, but templ has {templ.shape[2]}; "
            "they must be equal"
        )
    weights = _weights(mask, templ)
    if weights is None and image.size and all(np.less_equal(image.shape, templ.shape)):
        image, templ = (image, templ) if image.shape == templ.shape else (templ, image)
    check_fits(image, templ, "image", "templ")
    shape = (len(image) - len(templ) + 1, image.shape[1] - templ.shape[1] + 1)
    target = _target(result, shape)

    if _is_a_score(method, weights):
        values = ncc(
            image,
            templ,
            mask=None if weights is None else weights[..., 0] ** 2,
            demean=method == TM_CCOEFF_NORMED,
            channel_axis=-1,
            dtype=np.float32,
        )
    else:
        # A sum beyond the range of float32 is infinite, and one of a non-finite sample is NaN.
        with np.errstate(all="ignore"):
            values = _from_sums(image, templ, method, weights, shape)
    if target is None:
        return values
    target[...] = values.reshape(target.shape)
    return target


def _is_a_score(method: int, weights: Host | None) -> bool:
    """Whether `ncc`, which has one set of weights for all channels, means and sums, gives it."""
    if method not in (TM_CCORR_NORMED, TM_CCOEFF_NORMED):
        return False
    if weights is None:
        return True
    binary = ((weights == 0) | (weights == weights.max())).all()
    return bool((weights == weights[..., :1]).all() and (binary or method == TM_CCORR_NORMED))


def _from_sums(
    image: Host, templ: Host, method: int, weights: Host | None, shape: tuple[int, int]
) -> Host:
    # Imported here, so that the other routes do not wait for these kernels.
    from gpuncc.compat._sums import Channel, Strip

    # The result, and a map of scores for each channel.
    size = shape[0] * shape[1] * (4 + 8 * image.shape[2])
    require_room(HOST, size, f"this method on an image of {image.shape}", "match it in parts")
    heaviest = 1.0 if weights is None else weights.max()
    masks = np.broadcast_to(1.0 if weights is None else weights / heaviest, templ.shape)
    exponent, (kind, normed) = safe_exponent(image, templ), divmod(method, 2)
    dtype = "float64" if method in (TM_SQDIFF, TM_SQDIFF_NORMED) else "float32"
    channels = [
        Channel(image[..., c], templ[..., c], masks[..., c], exponent, dtype)
        for c in np.flatnonzero(masks.any(axis=(0, 1)))
    ]
    if method == TM_CCOEFF_NORMED and not any(c.moments.spread for c in channels):
        warn_caller("the template is flat (all its samples are equal), so it scores 0 everywhere")
    sums_of = (Strip.distance, Strip.product, Strip.covariance)[kind]
    # Strips overlap by a template, so they are at least two templates high.
    values, step = np.empty(shape, np.float32), max(2 * len(templ), _STRIP_WINDOWS // shape[1])
    for rows in (slice(start, start + step) for start in range(0, shape[0], step)):
        strips = [Strip(channel, rows) for channel in channels]
        sums = reduce(np.add, map(sums_of, strips))
        if normed:
            energies = zip(*(s.energies(method == TM_CCOEFF_NORMED) for s in strips), strict=True)
            frame_norm, template_norm = (np.sqrt(reduce(np.add, x)) for x in energies)
            values[rows] = _ratio(sums, frame_norm * template_norm, method, weights is not None)
        else:
            values[rows] = scaled(sums, -2 * exponent) * heaviest**2
    return values


def _ratio(sums: Host, norms: Host, method: int, masked: bool) -> Host:
    ratio = sums / norms
    ratio[norms == 0] = method == TM_SQDIFF_NORMED
    # OpenCV does not limit the normalized distance when there is a mask.
    return ratio if method == TM_SQDIFF_NORMED and masked else np.clip(ratio, -1, 1, out=ratio)


def _with_channels(value: Any, name: str) -> Host:
    """(rows, columns, channels). A vector is one column, as it is in OpenCV 4."""
    array, _ = host_array(value, name)
    if not 1 <= array.ndim <= 3:
        raise ValueError(
            f"{name} has shape {array.shape}, but must be (rows, columns) or "
            "(rows, columns, channels); gpuncc.ncc takes batches and volumes"
        )
    return array.reshape(array.shape + (1,) * (3 - array.ndim))


def _weights(mask: Any, templ: Host) -> Host | None:
    if mask is None:
        return None
    mask = _with_channels(mask.filled(0) if np.ma.isMaskedArray(mask) else mask, "mask")
    if mask.size == 0:
        return None
    if mask.shape not in (templ.shape, (*templ.shape[:2], 1)):
        raise ValueError(
            f"mask has shape {mask.shape}, but needs the shape of templ, {templ.shape}, "
            "or that with one channel"
        )
    weights = (mask if mask.dtype.kind == "f" else mask != 0).astype(np.float64)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("mask has a negative or non-finite weight; weights must be 0 or more")
    if not weights.any():
        raise ValueError("mask is all zero, so no sample counts; it is nonzero where one does")
    return weights


def _target(result: Any, shape: tuple[int, int]) -> Host | None:
    """`result`, if OpenCV would write into it."""
    if result is None:
        return None
    if not isinstance(result, np.ndarray):
        raise TypeError(f"result must be a NumPy array or None, but got {type(result).__name__}")
    if result.dtype != np.float32 or result.shape not in (shape, (*shape, 1)):
        return None
    if not result.flags.writeable:
        raise ValueError("result is read-only; pass a writable array, or None")
    return result

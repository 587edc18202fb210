"""OpenCV's `matchTemplate`: its arguments, and which route each method takes."""

from typing import Any

import numpy as np

from gpuncc._backend import HOST, require_room
from gpuncc._backend.warn import warn_caller
from gpuncc._engines.interface.sums import SumsProblem
from gpuncc._matcher import ncc
from gpuncc._plan.arguments import check_integer
from gpuncc.compat._arguments import Host, check_fits, host_array
from gpuncc.compat._sums import safe_exponent, scaled, window_sums

TM_SQDIFF = 0
TM_SQDIFF_NORMED = 1
TM_CCORR = 2
TM_CCORR_NORMED = 3
TM_CCOEFF = 4
TM_CCOEFF_NORMED = 5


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
    is_swapped = len(image) <= len(templ) and image.shape[1] <= templ.shape[1]
    if is_swapped and weights is None and image.size and image.shape != templ.shape:
        image, templ = templ, image
    check_fits(image, templ, "image", "templ")
    shape = (len(image) - len(templ) + 1, image.shape[1] - templ.shape[1] + 1)
    target = _target(result, shape)

    if _is_a_score(method, weights):
        mask, demean = None if weights is None else weights[..., 0] ** 2, method == TM_CCOEFF_NORMED
        values = ncc(image, templ, mask=mask, demean=demean, channel_axis=-1, dtype=np.float32)
    else:
        # A sum beyond the range of float32 is infinite, and one of a non-finite sample is NaN.
        with np.errstate(all="ignore"):
            values = _sums(image, templ, method, weights, shape)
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


def _sums(
    image: Host, templ: Host, method: int, masks: Host | None, shape: tuple[int, int]
) -> Host:
    # The result, and the map of scores for each channel that an engine may ask for.
    size = shape[0] * shape[1] * (4 + 8 * image.shape[2])
    require_room(HOST, size, f"this method on an image of {image.shape}", "match it in parts")
    heaviest = 1.0
    if masks is not None:
        heaviest, masks = masks.max(), np.broadcast_to(masks, templ.shape)
        used = masks.any(axis=(0, 1))
        if not used.all():
            image, templ, masks = image[..., used], templ[..., used], masks[..., used]
        masks = masks / heaviest
    if method == TM_CCOEFF_NORMED and masks is not None:
        counted = (templ[..., c][masks[..., c] > 0] for c in range(templ.shape[2]))
        if all((samples == samples[0]).all() for samples in counted):
            warn_caller(
                "the template is flat (all its samples are equal), so it scores 0 everywhere"
            )
    exponent = safe_exponent(image, templ)
    problem = SumsProblem(
        template=scaled(templ, exponent).transpose(2, 0, 1),
        masks=None if masks is None else masks.transpose(2, 0, 1),
        demean=method // 2 != 1,
        is_distance=method < TM_CCORR,
        is_normalised=method % 2 == 1,
        gain=float(np.ldexp(heaviest, -exponent) if exponent else heaviest),
        precision="float32",
    )
    return window_sums((scaled(image, exponent) if exponent else image).transpose(2, 0, 1), problem)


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

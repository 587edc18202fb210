"""scikit-image's `match_template`."""

from typing import Any

import numpy as np

from gpuncc._matcher import ncc
from gpuncc.compat._arguments import Host, check_fits, host_array


def match_template(
    image: Any,
    template: Any,
    pad_input: bool = False,
    mode: Any = "constant",
    constant_values: Any = 0,
) -> Host:
    """Stands in for `skimage.feature.match_template`.

    Parameters
    ----------
    image : (M, N[, P]) array
    template : (m, n[, p]) array
        With as many axes as the image, and no longer on any.
    pad_input : bool
        False gives M − m + 1 scores an axis, and a match peaks at its first sample. True gives
        M scores, and a match peaks at its sample m // 2.
    mode, constant_values
        How `numpy.pad` extends the image when `pad_input` is True.

    Returns
    -------
    array
        float32 for a float16 or float32 image, else float64.

    Examples
    --------
    >>> from gpuncc.compat import match_template
    >>> match_template([[5, 5, 5, 9, 5]], [[0, 1, 0]], pad_input=True, mode="edge").round(6)
    array([[ 0. ,  0. , -0.5,  1. , -0.5]])
    """
    image, given = host_array(image, "image")
    template, _ = host_array(template, "template")
    if image.ndim not in (2, 3):
        raise ValueError(
            f"image has shape {image.shape}, but needs 2 or 3 axes; gpuncc.ncc takes signals "
            "and batches"
        )
    if template.ndim != image.ndim:
        raise ValueError(
            f"template has shape {template.shape}, but needs {image.ndim} axes, like the image; "
            "give it an axis of length 1, or use gpuncc.ncc to search a stack of images"
        )
    check_fits(image, template, "image", "template")
    dtype = np.float32 if given.char in "ef" else np.float64
    # A wrong mode is an error even where no padding is needed.
    _pad(np.ones((1,) * image.ndim), (1,) * image.ndim, mode, constant_values)
    if not pad_input:
        return ncc(image, template, ndim=image.ndim, dtype=dtype)
    if mode == "empty" or (mode == "constant" and not np.any(constant_values)):
        return ncc(image, template, mode="same", ndim=image.ndim, dtype=dtype)
    # The peer pads by a whole template, which sets the slope of "linear_ramp".
    padded = _pad(image.astype(dtype, copy=False), template.shape, mode, constant_values)
    needed = tuple(slice(m - m // 2, (m - 1) // 2 - m) for m in template.shape)
    return ncc(padded[needed], template, ndim=image.ndim, dtype=dtype)


def _pad(image: Host, widths: tuple[int, ...], mode: Any, constant_values: Any) -> Host:
    values = {"constant_values": constant_values} if mode == "constant" else {}
    try:
        return np.pad(image, [(width, width) for width in widths], mode, **values)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"mode and constant_values must be ones that numpy.pad takes, but got {mode!r} and "
            f"{constant_values!r} ({error})"
        ) from None

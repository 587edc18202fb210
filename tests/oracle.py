"""The definition of the score, written naively. It shares no code with the package.

It works in float64, so it serves on every platform. Each window loses one of its own samples,
exactly, and is scaled before anything is squared, so no input is too large or too small for it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

TOLERANCE = {"float32": 1e-4, "complex64": 1e-4, "float64": 1e-9, "complex128": 1e-9}
# For the few tests that measure float64's own rounding.
IS_EXTENDED = np.finfo(np.longdouble).nmant >= 63


def oracle(
    frames, template, *, ndim=None, channel_axis=None, mask=None, frame_mask=None, **options
):
    """Takes the options of `gpuncc.ncc` that change the result."""
    frames, template = np.asarray(frames), np.asarray(template)
    if ndim is None:
        ndim = template.ndim - (channel_axis is not None)
    if channel_axis is None:
        frames, template = (np.expand_dims(x, -ndim - 1) for x in (frames, template))
    else:
        frames, template = (np.moveaxis(x, channel_axis, -ndim - 1) for x in (frames, template))
    mask = np.ones(template.shape[-ndim:]) if mask is None else np.asarray(mask)
    present = np.asarray(True if frame_mask is None else frame_mask, bool)
    batch = np.broadcast_shapes(
        frames.shape[: -ndim - 1], template.shape[: -ndim - 1], mask.shape[:-ndim]
    )
    present = np.broadcast_to(present, batch + frames.shape[-ndim:])
    mask = np.broadcast_to(mask, batch + mask.shape[-ndim:])
    frames, template = (
        np.broadcast_to(x, batch + x.shape[-ndim - 1 :]) for x in (frames, template)
    )
    maps = [
        _one_map(frames[i], template[i], mask[i], present[i], **options) for i in np.ndindex(batch)
    ]
    return np.reshape(maps, batch + maps[0].shape)


def _one_map(
    frame,
    template,
    mask,
    present,
    mode="valid",
    boundary="zeros",
    part="real",
    demean=True,
    nan_policy="propagate",
    min_overlap=0.3,
):
    mask = mask.astype(np.float64)
    window = mask.shape
    pads = [
        {"valid": (0, 0), "same": (m // 2, (m - 1) // 2), "full": (m - 1, m - 1)}[mode]
        for m in window
    ]
    finite = np.isfinite(frame).all(axis=0)
    if nan_policy == "omit":
        present = present & finite
        mask = mask * np.isfinite(template).all(axis=0)
    frame = np.pad(np.where(finite, frame, frame.dtype.type(0)), [(0, 0), *pads])
    present = np.pad(present, pads, constant_values=boundary == "zeros")
    finite = np.pad(finite, pads, constant_values=True)

    windows = np.moveaxis(sliding_window_view(frame, window, range(1, frame.ndim)), 0, len(window))
    present, finite = sliding_window_view(present, window), sliding_window_view(finite, window)
    shape, channels = present.shape[: len(window)], len(frame)
    t = np.where(mask > 0, template, template.dtype.type(0)).reshape(1, channels, -1)
    scores = np.empty(shape, np.complex128)
    for row in np.ndindex(shape[:-1]):
        w = (present[row] * mask).reshape(shape[-1], 1, -1)
        f = windows[row].reshape(shape[-1], channels, -1)
        a, b = (unit_deviations(np.broadcast_to(x, f.shape), w, demean) for x in (f, t))
        score = (a * b.conj()).sum(axis=(1, 2))
        overlap = w.sum(axis=(1, 2))
        scarce = (overlap == 0) | (overlap < min_overlap * mask.sum() * (1 - 1e-14))
        poisoned = ((w > 0) & ~finite[row].reshape(w.shape)).any(axis=(1, 2))
        scores[row] = np.where(scarce | poisoned, np.nan, score)
    if part == "complex":
        return scores
    return abs(scores) if part == "abs" else scores.real.copy()


def unit_deviations(x, w, demean):
    """√w (x − x̄) with a norm of 1, or 0 if it is flat. Rows are (channels, samples)."""
    if x.dtype.kind == "c":
        parts = unit_deviations(np.concatenate([x.real, x.imag], axis=1), w, demean)
        return parts[:, : x.shape[1]] + 1j * parts[:, x.shape[1] :]
    # Less one of its own samples first, so that a flat window is exactly zero.
    pivot = np.take_along_axis(x, w.argmax(axis=-1, keepdims=True), axis=-1)
    pivot = pivot if demean else np.zeros_like(pivot)
    x = np.where(w > 0, x, pivot)
    with np.errstate(all="ignore"):
        if x.dtype.kind in "ui":
            # The larger less the smaller always fits an unsigned integer.
            size = np.maximum(x, pivot).astype(np.uint64) - np.minimum(x, pivot).astype(np.uint64)
            x = np.where(x < pivot, -1.0, 1.0) * size
        else:
            x, pivot = (y.astype(np.result_type(y, np.float64)) for y in (x, pivot))
            overflows = np.isinf(x - pivot).any(axis=(1, 2), keepdims=True)
            x = np.where(overflows, x / 2 - pivot / 2, x - pivot)
        x = _over(x, abs(x).max(axis=(1, 2), keepdims=True)).astype(np.float64)
        if demean:
            x = x - _over((w * x).sum(axis=-1, keepdims=True), w.sum(axis=-1, keepdims=True))
        x = x * np.sqrt(w)
        x = _over(x, abs(x).max(axis=(1, 2), keepdims=True))
        return _over(x, np.sqrt((x * x).sum(axis=(1, 2), keepdims=True)))


def _over(x, divisor):
    return x / np.where(divisor == 0, 1, divisor)


def assert_keeps_promise(scores, expected):
    """Every score is in range and within its dtype's tolerance, and NaN exactly where expected."""
    scores = np.asarray(scores)
    assert scores.shape == expected.shape
    np.testing.assert_array_equal(np.isnan(scores), np.isnan(expected))
    np.testing.assert_allclose(scores, expected, rtol=0, atol=TOLERANCE[scores.dtype.name])
    assert not (abs(scores) > 1).any()

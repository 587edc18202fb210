"""OpenCV's and ObsPy's formulas, written naively in long doubles.

Each returns the values, and the size against which an error in each is measured.
"""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from tests.cases import hard_case
from tests.oracle import IS_EXTENDED


def opencv(image, templ, method, mask=None):
    image, templ = (np.atleast_3d(x).astype(np.longdouble) for x in (image, templ))
    weights = np.ones(templ.shape) if mask is None else np.atleast_3d(mask)
    weights = weights if weights.dtype.kind == "f" else weights != 0
    w = np.broadcast_to(weights.astype(np.longdouble), templ.shape).reshape(-1, templ.shape[2])
    rows = []
    for row in sliding_window_view(image, templ.shape)[:, :, 0]:
        f, t = np.where(w > 0, row.reshape(len(row), *w.shape), 0), templ.reshape(1, *w.shape)
        if method >= 4:
            f, t = _less_mean(f, w), _less_mean(t, w)
        terms = (f - t) ** 2 if method < 2 else f * t
        rows.append(np.broadcast_arrays(*((w**2 * x).sum((1, 2)) for x in (terms, f**2, t**2))))
    sums, frame_energy, template_energy = np.moveaxis(np.array(rows), 1, 0)
    norm = np.sqrt(frame_energy * template_energy)
    if method % 2 == 0:
        return sums, sums if method == 0 else norm
    ratio = np.where(norm == 0, method == 1, sums / np.where(norm == 0, 1, norm))
    if method == 1:
        ratio = np.minimum(ratio, 1) if mask is None else ratio
        return ratio, ratio
    return ratio, np.ones(ratio.shape)


def _less_mean(x, w):
    x = x - np.take_along_axis(x, w.argmax(axis=0)[None, None], axis=1)
    total = w.sum(axis=0)
    return x - (w * x).sum(axis=1, keepdims=True) / np.where(total > 0, total, 1)


def obspy(data, template, mode, normalize, demean):
    """For `normalize` "naive" and None. With "full" it is the oracle's score."""
    f, t = (np.asarray(x, np.result_type(x, np.longdouble)) for x in (data, template))
    m, raw = len(t), f
    if demean:
        f, t = (x - x[0] - (x - x[0]).mean() for x in (f, t))
    pads = {"valid": (0, 0), "same": (m // 2, (m - 1) // 2), "full": (m - 1, m - 1)}[mode]
    windows = sliding_window_view(np.pad(f, pads), m).copy()
    if demean:
        # The template sums to 0, so a constant in a window changes nothing but the rounding.
        windows[pads[0] : len(windows) - pads[1]] = sliding_window_view(raw, m)
        windows = windows - windows[:, :1]
        windows = windows - windows.mean(axis=1, keepdims=True)
    sums, size = windows @ t.conj(), _norm(windows) * _norm(t)
    divisor = (_norm(f) * _norm(t) or 1) if normalize == "naive" else 1
    return sums / divisor, size / divisor


def _norm(x):
    return np.sqrt((abs(x) ** 2).sum(axis=-1))


def hard_pair(seed, dtype, ndim):
    """A hard frame and template, less the samples beyond the range that the sums are kept over."""
    if np.dtype(dtype).char in "dD" and not IS_EXTENDED:
        pytest.skip("plain sums of extreme float64 need wider numbers")
    arrays = hard_case(seed, dtype, ndim)[:2]
    sizes = [abs(x.astype(np.clongdouble)) for x in arrays]
    least = max(size.max() for size in sizes) * np.longdouble("1e-280")
    return [np.where(size < least, 0, x) for x, size in zip(arrays, sizes, strict=True)]


def assert_within(values, expected, size, tolerance):
    """Within `tolerance` times `size`, as far as the range of the values' dtype allows."""
    assert values.shape == expected.shape
    np.testing.assert_array_equal(np.isnan(values), np.isnan(expected))
    limits, allowed = np.finfo(values.dtype), tolerance * size
    with np.errstate(invalid="ignore"):
        close = abs(values - expected) <= allowed + limits.smallest_subnormal
    overflows = np.isinf(values) & (abs(expected) + allowed > limits.max)
    wrong = ~(close | overflows | np.isnan(expected))
    assert not wrong.any(), f"{wrong.sum()} wrong: {values[wrong][:3]} for {expected[wrong][:3]}"

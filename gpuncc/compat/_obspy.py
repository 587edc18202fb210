"""ObsPy's `correlate_template`."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from gpuncc._engines.interface.options import Mode, Options
from gpuncc._engines.interface.sums import SumsProblem
from gpuncc._matcher import ncc
from gpuncc._plan.arguments import check_choice
from gpuncc.compat._arguments import Host, check_fits, host_array
from gpuncc.compat._sums import safe_exponent, scaled, window_sums


def correlate_template(
    data: Any,
    template: Any,
    mode: Mode = "valid",
    normalize: Literal["full", "naive"] | None = "full",
    demean: bool = True,
    method: Literal["auto", "direct", "fft"] = "auto",
) -> Host:
    """Stands in for `obspy.signal.cross_correlation.correlate_template`.

    Parameters
    ----------
    data : (N,) array, list or Trace
    template : (m,) array, list or Trace
        No longer than `data`.
    mode : {"valid", "same", "full"}
        N − m + 1, N or N + m − 1 values. A match that starts at x peaks at x, x + m // 2 or
        x + m − 1.
    normalize : {"full", "naive", None}
        Divide by the norms of the template and each window, by those of the template and all the
        data, or not at all.
    demean : bool
        Remove the template's mean, and each window's with "full" or else that of all the data.
    method : {"auto", "direct", "fft"}
        All give the same values, by the fastest path.

    Returns
    -------
    array
        float32 if both inputs are, and float64 for integers. With ``normalize=None`` and
        ``demean=False`` integers keep their dtype, or get a wider one if a sum does not fit.

    Examples
    --------
    >>> from gpuncc.compat import correlate_template
    >>> correlate_template([5, 5, 5, 9, 5], [0, 1, 0]).round(6)
    array([ 0. , -0.5,  1. ])
    >>> correlate_template([5, 5, 5, 9, 5], [0, 1, 0], normalize=None, demean=False)
    array([5, 5, 9])
    """
    check_choice("mode", mode, ("valid", "same", "full"))
    check_choice("normalize", normalize, ("full", "naive", None))
    check_choice("method", method, ("auto", "direct", "fft"))
    (data, data_dtype), (template, template_dtype) = (
        _signal(data, "data"),
        _signal(template, "template"),
    )
    check_fits(data, template, "data", "template")
    dtypes = [data_dtype, template_dtype]
    is_plain = normalize is None and not demean
    if is_plain and data.dtype.kind in "ui" and template.dtype.kind in "ui":
        return _integer_sums(data, template, mode, np.result_type(*dtypes))
    if not is_plain or np.result_type(*dtypes).kind not in "fc":
        dtypes = [dtype if dtype.kind in "fc" else np.dtype(np.float64) for dtype in dtypes]
    dtype = np.result_type(*dtypes)
    options = Options(
        demean=bool(demean),
        part="complex" if dtype.kind == "c" else "real",
        dtype="float32" if np.finfo(dtype).bits <= 32 else "float64",
    )
    if normalize == "full":
        return ncc(data, template, **vars(replace(options, mode=mode))).astype(dtype, copy=False)
    # A sum beyond the range of the dtype is infinite, and one of a non-finite sample is NaN.
    with np.errstate(all="ignore"):
        return _sums(data, template, mode, normalize == "naive", options).astype(dtype, copy=False)


def _signal(value: Any, name: str) -> tuple[Host, np.dtype[Any]]:
    samples, dtype = host_array(value, name, real=False)
    if samples.ndim != 1:
        raise ValueError(
            f"{name} has shape {samples.shape}, but must be one signal or Trace; "
            "gpuncc.ncc takes several at once"
        )
    return samples, dtype


def _sums(data: Host, template: Host, mode: Mode, naive: bool, options: Options) -> Host:
    exponents, demean, m = (
        (safe_exponent(data), safe_exponent(template)),
        options.demean,
        len(template),
    )
    f, t = map(scaled, (data, template), exponents)
    before, after = {"valid": (0, 0), "same": (m // 2, (m - 1) // 2), "full": (m - 1, m - 1)}[mode]
    # The mean of all the data matters only to the norm, and to windows that overhang an end.
    centred = _centred(f) if demean and (naive or before) else f
    pieces = [
        np.pad(centred[: m - 1], (before, 0)),
        f if exponents[0] else data,
        np.pad(centred[len(f) - m + 1 :], (0, after)),
    ]
    sums = np.concatenate([_products(x, t, options) for x in pieces if len(x) >= m])
    if not naive:
        return scaled(sums, -sum(exponents))
    norm = np.linalg.norm(centred) * np.linalg.norm(_centred(t) if demean else t)
    return sums / (norm or 1.0)


def _centred(x: Host) -> Host:
    # The second mean is the rounding error of the first.
    x = x - x.mean()
    return x - x.mean()


def _products(f: Host, t: Host, options: Options) -> Host:
    """Σ f conj(t) of each window."""

    def real_sums(frame: Host, template: Host) -> Host:
        problem = SumsProblem(
            template[:, None], options.demean, "float64", accuracy=str(options.dtype)
        )
        return window_sums(frame[:, None], problem)[0]

    if options.part == "real":
        return real_sums(f[None], t[None])
    frame = np.stack((f.real, f.imag))
    sums = real_sums(frame, np.stack((t.real, t.imag))).astype(np.complex128)
    sums.imag = real_sums(frame, np.stack((-t.imag, t.real)))
    return sums


def _integer_sums(data: Host, template: Host, mode: Mode, dtype: np.dtype[Any]) -> Host:
    """Exact sums, in the first of `dtype` and int64 that holds them. Beyond that, in float64."""
    from scipy.signal import correlate

    largest = max(-int(data.min()), int(data.max())) * sum(map(abs, template.tolist()))
    if largest > np.iinfo(np.int64).max:
        return correlate_template(data.astype(np.float64), template, mode, None, demean=False)
    # An FFT's sums round to the right integers while they are well within 53 bits.
    method = "auto" if largest * len(data) ** 0.5 < 2**46 else "direct"
    sums = correlate(data.astype(np.int64), template.astype(np.int64), mode, method)
    narrow = sums.astype(dtype)
    return narrow if (narrow == sums).all() else sums

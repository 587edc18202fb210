"""Problems for every resampler, and the check of their results against the definition."""

import numpy as np

from gpuncc._engines.interface.resample import Filter, Mapping, ResampleProblem, shifting, smoothing
from tests.engines.resample import definition

SHAPES = {1: ((90,), (70,)), 2: ((19, 45), (9, 37)), 3: ((9, 10, 27), (3, 4, 19))}


def frames_of(rng, dtype, shape):
    """Values over the whole range of an integer, so that overshoots must be clipped."""
    dtype = np.dtype(dtype)
    if dtype.kind in "iu":
        return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    values = rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype.kind == "c" else 0)
    values[-1].flat[rng.choice(values[-1].size, 6)] = [np.nan] * 4 + [np.inf, -np.inf]
    return values.astype(dtype)


def mapping_of(rng, ndim, has_field):
    """Three rows: inside the frame, across its edge, and turned far out of it."""
    matrix = np.eye(ndim) + rng.normal(size=(3, ndim, ndim)) * np.c_[[0.01, 0.05, 0.7]][..., None]
    offset = np.c_[[3.2, -2.3, 4.0]] + rng.random((3, ndim))
    if not has_field:
        return Mapping(offset, matrix, None, np.array([1, 0, 1]))
    field = rng.normal(size=(2, ndim, *SHAPES[ndim][1])).astype(np.float32) / 2
    field.flat[[5, 7, 9]] = np.nan, np.inf, -1e30
    return Mapping(offset[:2], None, field)


def filter_of(rng, ndim, kind):
    if kind == "shift":
        return shifting(np.c_[[3.0, -2.4]] + np.c_[[0, 1]] * rng.random((2, ndim)))
    if kind == "halve":
        return smoothing(np.array([1, 3, 3, 1]) / 8, ndim, 2)
    if kind == "third":
        return smoothing(np.array([1, 2, 3, 2, 1]) / 9, ndim, 3)
    taps = tuple(rng.random((2, n)) / n for n in (3, 1, 11)[-ndim:])
    first = rng.integers(-6, 2, (2, ndim))
    return Filter(taps, first, first + [1, 0, 4][-ndim:])


def check(make, place, rng, ndim, dtype, how, *, result=None, extend=False, has_field=False):
    """`how` names an interpolant, or a filter. `make` gives the engine for a problem."""
    result, (extent, shape) = np.dtype(result or dtype), SHAPES[ndim]
    frames, fill = frames_of(rng, dtype, (2, 2, *extent)), 7 if result.kind in "iu" else np.nan
    problem = ResampleProblem(place, result, 2, fill, extend)
    engine, slack = make(problem), 3e-6 if problem.precision(frames.dtype) == "f" else 1e-12
    if how in ("linear", "cubic", "sinc"):
        mapping = mapping_of(rng, ndim, has_field)
        expected = definition.warped(frames, mapping, shape, how, fill, extend)
        if has_field:
            mapping = mapping._replace(field=place.put(mapping.field))
        got = engine.warp(place.put(frames), mapping, shape, how)
        # The sinc's polynomials are only close to it.
        slack = 2e-3 if how == "sinc" else slack
    else:
        taps = filter_of(rng, ndim, how)
        expected = definition.filtered(frames, taps, shape, fill, extend)
        got = engine.filter(place.put(frames), taps, shape)
    got = place.to_host(got)
    assert got.dtype == result
    slack *= float(np.abs(frames[np.isfinite(frames)].astype(expected.dtype)).max())
    if result.kind in "iu":
        expected, slack = expected.clip(np.iinfo(result).min, np.iinfo(result).max), slack + 0.5
    np.testing.assert_allclose(got.astype(expected.dtype), expected, rtol=0, atol=slack)

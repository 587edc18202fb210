"""Each method is its own algorithm, and its errors stay within the bounds that it reports."""

from unittest import mock

import numpy as np
import pytest
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

import gpuncc
from gpuncc._backend import HOST
from gpuncc._engines.portable.scores.kaso import Kaso, dirichlet
from gpuncc._engines.portable.scores.lewis import Direct, Lewis
from gpuncc._engines.portable.scores.luo import Luo
from tests.cases import noise, pattern
from tests.oracle import IS_EXTENDED


@pytest.mark.parametrize(("m", "length"), [(1, 1), (1, 8), (27, 128), (5, 5), (54, 512), (7, 45)])
def test_dirichlet_kernel_is_the_spectrum_of_a_box(m, length):
    expected = np.fft.fft(np.ones(m) / m, length).conj()
    np.testing.assert_allclose(dirichlet(m, length), expected, rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    ("method", "forward", "inverse"),
    [("kaso", 2, 3), ("lewis", 1, 1), ("direct", 0, 0), ("luo", 0, 0)],
)
@pytest.mark.parametrize("count", [1, 50])
def test_transforms_for_a_batch(rng, method, forward, inverse, count):
    frames, matcher = noise(rng, (count, 20, 24)), gpuncc.Matcher(noise(rng, (4, 5)), method=method)
    matcher.scores(frames)
    with (
        mock.patch.object(scipy.fft, "rfftn", wraps=scipy.fft.rfftn) as there,
        mock.patch.object(scipy.fft, "irfftn", wraps=scipy.fft.irfftn) as back,
    ):
        matcher.scores(frames)
    assert (there.call_count, back.call_count) == (forward, inverse)


@pytest.mark.skipif(not IS_EXTENDED, reason="needs long doubles")
@pytest.mark.parametrize("kind", [Kaso, Lewis, Direct, Luo])
@pytest.mark.parametrize("seed", range(25))
def test_errors_are_within_their_bounds(kind, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(int(n) for n in rng.integers(2, (600, 30)[seed % 2], seed % 2 + 1))
    window = tuple(int(rng.integers(1, n + 1)) for n in shape)
    f, t = (0.7 * pattern(rng, s) + rng.choice([0, 0.3]) for s in (shape, window))
    method = kind(HOST, shape, window, real=True, workers=1)
    signal, axes = method.signal(f), tuple(range(-len(shape), 0))
    estimates = method.correlate(signal, method.kernel(t)), *method.window_sums(f, f * f, signal)
    for (value, error), x, weight in zip(estimates, (f, f, f * f), (t, 1, 1), strict=True):
        exact = (sliding_window_view(x.astype(np.longdouble), window) * weight).sum(axis=axes)
        assert (abs(value - exact) <= error).all()

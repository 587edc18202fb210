"""subpixel="fit": the quadratic through the scores around a peak."""

import numpy as np
import pytest

import gpuncc
from gpuncc._math.quadric import quadric_vertex
from tests.tasks.displacement.speckle import rms, speckle

TARGET = 0.05


def surface(top, curvature):
    """The 3 x ... x 3 samples of a quadratic around 0."""
    x = np.moveaxis(np.indices((3,) * len(top)) - 1, 0, -1) - top
    return 1 - np.einsum("...a,ab,...b", x, curvature, x) / 2


def vertex(around):
    return np.array(quadric_vertex(np, around, around.ndim))


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_leaning_quadratic_is_fitted_exactly(rng, ndim):
    for _ in range(20):
        top, root = rng.uniform(-0.5, 0.5, ndim), rng.standard_normal((ndim, ndim))
        curvature = root @ root.T + 0.2 * np.eye(ndim)
        np.testing.assert_allclose(vertex(surface(top, curvature)), top, rtol=0, atol=1e-12)


def test_a_missing_neighbour_fixes_only_its_own_axis():
    around = surface([0.2, -0.3], np.diag([0.1, 0.3]))
    around[0] = np.nan
    np.testing.assert_allclose(vertex(around), [0, -0.3], rtol=0, atol=1e-12)


def test_a_missing_diagonal_or_a_ridge_leaves_a_parabola_on_each_axis():
    around = surface([0.2, 0.1], [[2, 1], [1, 2]])
    around[0, 0] = np.nan
    np.testing.assert_allclose(vertex(around), [0.25, 0.2])
    np.testing.assert_allclose(vertex(surface([0.2, 0.1], np.ones((2, 2)))), [0.3, 0.3])


def test_a_plateau_has_no_offset_and_none_passes_a_half():
    assert vertex(np.ones((3, 3))).tolist() == [0, 0]
    np.testing.assert_allclose(vertex(surface([0.8, -0.1], np.eye(2))), [0.5, -0.1])


@pytest.mark.parametrize("band", [0.07, 0.125, 0.25, 0.35])
@pytest.mark.parametrize(("ndim", "window"), [(1, 64), (1, 63), (2, 32), (2, 31), (3, 16)])
def test_speckle_of_any_grain(ndim, window, band):
    errors = []
    for seed in range(4):
        shifts = np.random.default_rng(seed).uniform(-2, 2, (6, ndim))
        still, *frames = speckle(seed, (window + 8,) * ndim, [np.zeros(ndim), *shifts], band)
        match = gpuncc.Matcher(still[(slice(4, -4),) * ndim]).locate(frames)
        errors.append(match.position - 4 - shifts)
    assert rms(errors) <= TARGET


@pytest.mark.parametrize("method", ["auto", "lewis"])
@pytest.mark.parametrize("flip", [False, True])
def test_a_peak_on_an_edge_is_fitted_along_it_and_one_in_a_corner_stays(method, flip):
    still, moved = speckle(0, (64, 64), [(0, 0), (0.1, 0.3)])[:, :48, :48]
    templates = np.stack([still[:32, 8:40], still[:32, :32]])
    if flip:
        moved, templates = moved[::-1, ::-1], templates[:, ::-1, ::-1]
    position = gpuncc.Matcher(templates, ndim=2, method=method).locate(moved).position
    edge, corner = 16 - position if flip else position
    assert corner.tolist() == [0, 0]
    assert edge[0] == 0
    assert edge[1] == pytest.approx(8.3, abs=TARGET)


@pytest.mark.parametrize("method", ["auto", "lewis"])
def test_a_nan_neighbour_leaves_its_axis_whole(method):
    still, moved = speckle(0, (48, 48), [(0, 0), (0.1, 0.3)])
    moved[7, 20] = np.nan
    position = gpuncc.Matcher(still[8:40, 8:40], method=method).locate(moved).position
    assert position[0] == 8
    assert position[1] == pytest.approx(8.3, abs=TARGET)

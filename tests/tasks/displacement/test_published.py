"""Deforming windows on real frames, against published answers and other programs'."""

import numpy as np
import pytest

import gpuncc
from benchmarks import deformation
from benchmarks.motions import deformed
from tests.tasks.displacement.truth import assert_follows

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", deformation.WARPS)
def test_real_speckle_under_a_known_warp(real_data, name):
    matrix, pattern = deformation.WARPS[name], gpuncc.read(real_data / "dic_sample5/reference.tif")
    still, moved, motion = deformed(pattern[:300, :300], matrix)
    field = gpuncc.displacement(still, moved, window=31, warp="affine")
    assert_follows(field, motion, still.shape, margin=25, within=0.01)
    median = np.nanmedian(gpuncc.strain(field), axis=(0, 1))
    np.testing.assert_allclose(median, (matrix.T @ matrix - np.eye(2)) / 2, atol=2e-4)


def test_turned_parts_agree_with_dice_at_every_angle(real_data):
    assert deformation.rotation_error(real_data) < 0.1


def test_sample_14(real_data):
    assert deformation.sample14_error(real_data) <= 0.019


# The fitted curve is good to about a sample of period.
@pytest.mark.parametrize(("warp", "period"), [("affine", 69), ("quadratic", 22)])
def test_the_star(real_data, warp, period):
    assert deformation.star_period(real_data, warp) <= period + 1


@pytest.mark.parametrize("passes", [1, 4])
def test_the_vortex(real_data, passes):
    frames = [gpuncc.read(real_data / f"piv_vortex/A001_{k}.tif") for k in (1, 2)]
    field = gpuncc.displacement(*frames, window=32, search=12, passes=passes)
    assert field.trusted.mean() > 0.95
    offset = field.center - [528, 576]
    ring = field.trusted & (np.abs(np.linalg.norm(offset, axis=-1) - 150) < 30)
    (y, x), (down, right) = offset[ring].T, field.shift[ring].T
    assert ((y * right - x * down) / np.hypot(y, x) > 2).all()

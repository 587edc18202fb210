"""Sub-pixel shifts, against known answers."""

import numpy as np
import pytest

import gpuncc
from tests.tasks.displacement.speckle import rms, speckle


@pytest.mark.parametrize("band", [0.1, 0.2, 0.35])
@pytest.mark.parametrize(("subpixel", "target"), [("fit", 0.05), ("refine", 0.005)])
@pytest.mark.parametrize(("ndim", "size", "window"), [(1, 400, 48), (2, 72, 21), (3, 30, 16)])
def test_band_limited_speckle(rng, ndim, size, window, subpixel, target, band):
    shifts = rng.uniform(-2, 2, (4, ndim))
    still, *moved = speckle(0, (size,) * ndim, [np.zeros(ndim), *shifts], band)
    field = gpuncc.displacement(still, moved, window=window, search=3, subpixel=subpixel)
    assert field.valid.all()
    assert rms(field.shift.reshape(4, -1, ndim) - shifts[:, None]) <= target


@pytest.mark.parametrize("subpixel", ["fit", "refine"])
def test_an_axis_that_is_not_searched_does_not_move(displacement, subpixel):
    still, moved = speckle(0, (48, 64), [(0, 0), (0.05, 1.3)])
    field = displacement(still, moved, window=24, search=(0, 3), subpixel=subpixel)
    assert field.valid.all()
    assert (field.shift[..., 0] == 0).all()
    assert rms(field.shift[..., 1] - 1.3) <= 0.05


def test_refining_with_channels_complex_data_a_mask_and_missing_samples():
    pair = speckle(0, (60, 60), [(0, 0), (0.4, -1.3)], complex_values=True)
    still, moved = np.stack([pair, pair.conj() + 9], axis=-1)
    still[30, 30, 0] = np.nan
    moved = np.ma.masked_where(abs(moved) < 0.1, 1j * moved)
    disc = np.hypot(*np.indices((21, 21)) - 10) <= 10
    options = {"mask": disc, "channel_axis": -1, "part": "abs", "nan_policy": "omit"}
    field = gpuncc.displacement(still, moved, window=21, search=3, subpixel="refine", **options)
    assert rms(field.shift - [0.4, -1.3]) <= 0.005


@pytest.mark.parametrize("number", range(1, 12))
def test_a_loaded_specimen_agrees_with_dice(real_data, number):
    folder = real_data / "dic_sample12"
    x, y, u, v = np.loadtxt(
        folder / f"DICe_solution_{number:02}.txt", delimiter=",", skiprows=21
    ).T[:4]
    still, moved = (gpuncc.read(folder / f"oht_cfrp_{n:02}.tiff") for n in (0, number))
    points = np.column_stack([y, x])
    field = gpuncc.displacement(
        still, moved, window=27, search=14, points=points, subpixel="refine"
    )
    assert field.valid.all()
    assert rms(np.hypot(*(field.shift - np.column_stack([v, u])).T)) <= 0.01


@pytest.mark.parametrize(("name", "shift"), [("x0.10_y0.10", 0.1), ("x0.00_y0.00", 0)])
def test_a_tenth_of_a_pixel_under_noise_and_changed_contrast(real_data, name, shift):
    still, moved = (gpuncc.read(real_data / f"dic_sample5/{n}.tif") for n in ("reference", name))
    field = gpuncc.displacement(still, moved, window=41, search=3, step=41, subpixel="refine")
    assert field.valid.all()
    np.testing.assert_allclose(field.shift.mean(axis=(0, 1)), shift, rtol=0, atol=0.01)

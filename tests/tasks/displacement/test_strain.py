"""Strain of fields that are written down, so that the answer is exact."""

from dataclasses import replace

import numpy as np
import pytest

import gpuncc
from benchmarks.motions import turn


def field_of(centre, shift):
    flags = np.ones(shift.shape[:-1], bool)
    return gpuncc.Field(centre, shift, 1.0 * flags, 1.0 * flags, flags, flags.copy())


def grid(*counts):
    return np.moveaxis(np.indices(counts), 0, -1) * np.arange(3.0, 3 + len(counts)) + 1e4


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize("span", [None, 3, 4, 99])
def test_a_linear_field_is_exact_to_its_borders(ndim, scattered, span, rng):
    centre = rng.uniform(0, 99, (70, ndim)) if scattered else grid(*(7, 5, 4)[:ndim])
    gradient = rng.normal(0, 0.2, (ndim, ndim))
    field, stretch = field_of(centre, centre @ gradient.T + 5), np.eye(ndim) + gradient
    expected = {"small": gradient + gradient.T, "green": stretch.T @ stretch - np.eye(ndim)}
    for kind, twice in expected.items():
        tensor = gpuncc.strain(field, kind=kind, span=span)
        np.testing.assert_allclose(
            tensor, np.broadcast_to(twice / 2, (*centre.shape, ndim)), atol=1e-9
        )


def test_a_turn_has_no_green_strain():
    field = field_of(grid(6, 6), grid(6, 6) @ (turn(70) - np.eye(2)).T)
    np.testing.assert_allclose(gpuncc.strain(field), 0, atol=1e-9)
    assert gpuncc.strain(field, kind="small")[0, 0, 0, 0] == pytest.approx(
        np.cos(np.radians(70)) - 1
    )


@pytest.mark.parametrize("span", [3, 5])
def test_span_is_the_side_of_the_fit(span):
    shift = np.zeros((11, 11, 2))
    shift[5, 5] = 1
    felt = np.abs(gpuncc.strain(field_of(grid(11, 11), shift), span=span)).sum(axis=(2, 3)) > 1e-12
    assert np.ptp(np.argwhere(felt), axis=0).tolist() == [span - 1] * 2


@pytest.mark.parametrize("shape", [(8, 9), (72,)])
def test_untrusted_shifts_are_left_out_of_each_pair(shape, rng):
    centre = grid(8, 9).reshape(*shape, 2)
    field = field_of(centre, np.stack([0.01 * k * centre for k in range(3)]))
    field.trusted[rng.random(field.trusted.shape) < 0.2] = field.trusted[0] = False
    field.shift[~field.trusted] = 99
    expected = np.where(field.trusted, 0.01 * np.arange(3).reshape(3, *[1] * len(shape)), np.nan)
    np.testing.assert_allclose(gpuncc.strain(field, kind="small")[..., 1, 1], expected)


def test_points_in_a_line_have_no_strain_and_old_fields_use_valid():
    line = np.arange(9.0)[:, None] * [1, 2]
    assert np.isnan(gpuncc.strain(field_of(line, 0.1 * line))).all()
    old = replace(field_of(grid(4, 4), grid(4, 4)), trusted=None)
    assert gpuncc.strain(old, kind="small")[0, 0].round(9).tolist() == [[1, 0], [0, 1]]
    assert gpuncc.strain(field_of(np.zeros((0, 2)), np.zeros((0, 2)))).shape == (0, 2, 2)


def test_bad_input():
    field = field_of(grid(4, 4), grid(4, 4))
    with pytest.raises(TypeError, match="must be a Field"):
        gpuncc.strain(field.shift)
    with pytest.raises(ValueError, match="kind must be"):
        gpuncc.strain(field, kind="true")
    with pytest.raises(ValueError, match="span must be"):
        gpuncc.strain(field, span=1)
    with pytest.raises(ValueError, match="do not belong together"):
        gpuncc.strain(replace(field, center=grid(4, 5)))

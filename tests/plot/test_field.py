"""Components, units and untrusted windows in the picture of a field."""

import numpy as np
import pytest

import gpuncc

Figure = pytest.importorskip("matplotlib.figure").Figure


def stretched(*counts):
    """A field whose last axis grows by 1%, but for one wild shift that is not trusted."""
    centre = 10.0 + 8 * np.moveaxis(np.indices(counts), 0, -1)
    shift, valid = 0.01 * centre * np.eye(len(counts))[-1], np.ones(counts, bool)
    trusted, wild = valid.copy(), tuple(n // 2 for n in counts)
    shift[wild], trusted[wild] = 50, False
    return gpuncc.Field(centre, shift, 1.0 * valid, 1.0 * valid, valid, trusted)


def drawn(field, **options):
    figure, shape = Figure(), 20 + 8 * np.array(field.valid.shape)
    gpuncc.plot.displacement(field, np.ones(shape).cumsum(axis=0), figure=figure, **options)
    figure.draw_without_rendering()
    return figure.axes


@pytest.mark.parametrize("counts", [(5, 6), (3, 5, 6)])
@pytest.mark.parametrize(
    ("component", "largest", "title"),
    [
        ("shift_column", 0.25, "Column shift (um)"),
        ("magnitude", 0.25, "Length of shift (um)"),
        ("strain_column_column", 0.01005, "Green strain, column, column"),
    ],
)
def test_a_component_lies_over_the_image_in_its_units(counts, component, largest, title):
    spacing = (3, 2, 0.5)[-len(counts) :]
    (axes,) = drawn(stretched(*counts), component=component, spacing=spacing, unit="um")
    values = axes.collections[0].get_array()
    assert (values.max(), values.mask.sum()) == (pytest.approx(largest), 1)
    assert (axes.get_title(), axes.get_ylabel()) == (title, "row (um)")
    assert list(axes.images[0].get_extent()) == [-0.25, 33.75, 119, -1]


def test_untrusted_windows_get_a_cross_and_no_arrow():
    (axes,) = drawn(stretched(5, 6), component="vectors")
    assert (len(axes.collections[0].U), len(axes.lines[0].get_xdata())) == (29, 1)


def test_the_strain_of_a_signal():
    above, axes, _ = drawn(stretched(9), component="strain", kind="small", spacing=2)
    assert np.nanmax(axes.lines[0].get_ydata()) == pytest.approx(0.01)
    assert (axes.lines[0].get_xdata()[0], above.lines[0].get_xdata()[1]) == (20, 2)


def test_an_unknown_component_lists_the_known():
    with pytest.raises(ValueError, match="strain_row_column"):
        drawn(stretched(5, 6), component="exx")


def test_a_grid_that_lacks_a_point_is_drawn_as_dots():
    field = stretched(5, 6)
    field.center[0, 0], field.trusted[0, 0] = np.nan, False
    (axes,) = drawn(field, component="shift_column")
    assert np.ma.count(axes.collections[0].get_offsets()[:, 0]) == 28


def test_what_cannot_be_drawn_is_named():
    field = stretched(5, 6)
    with pytest.raises(TypeError, match="must be a Field"):
        gpuncc.plot.displacement(field.shift)
    field.center[...] = np.nan
    with pytest.raises(ValueError, match="centres are all NaN"):
        drawn(field)

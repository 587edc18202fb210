import io

import array_api_strict
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

import gpuncc
from gpuncc import plot


def drawn(function, *arguments, **options):
    """The axes of a picture, once it has been laid out and rendered."""
    figure = function(*arguments, figure=Figure(), **options)
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return figure.axes


@pytest.fixture
def scene(rng):
    return rng.random((40, 56))


@pytest.mark.parametrize("mode", ["valid", "same", "full"])
def test_the_ring_is_on_the_peak_and_the_box_on_the_match(scene, mode):
    _, scores, frame = drawn(plot.match, scene, scene[5:15, 30:46], mode=mode)
    image = scores.images[0]
    row, column = np.unravel_index(image.get_array().argmax(), image.get_array().shape)
    left, _, _, top = image.get_extent()
    assert (left + 0.5 + column, top + 0.5 + row) == (30, 5)
    assert scores.lines[0].get_xydata()[0] == pytest.approx([30, 5], abs=0.1)
    assert frame.patches[0].get_bbox().bounds == pytest.approx([29.5, 4.5, 16, 10], abs=0.1)


def test_a_complex_signal_a_volume_and_colour(rng):
    signal = rng.random(90) + 1j * rng.random(90)
    axes = drawn(plot.match, signal, signal[20:50], part="complex")
    np.testing.assert_allclose(axes[2].lines[0].get_ydata(), abs(signal))
    assert axes[2].get_title() == "Match at 20.0, score 1.000"
    volume = rng.random((12, 20, 24))
    axes = drawn(plot.match, volume, volume[6:11, 2:9, 3:12])
    assert [a.get_xlabel() for a in axes] == [f"column (plane {n})" for n in (2, 6, 8)]
    axes = drawn(plot.match, volume[:3], volume[:3, 2:9, 3:12], channel_axis=-3)
    assert axes[2].images[0].get_array().shape == (20, 24, 3)


def test_several_matches_or_none(scene):
    scene[25:35, 2:18] = template = scene[5:15, 30:46]
    matches = gpuncc.Matcher(template).find(scene, threshold=0.9)
    assert len(drawn(plot.match, scene, template, matches=matches)[2].patches) == 2
    with pytest.warns(RuntimeWarning, match="no window has a score"):
        assert drawn(plot.match, scene * np.nan, template)[2].get_title() == "No match"


def test_arrays_on_another_device(scene):
    device = array_api_strict.Device("device1")
    frame = array_api_strict.asarray(scene, device=device)
    title = drawn(plot.match, frame, frame[5:15, 30:46])[2].get_title()
    assert title == "Match at (5.0, 30.0), score 1.000"


def test_a_track_with_a_lost_frame(scene):
    frames = np.stack([np.roll(scene, step, axis=1) for step in range(5)])
    frames[0] = 0
    path = gpuncc.track(frames, scene[5:16, 20:35], subpixel=None, spacing=2)
    over, shift, score = drawn(plot.track, path, frames, (11, 15), unit="mm")
    assert over.lines[0].get_xydata()[1:].tolist() == [[27 + n, 10] for n in range(1, 5)]
    assert over.images[0].get_array().std() > 0
    np.testing.assert_array_equal(shift.lines[1].get_ydata(), [np.nan, 0, 2, 4, 6])
    assert shift.get_ylabel() == "shift (mm)"
    assert [text.get_text() for text in shift.get_legend().texts] == ["row", "column", "lost"]
    np.testing.assert_array_equal(score.lines[0].get_ydata(), path.score)


def test_signals_are_drawn_against_time(scene):
    frames = np.stack([np.roll(scene[0], step) for step in range(6)])
    path = gpuncc.track(frames, frames[0, 10:31], subpixel=None)
    over = drawn(plot.track, path, frames, (21,))[0]
    assert over.images[0].get_array().shape == (56, 6)
    assert over.lines[0].get_ydata().tolist() == list(range(20, 26))


@pytest.mark.parametrize("points", [None, [[15.5, 20.5], [22.5, 30.5], [0, 0]]])
@pytest.mark.parametrize("under", [True, False])
def test_arrows_point_the_way_things_moved(scene, points, under):
    field = gpuncc.displacement(
        scene, np.roll(scene, (1, -3), (0, 1)), window=12, search=4, points=points, subpixel=None
    )
    over = drawn(plot.displacement, field, scene if under else None)[0]
    (arrows,) = (each for each in over.collections if isinstance(each, Quiver))
    assert (set(arrows.U), set(arrows.V), len(arrows.U)) == ({-3}, {1}, field.valid.sum())
    assert over.yaxis_inverted()
    assert len(over.lines[0].get_xdata()) == (~field.valid).sum()


def test_fields_of_signals_volumes_and_nothing_valid(rng, scene):
    line, volume = rng.random(200), rng.random((20, 24, 28))
    field = gpuncc.displacement(line, np.roll(line, 2), window=32, search=4, subpixel=None)
    assert set(drawn(plot.displacement, field, line)[1].lines[0].get_ydata()) == {2}
    field = gpuncc.displacement(volume, np.roll(volume, 1, 0), window=8, search=2, subpixel=None)
    assert set(drawn(plot.displacement, field, volume)[1].collections[0].get_array().flat) == {1}
    with pytest.warns(RuntimeWarning, match="flat"):
        field = gpuncc.displacement(scene, 0 * scene, window=12, search=4)
    assert len(drawn(plot.displacement, field)[0].lines[0].get_xdata()) == field.valid.size


def test_by_default_the_figure_is_pyplots(scene):
    plt.switch_backend("agg")
    figure = plot.match(scene, scene[5:15, 30:46])
    assert plt.gcf() is figure
    plt.close(figure)


def test_what_one_picture_cannot_show(scene):
    frames = np.stack([scene, scene])
    with pytest.raises(ValueError, match="pass one frame and one template"):
        plot.match(frames, scene[:9, :9])
    with pytest.raises(ValueError, match="2 searched lengths"):
        plot.track(gpuncc.track(frames, scene[:9, :9]), frames, (9, 9, 3))
    with pytest.raises(ValueError, match="field of one pair"):
        plot.displacement(gpuncc.displacement(scene, frames, window=12, search=2))


def test_poses_need_all_their_templates(scene):
    one = np.ones(1)
    poses = gpuncc.Poses(np.ones((1, 2)), one, one, one, np.zeros((1, 0), int), np.array([1]))
    with pytest.raises(ValueError, match="include template 1, but there are only 1"):
        plot.match(scene, scene[:9, :9], matches=poses)

import numpy as np
import pytest

import gpuncc


def test_follows_a_region_of_an_echocardiogram():
    from pydicom import examples

    frames, start = examples.ybr_color.pixel_array[:, 50:190, 110:230], (60, 30)
    template = frames[0, 60:108, 30:78]
    greedy = gpuncc.track(frames, template, channel_axis=-1)
    # While the region is most deformed, other tissue 30 rows up matches better.
    glitch = greedy.shift[:, 0] < -25
    assert np.flatnonzero(glitch).tolist() == [19, 20, 21, 22, 23]

    options = {"channel_axis": -1, "start": start, "max_step": 6}
    plain, adapted = (gpuncc.track(frames, template, adapt=a, **options) for a in (0, 0.3))
    tracker = gpuncc.Tracker(template, adapt=0.3, **options)
    live = np.array([tracker.update(frame).position for frame in frames])
    best = gpuncc.track(frames, template, channel_axis=-1, max_step=6)
    np.testing.assert_allclose(best.position[~glitch], greedy.position[~glitch], atol=1e-3)
    free = gpuncc.track(frames, template, channel_axis=-1, start=start)
    for position in (best.position, adapted.position, live):
        assert abs(position - start).max() < 8
        np.testing.assert_allclose(position[-5:], greedy.position[-5:], atol=1)
    # The heart comes back in another shape, whose best match is not quite the same tissue.
    for position in (plain.position, free.position):
        assert (
            abs(np.diff(position, axis=0)).max() < 4 < 6 < abs(np.diff(best.position, axis=0)).max()
        )
        np.testing.assert_allclose(position[:8], greedy.position[:8], atol=0.5)
        np.testing.assert_allclose(position[-3:], greedy.position[-3:], atol=3)
    assert adapted.score.min() > plain.score.min() + 0.2


def test_the_papers_rival_peak_does_not_take_the_track(real_data, rng):
    first, second = (np.loadtxt(real_data / f"kaso2018/image{i}.dat", "float32") for i in (1, 2))
    template = first[249:303, 307:355]
    pair = gpuncc.track([first, second], template, max_step=40, subpixel=None, spacing=0.5)
    assert pair.position.tolist() == [[249, 307], [266, 271]]
    assert pair.shift[1].tolist() == [8.5, -18]
    assert pair.score[1] == pytest.approx(0.67349315, abs=1e-4)

    # The rival trails by 0.009, so a little noise on the target puts it ahead.
    frames = np.array([first, second, second, second, first])
    frames[1:4, 266:320, 271:319] += rng.normal(0, 0.2 * second[266:320, 271:319].std(), (54, 48))
    greedy = gpuncc.track(frames, template, subpixel=None)
    assert greedy.position[1:4].tolist() == [[392, 203]] * 3
    truth = [(249, 307), *[(266, 271)] * 3, (249, 307)]
    np.testing.assert_allclose(
        gpuncc.track(frames, template, max_step=40).position, truth, atol=1.5
    )
    tracker = gpuncc.Tracker(template, max_step=40)
    np.testing.assert_allclose([tracker.update(f).position for f in frames], truth, atol=1.5)


def test_the_papers_navigator_moves_about_30_mm(real_data):
    _, profile, navigator = np.loadtxt(real_data / "kaso2018/navigators.dat").T
    track = gpuncc.track([profile, navigator], profile[79:106], start=79, spacing=300 / 128)
    assert track.shift[:, 0] == pytest.approx([0, -30], abs=1)

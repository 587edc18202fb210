import numpy as np
import pytest

import gpuncc
from tests.tasks.tracking.scenes import box
from tests.tasks.tracking.ways import live, recorded


@pytest.mark.slow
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
    tracked = live(frames, template, adapt=0.3, **options)
    best = gpuncc.track(frames, template, channel_axis=-1, max_step=6)
    np.testing.assert_allclose(best.position[~glitch], greedy.position[~glitch], atol=1e-3)
    free = gpuncc.track(frames, template, channel_axis=-1, start=start)
    for position in (best.position, adapted.position, tracked):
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


@pytest.mark.slow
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


def footage(real_data, name):
    window, step = {
        "cine_mri": ((24, 24), 6),
        "kidney_ultrasound": ((32, 32), 4),
        "crossing": ((50, 17), 5),
    }[name]
    with np.load(real_data / name / "sequence.npz") as file:
        frames, paths = file["frames"], file["paths"]
    start = paths[0].round().astype(int)
    templates = np.array([frames[0][box(corner, window)] for corner in start])
    return frames, paths, templates, {"ndim": 2, "start": start, "max_step": step}


@pytest.mark.parametrize("follow", [recorded, live])
@pytest.mark.parametrize(
    ("name", "hops", "off"), [("kidney_ultrasound", 2, 0.05), ("cine_mri", 1, 0.03)]
)
def test_breathing_tissue_is_followed(real_data, follow, name, hops, off):
    frames, paths, templates, options = footage(real_data, name)
    error = follow(frames, templates, **options) - paths
    assert (np.linalg.norm(np.diff(error, axis=0), axis=-1) > 3).any(axis=0).sum() <= hops
    assert (np.linalg.norm(error, axis=-1) > 6).mean() <= off
    assert np.isnan(error).mean() <= 0.03


@pytest.mark.parametrize("follow", [recorded, live])
@pytest.mark.parametrize("adapt", [0, 0.1])
def test_a_walker_is_not_left_for_the_background(real_data, follow, adapt):
    frames, paths, templates, options = footage(real_data, "crossing")
    error = np.linalg.norm(follow(frames, templates, adapt=adapt, **options) - paths, axis=-1)
    assert (~(error <= 10)).sum() <= 4


@pytest.mark.parametrize("follow", [recorded, live])
@pytest.mark.parametrize(("first", "every", "noise"), [(10, 1, 0), (0, 2, 0), (0, 1, 6)])
def test_a_walker_is_kept_while_a_car_passes_behind(real_data, follow, first, every, noise):
    frames, paths = (x[first::every] for x in footage(real_data, "crossing")[:2])
    frames = frames + noise * np.random.default_rng(3).standard_normal(frames.shape, np.float32)
    start = paths[0, 0].round().astype(int)
    position = follow(frames, frames[0][box(start, (50, 17))], start=start, max_step=5 * every)
    assert (~(np.linalg.norm(position - paths[:, 0], axis=-1) <= 10)).sum() <= 4


@pytest.mark.parametrize("follow", [recorded, live])
def test_vessels_that_leave_the_frame_are_lost_and_not_before(real_data, follow):
    frames, start = footage(real_data, "cine_mri")[0], [(215, 79), (212, 115)]
    templates = np.array([frames[0][box(corner, (24, 24))] for corner in start])
    position = follow(frames, templates, ndim=2, start=start, max_step=6)
    measured = [[(216.1, 81.5), (215.5, 118.4)], [(224.0, 84.1), (222.2, 120.3)]]
    np.testing.assert_allclose(position[[50, 52]], measured, atol=1.5)
    assert not np.isnan(position[:53]).any()
    assert np.isnan(position[58:]).all()

"""What is found, and how precisely."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import gpuncc
from gpuncc._math.outlines import shared_area
from tests.oracle import oracle
from tests.tasks.poses.scenes import (
    assert_poses,
    bracket,
    cross,
    drawn,
    gear,
    needle,
    plate,
    template_of,
    washer,
    worn_gear,
)


@pytest.mark.parametrize("formula", [bracket, plate, washer, gear, worn_gear, needle, cross])
def test_thin_and_nearly_symmetric_parts_get_their_angle(rng, formula):
    places = [(70 + 135 * i, 70 + 135 * j) for i, j in np.ndindex(2, 3)]
    parts = [(formula, *(p + rng.uniform(-4, 4, 2)), rng.uniform(-180, 180), 1) for p in places]
    poses = gpuncc.PoseMatcher(template_of(formula)).find(
        drawn((275, 410), parts, 4), threshold=0.9
    )
    assert_poses(poses, parts, degrees=1 if formula is washer else 0.5)
    assert (np.diff(poses.score) <= 0).all()


def test_the_angle_is_that_of_scipys_rotate():
    frame = ndimage.rotate(
        np.pad(template_of(bracket), 30, mode="edge"), 33, reshape=False, cval=200
    )
    assert_poses(
        gpuncc.PoseMatcher(template_of(bracket)).locate(frame), [(bracket, 51.5, 55, 33, 1)]
    )


@pytest.mark.parametrize("masked", [False, True])
def test_the_score_is_the_definitions(rng, masked):
    template, frame = template_of(bracket), drawn((120, 130), [(bracket, 60, 61, 140, 1.2)], 25)
    mask = rng.random(template.shape) + 0.1 if masked else None
    pose = gpuncc.PoseMatcher(template, scales=(0.9, 1.3), mask=mask).locate(frame)
    y, x = np.indices(template.shape) - (np.array(template.shape)[:, None, None] - 1) / 2
    z = (x - 1j * y) * pose.scale * np.exp(1j * np.radians(pose.angle))
    window = ndimage.map_coordinates(
        frame * 1.0, [pose.center[0] - z.imag, pose.center[1] + z.real]
    )
    assert pose.score == pytest.approx(oracle(window, template, mask=mask).item(), abs=2e-4)
    assert 0.85 < pose.score < 0.97


def test_a_photograph_at_any_angle_and_scale(rng):
    image = data.camera()[50:306, 140:396].astype(float)
    finder = gpuncc.PoseMatcher(image[88:168, 88:168], scales=(0.7, 1.4))
    for scale in (0.7, 0.93, 1.4):
        angle, center = rng.uniform(-180, 180), rng.uniform(90, 110, 2)
        c, s = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        back = np.array([[c, s], [-s, c]]) / scale
        frame = ndimage.affine_transform(
            image, back, 127.5 - back @ center, (200, 200), mode="mirror"
        )
        pose = finder.locate(frame + rng.normal(0, 5, frame.shape))
        assert_poses(pose, [(None, *center, angle, scale)], 0.1, 0.1)
        assert abs(pose.scale / scale - 1) < 0.003
        assert 0.7 <= pose.scale <= 1.4


@pytest.mark.parametrize(
    ("angles", "expected"),
    [((170, 190), [175, -172]), ((170, -170), [175, -172]), ((-5, 5), [3]), ((90, 90), [90])],
)
def test_only_angles_within_the_range(angles, expected):
    parts = [(bracket, 45, 45 + 80 * i, a, 1) for i, a in enumerate((175, -172, 3, 90, -60))]
    finder = gpuncc.PoseMatcher(template_of(bracket), angles=angles)
    poses = finder.find(drawn((90, 410), parts, 3), threshold=0.9)
    assert_poses(poses, [part for part in parts if part[3] in expected])
    assert (poses.scale == 1).all()


def test_a_pose_beyond_the_ranges_is_held_at_their_ends():
    finder = gpuncc.PoseMatcher(template_of(bracket), angles=(-20, 20), scales=(0.9, 1.05))
    pose = finder.locate(drawn((100, 100), [(bracket, 50, 50, 23, 1.1)]))
    assert (pose.angle, pose.scale) == (20, 1.05)
    assert pose.score > 0.9


def test_a_wide_range_of_scales():
    parts = [
        (bracket, 40, 40, 10, 0.5),
        (bracket, 150, 60, -100, 1.3),
        (bracket, 110, 220, 60, 2.5),
    ]
    finder = gpuncc.PoseMatcher(template_of(bracket), scales=(0.45, 2.6))
    assert_poses(finder.find(drawn((220, 320), parts, 2), threshold=0.95), parts)


def test_crossing_parts_are_each_found_once():
    parts = [(needle, 70, 70, 20, 1), (needle, 71, 68, 95, 1), (needle, 72, 72, -35, 1)]
    finder, frame = gpuncc.PoseMatcher(template_of(needle)), drawn((140, 140), parts, 2)
    assert_poses(finder.find(frame, threshold=0.7), parts)
    assert len(finder.find(frame, threshold=0.7, max_overlap=0.05).score) == 1


def test_templates_in_a_list_suppress_each_other():
    parts = [(plate, 50, 60, 30, 1), (bracket, 120, 50, -70, 1), (gear, 90, 170, 8, 1)]
    templates = [template_of(part[0]) for part in parts]
    poses = gpuncc.PoseMatcher(templates).find(drawn((170, 240), parts, 3), threshold=0.55)
    best = gpuncc.PoseMatcher(templates).find(
        drawn((170, 240), parts, 3), threshold=0, max_matches=3
    )
    assert best.template[assert_poses(best, parts)].tolist() == [0, 1, 2]
    np.testing.assert_allclose(poses.center[:3], best.center, atol=0.05)
    assert (poses.score[3:] < 0.8).all()


def test_a_mask_leaves_out_the_clutter(rng):
    parts = [(bracket, 50, 60, 115, 1), (bracket, 110, 110, -20, 1)]
    frame, template = drawn((160, 160), parts), template_of(bracket)
    clutter = 120 + 400 * ndimage.gaussian_filter(rng.standard_normal(frame.shape), 2)
    frame = np.where(ndimage.binary_dilation(frame < 190, iterations=4), frame, clutter)
    mask = ndimage.binary_dilation(template < 190, iterations=2)
    assert_poses(gpuncc.PoseMatcher(template, mask=mask).find(frame, threshold=0.9), parts)
    assert len(gpuncc.PoseMatcher(template).find(frame, threshold=0.9).score) == 0


@pytest.mark.parametrize("mode", ["valid", pytest.param("same", marks=pytest.mark.slow)])
def test_parts_that_touch_the_edge_are_found_and_cut_ones_on_request(mode):
    whole = [(plate, 13.5, 120, 0, 1), (plate, 149.5, 13.5, 90, 1), (plate, 148, 208, 45, 1)]
    cut = (plate, 80, 228, 180, 1)
    frame, template = drawn((180, 240), [*whole, cut], 3), template_of(plate)
    poses = gpuncc.PoseMatcher(template, mode=mode).find(frame, threshold=0.9)
    assert_poses(poses, whole if mode == "valid" else [*whole, cut], 0.5)


@pytest.mark.parametrize("exhaustive", [False, True])
def test_a_template_of_noise(rng, exhaustive):
    frame = rng.random((90, 100))
    template = ndimage.rotate(frame[10:71, 20:81], -37, reshape=False)[18:43, 18:43]
    pose = gpuncc.PoseMatcher(template, exhaustive=exhaustive).locate(frame)
    assert_poses(pose, [(None, 40, 50, 37, 1)], 0.05, 0.1)


def test_shared_areas(rng):
    offset, angles = rng.uniform(-6, 6, (40, 2)), rng.uniform(-180, 180, (2, 40))
    sides = rng.uniform(1, 12, (2, 40, 2))
    offset[:10], angles[1, :20] = 0, angles[0, :20] + 90 * rng.integers(4, size=20)
    sides[1, :5] = sides[0, :5]
    y, x = np.ogrid[-9:9:400j, -9:9:400j]

    def covers(center, angle, side):
        z = (x - center[1] - 1j * (y - center[0])) * np.exp(-1j * np.radians(angle))
        return (abs(z.imag) < side[0] / 2) & (abs(z.real) < side[1] / 2)

    rows = zip(offset, *angles, *sides, strict=True)
    counted = [(covers((0, 0), a, s) & covers(c, b, t)).sum() for c, a, b, s, t in rows]
    expected = np.multiply(counted, (18 / 399) ** 2)
    np.testing.assert_allclose(shared_area(offset, tuple(angles), tuple(sides)), expected, atol=0.1)


@pytest.mark.parametrize(
    ("number", "threshold", "max_overlap"),
    [(4, 0.8, 0.3), (8, 0.75, 0.8), pytest.param(6, 0.8, 0.1, marks=pytest.mark.slow)],
)
def test_photographed_parts(real_data, number, threshold, max_overlap):
    import cv2

    folder = real_data / "parts"
    frame, template = (
        cv2.imread(str(next(folder.glob(f"{name}{number}.*"))), cv2.IMREAD_GRAYSCALE)
        for name in ("scene", "template")
    )
    listed = np.loadtxt(folder / f"poses{number}.csv", delimiter=",", skiprows=1)
    poses = gpuncc.PoseMatcher(template).find(frame, threshold=threshold, max_overlap=max_overlap)
    assert_poses(poses, [(None, *row[:3], 1) for row in listed], 3, 2)

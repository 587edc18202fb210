"""Parts given by formulas, drawn at any pose with no interpolation."""

import numpy as np
from scipy import ndimage


def box(y, x, top, bottom, left, right):
    return (y > top) & (y < bottom) & (x > left) & (x < right)


def bracket(y, x):
    return box(y, x, -16, 16, -20, -10) | box(y, x, 6, 16, -20, 20)


def plate(y, x):
    """The same after a half turn, but for a small hole."""
    return box(y, x, -14, 14, -30, 30) & (np.hypot(y - 5, x - 20) > 2.5)


def washer(y, x):
    """Round but for a small notch, and off the template's centre."""
    radius = np.hypot(y - 2, x + 3)
    return (radius < 45) & (radius > 20) & ~box(y, x, 0, 4, 38, 50)


def gear(y, x):
    radius, angle = np.hypot(y, x), np.arctan2(y, x)
    return (radius < 38 + 6 * (np.cos(12 * angle) > 0)) & (radius > 12) & ~box(y, x, -2, 2, 0, 16)


def worn_gear(y, x):
    """The same after a twentieth of a turn, but for a missing tooth."""
    radius, angle = np.hypot(y, x), np.arctan2(y, x)
    return (radius < 34 + 4.5 * ((np.cos(20 * angle) > 0) & (abs(angle) > 0.15))) & (radius > 11)


def cross(y, x):
    """Thin lines along the axes, of which one arm is short."""
    return box(y, x, -1, 1, -50, 50) | box(y, x, -50, 43, -1, 1)


def needle(y, x):
    return box(y, x, -1.2, 1.2, -45, 45) | (np.hypot(y, x - 42) < 3.5)


WINDOWS = {
    worn_gear: (89, 89),
    cross: (109, 109),
    bracket: (44, 51),
    plate: (39, 72),
    washer: (110, 112),
    gear: (100, 100),
    needle: (13, 99),
}


def drawn(shape, parts, noise=0.0, seed=0):
    """uint8. A part is (formula, row, column, angle, scale). Each sample is the mean of 16."""
    cover = np.zeros(np.multiply(shape, 4), bool)
    for formula, row, column, angle, scale in parts:
        reach = scale * np.hypot(*WINDOWS[formula]) / 2
        ends = zip((row, column), cover.shape, strict=True)
        near = tuple(
            slice(max(int(4 * (c - reach)), 0), min(int(4 * (c + reach)), n)) for c, n in ends
        )
        y, x = np.ogrid[near]
        # With rows running down, an anticlockwise turn multiplies x − iy by e^(i angle).
        z = ((x - 1.5) / 4 - column - 1j * ((y - 1.5) / 4 - row)) / scale
        z = z * np.exp(-1j * np.radians(angle))
        cover[near] |= formula(-z.imag, z.real)
    image = ndimage.gaussian_filter(cover.reshape(shape[0], 4, shape[1], 4).mean((1, 3)), 0.6)
    image = 200 - 150 * image + np.random.default_rng(seed).normal(0, noise, shape)
    return image.clip(0, 255).round().astype(np.uint8)


def template_of(formula):
    h, w = WINDOWS[formula]
    return drawn((h, w), [(formula, (h - 1) / 2, (w - 1) / 2, 0, 1)])


def assert_poses(found, parts, pixels=0.3, degrees=0.5):
    """Each part is found once, and nothing else is. Gives each part's row."""
    center, angle, scale = (np.atleast_1d(x) for x in (found.center, found.angle, found.scale))
    truth = np.array([part[1:] for part in parts], float)
    assert len(angle) == len(truth)
    distance = np.linalg.norm(truth[:, None, :2] - center.reshape(-1, 2), axis=2)
    turn = abs((angle - truth[:, 2:3] + 180) % 360 - 180)
    rows = (distance + turn).argmin(axis=1)
    assert distance[range(len(rows)), rows].max() < pixels
    assert turn[range(len(rows)), rows].max() < degrees
    np.testing.assert_allclose(scale[rows], truth[:, 3], rtol=0.015)
    assert ((angle > -180) & (angle <= 180)).all()
    return rows

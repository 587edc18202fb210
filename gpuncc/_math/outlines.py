"""Turned rectangles, on the host. Points are (row, column), and angles are in degrees."""

import numpy as np

from gpuncc._backend import Array

_CORNERS = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])


def similarity(angle: Array, scale: Array) -> Array:
    """(..., 2, 2): turns anticlockwise as an image is shown, and scales."""
    turn = scale * np.exp(1j * np.radians(angle))
    matrix = np.empty((*turn.shape, 2, 2))
    matrix[..., 0, 0] = matrix[..., 1, 1] = turn.real
    matrix[..., 0, 1], matrix[..., 1, 0] = -turn.imag, turn.imag
    return matrix


def corners(center: Array, angle: Array, sides: Array) -> Array:
    """(..., 4, 2), in order round each rectangle, from the one that was at the top left."""
    offsets = _CORNERS * sides[..., None, :]
    return center[..., None, :] + offsets @ np.swapaxes(similarity(angle, 1.0), -1, -2)


def shared_area(offset: Array, angles: tuple[Array, Array], sides: tuple[Array, Array]) -> Array:
    """The area that two rectangles (R) have in common. The second's centre is `offset` further on.

    Seen from the first, which is then upright, this is ∮ clip(x) d clip(y) round the second. That
    has no special case for edges that lie on each other.
    """
    center = (similarity(-angles[0], 1.0) @ offset[..., None])[..., 0]
    start = corners(center, angles[1] - angles[0], sides[1])
    step = start[:, [1, 2, 3, 0]] - start
    (y, x), (dy, dx) = start.transpose(2, 0, 1), step.transpose(2, 0, 1)
    height, width = sides[0].T[..., None] / 2
    ends = np.clip([y, y + dy], -height, height)
    first, last = x + dx * np.clip((ends - y) / np.where(dy == 0, 1, dy), 0, 1)
    low, high = np.clip([first, last], -width, width)
    # The mean of clip(x) along an edge: its part within the sides, and its parts beyond them.
    integral = (high - low) * (high + low) / 2 + high * (last - high) - low * (first - low)
    is_upright = abs(last - first) < 1e-6
    mean = np.where(is_upright, low, integral / np.where(is_upright, 1, last - first))
    return abs((mean * (ends[1] - ends[0])).sum(axis=1))

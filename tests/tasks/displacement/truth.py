"""A field against the motion that made it."""

import numpy as np


def errors(field, motion):
    """The length of each shift's error. NaN where there is no shift."""
    return np.linalg.norm(field.shift - motion(field.center), axis=-1)


def stays(field, motion, shape, margin):
    """The windows whose centres end this far inside the frame."""
    places = field.center + motion(field.center)
    return ((places > margin) & (places < np.subtract(shape, margin))).all(axis=-1)


def assert_follows(field, motion, shape, *, margin=22, within=0.02, kept=0.99):
    """Nearly all windows that stay in the frame are trusted and precise, and none is wrong."""
    error, inside = errors(field, motion), stays(field, motion, shape, margin)
    assert field.trusted[inside].mean() >= kept
    assert np.sqrt(np.mean(error[inside & field.trusted] ** 2)) < within
    assert error[field.trusted].max() < 0.5

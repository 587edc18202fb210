"""Positions from `track` and from `Tracker`, for tests that hold both to the same."""

import numpy as np

import gpuncc


def recorded(frames, template, **options):
    return gpuncc.track(frames, template, **options).position


def live(frames, template, **options):
    tracker = gpuncc.Tracker(template, **options)
    return np.array([tracker.update(frame).position for frame in frames])

"""Files that release 0.1.0 wrote, from the phantom, still open and work."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest

import gpuncc

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def frames():
    return np.load(HERE.parents[1] / "data" / "phantom.npy")


def load(name):
    return pickle.loads((HERE / name).read_bytes())


def test_a_stored_matcher_finds_what_it_found(frames):
    stored = load("format1.pickle")
    match = stored["matcher"].locate(frames)
    np.testing.assert_array_equal(match.index, stored["match"].index)
    np.testing.assert_allclose(match.score, stored["match"].score, atol=2e-4)
    np.testing.assert_allclose(match.position, stored["match"].position, atol=1e-3)


@pytest.mark.parametrize(
    ("key", "kind", "field", "shape"),
    [
        ("match", gpuncc.Match, "position", (60, 2)),
        ("matches", gpuncc.Matches, "batch", (3, 1)),
        ("track", gpuncc.Track, "shift", (60, 2)),
        ("field", gpuncc.Field, "center", (10, 12, 2)),
    ],
)
def test_stored_records_have_every_field(key, kind, field, shape):
    record = load("format1.pickle")[key]
    assert type(record) is kind
    assert dataclasses.asdict(pickle.loads(pickle.dumps(record)))[field].shape == shape


def test_a_stored_tracker_goes_on_from_frame_ten(frames):
    tracker, truth = load("tracker.pickle"), load("format1.pickle")["track"]
    assert type(tracker) is gpuncc.Tracker
    path = [tracker.update(frame).position for frame in frames[10:]]
    np.testing.assert_allclose(path, truth.position[10:], atol=0.5)

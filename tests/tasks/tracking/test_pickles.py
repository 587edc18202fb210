"""A `Tracker` goes on from where it was pickled, by this release or by 0.1.0."""

import gzip
import io
import pickle
import subprocess
import sys

import numpy as np
import pytest

import gpuncc
from tests.tasks.tracking.released.make import CASES, FILE, scene
from tests.tasks.tracking.scenes import like_objects, morphing


def released(name):
    return pickle.loads(gzip.decompress(FILE.read_bytes()))[name]


@pytest.mark.parametrize("name", CASES)
def test_a_released_tracker_goes_on(name):
    (frames, _, path), seen = scene(name), CASES[name][1] * (name != "reset")
    for tracker in (released(name), pickle.loads(pickle.dumps(released(name)))):
        assert type(tracker) is gpuncc.Tracker
        matches = [tracker.update(frame) for frame in frames[seen:]]
        np.testing.assert_allclose([match.position for match in matches], path[seen:], atol=0.25)
        # By now the first template of "adapt" scores under 0.3.
        assert min(match.score.min() for match in matches) > 0.9
        assert matches[0].score.dtype == ("f8" if name == "refine" else "f4")


def test_a_released_tracker_keeps_its_settings():
    frames = scene("lost")[0]
    assert not released("lost").update(frames[0] + 1.3 * frames[4]).found
    assert released("new").label == "a caller's own"
    with pytest.raises(ValueError, match="earlier frames had"):
        released("mask").update(frames[0, 1:])


def test_a_fresh_process_needs_nothing_but_pickle():
    code = "import gzip, pickle, sys; print(len(pickle.load(gzip.open(sys.argv[1]))))"
    run = subprocess.run([sys.executable, "-c", code, FILE], capture_output=True, text=True)
    assert run.stdout.split() == [str(len(CASES))], run.stderr


class Listing(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.split(".")[0] == "numpy" or (module, name) == ("gpuncc", "Tracker")
        return super().find_class(module, name)


@pytest.mark.parametrize("start", [True, False])
@pytest.mark.parametrize("kind", ["changing", "leaving"])
@pytest.mark.slow
def test_a_tracker_pickled_at_every_frame_gives_the_same_bits(rng, kind, start):
    if kind == "changing":
        (frames, template, path, _), options = morphing(rng, 30, 0.06, (0.4, 0.3)), {"adapt": 0.2}
    else:
        (frames, template, path, _), options = like_objects(rng, far=60), {"max_step": 4}
    options |= {"start": path[0] if start else None, "spacing": (2, 3)}
    original, twin = (gpuncc.Tracker(template, **options) for _ in "ab")
    for frame in frames:
        twin = Listing(io.BytesIO(pickle.dumps(twin))).load()
        np.testing.assert_equal(vars(twin.update(frame)), vars(original.update(frame)))
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(twin)).shift, original.shift)


def test_a_newer_format_is_refused():
    tracker = gpuncc.Tracker([0, 2, 1])
    with pytest.raises(ValueError, match="format 2 by a newer gpuncc"):
        tracker.__setstate__(tracker.__getstate__() | {"format": 2})

"""Frames that are not plain arrays, as the tasks take them one at a time."""

import numpy as np
import pytest

import gpuncc
from tests.requirements import require_module
from tests.tasks.stabilize.movies import error, movie


@pytest.mark.parametrize("library", ["numpy.ma", "torch", "xarray"])
def test_an_iterator_of_any_library_may_reuse_its_buffer(rng, library):
    module = require_module(library, "install it")
    frames, shift = movie(rng, 4)
    buffer = np.empty(frames.shape[1:], np.float32)
    wrap = {"numpy.ma": "asarray", "torch": "from_numpy", "xarray": "DataArray"}[library]

    def decoded():
        for buffer[...] in frames:
            yield getattr(module, wrap)(buffer)

    assert error(gpuncc.stabilize(decoded(), 0), shift) < 0.03


def test_one_frame_may_be_a_dataset_with_a_fill_value(rng, tmp_path):
    h5py = require_module("h5py", "install it")
    frames, shift = movie(rng, 4)
    with h5py.File(tmp_path / "frame.h5", "w") as file:
        frame = file.create_dataset("frame", data=frames[0])
        frame[20:26, 20:26] = frame.attrs["_FillValue"] = np.uint16(65535)
        assert error(gpuncc.stabilize(frames, frame), shift) < 0.03
        match = gpuncc.Tracker(frames[0, 10:34, 12:36]).update(frame)
    assert match.index.tolist() == [10, 12]
    assert match.score == pytest.approx(1, abs=1e-4)

"""A search that cannot give an answer says why."""

import numpy as np
import pytest

import gpuncc
from tests.cases import noise

CALLS = {
    "scores": lambda matcher, *given, **named: matcher.scores(*given, **named),
    "locate": lambda matcher, *given, **named: matcher.locate(*given, **named),
    "find": lambda matcher, *given, **named: matcher.find(*given, threshold=0.9, **named),
}


@pytest.fixture
def frame(rng):
    return noise(rng, (2, 30, 40))


@pytest.mark.parametrize("call", CALLS)
def test_a_nan_in_every_window(frame, call):
    matcher = gpuncc.Matcher(frame[0, 5:15, 5:15])
    frame[:, 8::9, 8::9] = np.nan
    with pytest.warns(RuntimeWarning, match="no window has a score.*nan_policy='omit'"):
        CALLS[call](matcher, frame)


@pytest.mark.parametrize("call", CALLS)
def test_a_mask_that_leaves_too_little(frame, call):
    with pytest.warns(RuntimeWarning, match=r"min_overlap=0\.3.*True where a sample counts"):
        CALLS[call](gpuncc.Matcher(frame[0, 5:15, 5:15]), frame, frame_mask=frame > 2)


@pytest.mark.parametrize("call", ["locate", "find"])
def test_flat_frames(frame, call):
    with pytest.warns(RuntimeWarning, match="frames are flat"):
        CALLS[call](gpuncc.Matcher(frame[0, 5:15, 5:15]), np.ones_like(frame))


def test_no_match_among_good_scores_is_an_answer(frame):
    frame[0, 0, 0] = np.nan
    assert len(gpuncc.Matcher(frame[0, 5:15, 5:15]).find(-frame, threshold=0.9).score) == 0

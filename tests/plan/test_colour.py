"""Colour that is mismatched or undeclared gets advice that works."""

import numpy as np
import pytest

import gpuncc

RGB = np.random.default_rng(0).integers(0, 255, (40, 50, 3), np.uint8)
GREY, RGBA = RGB[..., 0], RGB[..., [0, 1, 2, 0]]
BOX = np.s_[5:15, 8:20]


@pytest.mark.parametrize(
    ("frames", "template", "axis", "advice"),
    [
        (RGB, GREY[BOX], None, "frames look like colour and the template grey"),
        (RGB, GREY[BOX], -1, "frames look like colour and the template grey"),
        (RGB[None], GREY[BOX][..., None], -1, "frames look like colour and the template grey"),
        (GREY, RGB[BOX], None, "template looks like colour and the frames grey"),
        (GREY, RGB[BOX], -1, "template looks like colour and the frames grey"),
        (np.stack([GREY] * 12), RGB[BOX], -1, "template looks like colour and the frames grey"),
        (RGBA, RGB[BOX], -1, "drop the alpha channel"),
        (RGB, RGBA[BOX], None, "drop the alpha channel"),
    ],
)
def test_mismatches_are_named(frames, template, axis, advice):
    with pytest.raises(ValueError, match=advice):
        gpuncc.ncc(frames, template, channel_axis=axis)


@pytest.mark.parametrize(
    ("template", "mode", "advice"),
    [(GREY[BOX], "same", "template grey.*ndim=2"), (RGB[BOX], "valid", "channel_axis=-1.*ndim=3")],
)
def test_colour_that_is_searched_as_something_else_gets_a_warning(template, mode, advice):
    with pytest.warns(RuntimeWarning, match=advice):
        warned = gpuncc.ncc(RGB, template, mode=mode)
    np.testing.assert_array_equal(warned, gpuncc.ncc(RGB, template, mode=mode, ndim=template.ndim))

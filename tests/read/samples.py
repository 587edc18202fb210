"""Small files in the formats that have no one-line writer, and checks of what is read."""

import io
from contextlib import redirect_stderr, redirect_stdout

import av
import numpy as np
import pydicom
import pytest
from pydicom.uid import MRImageStorage

import gpuncc
from gpuncc._cli import main

AXIAL = [1, 0, 0, 0, 1, 0]


def item(**attributes):
    dataset = pydicom.Dataset()
    dataset.update(attributes)
    return [dataset]


def write_dicom(path, samples, photometric="MONOCHROME2", **attributes):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID = MRImageStorage, "1.2.3"
    dataset.set_pixel_data(samples, photometric, 8 * samples.itemsize)
    for name, value in attributes.items():
        setattr(dataset, name, value)
    dataset.save_as(path, enforce_file_format=True)
    return path


def write_video(path, frames, codec="ffv1", stored=None, g=None, **options):
    given = {(3, 1): "gray", (3, 2): "gray16le", (4, 1): "rgb24"}[frames.ndim, frames.itemsize]
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate=25, options={"g": g} if g else {})
        stream.height, stream.width = frames.shape[1:3]
        stream.pix_fmt = stored or given.replace("rgb24", "bgr0")
        for frame in frames:
            image = av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), format=given)
            container.mux(stream.encode(image))
        container.mux(stream.encode())
    return path


def cut(path, share=0.6):
    """Truncate a file, as an interrupted copy does."""
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    return path


def assert_same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)


def read_every_way(path, **options):
    """The array and the lazy stack, once whole, indexed, iterated and `info` are seen to agree."""
    whole, stack = gpuncc.read(path, **options), gpuncc.read(path, lazy=True, **options)
    assert type(whole) is np.ndarray
    assert whole.flags.writeable
    assert (stack.shape, stack.dtype) == (whole.shape, whole.dtype)
    for index in (-1, np.s_[::-2], np.s_[..., 1:], (..., *[0] * whole.ndim), 0):
        assert_same(np.asarray(stack[index]), whole[index])
    assert_same(np.array(list(stack)), whole)
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()):
        assert main(["info", str(path), *(f"--{k}={v}" for k, v in options.items())]) == 0
    assert f": {' x '.join(map(str, whole.shape))}, {whole.dtype.name}" in out.getvalue()
    return whole, stack


def check(path, expected, **options):
    """The lazy stack of a file that reads as `expected` in every way."""
    whole, stack = read_every_way(path, **options)
    assert_same(whole, expected)
    return stack


def assert_refused(path, message=None, error=ValueError, **options):
    """Whole and lazily alike, and with the file's name."""
    for lazy in (False, True):
        with pytest.raises(error, match=message) as raised:
            gpuncc.read(path, lazy=lazy, **options)
        assert path.name.partition(".")[0] in str(raised.value)


def edit(path, old, new):
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new, 1))
    return path

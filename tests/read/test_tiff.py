"""What a TIFF's tags and descriptions say about its samples and its axes."""

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import gpuncc
from tests.read.samples import assert_refused, assert_same, check, edit

PACKINGS = pytest.mark.parametrize("compression", [None, "zlib"])


@pytest.fixture
def frames(rng):
    return rng.integers(0, 256, (6, 10, 14), np.uint8)


def turned(orientation):
    return [(274, "H", 1, orientation, False)]


def as_pillow_turns(samples, orientation):
    image = Image.fromarray(samples)
    image.getexif()[274] = orientation
    return np.array(ImageOps.exif_transpose(image))


def ome(planes, uuid="", **sizes):
    sizes = {"X": 14, "Y": 10, "C": 1, "Z": 1, "T": 1} | sizes
    listed = " ".join(f'Size{axis}="{size}"' for axis, size in sizes.items())
    xml = (
        f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{uuid}"><Image>'
        f'<Pixels DimensionOrder="XYCZT" Type="uint8" {listed}>{planes}</Pixels></Image></OME>'
    )
    return {"description": xml, "metadata": None, "photometric": "minisblack"}


@PACKINGS
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(tmp_path, frames, orientation, compression):
    path, options = (
        tmp_path / "a.tif",
        {"extratags": turned(orientation), "compression": compression},
    )
    tifffile.imwrite(path, frames, **options)
    check(path, np.stack([as_pillow_turns(frame, orientation) for frame in frames]))
    color = np.moveaxis(frames[:3], 0, -1).copy()
    tifffile.imwrite(path, frames[:3], photometric="rgb", metadata=None, planarconfig=2, **options)
    check(path, as_pillow_turns(color, orientation))


def test_each_page_has_its_own_say_and_keeps_its_place(tmp_path, frames):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for number, frame in enumerate(frames):
            options = [
                {},
                {"compression": "zlib", "photometric": "miniswhite"},
                {"extratags": turned(3)},
            ][number % 3]
            tiff.write([frame, ~frame, frame[::-1, ::-1]][number % 3], metadata=None, **options)
    check(tmp_path / "a.tif", frames)


@PACKINGS
@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "f4"])
def test_white_is_zero(tmp_path, frames, dtype, compression):
    stored = frames.astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="miniswhite", compression=compression)
    check(tmp_path / "a.tif", -stored if dtype == "f4" else ~stored)


def test_white_is_zero_in_few_bits(tmp_path, frames):
    path, options = tmp_path / "a.tif", {"photometric": "miniswhite", "metadata": None}
    tifffile.imwrite(path, frames[0] > 99, **options)
    with Image.open(path) as image:
        check(path, np.array(image))
    # tifffile marks any flags so, and they must not turn over.
    tifffile.imwrite(path, frames[0] > 99)
    with pytest.warns(UserWarning, match="True as black"):
        check(path, frames[0] > 99)


@pytest.mark.parametrize("mode", ["CMYK", "YCbCr"])
def test_other_colours_become_rgb(tmp_path, frames, mode):
    image = Image.frombytes(mode, (14, 10), frames.tobytes())
    image.save(tmp_path / "a.tif")
    expected = np.array(image.convert("RGB"), float)
    np.testing.assert_allclose(gpuncc.read(tmp_path / "a.tif"), expected, atol=1)


def test_no_data_is_nan(tmp_path, frames):
    stored = np.where(frames[0] > 99, -9999, frames[0].astype("f4"))
    tifffile.imwrite(tmp_path / "a.tif", stored, extratags=[(42113, "s", 0, "-9999", True)])
    check(tmp_path / "a.tif", np.where(stored < 0, np.nan, stored))


@PACKINGS
@pytest.mark.parametrize("axes", ["TZCYX", "ZTCYX", "CZTYX", "CTZYX"])
def test_time_comes_first_in_any_dimension_order(tmp_path, rng, axes, compression):
    image = rng.integers(0, 999, (4, 3, 2, 5, 6), np.uint16)
    notes = {"axes": axes, "TimeIncrement": 0.5}
    notes |= {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", (9, 2, 3), strict=True)}
    stored = image.transpose(["TZCYX".index(axis) for axis in axes])
    tifffile.imwrite(tmp_path / "a.ome.tif", stored, metadata=notes, compression=compression)
    stack = check(tmp_path / "a.ome.tif", np.moveaxis(image, 2, -1))
    assert (stack.spacing, stack.times[3]) == ((0.009, 0.002, 0.003), 1.5)


def test_imagej_calibration(tmp_path, frames):
    notes = {"axes": "TYX", "unit": "um", "finterval": 0.25}
    tifffile.imwrite(tmp_path / "a.tif", frames, imagej=True, resolution=(2, 4), metadata=notes)
    stack = check(tmp_path / "a.tif", frames)
    assert (stack.spacing, stack.times[4]) == ((0.00025, 0.0005), 1)


def test_an_ome_set_is_read_once_and_needs_all_its_files(tmp_path, frames):
    # The description, and not the names, gives the order.
    names = [tmp_path / f"{letter}.ome.tif" for letter in "bca"]
    planes = "".join(
        f'<TiffData FirstT="{2 * n}" IFD="0" PlaneCount="2"><UUID FileName="{name.name}">{n}</UUID>'
        "</TiffData>"
        for n, name in enumerate(names)
    )
    for n, name in enumerate(names):
        tifffile.imwrite(name, frames[2 * n : 2 * n + 2], **ome(planes, n, T=6))
    for path in (tmp_path, tmp_path / "*.tif", *names):
        check(path, frames)
    assert_same(gpuncc.read(names[:0:-1]), frames.reshape(3, 2, 10, 14)[:0:-1])
    names[2].unlink()
    assert_refused(names[0], r"missing or damaged.*a\.ome\.tif")


def test_an_acquisition_that_was_stopped(tmp_path, frames):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, frames[:5], **ome('<TiffData IFD="0" PlaneCount="5"/>', T=4, Z=2))
    with pytest.warns(UserWarning, match="lacks 3 of the 8 planes.*first 2 frames"):
        check(path, frames[:4].reshape(2, 2, 10, 14))
    planes = '<TiffData IFD="0" PlaneCount="2"/><TiffData FirstT="3" IFD="2" PlaneCount="3"/>'
    tifffile.imwrite(path, frames[:5], **ome(planes, T=6))
    assert_refused(path, "lacks 1 of the 6 planes")


def test_a_description_that_does_not_fit_is_reported(tmp_path, frames):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, frames, imagej=True, metadata={"axes": "TYX"}, compression="zlib")
    edit(edit(path, b"frames=6", b"frames=9"), b"images=6", b"images=9")
    assert_refused(path, "6 of the 9|lacks 3")


def test_a_key_chooses_among_series(tmp_path, frames):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        tiff.write(frames, metadata={"axes": "TYX", "Name": "film"})
        tiff.write(frames[0, :5], metadata={"Name": "label"})
    assert_refused(tmp_path / "a.ome.tif", "key=, such as 'film' or 'label'")
    check(tmp_path / "a.ome.tif", frames, key="film")
    check(tmp_path / "a.ome.tif", frames[0, :5], key=1)

"""DICOM frames that are of several kinds, slices and times."""

import gzip
import shutil
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import examples

import gpuncc
from tests.read.samples import AXIAL, assert_refused, assert_same, check, item, write_dicom

SHIPPED = Path(examples.get_path("mr")).parent


@pytest.fixture
def volumes(rng):
    """4 times of 3 slices."""
    return rng.integers(0, 4096, (4, 3, 6, 8), np.uint16)


def at(depth):
    place = {"ImagePositionPatient": [0, 0, depth], "ImageOrientationPatient": AXIAL}
    return place | {"PixelSpacing": [1, 2]}


def write_enhanced(path, volumes, places, **attributes):
    own = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, -5 * z]),
            FrameContentSequence=item(
                TemporalPositionIndex=t + 1,
                InStackPositionNumber=z + 1,
                FrameAcquisitionDateTime=f"2020010112000{2 * t}",
            ),
        )[0]
        for t, z in places
    ]
    shared = item(
        PixelMeasuresSequence=item(PixelSpacing=[1, 2]),
        PlaneOrientationSequence=item(ImageOrientationPatient=AXIAL),
    )
    groups = {"PerFrameFunctionalGroupsSequence": own, "SharedFunctionalGroupsSequence": shared}
    return write_dicom(path, np.stack([volumes[p] for p in places]), **groups, **attributes)


def test_enhanced_frames_go_to_their_time_and_slice(tmp_path, volumes, rng):
    places = [tuple(map(int, place)) for place in rng.permutation(list(np.ndindex(4, 3)))]
    stack = check(write_enhanced(tmp_path / "a.dcm", volumes, places), volumes)
    assert (stack.spacing, stack.times.tolist()) == ((5, 1, 2), [0, 2, 4, 6])
    assert_refused(write_enhanced(tmp_path / "a.dcm", volumes, places[1:]), "from 3 to 4 times")
    assert gpuncc.read(tmp_path / "a.dcm", key="all").shape == (11, 6, 8)
    one_slice = [place for place in places if place[1] == 1]
    check(write_enhanced(tmp_path / "a.dcm", volumes, one_slice), volumes[:, 1])


@pytest.mark.parametrize("axis", [0, 1], ids=["a file each time", "a file each slice"])
def test_a_folder_of_enhanced_files(tmp_path, volumes, axis):
    for number in range(volumes.shape[axis]):
        places = [place for place in np.ndindex(4, 3) if place[axis] == number]
        write_enhanced(tmp_path / f"{9 - number}", volumes, places, InstanceNumber=number)
    check(tmp_path, volumes)


def test_a_folder_of_mosaics(tmp_path, volumes):
    for number, (a, b, c) in enumerate(volumes):
        notes = {"ImageType": ["ORIGINAL", "PRIMARY", "M", "MOSAIC"], "SpacingBetweenSlices": 4}
        path = tmp_path / f"{number}.dcm"
        write_dicom(path, np.block([[a, b], [c, 0 * c]]), InstanceNumber=number, **notes, **at(0))
        if number == 0:
            with pytest.warns(UserWarning, match="does not say how many"):
                assert gpuncc.read(path).shape == (12, 16)
        dataset = pydicom.dcmread(path)
        dataset.private_block(0x19, "SIEMENS MR HEADER", create=True).add_new(0x0A, "US", 3)
        dataset.save_as(path)
    assert check(tmp_path, volumes).spacing == (4, 1, 2)
    check(tmp_path / "1.dcm", volumes[1])


def test_a_scanners_mosaic(tmp_path):
    packed = Path(nibabel.__file__).parent / "nicom/tests/data/siemens_dwi_0.dcm.gz"
    (tmp_path / "a.dcm").write_bytes(gzip.decompress(packed.read_bytes()))
    picture = pydicom.dcmread(tmp_path / "a.dcm").pixel_array
    volume = gpuncc.read(tmp_path / "a.dcm")
    assert volume.shape == (48, 128, 128)
    assert_same(volume[9], picture[128:256, 256:384])


@pytest.mark.parametrize(
    ("key", "kinds"),
    [
        ("typeP", [{"ImageType": ["ORIGINAL", "PRIMARY", part]} for part in "MP"]),
        ("echo2", [{"EchoNumbers": echo} for echo in (1, 2)]),
        ("te9.5", [{"EchoTime": time} for time in (4, 9.5)]),
        ("plane2", [{"ImageOrientationPatient": [n, 1 - n, 0, 0, 0, -1]} for n in (0, 1)]),
        ("series7", [{"SeriesInstanceUID": f"1.{n}", "SeriesNumber": n} for n in (4, 7)]),
    ],
)
def test_kinds_of_image_are_not_dealt_out_as_times(tmp_path, volumes, key, kinds):
    for t, n in np.ndindex(4, 2):
        write_dicom(tmp_path / f"{t}{n}", volumes[t, n], InstanceNumber=2 * t + n, **kinds[n])
    assert_refused(tmp_path, f"'{key}': 4 like.*--key")
    check(tmp_path, volumes[:, 1], key=key)


def test_slices_that_do_not_fit(tmp_path, volumes):
    for t, z in np.ndindex(4, 3):
        write_dicom(
            tmp_path / f"{t}{z}", volumes[t, z], InstanceNumber=3 * t + z, **at([0, 20, 50][z])
        )
    with pytest.warns(UserWarning, match="from 20 to 30 mm apart"):
        assert check(tmp_path, volumes).spacing == (1, 2)
    (tmp_path / "32").unlink()
    assert_refused(tmp_path, "missing or the scan was stopped")


def test_a_slice_that_follows_the_breath_stays_in_time_order(tmp_path, volumes):
    for t, depth in enumerate([0, 2.5, 0.4, 1.9]):
        write_dicom(
            tmp_path / f"{t}", volumes[t, 0], InstanceNumber=t, SliceThickness=8, **at(depth)
        )
    with pytest.warns(UserWarning, match=r"moves by 2\.5 mm"):
        check(tmp_path, volumes[:, 0])


def test_gaps_copies_and_files_without_an_image_are_reported(tmp_path, volumes):
    frames = volumes.reshape(-1, 6, 8)[:6]
    for t, frame in enumerate(frames):
        hour = f"23595{7 + t}" if t < 3 else f"00000{t - 3}"
        write_dicom(tmp_path / f"im{9 - t}", frame, InstanceNumber=t, AcquisitionTime=hour)
    assert check(tmp_path, frames).times.tolist() == [0, 1, 2, 3, 4, 5]
    for source, message in [
        (tmp_path / "im7", "copies"),
        (SHIPPED / "rtplan.dcm", "without other"),
    ]:
        shutil.copy(source, tmp_path / "other")
        with pytest.warns(UserWarning, match=message):
            check(tmp_path, frames)
    (tmp_path / "other").unlink()
    (tmp_path / "im7").unlink()
    with pytest.warns(UserWarning, match="has a gap") as said:
        check(tmp_path, np.delete(frames, 2, 0))
    assert "InstanceNumber 2" in str(said[0].message)


def test_frame_times_of_a_cine(tmp_path, volumes):
    path = write_dicom(tmp_path / "a.dcm", volumes[:, 0], FrameTimeVector=[0, 40, 50, 40])
    np.testing.assert_allclose(gpuncc.read(path, lazy=True).times, [0, 0.04, 0.09, 0.13])
    echo = gpuncc.read(examples.get_path("ybr_color"), lazy=True)
    assert echo.times[3] == pytest.approx(0.099999)


@pytest.mark.parametrize("signed_stream", [False, True])
def test_signed_jpeg_2000(tmp_path, volumes, signed_stream):
    image = np.tile(volumes[0, 0].astype("i2") - 2048, (6, 6))
    dataset = pydicom.dcmread(write_dicom(tmp_path / "a.dcm", image, BitsStored=13, HighBit=12))
    stored = image if signed_stream else image.view("u2") & 8191
    stream = imagecodecs.jpeg2k_encode(stored, codecformat="j2k", bitspersample=13, reversible=True)
    dataset.PixelData = pydicom.encaps.encapsulate([stream])
    dataset["PixelData"].VR, dataset["PixelData"].is_undefined_length = "OB", True
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.JPEG2000Lossless
    dataset.save_as(tmp_path / "a.dcm")
    check(tmp_path / "a.dcm", image)


def test_a_scanners_signed_jpeg_2000_and_a_mislabelled_file():
    ct = gpuncc.read(SHIPPED / "J2K_pixelrep_mismatch.dcm")
    # Outside its field of view, this scanner writes −2000.
    assert (ct.dtype, ct[0, 0], ct.min()) == (np.int16, -2000, -2000)
    with pytest.warns(UserWarning, match="implicit VR"):
        assert gpuncc.read(SHIPPED / "SC_rgb_jpeg.dcm").shape == (256, 256, 3)


def test_monochrome1_keeps_its_values_and_says_so(tmp_path, volumes):
    with pytest.warns(UserWarning, match="lowest value as white"):
        check(write_dicom(tmp_path / "a.dcm", volumes[0, 0], "MONOCHROME1"), volumes[0, 0])

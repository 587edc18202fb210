import gzip
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import examples

import gpuncc
from tests.read.samples import AXIAL, assert_same, cut, item, write_dicom

SHIPPED = Path(examples.get_path("mr")).parent


@pytest.fixture
def frames(rng):
    return rng.integers(0, 4096, (6, 10, 12), np.uint16)


@pytest.mark.parametrize(
    "name",
    [
        "MR_small_RLE",
        "MR_small_bigendian",
        "MR_small_implicit",
        "MR_small_jp2klossless",
        "MR_small_jpeg_ls_lossless",
    ],
)
def test_each_lossless_encoding_gives_the_same_image(name):
    assert_same(gpuncc.read(SHIPPED / f"{name}.dcm"), examples.mr.pixel_array)


def test_lossless_jpeg():
    assert_same(
        gpuncc.read(SHIPPED / "SC_rgb_jpeg_gdcm.dcm"), gpuncc.read(SHIPPED / "SC_rgb_rle.dcm")
    )


def test_ybr_and_palettes_become_rgb():
    echo = gpuncc.read(examples.get_path("ybr_color"), lazy=True)
    assert_same(np.asarray(echo), examples.ybr_color.pixel_array)
    assert_same(echo[29], examples.ybr_color.pixel_array[29])
    # In RGB the black margin is dark in every channel; in YBR two would be near 128.
    assert echo[0, 120, 10].max() < 10
    assert gpuncc.read(examples.get_path("palette_color")).shape == (350, 800, 3)


@pytest.mark.parametrize(("slope", "dtype"), [(2, np.float32), (0.1, np.float64)])
def test_rescale_is_applied_exactly(tmp_path, frames, slope, dtype):
    path = write_dicom(tmp_path / "IM1", frames, RescaleSlope=slope, RescaleIntercept=-1024)
    assert_same(gpuncc.read(path), (frames * float(slope) - 1024).astype(dtype))


def test_an_enhanced_file_has_attributes_for_each_frame(tmp_path, frames):
    own = [
        item(
            PixelValueTransformationSequence=item(RescaleSlope=number + 1, RescaleIntercept=0),
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, 3 * number]),
        )[0]
        for number in range(6)
    ]
    shared = item(
        PixelMeasuresSequence=item(PixelSpacing=[0.5, 0.25]),
        PlaneOrientationSequence=item(ImageOrientationPatient=AXIAL),
    )
    groups = {"PerFrameFunctionalGroupsSequence": own, "SharedFunctionalGroupsSequence": shared}
    stack = gpuncc.read(write_dicom(tmp_path / "a.dcm", frames, **groups), lazy=True)
    np.testing.assert_array_equal(stack, frames * np.arange(1, 7)[:, None, None])
    assert stack.spacing == (3, 0.5, 0.25)


def test_ultrasound_spacing_counts_only_if_its_region_fits(tmp_path, frames):
    units = {"PhysicalUnitsXDirection": 3, "PhysicalUnitsYDirection": 3}
    region = item(PhysicalDeltaX=0.05, PhysicalDeltaY=0.025, RegionLocationMaxX1=11, **units)
    path = write_dicom(tmp_path / "a.dcm", frames, SequenceOfUltrasoundRegions=region)
    assert gpuncc.read(path, lazy=True).spacing == (0.25, 0.5)
    # This recording was halved in size after it was calibrated.
    assert gpuncc.read(examples.get_path("ybr_color"), lazy=True).spacing is None


@pytest.mark.parametrize(
    "clock",
    [
        lambda n: {"InstanceNumber": 8 + n},
        lambda n: {"AcquisitionTime": f"10000{n}.5", "InstanceNumber": 9 - n},
        lambda n: {
            "AcquisitionDate": f"2018092{n // 3}",
            "AcquisitionTime": f"{(21 + n) % 24:02}00",
        },
        lambda n: {"AcquisitionTime": "1000", "InstanceNumber": n, "TriggerTime": n % 3 * 40},
        lambda n: {"InstanceNumber": n, "SeriesInstanceUID": f"1.2.{9 - n}"},
    ],
    ids=["number", "time", "midnight", "heartbeats", "a series each"],
)
def test_a_folder_is_in_acquisition_order(tmp_path, frames, clock):
    for number, name in enumerate("dafbec"):
        rescale = {"RescaleSlope": 1, "RescaleIntercept": -number}
        write_dicom(tmp_path / name, frames[number], **clock(number), **rescale)
    (tmp_path / "DICOMDIR").write_bytes((SHIPPED / "dicomdirtests" / "DICOMDIR").read_bytes())
    np.testing.assert_array_equal(gpuncc.read(tmp_path), frames - np.arange(6)[:, None, None])


@pytest.mark.parametrize(
    ("order", "shape"), [([0, 2, 4, 1, 3, 5], (6,)), ([0, 2, 1, 3, 5, 4], (2, 3))]
)
def test_interleaved_slices_are_put_in_place(tmp_path, frames, order, shape):
    for time, number in enumerate(order):
        write_dicom(
            tmp_path / f"{time}.dcm",
            frames[number],
            InstanceNumber=time,
            PixelSpacing=[1, 2],
            ImageOrientationPatient=AXIAL,
            ImagePositionPatient=[0, 0, -2.5 * (number % shape[-1])],
        )
    stack = gpuncc.read(tmp_path, lazy=True)
    assert_same(np.asarray(stack), frames.reshape(*shape, 10, 12))
    assert stack.spacing == (2.5, 1, 2)


def test_bad_dicom(tmp_path, frames):
    with pytest.raises(ValueError, match="3 DICOM series"):
        gpuncc.read(SHIPPED / "dicomdirtests" / "98892003" / "MR2")
    with pytest.raises(ValueError, match="holds no image"):
        gpuncc.read(SHIPPED / "rtplan.dcm")
    with pytest.raises(ValueError, match=r"a\.dcm is truncated"):
        gpuncc.read(cut(write_dicom(tmp_path / "a.dcm", frames), 0.95))
    with pytest.raises(ValueError, match="declares 480,000,000,"):
        gpuncc.read(write_dicom(tmp_path / "a.dcm", frames, NumberOfFrames=2 * 10**9))
    for source in (examples.get_path("ybr_color"), SHIPPED / "JPGExtended.dcm"):
        (tmp_path / "b.dcm").write_bytes(Path(source).read_bytes())
        with pytest.raises(ValueError, match=r"b\.dcm"):
            gpuncc.read(cut(tmp_path / "b.dcm", 0.8))


def test_dicom_without_a_preamble(tmp_path, frames):
    dataset = pydicom.dcmread(write_dicom(tmp_path / "a.dcm", frames))
    dataset.preamble = None
    del dataset.file_meta
    dataset.save_as(tmp_path / "old.dcm")
    assert_same(gpuncc.read(tmp_path / "old.dcm"), frames)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "A.NII.GZ"])
@pytest.mark.parametrize("shape", [(5, 6, 7), (5, 6, 7, 4), (5, 6, 1, 4), (5, 6, 1)])
def test_nifti_has_its_voxel_axes_and_time_first(tmp_path, rng, name, shape):
    voxels = rng.integers(-999, 999, shape, np.int16)
    image = nibabel.Nifti1Image(voxels, np.diag([2.2, 3, 4, 1]))
    nibabel.save(image, tmp_path / name)
    expected = np.moveaxis(voxels, 3, 0) if len(shape) == 4 else voxels
    assert_same(gpuncc.read(tmp_path / name), expected.squeeze())
    assert gpuncc.read(tmp_path / name, lazy=True).spacing == (2.2, 3, 4)[: 2 + (shape[2] > 1)]
    with pytest.raises(ValueError, match=name):
        gpuncc.read(cut(tmp_path / name, 0.9))


def test_nifti_is_scaled_and_its_unit_converted(tmp_path, rng):
    image = nibabel.Nifti1Image(rng.random((5, 6, 7, 3)), np.eye(4), dtype=np.int16)
    image.header.set_xyzt_units("micron")
    nibabel.save(image, tmp_path / "a.nii")
    stack = gpuncc.read(tmp_path / "a.nii", lazy=True)
    assert_same(stack[2], nibabel.load(tmp_path / "a.nii").get_fdata()[..., 2])
    assert stack.spacing == (0.001,) * 3


def test_a_nifti_header_that_declares_too_much(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000,) * 3)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    with pytest.raises(ValueError, match="declares 108,000,000,000,"):
        gpuncc.read(tmp_path / "a.nii.gz")

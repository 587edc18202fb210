"""MetaImage, NRRD, NIfTI pairs, MRC and FITS, from the libraries that write them."""

import bz2
import gzip
import struct

import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
from astropy.io import fits

import gpuncc
from tests.read.samples import assert_refused, assert_same, check, cut, edit


@pytest.fixture
def volume(rng):
    return rng.integers(-999, 999, (5, 12, 14), np.int16)


def write_itk(path, array, spacing=None, *, vector=False, packed=False, **notes):
    image = SimpleITK.GetImageFromArray(array, isVector=vector)
    if spacing:
        image.SetSpacing(spacing[::-1])
    for name, value in notes.items():
        image.SetMetaData(name, value)
    SimpleITK.WriteImage(image, path, packed)
    return path


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", ["a.mha", "a.mhd", "a.nrrd", "a.nhdr"])
def test_what_itk_writes_comes_as_itk_gives_it(tmp_path, volume, name, packed):
    path, color = tmp_path / name, np.stack([volume] * 3, -1).astype("u1") + np.uint8([0, 1, 2])
    for array, spacing in [
        (volume[0].astype("f4"), (0.5, 0.25)),
        (np.stack([volume, -volume]).astype("i8"), (40, 3, 0.5, 0.25)),
        (color, (3, 0.5, 0.25)),
        (volume, (3, 0.5, 0.25)),
    ]:
        stack = check(write_itk(path, array, spacing, vector=array is color, packed=packed), array)
        assert (stack.spacing, stack.color) == (spacing[-3:], array is color)
    samples = max(tmp_path.iterdir(), key=lambda file: file.stat().st_size)
    assert_same(gpuncc.read(tmp_path), volume[None])
    cut(samples, 0.95)
    assert_refused(path, "truncated")
    edit(path, b"14 12 5", b"1400000 1200000 50000")
    assert_refused(path, "declares")
    assert_refused(cut(path, 0.01 if samples == path else 0.2))


def test_a_header_without_its_samples(tmp_path, volume):
    write_itk(tmp_path / "a.mhd", volume)
    (tmp_path / "a.raw").unlink()
    assert_refused(tmp_path / "a.mhd", r"a\.raw, which is missing")


@pytest.mark.parametrize(
    "ending",
    [
        "HeaderSize = -1\nElementDataFile = whole.raw",
        "HeaderSize = 7\nElementDataFile = whole.raw",
        "ElementDataFile = s%02d.raw 1 5 1",
        "ElementDataFile = LIST 2D\n" + "".join(f"s0{n}.raw\n" for n in range(1, 6)),
    ],
)
def test_metaimage_headers_written_by_hand(tmp_path, volume, ending):
    (tmp_path / "whole.raw").write_bytes(b"scanner" + volume.astype(">i2").tobytes())
    for number, plane in enumerate(volume, 1):
        plane.astype(">i2").tofile(tmp_path / f"s0{number}.raw")
    fields = "NDims = 3\nDimSize = 14 12 5\nElementType = MET_SHORT\nElementByteOrderMSB = True\n"
    (tmp_path / "a.mhd").write_text(f"{fields}{ending}\n")
    assert_same(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(tmp_path / "a.mhd")), volume)
    check(tmp_path / "a.mhd", volume)


@pytest.mark.parametrize("name", ["a.mha", "a.nrrd"])
def test_an_ultrasound_sequence_has_times(tmp_path, volume, name):
    notes = {f"Seq_Frame000{n}_Timestamp": str(70 + n / 4) for n in range(5)}
    stack = check(write_itk(tmp_path / name, volume, (1, 0.5, 0.25), **notes), volume)
    assert (stack.spacing, stack.times.tolist()) == ((0.5, 0.25), [0, 0.25, 0.5, 0.75, 1])
    write_itk(tmp_path / name, volume, Seq_Frame0003_ImageStatus="INVALID", **notes)
    with pytest.warns(UserWarning, match="frame 3 as invalid"):
        gpuncc.read(tmp_path / name)


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
def test_nrrd_kinds_say_where_frames_are(tmp_path, volume, encoding):
    path, series = str(tmp_path / "a.nrrd"), np.stack([volume, -volume, volume // 2]).astype(">i2")
    header = {
        "encoding": encoding,
        "kinds": ["list", "domain", "domain", "domain"],
        "labels": ["time", "", "", ""],
        "space directions": [[np.nan] * 3, [0, 3, 4], [2, 0, 0], [0, 0.8, -0.6]],
        "axis 0 index values": "1 1.5 2",
    }
    nrrd.write(path, np.moveaxis(series, 0, -1), header, index_order="C")
    stack = check(path, series.astype("i2"))
    assert (stack.spacing, stack.times.tolist()) == ((1, 2, 5), [0, 0.5, 1])
    assert_refused(cut(tmp_path / "a.nrrd", 0.9))


@pytest.mark.parametrize("skip", [-1, 352])
@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2"])
def test_nrrd_header_over_another_formats_file(tmp_path, volume, encoding, skip):
    """As over a .nii.gz, whose own header is skipped by its length or from the end."""
    pack = {"raw": bytes, "gzip": gzip.compress, "bzip2": bz2.compress}[encoding]
    content, path = bytes(352) + volume.astype("<i2").tobytes(), tmp_path / "a.nhdr"
    (tmp_path / "a.data").write_bytes(pack(content))
    path.write_text(
        "NRRD0005\ntype: short\ndimension: 3\nsizes: 14 12 5\nendian: little\n"
        f"encoding: {encoding}\nbyte skip: {skip}\ndata file: a.data\n"
    )
    check(path, volume)
    (tmp_path / "a.data").write_bytes(pack(content[:1000]))
    assert_refused(path, "truncated")
    if skip < 0:
        assert_refused(edit(path, encoding.encode(), b"text"), "byte skip")


def test_complex_nrrd(tmp_path, volume):
    wave = (volume + 1j * volume[::-1]).astype("c8")
    check(write_itk(tmp_path / "a.nrrd", wave), wave)


@pytest.mark.parametrize("kind", ["Nifti1Pair", "Nifti2Pair", "AnalyzeImage", "Spm2AnalyzeImage"])
@pytest.mark.parametrize("gz", ["", ".gz"])
def test_pairs_open_by_either_file(tmp_path, volume, kind, gz):
    (folder := tmp_path / "run").mkdir()
    for name in ("a1", "a2"):
        image = getattr(nibabel, kind)(volume, np.diag([2, 3, 4, 1]))
        image.to_filename(folder / f"{name}.img{gz}")
    for name in (f"a1.hdr{gz}", f"a1.img{gz}"):
        assert check(folder / name, volume).spacing == (2, 3, 4)
    check(folder, np.stack([volume] * 2))
    cut(folder / f"a1.img{gz}", 0.9)
    assert_refused(folder / f"a1.hdr{gz}", "truncated")
    (folder / f"a1.img{gz}").unlink()
    assert_refused(folder / f"a1.hdr{gz}", "which is missing")


def test_nifti_has_times_only_with_a_unit(tmp_path, volume):
    image = nibabel.Nifti1Image(volume[:, :, None], np.eye(4))
    image.header.set_zooms((1, 1, 1, 250))
    nibabel.save(image, tmp_path / "a.nii")
    assert gpuncc.read(tmp_path / "a.nii", lazy=True).times is None
    image.header.set_xyzt_units("mm", "msec")
    nibabel.save(image, tmp_path / "a.nii")
    assert gpuncc.read(tmp_path / "a.nii", lazy=True).times[2] == 0.5


@pytest.mark.parametrize("dtype", ["i1", "i2", "u2", "f2", ">f4", "c8"])
@pytest.mark.parametrize("compression", [None, "gzip"])
def test_mrc(tmp_path, volume, dtype, compression):
    path = tmp_path / ("a.mrc.gz" if compression else "a.mrc")
    with mrcfile.new(path, volume.astype(dtype), compression) as file:
        file.voxel_size = (1, 2, 3)
    assert check(path, volume.astype(dtype.lstrip(">"))).spacing == (3e-7, 2e-7, 1e-7)
    assert_refused(cut(path, 0.95), "truncated")
    assert_refused(cut(path, 0.05))


def test_what_an_mrc_header_says(tmp_path, volume):
    path = tmp_path / "a.mrc"
    with mrcfile.new(path, volume.astype("i1")) as file:
        file.voxel_size = (1, 2, 3)
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
    content = bytearray(path.read_bytes())
    # IMOD's stamp, with flags that leave bytes unsigned; and no signature, as microscopes write.
    content[152:160], content[208:212] = struct.pack("<ii", 1146047817, 0), bytes(4)
    path.write_bytes(content)
    assert check(path, volume.astype("u1")).spacing == (2e-7, 1e-7, 3e-7)
    path.write_bytes(struct.pack("<3i", *[10**6] * 3) + content[12:])
    assert_refused(path, "declares")


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "u4", "u8", "f4"])
@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_fits_keeps_its_sign(tmp_path, volume, dtype, name):
    fits.writeto(tmp_path / name, volume.astype(dtype))
    check(tmp_path / name, volume.astype(dtype))
    assert_refused(cut(tmp_path / name, 0.55))


def test_fits_scaling_blanks_and_extensions(tmp_path, volume):
    path, scaled = tmp_path / "a.fits", fits.ImageHDU(volume, name="RAW")
    scaled.header.update(BSCALE=0.5, BZERO=7, BLANK=int(volume[1, 2, 3]))
    scaled.header.update(CDELT1=2.0, CUNIT1="um", CDELT2=-3.0, CUNIT2="mm")
    tiled = fits.CompImageHDU(volume.astype("u2"), name="SCI")
    fits.HDUList([fits.PrimaryHDU(), tiled, scaled]).writeto(path)
    assert_refused(path, "'SCI'.*'RAW'")
    check(path, volume.astype("u2"), key="sci")
    expected = np.where(volume == volume[1, 2, 3], np.nan, volume * 0.5 + 7)
    assert check(path, expected, key=2).spacing == (3, 0.002)
    content = path.read_bytes()
    for end in (content.rindex(b"XTENSION") + 400, content.rindex(b"XTENSION") - 2800):
        path.write_bytes(content[:end])
        assert_refused(path, key="SCI")


def test_a_fits_header_that_declares_too_much(tmp_path, volume):
    fits.writeto(path := tmp_path / "a.fits", volume)
    edit(path, b"            14", b"14000000000000")
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert_refused(path, "declares")
    assert_refused(tmp_path / "a.fits.gz")

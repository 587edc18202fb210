import pickle
import struct
import sys
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

import gpuncc
from tests.read.samples import assert_refused, assert_same, check, cut


@pytest.fixture
def deep(rng):
    return rng.integers(0, 2**16, (6, 20, 24), np.uint16)


@pytest.fixture
def color(rng):
    return rng.integers(0, 256, (20, 24, 3), np.uint8)


@pytest.mark.parametrize("dtype", ["u1", ">i2", "f4", "c8", "?"])
@pytest.mark.parametrize("order", "CF")
def test_npy_gives_a_native_array_of_its_own(tmp_path, deep, dtype, order):
    np.save(tmp_path / "a.npy", deep.astype(dtype, order=order))
    array = gpuncc.read(tmp_path / "a.npy")
    assert type(array) is np.ndarray
    assert array.flags.writeable
    assert_same(array, deep.astype(dtype.lstrip(">")))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return type(self.path).touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "objects.npy", np.array([trap]), allow_pickle=True)
    (tmp_path / "pickle.npy").write_bytes(pickle.dumps(trap))
    with pytest.raises(ValueError, match="never unpickled"):
        gpuncc.read(tmp_path / "objects.npy")
    with pytest.raises(ValueError, match=r"pickle\.npy cannot be read"):
        gpuncc.read(tmp_path / "pickle.npy")
    assert not trap.path.exists()


def test_headers_that_declare_too_much_are_refused(tmp_path, deep):
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="declares 800,000,000,000,"):
        gpuncc.read(tmp_path / "a.npy")

    png = bytearray(imagecodecs.png_encode(deep[0]))
    png[16:24] = struct.pack(">II", 10**6, 10**6)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "a.png").write_bytes(png)
    with pytest.raises(ValueError, match="1000000000000 pixels"):
        gpuncc.read(tmp_path / "a.png")

    tifffile.imwrite(tmp_path / "a.tif", deep[0], compression="zlib", metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[name].overwrite(10**7)
    with pytest.raises(MemoryError, match=r"a\.tif, which declares \(10000000, 10000000\)"):
        gpuncc.read(tmp_path / "a.tif")


TIFFS = {
    "plain": {},
    "compressed": {"compression": "lzw"},
    "big endian": {"byteorder": ">"},
    "imagej": {"imagej": True},
    "ome": {"ome": True, "metadata": {"axes": "TYX"}},
    "bare": {"metadata": None, "compression": "zlib"},
    "tiled bigtiff": {"bigtiff": True, "tile": (16, 16)},
}


@pytest.mark.parametrize("options", TIFFS.values(), ids=TIFFS)
def test_a_tiff_stack_keeps_16_bits_and_notices_truncation(tmp_path, deep, options):
    path = tmp_path / "STACK.TIF"
    tifffile.imwrite(path, deep, **options)
    assert_same(gpuncc.read(path), deep)
    np.testing.assert_array_equal(gpuncc.read(path, lazy=True)[4:, 2:9], deep[4:, 2:9])
    with pytest.raises(ValueError, match=r"STACK\.TIF is truncated"):
        gpuncc.read(cut(path))


def test_a_tiff_written_a_frame_at_a_time(tmp_path, deep):
    for frame in deep:
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True)
    assert_same(gpuncc.read(tmp_path / "a.tif"), deep)
    tifffile.imwrite(tmp_path / "a.tif", deep[0, :5], append=True)
    with pytest.raises(ValueError, match=r"\(20, 24\) uint16 and of \(5, 24\)"):
        gpuncc.read(tmp_path / "a.tif")


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_tiffs_channels_come_last(tmp_path, deep, color, compression):
    path, planes = tmp_path / "a.tif", np.moveaxis(color, -1, 0)
    options = {"photometric": "rgb", "planarconfig": "separate", "metadata": None}
    tifffile.imwrite(path, planes, compression=compression, **options)
    assert_same(gpuncc.read(path), color)
    hyper = deep.reshape(3, 2, 20, 24)
    tifffile.imwrite(path, hyper, compression=compression, imagej=True, metadata={"axes": "TCYX"})
    assert_same(gpuncc.read(path), np.moveaxis(hyper, 1, -1))


@pytest.mark.parametrize("suffix", [".png", ".BMP", ".tif"])
def test_grey_colour_and_palettes(tmp_path, color, suffix):
    path, grey = tmp_path / f"a{suffix}", color[..., 0]
    for samples in (grey, color):
        Image.fromarray(samples).save(path)
        assert_same(gpuncc.read(path), samples)
    indexed = Image.fromarray(color).quantize(16)
    indexed.save(path)
    assert_same(gpuncc.read(path), np.array(indexed.convert("RGB")))
    inverted = Image.fromarray(grey)
    inverted.putpalette(np.repeat(np.arange(255, -1, -1), 3).tolist())
    inverted.save(path)
    assert_same(gpuncc.read(path), 255 - grey)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_png_keeps_16_bits(tmp_path, deep, channels):
    samples = np.ascontiguousarray(np.moveaxis(deep[:channels], 0, -1).squeeze())
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(samples))
    assert_same(gpuncc.read(tmp_path / "a.png"), samples)


def test_a_jpeg_is_turned_as_viewers_show_it(tmp_path, color):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(color).save(tmp_path / "flat.jpg")
    Image.fromarray(color).save(tmp_path / "turned.jpg", exif=exif)
    flat = gpuncc.read(tmp_path / "flat.jpg")
    assert_same(gpuncc.read(tmp_path / "turned.jpg"), np.rot90(flat, -1))


@pytest.mark.parametrize("suffix", [".gif", ".png"])
def test_an_animation_is_a_stack(tmp_path, rng, suffix):
    frames = (rng.integers(0, 2, (3, 8, 9, 3)) * 255).astype(np.uint8)
    first, *rest = map(Image.fromarray, frames)
    first.save(tmp_path / f"a{suffix}", save_all=True, append_images=rest)
    assert_same(gpuncc.read(tmp_path / f"a{suffix}")[..., :3], frames)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp", ".tif", ".npy"])
@pytest.mark.parametrize("share", [0, 0.01, 0.9])
def test_a_truncated_image_is_an_error(tmp_path, color, suffix, share):
    path = tmp_path / f"short{suffix}"
    np.save(path, color) if suffix == ".npy" else Image.fromarray(color).save(path)
    with pytest.raises(ValueError, match=f"short{suffix}"):
        gpuncc.read(cut(path, share))


def test_the_content_outranks_the_name(tmp_path, color):
    Image.fromarray(color).save(tmp_path / "a.dat", format="PNG")
    assert_same(gpuncc.read(tmp_path / "a.dat"), color)


def test_a_missing_package_names_the_install_command(tmp_path, deep, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", deep)
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(ImportError, match=r'needs tifffile.*pip install "\.\[cli\]"'):
        gpuncc.read(tmp_path / "a.tif")


def test_photographs_with_a_grey_palette_are_grey(real_data):
    frames = gpuncc.read(real_data / "dic_sample12")
    assert frames.shape == (12, 1040, 400)
    assert_same(frames[11], tifffile.imread(real_data / "dic_sample12" / "oht_cfrp_11.tiff"))


@pytest.mark.parametrize("top", [100, 255, 4095, 65535])
@pytest.mark.parametrize("kind", [2, 3, 5, 6, 7])
def test_netpbm_keeps_its_samples(tmp_path, rng, kind, top):
    shape = {3: (5, 7, 3), 6: (5, 7, 3), 7: (5, 7, 4)}.get(kind, (5, 7))
    samples = rng.integers(0, top + 1, shape, np.uint8 if top < 256 else np.uint16)
    fields = f"WIDTH 7\nHEIGHT 5\nDEPTH 4\nMAXVAL {top}\nENDHDR" if kind == 7 else f"7 5 #9\n{top}"
    body = samples.astype(samples.dtype.newbyteorder(">")).tobytes()
    body = " ".join(map(str, samples.ravel())).encode() if kind < 4 else body
    path, content = tmp_path / "a.pnm", f"P{kind}\n# 8 bits\n{fields}\n".encode() + body
    path.write_bytes(content)
    check(path, samples)
    assert_refused(cut(path, 0.9))
    if kind > 4:
        path.write_bytes(2 * content)
        check(path, np.stack([samples] * 2))


def test_bitmaps_and_float_maps_as_pillow_writes_them(tmp_path, color):
    for name, samples in {
        "a.pbm": color[:, :21, 0] > 99,
        "a.pfm": color[..., 0] / np.float32(7),
    }.items():
        Image.fromarray(samples).save(tmp_path / name)
        check(tmp_path / name, samples)
    (tmp_path / "a.pbm").write_text("P1 3 2 10 0\n011")
    check(tmp_path / "a.pbm", np.array([[0, 1, 1], [1, 0, 0]], bool))
    (tmp_path / "a.pgm").write_text("P5 9000000 9000000 255 x")
    assert_refused(tmp_path / "a.pgm", "declares")

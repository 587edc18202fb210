"""What an object says about its own values is honoured or refused, never dropped."""

from collections import deque

import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

import gpuncc
from gpuncc._backend import adopt
from tests.cases import noise
from tests.oracle import assert_keeps_promise, oracle
from tests.requirements import require_module

FILL = -999


def library(name):
    return require_module(name, 'pip install ".[test,interop]"')


@pytest.fixture
def scene(rng):
    """A frame with a bad sample inside its template's place, that sample's flag, the template."""
    frame = noise(rng, (30, 40), "int16")
    template = frame[10:18, 15:25].copy()
    frame[14, 20] = FILL
    return frame, frame == FILL, template


def in_hdf5(frame, bad, folder):
    dataset = h5py.File(folder / "a.h5", "w").create_dataset("a", data=frame)
    dataset.attrs["_FillValue"] = [FILL]
    return dataset


def in_netcdf(frame, bad, folder):
    file = library("netCDF4").Dataset(folder / "a.nc", "w")
    axes = [file.createDimension(name, n) for name, n in zip("yx", frame.shape, strict=True)]
    variable = file.createVariable("a", "i2", axes, fill_value=FILL)
    variable[...] = frame
    variable.scale_factor = 0.25
    return variable


def in_floats(frame, bad, folder):
    """The attribute has more digits than the samples."""
    dataset = h5py.File(folder / "a.h5", "w").create_dataset("a", data=np.float32(frame))
    dataset[bad] = dataset.attrs["missing_value"] = -999.9
    return dataset


class Converted:
    """Its `data` is what it stores, which is not what it converts to."""

    def __init__(self, shown):
        self._shown, self.data = shown, -np.ma.getdata(shown)

    def __array__(self, dtype=None, copy=None):
        return self._shown


MASKED = {
    "deque": lambda x, bad, _: deque(np.ma.array(x, mask=bad)),
    "converted": lambda x, bad, _: Converted(np.ma.array(x, mask=bad)),
    "rounded fill": in_floats,
    "CCDData": lambda x, bad, _: library("astropy.nddata").CCDData(x, unit="adu", mask=bad),
    "NDData": lambda x, bad, _: library("astropy.nddata").NDData(x, mask=bad.astype("u1") * 4),
    "Masked": lambda x, bad, _: library("astropy.utils.masked").Masked(x, mask=bad),
    "rows": lambda x, bad, _: list(library("astropy.utils.masked").Masked(x, mask=bad)),
    "xarray": lambda x, *_: library("xarray").DataArray(x, attrs={"missing_value": FILL}),
    "pandas": lambda x, bad, _: library("pandas").DataFrame(x).astype("Int16").mask(bad),
    "HDF5": in_hdf5,
    "netCDF": in_netcdf,
    "Dask": lambda x, bad, _: da.ma.masked_array(da.from_array(x, chunks=16), bad),
}


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("kind", MASKED)
def test_masks_are_honoured(scene, tmp_path, kind):
    frame, bad, template = scene
    given, matcher = MASKED[kind](frame, bad, tmp_path), gpuncc.Matcher(template, method="lewis")
    expected = oracle(frame, template, frame_mask=~bad)
    assert_keeps_promise(np.asarray(matcher.scores(given)), expected)
    assert matcher.find(given, threshold=0.99).index.tolist() == [[10, 15]]
    as_template = gpuncc.ncc(frame[::-1], given, method="lewis")
    assert_keeps_promise(as_template, oracle(frame[::-1], frame, mask=~bad))


@pytest.mark.parametrize(
    ("decode", "found"),
    [(lambda x: np.ma.masked_equal(x, FILL), "masked"), (np.float32, "float32")],
)
def test_a_stack_whose_slices_are_not_what_it_declares_is_refused(scene, decode, found):
    frame, _, template = scene

    class Decoding:
        shape, dtype = frame.shape, frame.dtype

        def __getitem__(self, index):
            return decode(frame[index])

    with pytest.raises(TypeError, match=f"plain int16, but a part of it is {found}"):
        gpuncc.ncc(Decoding(), template)


def test_an_object_is_what_it_shows_and_not_what_it_stores(scene):
    frame = scene[0]

    class Sliced:
        shape, dtype, data = frame.shape, frame.dtype, -frame

        def __getitem__(self, index):
            return -self.data[index]

    for given in (Converted(frame), Sliced()):
        np.testing.assert_array_equal(adopt(given, "frames").read(), frame)


def test_masked_elements_of_an_argument_are_refused(scene):
    points = np.ma.array([[12, 12], [15, 20]], mask=[[0, 0], [1, 1]])
    with pytest.raises(ValueError, match="points has masked elements"):
        gpuncc.displacement(scene[0], scene[0], window=8, search=2, points=points)


def test_a_scaled_nifti_image_gives_its_scaled_values(scene, tmp_path):
    nibabel, frame = library("nibabel"), scene[0]
    image = nibabel.Nifti1Image(frame, np.eye(4))
    image.header.set_slope_inter(-0.5, 3)
    nibabel.save(image, tmp_path / "a.nii")
    source = adopt(nibabel.load(tmp_path / "a.nii"), "frames")
    assert source.dtype.kind == "f"
    np.testing.assert_array_equal(source.read(), 3 - 0.5 * frame)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_palette_image_gives_what_it_shows(rng, channels):
    numbers, palette = (rng.integers(0, 256, s, np.uint8) for s in ((9, 12), (256, channels)))
    image = Image.fromarray(numbers)
    image.putpalette(np.broadcast_to(palette, (256, 3)).tobytes())
    np.testing.assert_array_equal(adopt([image], "frames").read()[0], palette[numbers].squeeze())
    image.info["transparency"] = int(numbers[2, 3])
    missing = adopt(image, "frames").missing.reshape(9, 12, -1)
    np.testing.assert_array_equal(missing.all(axis=-1), numbers == numbers[2, 3])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_traces_are_viewed_and_streams_must_line_up(rng):
    obspy, samples = library("obspy"), noise(rng, (2, 50))
    stream = obspy.Stream([obspy.Trace(samples[0]), obspy.Trace(np.ma.masked_less(samples[1], -1))])
    assert np.shares_memory(adopt(stream[0], "frames").array, samples)
    np.testing.assert_array_equal(adopt(stream, "frames").missing, (samples < -1) & [[0], [1]])
    stream[1].stats.starttime += 3
    with pytest.raises(ValueError, match=r"same times.*trim"):
        gpuncc.ncc(stream, samples[0, :5])


@pytest.mark.filterwarnings("ignore")
def test_a_pims_sequence_is_a_lazy_stack(scene, tmp_path):
    frame, _, template = scene
    frames = np.stack([np.roll(frame, k, axis=1) for k in range(5)])
    tifffile.imwrite(tmp_path / "a.tif", frames, photometric="minisblack")
    movie = library("pims").open(str(tmp_path / "a.tif"))
    assert adopt(movie, "frames").lazy
    assert gpuncc.track(movie, template).position[:, 1].round().tolist() == [15, 16, 17, 18, 19]
    assert_keeps_promise(gpuncc.ncc(movie[1::2], template), oracle(frames[1::2], template))
    movie.close()


@pytest.mark.slow
def test_jax(rng):
    jax, frame, template = library("jax"), noise(rng, 40), noise(rng, 6)
    coarse = jax.numpy.asarray(frame, jax.numpy.bfloat16)
    expected = oracle(np.asarray(coarse, np.float32), template)
    for given in (coarse, np.asarray(coarse)):
        assert_keeps_promise(gpuncc.ncc(given, template), expected)
    precise = gpuncc.ncc(jax.numpy.asarray(frame), template, dtype="float64")
    assert (isinstance(precise, jax.Array), precise.dtype) == (True, np.float64)
    with pytest.raises(TypeError, match=r"traced by jax\.jit"):
        jax.jit(lambda x: gpuncc.ncc(x, template))(frame)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_tensors_that_are_more_than_their_storage(rng):
    torch, frame, template = library("torch"), noise(rng, 40), noise(rng, 6)
    tensor = torch.from_numpy(frame)
    quantized = torch.quantize_per_tensor(tensor, 0.1, 30, torch.quint8)
    expected = oracle(quantized.dequantize().numpy(), template, demean=False)
    assert_keeps_promise(gpuncc.ncc(quantized, template, demean=False), expected)
    for given in (tensor.to_sparse(), torch.masked.masked_tensor(tensor, tensor > 0)):
        with pytest.raises(TypeError, match="masked, sparse or nested"):
            gpuncc.ncc(given, template)
    subclass = type("MetaTensor", (torch.Tensor,), {"__module__": "monai.data"})
    assert isinstance(gpuncc.ncc(tensor.as_subclass(subclass), template), torch.Tensor)

"""Files of named arrays: .npz, MATLAB, HDF5 and Zarr."""

import shutil
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import zarr

import gpuncc
from tests.read.samples import assert_refused, assert_same, check, cut, edit


@pytest.fixture
def frames(rng):
    return rng.integers(1, 4096, (5, 12, 14), np.uint16)


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, **(options if np.ndim(array) else {}))


def write_zarr(path, arrays, zarr_format=3):
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    for name, array in arrays.items():
        group.create_array(name, data=np.asarray(array))
    return group


def write_new_matlab(path, arrays):
    pytest.importorskip("hdf5storage").savemat(str(path), arrays, store_python_metadata=False)


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.mat": scipy.io.savemat,
    "packed.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "new.mat": write_new_matlab,
    "a.h5": write_hdf5,
    "packed.nc": lambda path, arrays: write_hdf5(path, arrays, compression="gzip"),
    "a.zarr": write_zarr,
    "old.zarr": lambda path, arrays: write_zarr(path, arrays, 2),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_key_is_needed_only_among_several_arrays(tmp_path, frames, name):
    path = tmp_path / name
    WRITERS[name](path, {"cine": frames, "rate": 25.0, "voxel": np.ones(3)})
    check(path, frames)
    others = {
        "signal": np.arange(9.0),
        "wave": (frames[0] + 1j * frames[1]).astype("c8"),
        "mask": frames[0] > 2000,
        "turned": np.asfortranarray(frames),
    }
    WRITERS[name](path, {"cine": frames} | others)
    assert_refused(path, r"5 arrays.*'cine' \(5, 12, 14\).*--key or key=")
    assert_refused(path, "no array of numbers with the key 'film'.*'cine'", key="film")
    for key, array in others.items():
        check(path, array, key=key)


@pytest.mark.parametrize("name", [name for name in WRITERS if "zarr" not in name])
@pytest.mark.parametrize("share", [0.02, 0.5, 0.97])
def test_a_cut_file_is_refused(tmp_path, frames, name, share):
    WRITERS[name](tmp_path / name, {"a": frames, "b": frames})
    assert_refused(cut(tmp_path / name, share), key="a")


@pytest.mark.parametrize("write", [scipy.io.savemat, write_new_matlab])
def test_matlab_structs_and_cells(tmp_path, frames, write):
    path, cell = tmp_path / "a.mat", np.empty(2, object)
    cell[:] = [frames[0], frames[1]]
    write(path, {"scan": {"name": "liver", "data": {"cine": frames}}})
    for key in (None, "scan.data.cine", "scan/data/cine", "cine"):
        assert_same(gpuncc.read(path, key=key), frames)
    write(path, {"pair": cell})
    assert_same(gpuncc.read(path, key="pair{2}"), frames[1])


def test_files_that_matlab_wrote():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    # The first is stored as bytes, and the second in HDF5.
    expected = np.arange(1.0, 25).reshape(2, 3, 4, order="F")
    check(folder / "test3dmatrix_7.4_GLNX86.mat", expected)
    for name in ("testhdf5_7.4_GLNX86", "testdouble_4.2c_SOL2", "testdouble_6.1_SOL2"):
        np.testing.assert_allclose(gpuncc.read(folder / f"{name}.mat"), np.pi / 4 * np.arange(9))
    sparse, dense = (folder / f"test{name}_7.4_GLNX86.mat" for name in ("sparse", "matrix"))
    assert_same(gpuncc.read(sparse), gpuncc.read(dense))


@pytest.mark.parametrize("name", ["affine.mat", "beads.msd", "spectrum.fts"])
def test_a_table_may_have_the_ending_of_another_format(tmp_path, name):
    (tmp_path / name).write_text("1 0\n0 1\n")
    assert_same(gpuncc.read(tmp_path / name), np.eye(2))


def test_hdf5_keys_are_paths_and_coordinates_stand_aside(tmp_path, frames):
    path = tmp_path / "a.h5"
    write_hdf5(path, {"run/1/data": frames.astype(">u2"), "time": np.arange(5.0)})
    with h5py.File(path, "a") as file:
        file["time"].make_scale()
        file["run/1/data"].attrs["element_size_um"] = [500, 20, 10]
    for key in (None, "/run/1/data", "data"):
        assert_same(gpuncc.read(path, key=key), frames)
    stack = check(path, frames)
    assert stack.spacing == (0.5, 0.02, 0.01)
    # The stack holds no lock.
    h5py.File(path, "a").close()


def test_packed_values_are_scaled_and_fill_values_are_nan(tmp_path, frames):
    frames[1, 2, 3] = 0
    expected = np.where(frames == 0, np.nan, frames * 0.5 - 3)
    attributes = {"scale_factor": 0.5, "add_offset": -3, "_FillValue": 0}
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("a", data=frames).attrs.update(attributes)
    write_zarr(tmp_path / "a.zarr", {"a": frames})["a"].attrs.update(attributes)
    check(tmp_path / "a.nc", expected)
    check(tmp_path / "a.zarr", expected)


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int8([5, -128, -2]), {"_Unsigned": "true"}, np.uint8([5, 128, 254])),
        (
            np.int16([5, -2, -1]),
            {"_Unsigned": np.bytes_("true"), "_FillValue": np.int16(-1), "scale_factor": 0.5},
            np.array([2.5, 32767, np.nan]),
        ),
        (np.uint16([5, 65535]), {"_FillValue": np.int16(-1)}, np.float32([5, np.nan])),
        # A byte cannot be -9999, which would wrap to 241.
        (np.uint8([5, 241]), {"missing_value": -9999}, np.float32([5, 241])),
        (np.float32([5, 1e20]), {"missing_value": 1e20}, np.float32([5, np.nan])),
    ],
)
def test_the_sign_and_fill_value_of_a_dataset(tmp_path, stored, attributes, expected):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("a", data=stored).attrs.update(attributes)
    assert_same(gpuncc.read(tmp_path / "a.nc"), expected)


def test_what_was_never_written_is_reported(tmp_path, frames):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (8, 12, 14), "u2", chunks=(1, 12, 14))[:5] = frames
    zarr.create_array(tmp_path / "a.zarr", shape=(8, 12, 14), dtype="u2", chunks=(1, 12, 14))[
        :5
    ] = frames
    for name in ("a.h5", "a.zarr"):
        with pytest.warns(UserWarning, match="stores 5 of the 8 chunks"):
            assert_same(gpuncc.read(tmp_path / name)[:5], frames)
    cut(tmp_path / "a.zarr/c/2/0/0")
    with (
        pytest.raises(ValueError, match=r"a\.zarr cannot be read"),
        pytest.warns(UserWarning, match="stores"),
    ):
        gpuncc.read(tmp_path / "a.zarr")
    assert_refused(cut(tmp_path / "a.zarr/zarr.json").parent)


def test_a_link_to_another_file_is_followed(tmp_path, frames):
    write_hdf5(tmp_path / "part.h5", {"a": frames})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["entry/data"] = h5py.ExternalLink("part.h5", "a")
    check(tmp_path / "a.h5", frames)
    (tmp_path / "part.h5").unlink()
    with pytest.warns(UserWarning, match=r"part\.h5, which is missing"):
        assert_refused(tmp_path / "a.h5", "no array")


def test_a_virtual_dataset_needs_its_sources(tmp_path, frames):
    write_hdf5(tmp_path / "part.h5", {"a": frames})
    layout = h5py.VirtualLayout(frames.shape, frames.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "a", frames.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("a", layout)
    check(tmp_path / "a.h5", frames)
    (tmp_path / "part.h5").unlink()
    assert_refused(tmp_path / "a.h5", r"part\.h5, which is missing")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_ome_zarr_comes_as_ome_tiff_does(tmp_path, rng, zarr_format):
    image = rng.integers(1, 99, (4, 2, 1, 6, 8), np.uint8)
    group = write_zarr(tmp_path / "a.zarr", {"0": image, "1": image[..., ::2, ::2]}, zarr_format)
    units = {"t": "millisecond", "c": None, "z": "micrometer", "y": "micrometer", "x": "micrometer"}
    levels = [
        {"path": str(n), "coordinateTransformations": [{"scale": [40, 1, 9, 2 << n, 3 << n]}]}
        for n in range(2)
    ]
    axes = [{"name": name, "unit": unit} for name, unit in units.items()]
    notes = {"multiscales": [{"axes": axes, "datasets": levels}]}
    group.attrs.update(notes if zarr_format == 2 else {"ome": notes})
    stack = check(tmp_path / "a.zarr", np.moveaxis(image[:, :, 0], 1, -1))
    assert (stack.spacing, stack.times[1]) == ((0.002, 0.003), 0.04)
    shutil.make_archive(tmp_path / "b.zarr", "zip", tmp_path / "a.zarr")
    assert gpuncc.read(tmp_path / "b.zarr.zip", key=1).shape == (4, 3, 4, 2)


def test_absurd_sizes_are_refused(tmp_path):
    huge = (10**6, 10**6, 10**6)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", huge, "u1", chunks=(1, 99, 99))
    zarr.create_array(tmp_path / "a.zarr", shape=huge, dtype="u1", chunks=(1, 99, 99))
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("a.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": huge}
        np.lib.format.write_array_header_1_0(file, header)
    scipy.io.savemat(tmp_path / "a.mat", {"a": np.ones((5, 6, 7))})
    edit(tmp_path / "a.mat", np.int32([5, 6, 7]).tobytes(), np.int32(huge).tobytes())
    for name in ("a.h5", "a.zarr", "a.npz", "a.mat"):
        assert_refused(tmp_path / name, "declares", (MemoryError, ValueError))


def test_a_lone_number(tmp_path):
    np.savez(tmp_path / "a.npz", a=3.0)
    assert_same(gpuncc.read(tmp_path / "a.npz"), np.array(3.0))


def test_objects_are_never_unpickled(tmp_path, frames):
    np.savez(tmp_path / "a.npz", a=frames, notes=np.array([{}]))
    check(tmp_path / "a.npz", frames)
    assert_refused(tmp_path / "a.npz", "never unpickled", key="notes")


def test_a_key_for_a_file_of_one_array_is_a_mistake(tmp_path, frames):
    np.save(tmp_path / "a.npy", frames)
    assert_refused(tmp_path / "a.npy", "leave out key", key="frames")


@pytest.mark.parametrize(
    ("name", "package", "message"),
    [
        ("a.h5", "h5py", r"HDF5 needs h5py.*\[cli\]"),
        ("a.nrrd", "nrrd", r"NRRD needs nrrd.*\[cli\]"),
        ("a.zarr.zip", "zarr", "Zarr needs zarr.*pip install zarr"),
        ("a.mrc", "mrcfile", "MRC needs mrcfile.*pip install mrcfile"),
        ("a.fits", "astropy.io.fits", "FITS needs astropy.*pip install astropy"),
        ("a.mseed", "obspy", r"miniSEED needs obspy.*\[formats\]"),
    ],
)
def test_a_missing_library_names_format_and_command(tmp_path, monkeypatch, name, package, message):
    (tmp_path / name).write_bytes(bytes(9))
    monkeypatch.setitem(sys.modules, package, None)
    assert_refused(tmp_path / name, message, ImportError)

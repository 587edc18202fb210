from pathlib import Path

import numpy as np
import pytest
import tifffile

import gpuncc


def shifts(table):
    return np.c_[table["shift_row"], table["shift_column"]]


@pytest.mark.parametrize("name", ["steady.tif", "steady.npy"])
def test_the_movie_the_table_and_the_picture_are_written(shell, moving, name):
    frames = moving[:5].astype(np.uint16)
    frames[3] = 9
    tifffile.imwrite("movie.tif", frames)
    flags = "--reference-frame 1 --fill 0 --shifts s.csv --plot s.png"
    assert shell.text(f"stabilize movie.tif -o {name} {flags}") == ""
    expected, written = gpuncc.stabilize(frames, 1, fill=0), np.asarray(gpuncc.read(name))
    assert written.dtype == frames.dtype
    np.testing.assert_array_equal(written, expected.frames)
    table = np.genfromtxt("s.csv", delimiter=",", names=True)
    assert table.dtype.names == ("frame", "shift_row", "shift_column", "score", "lost")
    np.testing.assert_allclose(shifts(table)[[0, 4]], [(-1, 2), (3, -6)], atol=0.02)
    assert table["lost"].tolist() == [0, 0, 0, 1, 0]
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_colour_is_kept(shell, moving):
    frames = np.stack([moving[:4], 255 - moving[:4], moving[:4] // 2], axis=-1)
    tifffile.imwrite("movie.tif", frames, photometric="rgb")
    tifffile.imwrite("still.tif", frames[0], photometric="rgb")
    table = shell.table("stabilize movie.tif --reference still.tif -o steady.tif --max-shift 4 8")
    np.testing.assert_allclose(shifts(table), np.arange(4)[:, None] * (1, -2), atol=0.02)
    assert abs(tifffile.imread("steady.tif")[3, :36, 7:] - 1.0 * frames[0, :36, 7:]).max() <= 2


@pytest.mark.slow
def test_volumes_are_written_as_a_series(shell, rng):
    scene = rng.random((16, 24, 24), np.float32)
    np.save("series.npy", [np.roll(scene, step, axis=0) for step in range(3)])
    table = shell.table("stabilize series.npy --reference-frame 0 -o steady.tif")
    np.testing.assert_allclose(table["shift_plane"], [0, 1, 2], atol=0.05)
    assert tifffile.imread("steady.tif").shape == (3, 16, 24, 24)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o steady.png", "must end in .tif or .npy"),
        ("-o phantom.npy", "would overwrite an input"),
        ("--shifts s.npy", "-o takes the movie"),
        ("--reference-frame 999", "has 0 to"),
        ("--reference phantom.npy", "must be one frame"),
        ("--max-shift 500 -o steady.npy", "under half"),
    ],
)
def test_mistakes_are_named_and_leave_no_file(shell, flags, message):
    assert message in shell.error(f"stabilize phantom.npy {flags}")
    assert [path.name for path in Path().iterdir()] == ["phantom.npy"]

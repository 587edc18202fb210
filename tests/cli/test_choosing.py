"""What every command shares: keys, slices, ranges of frames, times and tables of points."""

import logging
from argparse import Namespace
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
from scipy.io import wavfile

from gpuncc._cli.points import read_points
from tests.read.samples import edit, write_dicom, write_video

FLAGS = "--roi 5:20,30:45 --subpixel none"
STEPS = np.arange(12)


@pytest.fixture
def volumes(moving, rng):
    """(time, slice, row, column), in which only slice 1 moves."""
    return np.stack([rng.permuted(moving), moving, 0 * moving + moving[0]], axis=1)


def test_a_range_of_frames_keeps_their_numbers_and_times(shell, moving):
    write_video("a.mkv", moving)
    table = shell.table(f"match a.mkv {FLAGS} --frames 2:9:3")
    assert list(table)[-1] == "time"
    assert table["frame"].tolist() == [2, 5, 8]
    assert table["time"].tolist() == [0.08, 0.2, 0.32]
    assert table["row"].tolist() == [5, 8, 11]
    table = shell.table(f"match a.mkv {FLAGS} --frames -2: --template-frame 0 --frame-rate 1/2")
    assert (table["row"].tolist(), table["time"].tolist()) == ([15, 16], [20, 22])
    assert shell.table(f"match a.mkv {FLAGS} --frames 4")["frame"] == [4]
    assert "0.44 s from the first frame to the last" in shell.text("info a.mkv")


@pytest.mark.parametrize("command", [f"track {FLAGS}", "displacement --window 15 --search 5"])
def test_every_command_has_the_time(shell, moving, command):
    np.save("a.npy", moving)
    assert "time" not in shell.table(f"{command} a.npy --frames :2")
    table = shell.table(f"{command} a.npy --frames 3:5 --frame-rate 4")
    assert (table["frame"][-1], table["time"][-1]) == (4, 1)


@pytest.mark.parametrize(
    "source",
    [
        "a.npy",
        "a.h5",
        "a.nii",
        "a.mat --frame-axis -1",
        "last.npy --slice-axis -1 --channel-axis none",
    ],
)
def test_one_slice_of_each_volume(shell, volumes, source):
    np.save("a.npy", volumes)
    np.save("last.npy", np.moveaxis(volumes, 1, -1))
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", data=volumes, chunks=(5, 1, 40, 50))
    nibabel.save(nibabel.Nifti1Image(volumes.transpose(2, 3, 1, 0), np.diag([2, 3, 7, 1])), "a.nii")
    scipy.io.savemat("a.mat", {"a": volumes.transpose(2, 3, 1, 0)})
    table = shell.table(f"match {source} {FLAGS} --slice 1")
    np.testing.assert_array_equal(table["row"], 5 + STEPS)
    if source == "a.nii":
        np.testing.assert_array_equal(table["shift_column_mm"], -6 * STEPS)


@pytest.mark.slow
def test_keys_for_frames_template_and_mask(shell, moving):
    np.savez("a.npz", film=moving, part=moving[0, 5:20, 30:45], shape=np.ones((15, 15), bool))
    np.save("part.npy", moving[0, 5:20, 30:45])
    for line in ("a.npz:film a.npz:part --mask a.npz:shape", "a.npz part.npy --key film"):
        np.testing.assert_array_equal(shell.table(f"match {line}")["index_row"], 5 + STEPS)
    assert "12 x 40 x 50" in shell.text("info a.npz --key film")
    assert "--key" in shell.error(f"match a.npz {FLAGS}")


def test_matlab_frames_that_may_be_last_are_pointed_out(shell, moving):
    scipy.io.savemat("first.mat", {"a": moving})
    scipy.io.savemat("last.mat", {"a": np.moveaxis(moving, 0, -1)})
    assert shell.text(f"match first.mat {FLAGS}") == shell.text(
        f"match last.mat {FLAGS} --frame-axis -1"
    )
    assert "--frame-axis -1 takes the last" in shell.run("match last.mat --roi 1:9,1:9")[2]


def test_a_match_in_a_recording_has_its_time(shell, rng):
    sound = rng.integers(-999, 999, (4000, 2), np.int16)
    wavfile.write("a.wav", 8000, sound)
    wavfile.write("call.wav", 8000, sound[1000:1200])
    assert shell.table("match a.wav call.wav --subpixel none")["time"] == [0.125]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--frames 50:70", "frames 0 to 59"),
        ("--frames 9:3", "is empty"),
        ("--frames 1:9:0", "START:STOP"),
        ("--frame-rate 0", "frames a second"),
        ("--slice 60", "has 0 to 59"),
        ("--slice-axis 1", "give both"),
        ("--key a", "leave out key"),
    ],
)
def test_a_wrong_choice(shell, flags, message):
    assert message in shell.error(f"match phantom.npy --roi 1:9,1:9 {flags}")


@pytest.mark.parametrize("files", ["color.npy grey_part.npy", "grey.npy color_part.npy"])
def test_the_advice_on_colour_holds_where_the_other_file_is_grey(shell, moving, files):
    for name, frames in {"grey": moving, "color": np.stack([moving] * 3, -1)}.items():
        np.save(f"{name}.npy", frames)
        np.save(f"{name}_part.npy", frames[0, 5:20, 30:45])
    assert "--channel-axis -1 confirms it" in shell.run(f"match {files}")[2]
    table = shell.table(f"match {files} --channel-axis -1")
    np.testing.assert_array_equal(table["index_row"], 5 + STEPS)


def test_a_folder_of_one_cine_has_its_times(shell, moving):
    Path("cine").mkdir()
    write_dicom("cine/a.dcm", moving, FrameTime=40)
    assert shell.table(f"match cine {FLAGS}")["time"][2] == 0.08


def test_a_cine_has_no_slices(shell, moving):
    write_dicom("a.dcm", moving, FrameTime=40)
    assert "no slices" in shell.error(f"match a.dcm {FLAGS} --slice 0")


@pytest.mark.slow
def test_a_signal_settles_whether_a_comma_is_decimal(shell, rng):
    Path("a.csv").write_text(
        "".join(f"{n},{rng.integers(100, 999)}\n" for n in rng.integers(0, 9, 40))
    )
    assert shell.table("match a.csv --roi 10:30")["index"] == [10]


def test_no_library_logs_to_standard_error(shell, moving, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(nibabel.imageglobals.logger, "handlers", [logging.StreamHandler()])
    nibabel.save(nibabel.Nifti1Image(moving, np.diag([7, 1, 1, 1])), "a.nii")
    edit(Path("a.nii"), np.float32(7).tobytes(), np.float32(-7).tobytes())
    assert "spacing 7 x" in shell.text("info a.nii")
    monkeypatch.setattr("gpuncc._cli.info.run", lambda _: logging.getLogger("any").error("noise"))
    assert shell.text("info") == ""


def points(tmp_path, text, ndim=2):
    (tmp_path / "p.csv").write_text(text)
    return read_points(str(tmp_path / "p.csv"), ndim, [], Namespace(decimal=None)).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "70,30\n",
        "row,column\n70,30\n",
        "column,row\n30,70\n",
        "x,y\n30,70\n",
        "# X Y\n30 70\n",
        " ,X,Y\n1,30,70\n",
        " ,Label,Area,XM,YM,Slice\n1,cell,9,30,70,2\n",
        "id;X (px);Y (px)\n4;30,0;70\n",
        "# picked points\nx y\n30 70\n",
        "Beads,first run\nx,y\n30,70\n",
        "x,y\npx,px\n30,70\n",
        "CenterX,CenterY\n30,70\n",
        "POSITION_X,POSITION_Y\n30,70\n",
        "index,axis-0,axis-1\n0,70,30\n",
        "frame,row,column,shift_row,shift_column\n0,70,30,1,2\n",
    ],
)
def test_a_header_says_which_column_is_x(tmp_path, text):
    assert points(tmp_path, text) == [[70, 30]]


def test_points_of_other_ranks_and_doubtful_commas(tmp_path):
    assert points(tmp_path, "x,y,z\n1,2,3\n", 3) == [[3, 2, 1]]
    assert points(tmp_path, "25,100\n30,200\n") == [[25, 100], [30, 200]]
    assert points(tmp_path, "25,5\n30,25\n", 1) == [[25.5], [30.25]]


def test_a_header_that_leaves_a_doubt(tmp_path):
    for header in ("x,depth", "x0,y0,x1,y1", "x (mm),y (mm)", "row,column,x,y"):
        with pytest.raises(ValueError, match=r"name them row and column|must be in pixels"):
            points(tmp_path, f"{header}\n{','.join('9' * len(header.split(',')))}\n")
    with pytest.raises(ValueError, match="must be in pixels"):
        points(tmp_path, "x,y\nmm,mm\n30,70\n")
    with pytest.warns(UserWarning, match="names no axis"):
        assert points(tmp_path, "u,v\n70,30\n") == [[70, 30]]

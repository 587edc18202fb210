import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.read.samples import write_dicom, write_video

FLAGS = "--roi 5:20,30:45 --subpixel none"
STEPS = np.arange(12)


def assert_follows(table):
    np.testing.assert_array_equal(table["row"], 5 + STEPS)
    np.testing.assert_array_equal(table["column"], 30 - 2 * STEPS)


def in_color(frames):
    return np.stack([frames, frames // 2, frames // 3], -1)


@pytest.mark.parametrize(
    "roi",
    [
        "'[5:20, 30:]'",
        "5:20 30:50",
        "5:20, 30:50",
        "-35:-20,-20:",
        "5+15,30+20",
        "x=30,y=5,w=20,h=15",
        "'rows=5:20 cols=30:50'",
        "X=30:50,Y=5:20",
        "20x15+30+5",
        "'np.s_[5:20, 30:50]'",
    ],
)
def test_spellings_of_a_region(shell, moving, roi):
    np.save("a.npy", moving[0])
    table = shell.table(f"match --roi {roi} a.npy --map map.npy")
    assert (table["index_row"], table["index_column"]) == (5, 30)
    assert np.load("map.npy").shape == (26, 31)


def test_a_colour_video_in_colour_and_in_grey(shell, moving):
    write_video("a.mkv", in_color(moving))
    Image.fromarray(moving[0, 5:20, 30:45]).save("grey.png")
    for flags in (
        FLAGS,
        f"{FLAGS} --grey",
        "--roi 5:20,30:45,: --subpixel none",
        "-t grey.png --subpixel none",
    ):
        assert_follows(shell.table(f"track a.mkv {flags}"))


def test_colour_is_pooled_so_that_hue_alone_can_match(shell, moving):
    frames = np.stack([moving, 255 - moving, 0 * moving], -1)
    frames[..., 1] = frames[..., 1] * (0.299 / 0.587)
    tifffile.imwrite("a.tif", frames)
    assert_follows(shell.table(f"track a.tif {FLAGS} --min-score 0.999"))


def test_colour_in_npy_is_a_guess_that_is_announced(shell, moving):
    np.save("a.npy", in_color(moving))
    status, out, err = shell.run(f"track a.npy {FLAGS}")
    assert (status, err.count("\n")) == (0, 1)
    assert "taken as colour" in err
    assert out == shell.text(f"track a.npy {FLAGS} --channel-axis -1")
    assert "neither one frame" in shell.error(f"track a.npy {FLAGS} --channel-axis none")
    np.save("planes.npy", np.moveaxis(in_color(moving), -1, 0))
    assert_follows(shell.table(f"track planes.npy {FLAGS} --channel-axis -4"))


def test_the_region_says_whether_three_axes_are_a_stack_or_a_volume(shell, moving, rng):
    np.save("a.npy", moving)
    assert_follows(shell.table(f"track a.npy {FLAGS}"))
    np.save("volume.npy", rng.permuted(moving, axis=2))
    assert shell.table("match volume.npy --roi 2:6,5:20,30:45")["index_plane"] == [2]
    np.save("last.npy", np.moveaxis(moving, 0, -1))
    assert_follows(shell.table(f"track last.npy {FLAGS} --frame-axis -1"))


def test_signals_in_rows_or_in_chosen_columns(shell, rng):
    signal = rng.random(64)
    signals = np.stack([np.roll(signal, step) for step in range(3)])
    np.savetxt("rows.txt", signals)
    np.savetxt("columns.txt", np.c_[np.arange(64), signals.T])
    for source in ("rows.txt", "columns.txt --columns 1:"):
        table = shell.table(f"track {source} --roi 10:30 --subpixel none")
        assert table["position"].tolist() == [10, 11, 12]
    np.savetxt("template.txt", signal[10:30])
    np.save("template.npy", signal[10:30])
    for name in ("template.txt", "template.npy"):
        assert shell.table(f"match columns.txt {name} --columns 3")["index"] == [12]


@pytest.mark.parametrize("shape", [(40, 50, 12), (40, 50, 1, 12)])
def test_nifti_gives_millimetres(shell, moving, shape):
    voxels = np.moveaxis(moving, 0, -1).reshape(shape)
    nibabel.save(nibabel.Nifti1Image(voxels, np.diag([2, 3, 7, 1])), "a.nii.gz")
    table = shell.table(f"track a.nii.gz {FLAGS}")
    np.testing.assert_array_equal(table["shift_row_mm"], 2 * STEPS)
    np.testing.assert_array_equal(table["shift_column_mm"], -6 * STEPS)


def test_a_dicom_folder_gives_millimetres_and_file_names(shell, moving):
    Path("cine").mkdir()
    for number, frame in enumerate(moving):
        write_dicom(f"cine/IM{99 - number}", frame, InstanceNumber=number, PixelSpacing=[0.5, 2])
    table = shell.table(f"track cine {FLAGS}")
    assert table["file"][:2] == ["./cine/IM99", "./cine/IM98"]
    np.testing.assert_array_equal(table["shift_column_mm"], -4 * STEPS)
    np.testing.assert_array_equal(
        shell.table(f"track cine {FLAGS} --spacing 3")["shift_row_mm"], 3 * STEPS
    )


def test_a_folder_with_one_stack_in_it(shell, moving):
    Path("cine").mkdir()
    write_dicom("cine/a.dcm", moving)
    assert_follows(shell.table(f"track cine {FLAGS}"))


def test_a_pattern_that_the_shell_expanded_is_put_in_natural_order(shell, moving):
    names = [f"f{number}.png" for number in STEPS]
    for name, frame in zip(names, moving, strict=True):
        Image.fromarray(frame).save(name)
    assert shell.table(f"track {' '.join(sorted(names))} {FLAGS}")["file"] == names
    assert shell.table(f"track f3.png {FLAGS} f1.png")["file"] == ["f3.png", "f1.png"]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["match", "track"])
def test_a_long_video_is_never_held_whole(shell, rng, monkeypatch, command):
    monkeypatch.setattr("gpuncc._cli.match._CHUNK", 2**17)
    frame = np.kron(rng.integers(0, 256, (16, 16), np.uint8), np.ones((8, 8), np.uint8))
    frames = np.broadcast_to(frame, (1500, 128, 128))
    write_video("short.avi", frames[:20], "rawvideo")
    write_video("long.avi", frames, "rawvideo")
    flags = "--roi 20:60,20:60 --max-memory 8M --workers 1"
    shell.text(f"{command} short.avi {flags}")
    tracemalloc.start()
    try:
        shell.text(f"{command} long.avi {flags} -o out.csv")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(Path("out.csv").read_text().splitlines()) == 1501
    assert peak < frames.size / 2

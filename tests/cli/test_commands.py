import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pydicom import examples

import gpuncc
from gpuncc._cli.parser import parse

TRUTH = Path(__file__).parents[2] / "data" / "phantom_path.csv"
TRACK = "track phantom.npy --roi 28:60,32:64"


def test_the_phantom_follows_its_true_path(shell):
    table = shell.table(TRACK)
    assert list(table) == ["frame", "row", "column", "score", "lost", "shift_row", "shift_column"]
    for name in ("frame", "row", "column", "shift_row", "shift_column"):
        np.testing.assert_allclose(table[name], gpuncc.read(TRUTH, columns=name), atol=0.2)


@pytest.mark.parametrize("method", ["auto", "kaso"])
def test_the_papers_examples(shell, real_data, monkeypatch, method):
    monkeypatch.chdir(real_data / "kaso2018")
    match = f"match --method {method}"
    signal = shell.table(
        f"{match} navigators.dat --template-columns 1 --roi 79:106 --columns 2 --spacing 2.34375"
    )
    assert signal["index"] == [66]
    assert signal["score"] == pytest.approx([0.9751853094891567], abs=1e-9)
    assert signal["shift_mm"] == pytest.approx([-30], abs=0.5)
    image = shell.table(f"{match} image2.dat image1.dat --roi 249:303,307:355")
    assert (image["index_row"], image["index_column"]) == (266, 271)
    assert image["score"] == pytest.approx([0.67349315232682], abs=1e-9)
    for part, score in (("real", 0.6691999796049355), ("abs", 0.6700537838667158)):
        pairs = "--template-columns 1+2j --roi 100:164 --columns 3+4j"
        table = shell.table(f"{match} complex_navigators.dat {pairs} --part {part}")
        assert table["index"] == [87]
        assert table["score"] == pytest.approx([score], abs=1e-9)


def test_the_echocardiogram_gives_the_librarys_track(shell):
    path, frames = examples.get_path("ybr_color"), examples.ybr_color.pixel_array
    table = shell.table(f"track '{path}' --roi 90:130,150:190 --max-step 8 --adapt 0.1")
    options = {"start": (90, 150), "max_step": 8, "adapt": 0.1, "channel_axis": -1}
    expected = gpuncc.track(frames, frames[0, 90:130, 150:190], **options)
    np.testing.assert_allclose(table["row"], expected.position[:, 0], atol=0.01)
    assert table["score"].min() > 0.7


def test_a_lost_frame_is_nan_in_csv_and_null_in_json(shell, moving):
    moving[3] = 7
    np.save("a.npy", moving)
    command = "track a.npy --roi 5:20,30:45 --subpixel none"
    assert shell.text(command).splitlines()[4] == "3,nan,nan,0.0,1,nan,nan"
    assert shell.text(f"{command} -o a.JSON") == ""
    rows = json.loads(Path("a.JSON").read_text(), parse_constant=pytest.fail)
    assert (rows[3]["row"], rows[3]["lost"]) == (None, True)
    assert (rows[4]["row"], rows[4]["shift_column"], rows[4]["lost"]) == (9, -8, False)


def test_a_template_from_a_later_frame(shell, moving):
    np.save("a.npy", moving)
    table = shell.table(
        "track a.npy --roi 16:30,5:20 --template-frame -1 --max-step 2 --subpixel none"
    )
    np.testing.assert_array_equal(table["shift_row"], np.arange(-11, 1))


def test_several_matches_in_each_frame(shell, rng):
    frames, template = rng.random((2, 60, 70)), rng.random((9, 9))
    frames[0, 5:14, 7:16] = frames[1, 40:49, 3:12] = template
    frames[0, 30:39, 50:59] = template + 0.2 * rng.random((9, 9))
    np.save("frames.npy", frames)
    np.save("template.npy", template)
    command = "match frames.npy template.npy --threshold"
    table = shell.table(f"{command} 0.9")
    assert (table["frame"].tolist(), table["index_row"].tolist()) == ([0, 0, 1], [5, 30, 40])
    assert shell.table(f"{command} 0.9 --max-matches 1")["index_row"].tolist() == [5, 40]
    np.save("template.npy", rng.random((9, 9)))
    assert shell.text(f"{command} 0.9") == "frame,row,column,score,index_row,index_column\n"
    assert json.loads(shell.text(f"{command} 0.9 --format json")) == []


def test_maps_are_saved_across_chunks(shell, moving, monkeypatch):
    monkeypatch.setattr("gpuncc._cli.match._CHUNK", 5 * moving[0].size)
    np.save("a.npy", moving)
    np.save("one.npy", moving[0])
    expected = gpuncc.ncc(moving, moving[0, 5:20, 30:45], mode="same")
    table = shell.table("match a.npy --roi 5:20,30:45 --mode same --map maps.npy")
    np.testing.assert_array_equal(table["frame"], np.arange(12))
    np.testing.assert_array_equal(table["index_row"], 5 + np.arange(12))
    np.testing.assert_allclose(np.load("maps.npy"), expected, atol=2e-4, strict=True)
    shell.text("match one.npy --roi 5:20,30:45 --mode same --map maps.npy")
    np.testing.assert_allclose(np.load("maps.npy"), expected[0], atol=2e-4, strict=True)


@pytest.mark.parametrize("given", ["t.png --mask m.png", "clear.png", "t.png --frame-mask f.png"])
@pytest.mark.slow
def test_masks_hide_what_differs(shell, moving, given):
    template, mask = moving[0, 5:20, 30:45].copy(), np.full((15, 15), 255, np.uint8)
    template[:4], mask[:4] = 0, 0
    frame_mask = np.ones((40, 50), bool)
    frame_mask[5:9] = False
    clear = np.dstack([template, mask])
    for name, samples in {
        "a": moving[0],
        "t": template,
        "m": mask,
        "f": frame_mask,
        "clear": clear,
    }.items():
        Image.fromarray(samples).save(f"{name}.png")
    assert shell.table("match a.png t.png")["score"] < 0.9
    assert shell.table(f"match a.png {given}")["score"] == pytest.approx([1], abs=1e-4)


def test_displacement_of_a_pair_a_stack_and_points(shell, moving):
    np.save("a.npy", moving[0])
    np.save("b.npy", moving[2])
    np.save("stack.npy", moving[:3])
    flags = "--window 12 --search 5 --subpixel none"
    pair = shell.table(f"displacement a.npy b.npy {flags} --step 4,6 --spacing 0.5 --unit um")
    field = gpuncc.displacement(moving[0], moving[2], window=12, search=5, step=(4, 6))
    np.testing.assert_array_equal(pair["column"], field.center[..., 1].ravel())
    assert (set(pair["shift_row"]), set(pair["shift_column_um"]), set(pair["valid"])) == (
        {2},
        {-2},
        {1},
    )
    stack = shell.table(f"displacement stack.npy {flags}")
    assert set(stack["frame"]) == {1, 2}
    np.testing.assert_array_equal(stack["shift_row"], stack["frame"])
    Path("points.csv").write_text("row,column\n20.5,25.5\n")
    assert shell.table(f"displacement a.npy stack.npy {flags} --points points.csv")[
        "shift_column"
    ].tolist() == [0, -2, -4]


def test_displacement_between_two_columns(shell, rng):
    line = rng.random(200)
    np.savetxt("rf.csv", np.c_[line, np.roll(line, 3)], delimiter=",", header="before,after")
    flags = "--window 32 --search 5 --subpixel none"
    for columns in ("--reference-columns before --columns after", "--columns 0,1"):
        assert set(shell.table(f"displacement rf.csv {columns} {flags}")["shift"]) == {3}


@pytest.mark.parametrize(
    ("command", "name", "start"),
    [
        (TRACK, "a.png", b"\x89PNG"),
        ("match phantom.npy --roi 28:60,32:64 --threshold 0.5", "a.PDF", b"%PDF"),
        ("displacement phantom.npy --window 24 --search 3 --step 30", "a.svg", b"<?xml"),
    ],
)
@pytest.mark.slow
def test_each_command_saves_its_picture(shell, command, name, start):
    np.save("phantom.npy", np.load("phantom.npy")[:3])
    assert shell.text(f"{command} --plot {name}") == shell.text(command)
    assert Path(name).read_bytes().startswith(start)


def test_info_version_and_help(shell):
    assert "CPU" in shell.text("info")
    assert shell.text("info phantom.npy") == "phantom.npy: 60 x 96 x 112, uint8\n"
    assert "64 x 64, int16, spacing 0.3125 x 0.3125 mm" in shell.text(
        f"info '{examples.get_path('mr')}'"
    )
    assert shell.text("--version") == f"gpuncc {gpuncc.__version__}\n"
    assert "displacement" in shell.text("")
    assert "ROWS FIRST" in " ".join(shell.text("track --help").split())
    assert "--window" in shell.text("displacement -h")


def test_every_flag_with_a_number_for_each_axis_takes_spaces_between(shell):
    lines = {"match": "", "track": "", "stabilize": "", "displacement": "--window 9"}
    for command, required in lines.items():
        usage = shell.text(f"{command} --help")
        flags = re.findall(r"(--[a-z-]+) (?:[A-Z]\[,[A-Z]\]|ROW,COLUMN|SIGMA)", usage)
        assert flags
        for flag in flags:
            args = parse([command, "a.npy", *required.split(), flag, "8", "4"])
            assert getattr(args, flag[2:].replace("-", "_")) == (8, 4)


def test_help_keeps_its_capitals(shell):
    assert "\nCheck and time every job on this machine's GPU" in shell.text("check --help")

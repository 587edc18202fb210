import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from gpuncc._cli.frames import FrameFiles

TRACK = "track phantom.npy --roi 28:60,32:64"
ROOT = Path(__file__).parents[2]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links, modes or pipes")


def python(*arguments, **options):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.run([sys.executable, *arguments], env=environment, **pipes | options)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("trak phantom.npy", "invalid choice"),
        ("track", "required: FRAMES"),
        ("track phantom.npy", "no template"),
        ("track absent.npy --roi 1:9,1:9", "absent.npy: No such file"),
        ("track phantom.npy --roi 32,28,30,20", "x=32,y=28,w=30,h=20 if it is from OpenCV"),
        ("track phantom.npy --roi left", "rows first"),
        ("track phantom.npy --roi x=1,y=2,w=3", "not a region"),
        ("track phantom.npy --roi x=1:5,z=2:9", "missing names"),
        ("track phantom.npy --roi 70:110,5:50", "did you mean 5:50,70:110?"),
        ("track phantom.npy --roi 60:28,5:50", "is empty"),
        ("track phantom.npy --roi 5:50", "2 for images or 3 for volumes"),
        (f"{TRACK} --maxstep 3", "did you mean --max-step?"),
        (f"{TRACK} --max-step 1,2,3", "--max-step has 3 numbers"),
        (f"{TRACK} --adapt 7", "adapt must be"),
        (f"{TRACK} --ndim 3", "--roi has 2 axes"),
        (f"{TRACK} --template-frame 60", "has 0 to 59"),
        (f"{TRACK} --frame-axis 5", "give one of 0, 1, 2"),
        (f"{TRACK} --columns 1", "only from a text table"),
        (f"{TRACK} --spacing 0", "must be positive"),
        (f"{TRACK} --unit cm", "give both"),
        (f"{TRACK} --mask phantom.npy", "must have (32, 32) or (96, 112)"),
        (f"{TRACK} --max-memory lots", "like 500M"),
        (f"{TRACK} --device cuda:99", "cuda"),
        (f"{TRACK} -o absent/a.csv", "there is no folder absent"),
        (f"{TRACK} -o .", "is a folder"),
        (f"{TRACK} -o a.png", "--plot saves a picture"),
        (f"{TRACK} -o a.csv --plot a.doc", "picture format"),
        (f"{TRACK} -o a.svg --format csv --plot a.svg", "would overwrite the file of --output"),
        ("match phantom.npy --roi 1:9,1:9 --map ./phantom.npy", "would overwrite an input"),
        ("match phantom.npy --roi 1:9,1:9 --min-distance 3", "needs --threshold"),
        ("match phantom.npy phantom.npy --ndim 2", "holds 60 templates"),
        ("match a.png b.png c.png", "put a pattern in quotes"),
        ("displacement phantom.npy --window 16", "required: --search"),
        ("displacement phantom.npy phantom.npy --window 9,9 --search 2", "holds 60 frames"),
        ("displacement phantom.npy --window 500 --search 2 -o a.csv", "window"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_no_file(shell, line, message):
    assert message in shell.error(line)
    assert os.listdir() == ["phantom.npy"]


def test_swapped_files_and_a_flat_template(shell, moving):
    np.save("frame.npy", moving[0])
    np.save("flat.npy", np.ones((5, 5)))
    assert "name the frames first" in shell.error("match flat.npy frame.npy")
    status, _, err = shell.run("match frame.npy flat.npy")
    assert (status, err.count("\n")) == (0, 1)
    assert err.startswith("gpuncc: warning: ")


@posix
def test_no_input_is_overwritten_under_another_name(shell, moving):
    Path("run").mkdir()
    for number in range(2):
        Image.fromarray(moving[number]).save(f"run/{number}.png")
    os.symlink("run/1.png", "soft.png")
    os.link("run/1.png", "hard.png")
    for name in ("run/../run/1.png", "soft.png", "hard.png"):
        assert "overwrite an input" in shell.error(f"track run --roi 1:9,1:9 --plot {name}")


@posix
def test_an_old_output_keeps_its_link_and_mode(shell):
    Path("old.csv").touch(0o600)
    os.symlink("old.csv", "link.csv")
    shell.text(f"{TRACK} -o link.csv")
    assert Path("old.csv").read_text() == shell.text(TRACK)
    assert Path("old.csv").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(("fault", "status"), [(KeyboardInterrupt, 130), (OSError(28, "Full"), 1)])
def test_a_run_that_stops_part_way_keeps_the_old_output(shell, monkeypatch, fault, status):
    def failing(frames):
        yield from (frames[0], frames[1])
        raise fault

    monkeypatch.setattr("gpuncc._cli.match._CHUNK", 1)
    monkeypatch.setattr(FrameFiles, "__iter__", failing)
    Path("a.csv").write_text("old")
    assert shell.run("match phantom.npy --roi 28:60,32:64 -o a.csv --map a.npy")[0] == status
    assert Path("a.csv").read_text() == "old"
    assert sorted(os.listdir()) == ["a.csv", "phantom.npy"]


def test_file_names_stay_text_in_a_spreadsheet(shell, moving):
    names = ["=1+1.png", "@a.png", "+1.png", "1e5", "MAR1", "a,é.png"]
    for name in names:
        Image.fromarray(moving[0]).save(name, format="PNG")
    listed = shell.table(f"track {' '.join(names)} --roi 1:9,1:9")["file"]
    assert listed == [f"./{name}" for name in names[:-1]] + names[-1:]


def test_progress_goes_only_to_a_terminal(shell, monkeypatch):
    printed = shell.text(TRACK)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, out, err = shell.run(TRACK)
    assert out == printed
    assert "/60" in err
    assert shell.text(f"{TRACK} --quiet") == printed


@posix
def test_a_closed_pipe_ends_quietly(shell):
    reading, writing = os.pipe()
    os.close(reading)
    done = python("-m", "gpuncc", "info", "phantom.npy", stdout=writing)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, "")


@pytest.mark.slow
def test_without_the_extra_the_main_job_runs_and_the_rest_says_what_to_install(shell):
    Path("a.txt").write_text("1\n5\n2\n9\n4\n")
    Image.new("L", (9, 9)).save("a.png")
    commands = [
        TRACK,
        "match a.txt --roi 1:4 --method lewis",
        "info",
        f"{TRACK} --plot b.png",
        "info a.png",
    ]
    script = (
        "import sys\n"
        "absent = 'av matplotlib nibabel PIL pydicom tifffile imagecodecs'.split()\n"
        "sys.modules.update(dict.fromkeys(absent))\n"
        "from gpuncc._cli import main\n"
        f"print([main(command.split()) for command in {commands}])"
    )
    done = python("-c", script)
    assert done.stdout.endswith("[0, 0, 0, 1, 1]\n")
    assert done.stderr.count('pip install ".[cli]"\n') == done.stderr.count("\n") == 2

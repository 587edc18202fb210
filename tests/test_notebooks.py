import os
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "notebooks"

# What each notebook must print, on the phantom and on real data, and how many pictures it draws.
RUNS = [
    ("gpu", False, r"locate +\| +ok.*Every job agrees", 0),
    (
        "paper",
        False,
        r"index 23, .*peak at \[39, 36\].*luo    navigator: differs by \S+e(-1\d|\+00)",
        2,
    ),
    ("paper", True, r"index 66, score 0.9752, moved -30.0 mm.*\[266, 271\], score 0.6735", 2),
    ("echocardiogram", False, r"adapted 0\.[89].*lost frames: 0.*\(30, 5, 2\)", 2),
    ("displacement", False, r"refine: differs by 0\.[01]", 1),
    ("displacement", True, r"refine: differs by 0\.0", 1),
]


def test_every_notebook_is_run_and_stored_without_outputs():
    paths = sorted(FOLDER.glob("*.ipynb"))
    assert {path.stem for path in paths} == {run[0] for run in RUNS}
    for path in paths:
        assert not any(cell.get("outputs") for cell in nbformat.read(path, 4).cells)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "real", "printed", "pictures"), RUNS, ids=[run[0] + "-real" * run[1] for run in RUNS]
)
def test_notebook(name, real, printed, pictures, request, tmp_path):
    data = request.getfixturevalue("real_data").resolve() if real else tmp_path
    environment = os.environ | {"GPUNCC_TEST_DATA": str(data), "PYTHONPATH": str(ROOT)}
    # The kernel chooses its inline backend only if none is set.
    environment.pop("MPLBACKEND", None)
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": FOLDER}}).execute(env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    assert re.search(printed, text, re.DOTALL), text
    assert "Warning" not in text
    assert sum("image/png" in output.get("data", {}) for output in outputs) == pictures

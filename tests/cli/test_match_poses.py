"""``gpuncc match`` with --angles, --scales and --fast, and the picture of poses."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import gpuncc
from tests.tasks.poses.scenes import bracket, drawn, plate, template_of

PARTS = [(bracket, 45, 50, -25, 1), (bracket, 50, 140, 120, 1.15)]


@pytest.fixture
def files(shell):
    np.save("scene.npy", drawn((100, 190), PARTS, 2))
    np.save("part.npy", template_of(bracket))
    return "match scene.npy part.npy"


def test_angle_and_scale_columns(shell, files):
    table = shell.table(f"{files} --angles -180 180 --scales 0.9:1.2 --threshold 0.9 --plot p.png")
    assert list(table) == ["frame", "row", "column", "angle", "scale", "score"]
    rows = np.column_stack([table[name] for name in ("row", "column", "angle", "scale")])
    np.testing.assert_allclose(rows[rows[:, 1].argsort()], [p[1:] for p in PARTS], atol=0.2)
    assert Path("p.png").stat().st_size > 10_000
    assert shell.table(f"{files} --angles -30:30")["angle"] == pytest.approx([-25], abs=0.2)


@pytest.mark.slow
def test_a_frame_mask_hides_a_part(shell, files):
    np.save("right.npy", np.tile(np.arange(190) > 95, (100, 1)))
    table = shell.table(f"{files} --scales 1,1.2 --threshold 0.95 --frame-mask right.npy")
    assert table["column"] == pytest.approx([140], abs=0.2)


def test_fast_gives_the_same_rows(shell, monkeypatch):
    calls, locate = [], gpuncc.Matcher.locate
    monkeypatch.setattr(
        gpuncc.Matcher, "locate", lambda *a, **k: calls.append(k) or locate(*a, **k)
    )
    np.save("large.npy", drawn((400, 500), PARTS, 2))
    tables = [shell.table(f"match large.npy --roi 20:70,20:80 {flag}") for flag in ("", "--fast")]
    np.testing.assert_allclose(*(list(table.values()) for table in tables), atol=1e-3)
    assert [call["exhaustive"] for call in calls] == [True, False]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--angles 30", "expected LOW:HIGH"),
        ("--angles 0:9 --map m.npy", "--map does not go with"),
        ("--angles 0:9 --threshold 0.5 --min-distance 3", "use --max-overlap"),
        ("--angles 0:9 --max-overlap 0.1", "needs --threshold"),
        ("--max-overlap 0.1", "needs --angles"),
    ],
)
def test_mistakes(shell, files, flags, message):
    assert message in shell.error(f"{files} {flags}")


def test_the_picture_has_each_turned_outline():
    templates, frame = [template_of(plate), template_of(bracket)], drawn((100, 190), PARTS[:1])
    poses = gpuncc.PoseMatcher(templates).find(frame, threshold=0.9)
    (outline,) = (
        gpuncc.plot.match(frame, templates, matches=poses, figure=Figure()).axes[-1].patches
    )
    top_left = 50 - 45j + (-25.5 + 22j) * np.exp(-1j * np.radians(25))
    np.testing.assert_allclose(outline.get_xy()[0], (top_left.real, -top_left.imag), atol=0.2)

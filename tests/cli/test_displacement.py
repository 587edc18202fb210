"""``gpuncc displacement`` with warps, passes and strain."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.motions import deformed, speckle, turn

STILL = speckle((120, 120))
# Of the gradient, where a row is twice as long as a column.
MATRIX, SCALES = turn(25) @ np.diag([1.1, 1]), np.array([[1, 2], [0.5, 1]])


@pytest.mark.slow
def test_a_series_with_a_warp_gives_gradient_and_strain_in_the_spacings_units(shell):
    np.save("run.npy", [deformed(STILL, m)[1] for m in (np.eye(2), turn(24), MATRIX)])
    flags = "--window 25 --warp affine --strain --span 3 --spacing 2,1"
    table = shell.table(f"displacement run.npy {flags} --plot a.png --component strain_row_row")
    rows, stretch = (table["frame"] == 2) & (table["trusted"] == 1), MATRIX * SCALES
    assert rows.sum() > 45
    expected = {
        "gradient_row_column": stretch[0, 1],
        "gradient_column_row": stretch[1, 0],
        "strain_row_column": (stretch.T @ stretch)[0, 1] / 2,
    }
    for name, value in expected.items():
        assert np.nanmedian(table[name][rows]) == pytest.approx(value, abs=2e-3)
    assert Path("a.png").stat().st_size > 5000


@pytest.mark.slow
def test_passes_from_a_guess(shell):
    for name, frame in zip("ab", deformed(STILL, np.eye(2), [-9.3, 12.4]), strict=False):
        np.save(name, frame)
    table = shell.table("displacement a.npy b.npy --window 24 --search 3 --passes 2 --guess -9 12")
    assert table["trusted"].mean() > 0.7
    np.testing.assert_allclose(table["shift_column"][table["trusted"] == 1], 12.4, atol=0.05)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--warp affine --passes 2", "required: --search"),
        ("--search 3 --component magnitude", "--plot"),
        ("--search 3 --component exx --plot a.png", "strain_row_row"),
        ("--search 3 --span 3", "--strain"),
        ("--search 3 --strain --span 1", "--span must be"),
    ],
)
def test_mistakes(shell, flags, words):
    assert words in shell.error(f"displacement phantom.npy --window 16 {flags}")

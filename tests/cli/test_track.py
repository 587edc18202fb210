"""``gpuncc track`` with a start, and with several regions."""

import numpy as np
import pytest

import gpuncc


@pytest.fixture
def twins(rng, tmp_path):
    """A noisy target that moves down, and a perfect copy of it that stays."""
    frames = rng.standard_normal((8, 60, 60))
    frames[:, 40:52, 40:52] = frames[0, 5:17, 5:17]
    for t in range(1, 8):
        frames[t, 5 + t : 17 + t, 5:17] = frames[0, 5:17, 5:17] + 0.3 * rng.standard_normal(
            (12, 12)
        )
    np.save(tmp_path / "twins.npy", np.float32(frames))
    return tmp_path / "twins.npy"


@pytest.mark.parametrize("flags", ["--max-step 2", "--start 5,5"])
def test_a_region_of_the_first_frame_starts_there(shell, twins, flags):
    table = shell.table(f"track {twins} --roi 5:17,5:17 {flags}")
    np.testing.assert_allclose(table["shift_row"], np.arange(8), atol=0.2)
    assert "target" not in table


def test_several_regions_of_any_size_are_followed(shell, twins, tmp_path):
    boxes = [(5, 17), (40, 50), (40, 52)]
    regions = " ".join(f"--roi {a}:{b},{a}:{b}" for a, b in boxes)
    table = shell.table(f"track {twins} {regions} --max-step 2 --plot {tmp_path / 'paths.png'}")
    assert list(table)[:2] == ["frame", "target"]
    assert table["target"].tolist() == [0, 1, 2] * 8
    frames = np.load(twins)
    for k, (a, b) in enumerate(boxes):
        alone = gpuncc.track(frames, frames[0, a:b, a:b], start=(a, a), max_step=2)
        np.testing.assert_allclose(table["row"][k::3], alone.position[:, 0], atol=1e-5)
        np.testing.assert_allclose(table["shift_column"][k::3], alone.shift[:, 1], atol=1e-5)
    assert (tmp_path / "paths.png").stat().st_size > 10_000
    assert "several --roi" in shell.run(f"track {twins} {regions} --start 5,5")[2]

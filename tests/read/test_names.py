"""The order of a folder's files, and what is said of those that are missing or left out."""

import numpy as np
import pytest
from PIL import Image

import gpuncc
from tests.read.samples import assert_refused


def order(folder, names):
    for number, name in enumerate(names.split("|")):
        np.save(folder / f"{name}.npy", [number])
    return gpuncc.read(folder)[:, 0].tolist() == list(range(number + 1))


@pytest.mark.parametrize(
    "names",
    [
        "t0.125|t0.25|t0.5|t1|t1.5|t10",
        "t1.0s|t1.25s|t1.5s|t1.75s",
        "z-10|z-5|z0|z5|z10",
        "z_-3|z_-2|z_-1",
        "-1.5|-0.25|+0.5",
        "frame-8|frame-9|frame-10",
        "1.2.840.9|1.2.840.10|1.2.840.11",
        "scan1.8|scan1.9|scan1.10|scan1.11",
        "30-12-2019|31-12-2019|01-01-2020",
        "12_30_2019|12_31_2019|01_01_2020",
        "2020-01-31 23-59-59|2020-02-01 00-00-00|2020-02-01 00-00-01",
        "img|img (2)",
        "1000033|1000067|1000100|1000134",
        "a0|a5|a10|a15",
        "gain1.50_t0.125|gain1.50_t0.25|gain1.50_t0.5",
        "-000|-001|-002",
        "shot_-08|shot_-09|shot_-10",
    ],
)
def test_names_are_put_in_the_order_that_was_meant(tmp_path, names):
    assert order(tmp_path, names)


@pytest.mark.parametrize(
    ("folder", "names"),
    [
        ("gap 2.50 mm", "t0.125|t0.25|t0.5"),
        ("31-12-2019", "12_31_2019|01_01_2020"),
        ("99.99.2019", "31-12-2019|01-01-2020"),
    ],
)
def test_the_name_of_the_folder_has_no_say_in_the_order(tmp_path, folder, names):
    (tmp_path / folder).mkdir()
    assert order(tmp_path / folder, names)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("f0|f1|f3|f4|f5|f9", "lack number 2, 6 to 8"),
        ("f0|f1|f3|f5|f7", "lack number 2, 4, 6"),
        ("f0|f10|f30", "lack number 20"),
        ("f0|f01|f1|f2", "two files with the number of f1"),
        ("f0|f1|f2|mask", "and also mask.npy"),
        ("t0_c0|t0_c1|t1_c0|t1_c1", "count 2 things"),
        ("s1.11|s1.8|s1.9", "as decimals"),
        ("02-01-2020|01-02-2020", "day, month, year"),
    ],
)
def test_irregular_names_are_reported(tmp_path, names, message):
    with pytest.warns(UserWarning, match=message):
        assert order(tmp_path, names)


@pytest.mark.parametrize("name", ["f3.jp2", "f3", "film.raw", "scan.mat"])
def test_a_file_that_is_passed_over_is_reported(tmp_path, name):
    for own in (name, "f1.json", "f1.mat", "Thumbs.db"):
        (tmp_path / own).write_bytes(bytes(range(99)))
    with pytest.warns(UserWarning, match=f"without {name};"):
        assert order(tmp_path, "f0|f1|f2")


@pytest.mark.parametrize("suffix", [".npy", ".png", ".tif", ".csv"])
def test_a_lazy_folder_is_checked_to_its_end(tmp_path, suffix):
    for number, rows in enumerate([8, 8, 5]):
        path, frame = tmp_path / f"{number}{suffix}", np.ones((rows, 9), np.uint8)
        save = {".npy": np.save, ".csv": np.savetxt}.get(suffix)
        save(path, frame) if save else Image.fromarray(frame).save(path)
    assert_refused(tmp_path, rf"2\{suffix} is \(5, 9\)")

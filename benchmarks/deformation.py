"""`displacement` with `warp` and `passes`: accuracy on real pairs, and speed beside its peers.

    python -m benchmarks.deformation [speed] [accuracy] [flow]

The peers are a loop of OpenCV's rigid matchTemplate, and OpenPIV if it is installed. Everything
runs on one thread. The figures of OpenCorr were measured apart, on the same files.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import gpuncc
from benchmarks import datasets
from benchmarks.motions import Motion, Samples, deformed, particles, shear_layer, turbulence, turn
from benchmarks.timing import interleaved, print_table, processor

WARPS = {
    "turn of 2°": turn(2),
    "turn of 35°": turn(35),
    "stretch and shear": np.array([[1.25, 0.1], [0.05, 0.9]]),
}
FLOWS = {
    "turbulence": turbulence(11),
    "fine turbulence": turbulence(12, 24, 2),
    "shear layer": shear_layer(250, 6, 25),
}
# OpenPIV's window sizes, and how much it smooths between passes.
OPENPIV = [((64, 32, 16, 16), 0), ((32, 16, 16, 16), 0.05), ((32, 16, 16, 16), 0.5)]
Row = list[object]


def rms(errors: Samples) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def rotation_error(folder: Path) -> float:
    """The largest distance from DICe's shifts at any angle. Infinite if one is not trusted."""
    still, worst = gpuncc.read(folder / "dic_rotation/CG_000.tif"), 0.0
    for angle in range(0, 361, 20):
        name = folder / f"dic_rotation/DICe_solution_{angle:03}.txt"
        table = np.loadtxt(name, delimiter=",", skiprows=1)
        moved = gpuncc.read(folder / f"dic_rotation/CG_{angle:03}.tif")
        field = gpuncc.displacement(still, moved, window=27, warp="affine", points=table[:, [2, 1]])
        distance = np.linalg.norm(field.shift - table[:, [4, 3]], axis=1)
        worst = max(worst, np.where(field.trusted, distance, np.inf).max())
    return worst


def sample14_error(folder: Path) -> float:
    frames = [gpuncc.read(folder / f"dic_sample14/{name}.tif") for name in ("reference", "L5")]
    table = np.loadtxt(folder / "dic_sample14/command.csv", delimiter=",")
    field = gpuncc.displacement(frames[0], frames[1], window=31, warp="affine")
    error = field.shift[..., 1] - np.interp(field.center[..., 1], table[:, 0], table[:, 5])
    return rms(np.where(field.trusted, error, np.inf))


def star_period(folder: Path, warp: Any) -> float:
    """The period at which a tenth of the crest is lost, from a polynomial through the crests."""
    frames = [gpuncc.read(folder / f"dic_star/{name}.bmp") for name in ("reference", "deformed")]
    columns = np.arange(10, 1990)
    points = np.column_stack([np.full(len(columns), 250), columns])
    field = gpuncc.displacement(frames[0], frames[1], window=17, warp=warp, points=points)
    crest = np.polynomial.Polynomial.fit(columns, np.abs(field.shift[:, 0]), 12)(columns)
    return float(np.interp(columns[np.argmax(crest > 0.45)], [0, 2000], [10, 150]))


def accuracy_rows(folder: Path) -> Iterator[Row]:
    for name, matrix in WARPS.items():
        still, moved, motion = deformed(gpuncc.read(folder / "dic_sample5/reference.tif"), matrix)
        field = gpuncc.displacement(still, moved, window=31, warp="affine")
        error = np.linalg.norm(field.shift - motion(field.center), axis=-1)
        green = (
            np.nanmedian(gpuncc.strain(field), axis=(0, 1)) - (matrix.T @ matrix - np.eye(2)) / 2
        )
        yield [f"Real speckle, {name}: RMS error", f"{rms(error[field.trusted]):.4f} px", 0.01]
        yield ["and the error of the median strain", f"{np.abs(green).max():.1e}", 2e-4]
        if "35" in name:
            rigid = gpuncc.displacement(still, moved, window=31, search=100)
            wrong = np.linalg.norm(rigid.shift - motion(rigid.center), axis=-1) > 1
            yield [
                "and rigid windows wrong but trusted",
                f"{np.mean(wrong & rigid.trusted):.1%}",
                "2%",
            ]
    yield ["Turned parts: furthest from DICe", f"{rotation_error(folder):.3f} px", ""]
    yield ["DIC Challenge sample 14: RMS error", f"{sample14_error(folder):.4f} px", 0.019]
    for warp, target in (("affine", 69), ("quadratic", 22)):
        yield [f"Star, {warp}: shortest period", f"{star_period(folder, warp):.1f} px", target]
    first, second = (gpuncc.read(folder / f"piv_vortex/A001_{k}.tif") for k in (1, 2))
    for window, passes in ((32, 1), (32, 4), (16, 4)):
        field = gpuncc.displacement(first, second, window=window, search=12, passes=passes)
        name = f"Vortex, window {window}, passes={passes}: trusted"
        yield [name, f"{field.trusted.mean():.1%}", "95%"]


def speed_rows(folder: Path) -> Iterator[Row]:
    import cv2

    from benchmarks.displacement import opencv_loop

    cv2.setNumThreads(1)
    pattern = gpuncc.read(folder / "dic_sample5/reference.tif")
    specimen = [gpuncc.read(folder / f"dic_sample12/oht_cfrp_{k:02}.tiff") for k in (0, 2)]
    pairs = {name: deformed(pattern, matrix)[:2] for name, matrix in WARPS.items()}
    for name, (still, moved) in ({"specimen with a hole": specimen} | pairs).items():
        for step in (15, 5):
            corners = np.mgrid[3 : still.shape[0] - 34 : step, 3 : still.shape[1] - 34 : step]
            corners = corners.reshape(2, -1).T
            where: dict[str, Any] = {
                "window": 31,
                "warp": "affine",
                "points": corners + 15,
                "workers": 1,
            }
            ours = partial(gpuncc.displacement, still, moved, **where)
            loop = partial(opencv_loop, still, moved, 31, 3, corners.tolist())
            trusted = ours().trusted.mean()
            if trusted < 0.75:
                raise SystemExit(f"{name}: only {trusted:.0%} of the shifts are trusted")
            own, peer = interleaved([ours, loop], seconds=0.3, least_rounds=3)
            yield [name, len(corners), f"{len(corners) / own:,.0f}", f"{own / peer:.2f}"]


def openpiv_field(
    first: Samples, second: Samples, windows: tuple[int, ...], smoothing: float
) -> tuple[Samples, Samples]:
    """Centres and shifts. Only the second frame is deformed, so that shifts mean what ours do."""
    from openpiv import filters, settings, smoothn, validation, windef

    chosen = settings.PIVSettings()
    chosen.windowsizes, chosen.overlap = windows, tuple(m // 2 for m in windows)
    chosen.num_iterations, chosen.deformation_method = len(windows), "second image"
    x, y, u, v, ratio = windef.first_pass(first, second, chosen)
    u, v = np.ma.array(u, mask=False), np.ma.array(v, mask=False)
    u, v = filters.replace_outliers(u, v, validation.typical_validation(u, v, ratio, chosen))
    for number in range(1, len(windows)):
        if smoothing:
            planes = (smoothn.smoothn(np.asarray(plane), s=smoothing)[0] for plane in (u, v))
            u, v = (np.ma.array(plane, mask=False) for plane in planes)
        x, y, u, v, *_ = windef.multipass_img_deform(first, second, number, x, y, u, v, chosen)
    return np.stack([y, x], axis=-1) - 0.5, np.stack([v, u], axis=-1)


def flow_error(centres: Samples, shifts: Samples, motion: Motion) -> float:
    """Over every window away from the border, trusted or not."""
    inner = (np.abs(centres - 256) < 230).all(axis=-1)
    return rms(np.linalg.norm(shifts - motion(centres), axis=-1)[inner])


def flow_rows() -> Iterator[Row]:
    for name, motion in FLOWS.items():
        first, second = particles(512, motion, seed=5)
        where: dict[str, Any] = {"window": 16, "search": 10, "passes": 4, "workers": 1}
        ours = partial(gpuncc.displacement, first, second, **where)
        field = ours()
        row: Row = [name, f"{flow_error(field.center, field.shift, motion):.3f}"]
        if find_spec("openpiv") is None:
            yield [*row, "not installed", ""]
            continue
        peers = [partial(openpiv_field, first, second, *setting) for setting in OPENPIV]
        found = ", ".join(f"{flow_error(*peer(), motion):.3f}" for peer in peers)
        own, peer = interleaved([ours, peers[0]], seconds=0, least_rounds=2)
        yield [*row, found, f"{peer / own:.1f}x"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="speed, accuracy or flow (default: all)")
    tables, folder = (
        parser.parse_args().tables or ["speed", "accuracy", "flow"],
        datasets.real_data(),
    )
    print(processor())
    if "flow" in tables:
        header = ["Flow", "RMS error, px", "OpenPIV's, in three settings", "Speed over its first"]
        print_table(header, flow_rows())
    if folder is None:
        print("The other tables need the real data; set GPUNCC_TEST_DATA to its folder.")
        return
    if "speed" in tables:
        print_table(
            ["Pair", "Points", "Points a second", "Time over the loop's"], speed_rows(folder)
        )
    if "accuracy" in tables:
        print_table(["Case", "Measured", "Target"], accuracy_rows(folder))


if __name__ == "__main__":
    main()

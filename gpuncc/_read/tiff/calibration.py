"""The spacing and the frame times that OME and ImageJ keep in a TIFF."""

from typing import Any
from xml.etree import ElementTree

import numpy as np

from gpuncc._read.axes import elapsed, millimetres
from gpuncc._read.lazy import Samples


def calibration(
    tiff: Any, series: Any, letters: str, count: int
) -> tuple[tuple[float, ...] | None, Samples | None]:
    """`letters` name the axes of the result, the first of which has `count` entries.

    A plain TIFF's resolution is that of a printer, so it gives no spacing.
    """
    sizes: dict[str, tuple[Any, Any]] = {}
    times = None
    if series.kind == "ome":
        images = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")
        pixels = images[tiff.series.index(series) if len(images) == len(tiff.series) else 0]
        names = {axis: f"PhysicalSize{axis}" for axis in "ZYX"}
        sizes = {a: (pixels.get(n), pixels.get(f"{n}Unit", "µm")) for a, n in names.items()}
        planes = pixels.findall("{*}Plane[@DeltaT]")
        stamps = {int(plane.get("TheT", 0)): plane.get("DeltaT") for plane in planes[::-1]}
        if planes and all(number in stamps for number in range(count)):
            times = elapsed([stamps[n] for n in range(count)], planes[0].get("DeltaTUnit", "s"))
        if times is None:
            step = float(pixels.get("TimeIncrement", 0))
            times = elapsed(np.arange(count) * step, pixels.get("TimeIncrementUnit", "s"))
    elif notes := tiff.imagej_metadata:
        unit = notes.get("unit")
        sizes["Z"] = notes.get("spacing"), notes.get("zunit", unit)
        for axis, own in (("Y", notes.get("yunit", unit)), ("X", unit)):
            samples, length = series.keyframe.tags.valueof(f"{axis}Resolution", (0, 0))
            sizes[axis] = length / (samples or np.inf), own
        times = elapsed(np.arange(count) * notes.get("finterval", 0), notes.get("tunit", "s"))
    space = [sizes.get(axis, (None, None)) for axis in letters if axis in "ZYX"]
    spacing = millimetres([step for step, _ in space], [unit for _, unit in space])
    return spacing, times if letters[0] == "T" else None

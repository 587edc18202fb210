"""Draws the README's picture from the recipes' results: python docs/images/jobs.py"""

import re
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[2]


def recipe(name):
    """The variables that a recipe leaves."""
    page, names = (ROOT / "docs" / "recipes" / f"{name}.md").read_text(encoding="utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        exec("".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)), names)
    return names


def panel(axes, title, image):
    axes.imshow(image, cmap="gray")
    axes.set(title=title, xticks=[], yticks=[])
    axes.set_autoscale_on(False)
    return axes


figure = Figure(figsize=(12, 2.5), layout="constrained")
organ, strain, piv, parts = map(recipe, ("organ", "strain", "piv", "parts"))
images = organ["frames"][0], strain["before"].filled(0), piv["first"], parts["belt"]
row = figure.subplots(1, 4, width_ratios=[image.shape[1] / len(image) for image in images])
a, b, c, d = map(panel, row, ("Motion", "Strain", "Flow", "Parts"), images)

for path in organ["path"].position.swapaxes(0, 1):
    a.plot(*(path + 10.5).T[::-1], lw=1.5)
b.pcolormesh(*strain["field"].center.T[::-1], strain["strain"].T, cmap="inferno", alpha=0.85)
centres, shifts = piv["field"].center[::2, ::2].T[::-1], piv["field"].shift[::2, ::2].T[::-1]
c.quiver(*centres, *shifts, color="gold", angles="xy", width=0.005)
poses = parts["poses"]
for (y, x), angle, kind in zip(poses.center, np.radians(poses.angle), poses.template, strict=True):
    d.arrow(x, y, 24 * np.cos(angle), -24 * np.sin(angle), width=1.5, color=f"C{1 + 8 * kind}")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)

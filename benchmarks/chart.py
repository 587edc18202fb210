"""Draws the table of whole jobs in docs/performance.md: python -m benchmarks.chart"""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[1] / "docs"


def main() -> None:
    page = (DOCS / "performance.md").read_text(encoding="utf-8")
    table = page.split("## Whole jobs")[1].split("\n## ")[0]
    rows = re.findall(r"^\| \[(.*?)\].*\| \*\*([\d.]+)x\*\* \|$", table, re.M)
    jobs, ratios = [job for job, _ in rows], [float(ratio) for _, ratio in rows]
    figure = Figure(figsize=(7.5, 0.8 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(jobs, ratios, color=["C0" if ratio >= 1 else "C3" for ratio in ratios])
    axes.bar_label(bars, [f"{ratio:.1f}x" for ratio in ratios], padding=9)
    axes.axvline(1, color="k", lw=0.8)
    axes.set(xlabel="times as fast as the fastest peer, on one thread", xmargin=0.1)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images" / "peers.png", dpi=90)


if __name__ == "__main__":
    main()

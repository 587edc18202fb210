"""Which way the windows are matched: the one with the least estimated time."""

from math import inf, prod

import numpy as np

from gpuncc._displacement.findings import Findings
from gpuncc._displacement.pairs import match_pairs, pair_seconds
from gpuncc._displacement.shared import SharedSums
from gpuncc._displacement.study import Study
from gpuncc._patches import Indices


def match_windows(study: Study, findings: Findings) -> None:
    lattice, wanted, method = study.windows.lattice, study.windows.in_frame(), study.options.method
    if lattice is None:
        return

    def every_row() -> Indices:
        return np.flatnonzero(np.tile(wanted, prod(study.batch)))

    # Weights differ from window to window at any one sample, so they leave nothing to share.
    if study.weights is not None or method not in ("auto", "luo"):
        match_pairs(study, every_row(), findings, method)
        return
    together = SharedSums(study, lattice.step, lattice.counts)
    alone, count = SharedSums(study, study.window, (1,) * study.ndim), int(wanted.sum())
    # Pairs come first, so that they are what is left where nothing else fits the budget.
    seconds = {
        "pairs": pair_seconds(study, count) if method == "auto" else inf,
        "lattice": together.seconds,
        "each": count * alone.seconds,
    }
    way = quickest(seconds)
    if way == "pairs":
        match_pairs(study, every_row(), findings, method)
        return
    if way == "lattice":
        doubtful = together.match_lattice(lattice, findings)
    else:
        doubtful = alone.match_each(every_row(), findings)
    match_pairs(study, doubtful, findings, "auto" if method == "auto" else "lewis")


def quickest(seconds: dict[str, float]) -> str:
    return min(seconds, key=seconds.__getitem__)

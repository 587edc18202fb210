"""How near "auto" comes to the best method and tile, and the fit of the CPU engine's cost model.

python -m benchmarks.tiles          auto's time over the best found, on random shapes
python -m benchmarks.tiles --fit    the model's constants for this machine
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy.optimize import nnls

import gpuncc
from benchmarks.shapes import random_workload
from benchmarks.timing import interleaved, print_table, processor
from benchmarks.workloads import Array, Workload
from gpuncc._engines.cpu.scores import route, tiling
from gpuncc._engines.cpu.scores.kernels.records import Axes

# Tilings timed for each shape: the model's favourites, then some of those it rates within 1.5x.
_FAVOURITES, _OTHERS = 4, 8
_LEVEL_WEIGHT = 0.15


class Trial(NamedTuple):
    """The first tiling is auto's choice."""

    terms: Array
    calls: list[Callable[[], Array]]


def workloads(first: int, count: int) -> Iterator[Workload]:
    """A third are float64. One in five is complex, masked or searched for a bank of four."""
    for seed in range(first, first + count):
        workload = random_workload(seed, (2, 2, 2, 2, 1, 2, 3)[seed % 7])
        frames, template = (
            workload.frames.astype("f8" if seed % 3 == 0 else "f4"),
            workload.template,
        )
        options: dict[str, Any] = {"ndim": template.ndim}
        if seed % 20 in (4, 9):
            frames, template = (x + 1j * x[..., ::-1] for x in (frames, template))
        elif seed % 20 == 14:
            options["mask"] = np.indices(template.shape).sum(axis=0) >= min(template.shape) // 2
        elif seed % 20 == 19:
            frames, template = frames[:, None], np.stack([np.roll(template, k) for k in range(4)])
        yield Workload(frames, template, options)


def trial(workload: Workload) -> Trial:
    frames, template, options = workload[:3]
    with mock.patch.object(route, "choose_tiling", wraps=tiling.choose_tiling) as spy:
        out = gpuncc.Matcher(template, workers=1, **options).scores(frames)
    expected = out.copy()
    grids, direct, terms = tiling.candidates(spy.call_args_list[0].args[0])
    times = np.dot(tiling.WEIGHTS, terms)
    order = np.argsort(times)
    plausible = order[times[order] < 1.5 * times.min()]
    others = np.random.default_rng(0).choice(plausible, _OTHERS)
    best_each_way = [order[direct[order] == way][0] for way in np.unique(direct)]
    picked = list(dict.fromkeys([*order[:_FAVOURITES], *best_each_way, *others]))
    calls: list[Callable[[], Array]] = []
    for i in picked:
        choice = Axes(*(int(length[i]) for length in grids)), bool(direct[i])
        with mock.patch.object(route, "choose_tiling", return_value=choice):
            calls.append(
                partial(gpuncc.Matcher(template, workers=1, **options).scores, frames, out=out)
            )
            np.testing.assert_allclose(calls[-1](), expected, rtol=0, atol=2e-4)
    # The timed calls find their template prepared.
    prepared = tiling.candidates(spy.call_args_list[0].args[0]._replace(filters=0))[2]
    return Trial(np.array(prepared, float).T[picked], calls)


def compare(first: int, count: int) -> None:
    ratios = []

    def rows() -> Iterator[list[Any]]:
        for workload in workloads(first, count):
            calls = trial(workload).calls
            times = interleaved(calls, seconds=0.3)
            # The least of a dozen noisy times is too low, so the winner is timed afresh.
            rival = calls[1 + int(np.argmin(times[1:]))]
            auto, other = interleaved([calls[0], rival], seconds=0.3)
            lewis = gpuncc.Matcher(workload.template, method="lewis", workers=1, **workload.options)
            (named,) = interleaved(
                [partial(lewis.scores, workload.frames)], seconds=0, least_rounds=1
            )
            ratios.append(auto / min(auto, other, named))
            milliseconds = (f"{1e3 * t:.1f}" for t in (auto, other, named))
            yield [
                workload.frames.shape,
                workload.template.shape,
                *milliseconds,
                f"{ratios[-1]:.2f}",
            ]

    print_table(
        ["frames", "template", "auto, ms", "best other tiling", "lewis", "auto / best"], rows()
    )
    within = sum(ratio <= 1.15 for ratio in ratios)
    print(
        f"\nmedian {np.median(ratios):.2f}, worst {max(ratios):.2f}, {within} of {count} within 15%"
    )


def fit(first: int, count: int) -> None:
    """A fixed job in each round cancels the machine's drift."""
    terms, paces, noise = [], [], np.random.default_rng(0).random((16, 200, 200), np.float32)
    pacer = partial(gpuncc.Matcher(noise[0, :20, :20], workers=1).scores, noise)
    for timed in map(trial, workloads(first, count)):
        pace, *taken = interleaved([pacer, *timed.calls], seconds=0)
        terms.append(timed.terms * pace / np.array(taken)[:, None])
        paces.append(1e9 * pace)
    # Each row times the weights should be 1. The differences within a shape are what decide a
    # choice, so the overall level counts for less.
    level = np.concatenate(terms) / np.median(paces)
    contrast = np.concatenate([rows - rows.mean(axis=0) for rows in terms]) / np.median(paces)
    goal = np.repeat([0, _LEVEL_WEIGHT], len(level))
    weights = nnls(np.concatenate([contrast, _LEVEL_WEIGHT * level]), goal)[0]
    print(f"Terms{tuple(weights.round(2).tolist())}, residual {np.std(contrast @ weights):.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", action="store_true")
    parser.add_argument("--shapes", type=int, default=42)
    parser.add_argument("--seed", type=int, default=0, help="of the first shape")
    arguments = parser.parse_args()
    print(processor())
    (fit if arguments.fit else compare)(arguments.seed, arguments.shapes)

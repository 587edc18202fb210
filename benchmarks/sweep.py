"""The ratio to OpenCV over random frame and template shapes: python -m benchmarks.sweep"""

import argparse
from collections.abc import Iterator

import numpy as np

from benchmarks.contest import contest
from benchmarks.shapes import random_workload
from benchmarks.timing import print_table, processor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", type=int, default=60)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    arguments = parser.parse_args()
    ratios: list[list[float]] = []

    def rows() -> Iterator[list[object]]:
        for seed in range(arguments.shapes):
            workload = random_workload(seed, 1 if seed % 5 == 4 else 2)
            ratios.append([times.ratio for times in contest(workload, arguments.threads, 0.3)])
            flat = f"{np.mean(workload.frames == 0):.0%}"
            shapes = workload.frames.shape, workload.template.shape
            yield [*shapes, flat, *(f"{ratio:.1f}x" for ratio in ratios[-1])]

    print(processor())
    print_table(["frames", "template", "flat", *(f"on {n}" for n in arguments.threads)], rows())
    for threads, column in zip(arguments.threads, np.transpose(ratios), strict=True):
        mean, median = np.exp(np.log(column).mean()), np.median(column)
        summary = f"geometric mean {mean:.1f}x, median {median:.1f}x, worst {column.min():.1f}x"
        print(f"\nOn {threads}: {summary}")


if __name__ == "__main__":
    main()

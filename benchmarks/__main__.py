"""The standard workloads beside their peers, at 1 and 2 threads: python -m benchmarks"""

import argparse
from collections.abc import Iterator
from statistics import geometric_mean

import cv2
import skimage

from benchmarks.contest import Times, contest
from benchmarks.datasets import real_data
from benchmarks.timing import print_table, processor
from benchmarks.workloads import WORKLOADS
from gpuncc._engines.cpu import describe


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(WORKLOADS)}")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--seconds", type=float, default=3, help="for each workload")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(WORKLOADS):
        parser.error(f"no workload is called {', '.join(unknown)}")
    print(
        f"{processor()}; {describe()}; OpenCV {cv2.__version__}; scikit-image {skimage.__version__}"
    )
    if real_data() is None:
        print("The MRI data is absent (see GPUNCC_TEST_DATA), so a photograph stands in for it.")
    against_opencv: dict[str, list[Times]] = {}

    def rows() -> Iterator[list[str]]:
        for name in arguments.names or WORKLOADS:
            workload = WORKLOADS[name]()
            results = contest(workload, arguments.threads, arguments.seconds)
            if workload.peer == "OpenCV":
                against_opencv[name] = results
            cells = [
                [f"{1e3 * t.ours:.1f}", f"{1e3 * t.peer:.1f}", f"**{t.ratio:.1f}x**"]
                for t in results
            ]
            scaling = f"{results[0].reusing / results[-1].reusing:.2f}"
            yield [name, workload.peer, *(cell for three in cells for cell in three), scaling]

    columns = [c for n in arguments.threads for c in (f"ours on {n}, ms", "peer, ms", "ratio")]
    print_table(["workload", "peer", *columns, "our gain from threads"], rows())
    for k, threads in enumerate(arguments.threads if against_opencv else []):
        ratios = {name: results[k].ratio for name, results in against_opencv.items()}
        unmasked = [ratio for name, ratio in ratios.items() if name != "masked"]
        lowest = min(ratios, key=ratios.__getitem__)
        print(
            f"\nAgainst OpenCV on {threads}: geometric mean {geometric_mean(ratios.values()):.1f}x"
            + (f" ({geometric_mean(unmasked):.1f}x without masked)" if unmasked else "")
            + f", lowest {ratios[lowest]:.1f}x ({lowest})"
        )


if __name__ == "__main__":
    main()

"""Long work as several short launches, each of which takes a range of the results."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuncc._engines.cuda.kernels import Kernels

# Terms that one launch sums, which keeps it far from a display's watchdog even in float64.
_TERMS_AT_ONCE = 2**31


def launch_range(kernels: Kernels, name: str, count: int, terms: int, *arguments: Any) -> None:
    """A thread for each of `count` sums of `terms`. The kernel ends in `first` and `end`."""
    for run in runs(count, max(_TERMS_AT_ONCE // terms, 1)):
        kernels.threads(name, len(run), *arguments, np.int64(run.start), np.int64(run.stop))


def runs(count: int, most: int) -> Iterator[range]:
    return (range(start, min(start + most, count)) for start in range(0, count, most))

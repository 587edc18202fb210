"""Launches for kernels whose threads each make one result, from a range of their numbers."""

from typing import Any

import numpy as np

from gpuncc._engines.cuda.kernels import Kernels

# Terms that one launch sums, which keeps it far from a display's watchdog even in float64.
_TERMS_AT_ONCE = 2**31


def launch_range(kernels: Kernels, name: str, count: int, terms: int, *arguments: Any) -> None:
    """`count` results of so many `terms` each. The kernel ends in arguments `first`, `end`."""
    most = max(_TERMS_AT_ONCE // terms, 1)
    for first in range(0, count, most):
        end = min(first + most, count)
        kernels.threads(name, end - first, *arguments, np.int64(first), np.int64(end))

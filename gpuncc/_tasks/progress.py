"""The bar that long tasks show."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

Advance: TypeAlias = Callable[[int], object]


def unseen(count: int) -> None:
    """Progress that nobody watches."""


@contextmanager
def progress_bar(progress: Any, total: int | None, title: str, unit: str) -> Iterator[Advance]:
    """Gives a function that takes how many more are done. The bar never passes `total`."""
    if not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be True or False, but got {progress!r}")
    if not progress:
        yield unseen
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=title, unit=f" {unit}", leave=False) as bar:
        yield lambda count: bar.update(count if total is None else min(count, total - bar.n))

"""The bar that long tasks show."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from gpuncc._plan.arguments import check_flag

Advance: TypeAlias = Callable[[int], object]


def unseen(count: int) -> None:
    """Progress that nobody watches."""


@contextmanager
def progress_bar(progress: Any, total: int | None, title: str, unit: str) -> Iterator[Advance]:
    """Gives a function that takes how many more are done. The bar never passes `total`."""
    if not check_flag("progress", progress):
        yield unseen
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=title, unit=f" {unit}", leave=False) as bar:
        yield lambda count: bar.update(count if total is None else min(count, total - bar.n))

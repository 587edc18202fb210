"""What a caller says about the files that it asks for."""

from collections.abc import Sequence
from dataclasses import dataclass

Columns = int | str | Sequence[int | str]


@dataclass(frozen=True)
class ReadOptions:
    """See `read` for `columns`, `decimal` and `key`.

    Attributes
    ----------
    key_is_hint
        The key was given for another file, so one that leaves no choice need not have it.
    width
        How many columns a table must have. It decides whether 12,5 is one number or two.
    signal
        The table should hold signals, which are never two samples long. That decides the same,
        but only where nothing in the file does.
    check_series
        Look at every file of a series now, in place of when its frame is decoded.
    alone
        Read only a file's own planes, though it is part of a set that it describes.
    """

    columns: Columns | None = None
    decimal: str | None = None
    key: str | None = None
    key_is_hint: bool = False
    width: int | None = None
    signal: bool = False
    check_series: bool = False
    alone: bool = False

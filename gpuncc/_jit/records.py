"""A kernel's arguments: nested NamedTuples, which travel as an array of 64-bit words."""

from functools import cache
from typing import Any

import numpy as np

from gpuncc._jit.pointer import Pointer
from gpuncc._jit.values import I64, Value, builders


def pack(record: tuple[Any, ...]) -> np.ndarray[Any, Any]:
    """The words of a record. A float is stored as its bits."""
    words: list[Any] = []
    _append(words, record)
    return np.array(words, np.int64)


def unpack(record: Any, words: Pointer, start: int = 0) -> Any:
    """A record of values, from a function's argument `words`."""
    fields = []
    for hint in record.__annotations__.values():
        fields.append(_Word(words, start) if hint is Any else unpack(hint, words, start))
        start += word_count(hint)
    return record(*fields)


@cache
def word_count(record: Any) -> int:
    return 1 if record is Any else sum(map(word_count, record.__annotations__.values()))


def words_of(record: Any, name: str) -> slice:
    """Where a field lies among a record's words."""
    counts = list(map(word_count, record.__annotations__.values()))
    index = record._fields.index(name)
    return slice(sum(counts[:index]), sum(counts[: index + 1]))


def _append(words: list[Any], record: tuple[Any, ...]) -> None:
    for field in record:
        if isinstance(field, tuple):
            _append(words, field)
        else:
            words.append(np.float64(field).view(np.int64) if isinstance(field, float) else field)


class _Word(Value):
    """A word that is read on entry to the function, if the function uses it at all."""

    def __init__(self, words: Pointer, index: int) -> None:
        self.kind, self.lanes, self._ir = I64, 0, None
        self._words, self._index = words, index

    @property
    def ir(self) -> Any:
        if self._ir is None:
            with builders[-1].goto_entry_block():
                self._ir = self._words[self._index].ir
        return self._ir

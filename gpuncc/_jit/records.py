"""A kernel's arguments: nested NamedTuples, which travel as an array of 64-bit words."""

import ctypes
import struct
from functools import cache
from typing import Any

import numpy as np

from gpuncc._jit.pointer import Pointer, checks_bounds
from gpuncc._jit.values import I64, Value, builders

# NumPy's C interface puts the address of an array's data right after the object's header.
_DATA_OFFSET, _word_at = object.__basicsize__, ctypes.c_ssize_t.from_address
_FLOAT, _BITS = struct.Struct("d").pack, struct.Struct("q").unpack


def address_of(array: np.ndarray[Any, Any]) -> int:
    """That of its first element. NumPy's own ways to it take ten times as long."""
    return _word_at(id(array) + _DATA_OFFSET).value


def set_regions(
    words: np.ndarray[Any, Any], starts: tuple[int, ...], *arrays: np.ndarray[Any, Any] | None
) -> None:
    """Point the regions that start at these words to arrays, which must outlive their use."""
    is_checked = checks_bounds()
    for start, array in zip(starts, arrays, strict=True):
        if array is not None:
            words[start] = _word_at(id(array) + _DATA_OFFSET).value
            if is_checked:
                words[start + 1 : start + 3] = np.lib.array_utils.byte_bounds(array)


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
    """Where a field lies among a record's words. Dots in `name` lead into nested records."""
    start = 0
    for part in name.split("."):
        hints = list(record.__annotations__.values())[: record._fields.index(part) + 1]
        record = hints.pop()
        start += sum(map(word_count, hints))
    return slice(start, start + word_count(record))


def starts_of(record: Any, *names: str) -> tuple[int, ...]:
    return tuple(words_of(record, name).start for name in names)


def _append(words: list[Any], record: tuple[Any, ...]) -> None:
    for field in record:
        if type(field) is int:
            words.append(field)
        elif isinstance(field, tuple):
            _append(words, field)
        else:
            words.append(_BITS(_FLOAT(field))[0] if isinstance(field, float) else field)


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

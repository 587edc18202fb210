"""A least-recently-used cache with limits on entries and bytes."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

_lock = threading.Lock()


def _renew_lock() -> None:
    # A thread that held the lock during a fork does not exist in the child.
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class Cache:
    """Safe to share between threads. A value's size is its ``nbytes``, if it has one.

    The newest entry always stays, whatever its size: the job in hand is using it, and has counted
    it as scratch.
    """

    def __init__(self, max_entries: int, max_bytes: int) -> None:
        self._max_entries, self._max_bytes = max_entries, max_bytes
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """The value under `key`, built if need be. Racing threads may both build it."""
        with _lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key]
            if self._entries:
                self._evict(keep=0)
        value = build()
        with _lock:
            self._entries[key] = value
            self._evict(keep=1)
        return value

    def clear(self) -> None:
        with _lock:
            self._entries.clear()

    @property
    def nbytes(self) -> int:
        return sum(getattr(value, "nbytes", 0) for value in list(self._entries.values()))

    def _evict(self, keep: int) -> None:
        while len(self._entries) > keep and (
            len(self._entries) > self._max_entries or self.nbytes > self._max_bytes
        ):
            self._entries.popitem(last=False)

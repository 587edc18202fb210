"""Kernels on disk, in Numba's cache: by its private names where they work, else by `cache=True`."""

import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pickle import UnpicklingError
from typing import Any

import numba
from numba import config

from gpuncc._backend.warn import warn_caller

Function = Callable[..., int]


def build(function: Function, signature: Any, *, cached: bool) -> Function:
    """`function`, compiled or loaded."""
    try:
        return _compiled(_lean, function, signature, cached)
    except Exception:
        dispatcher = _compiled(_public, function, signature, cached)
    _warn_once(
        f"Numba {numba.__version__} lacks internals that gpuncc uses to start quickly, so its "
        "first calls take longer; a newer gpuncc may mend that"
    )
    return dispatcher


def _lean(function: Function, cached: bool) -> Any:
    from numba.core.caching import FunctionCache

    class KernelCache(FunctionCache):  # type: ignore[misc]
        """Never stands in the way of a result."""

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            # The base class first loads all of Numba's library and SciPy's BLAS, which would double
            # the time to a first result. These kernels use none of it.
            try:
                return self._load_overload(sig, target_context)
            except (OSError, EOFError, UnpicklingError):
                with suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, sig: Any, data: Any) -> None:
            with suppress(OSError):
                super().save_overload(sig, data)

    # With no runtime, arrays are passed without reference counts.
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, _nrt=False)(function)
    # Reading it first raises if Numba has renamed it, where a write would be ignored.
    if dispatcher._cache is not None and cached:
        dispatcher._cache = KernelCache(function)
    return dispatcher


def _public(function: Function, cached: bool) -> Any:
    return numba.njit(nogil=True, cache=cached)(function)


def _compiled(
    make: Callable[[Function, bool], Any], function: Function, signature: Any, cached: bool
) -> Function:
    # Numba tries NUMBA_CACHE_DIR, the package's folder and the user's cache folder, then raises.
    has_folder = True
    try:
        dispatcher = make(function, cached)
    except RuntimeError:
        try:
            with _temporary_folder():
                dispatcher = make(function, cached)
        except (RuntimeError, OSError):
            dispatcher, has_folder = make(function, False), False
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    if not has_folder:
        _warn_once(
            "no folder for compiled kernels can be written to, so each process compiles them "
            "again, which takes seconds; set NUMBA_CACHE_DIR to a writable folder"
        )
    return dispatcher


@contextmanager
def _temporary_folder() -> Iterator[None]:
    """Point Numba at this user's own folder among the temporary files."""
    user = os.getuid() if hasattr(os, "getuid") else None
    folder = os.path.join(tempfile.gettempdir(), f"gpuncc-kernels-{user}")
    os.makedirs(folder, mode=0o700, exist_ok=True)
    # What is cached gets run, so no one else may be able to put it there.
    status = os.lstat(folder)
    is_own = stat.S_ISDIR(status.st_mode) and status.st_uid == user and not status.st_mode & 0o022
    if user is not None and not is_own:
        raise PermissionError(folder)
    before, config.CACHE_DIR = config.CACHE_DIR, folder
    try:
        yield
    finally:
        config.CACHE_DIR = before


@cache
def _warn_once(message: str) -> None:
    warn_caller(message)

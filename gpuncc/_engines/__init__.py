"""The engines, and the choice between them.

An engine is a package, and an operation is a module with the same name in each engine that has it.
That module's ``engine(problem)`` gives an object with the methods that `interface` describes under
the same name, or None if it does not cover the problem. `portable` covers everything.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from gpuncc._backend import Place
from gpuncc._backend.errors import CompileError
from gpuncc._engines import cpu

_overrides: list[None] = []


def engine_for(operation: str, place: Place, problem: Any, *, portable: bool = False) -> Any:
    """The fused engine of `place` if it covers the problem, else the portable one."""
    name = "portable" if portable or _overrides else place.abilities.engine
    if name == "cpu" and cpu.is_usable() and (fused := _factory(name, operation)(problem)):
        if hasattr(fused, "has_own_fallback"):
            return fused
        return _WithFallback(fused, lambda: _factory("portable", operation)(problem))
    fused = _factory(name, operation)(problem) if name == "cuda" else None
    return fused or _factory("portable", operation)(problem)


def uses_cpu_kernels() -> bool:
    return not _overrides and cpu.is_usable()


@contextmanager
def portable_only() -> Iterator[None]:
    """Within this, every thread gets the portable engine: the reference for ``gpuncc check``."""
    _overrides.append(None)
    try:
        yield
    finally:
        _overrides.pop()


def describe_cpu() -> str:
    """One line on the CPU engine's state."""
    return cpu.describe()


@cache
def _factory(engine: str, operation: str) -> Callable[[Any], Any]:
    module = f"{__name__}.{engine}.{operation}"
    return import_module(module).engine if find_spec(module) else lambda _: None


class _WithFallback:
    """A CPU engine, whose calls the portable one repeats if a kernel cannot be compiled.

    So a method compiles its kernels before it changes any of its arguments.
    """

    def __init__(self, fused: Any, portable: Callable[[], Any]) -> None:
        self.fused, self._make_portable = fused, portable

    @cached_property
    def _portable(self) -> Any:
        return self._make_portable()

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.fused, name)
        if not callable(member):
            return member

        def call(*arguments: Any, **keywords: Any) -> Any:
            try:
                return member(*arguments, **keywords)
            except CompileError as error:
                cpu.give_up(error)
                return getattr(self._portable, name)(*arguments, **keywords)

        return call

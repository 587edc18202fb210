"""Variables, loops, branches and subroutines."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from llvmlite import ir

from gpuncc._jit.values import F64, Value, builders, conform, staged


class Variable(Value):
    """A value that loops and branches can change. Each use reads its latest setting."""

    def __init__(self, initial: Any) -> None:
        initial = staged(initial)
        value, builder = initial.ir, builders[-1]
        super().__init__(value, initial.kind)
        with builder.goto_entry_block():
            self._cell = builder.alloca(value.type)
        builder.store(value, self._cell)

    @property
    def ir(self) -> Any:
        return builders[-1].load(self._cell)

    def get(self) -> Value:
        """The present setting, which later ones leave alone."""
        return Value(self.ir, self.kind)

    def set(self, value: Any) -> None:
        builders[-1].store(conform(value, self.kind, self.lanes).ir, self._cell)

    def add(self, value: Any) -> None:
        self.set(self + value)


def assign(cells: Iterable[Any], values: Iterable[Any]) -> None:
    for cell, value in zip(cells, values, strict=True):
        cell.set(value)


@contextmanager
def repeat(condition: Callable[[], Value]) -> Iterator[None]:
    """A while loop."""
    builder = builders[-1]
    test, body, end = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(condition().ir, body, end)
    builder.position_at_end(body)
    yield
    builder.branch(test).set_metadata("llvm.loop", _as_written(builder.module))
    builder.position_at_end(end)


def _as_written(module: Any) -> Any:
    """A loop's hints. It is in vectors already, and unrolling would only slow compilation."""
    hint = module.add_metadata(["llvm.loop.unroll.disable"])
    hints = ir.values.MDValue(module, [hint], name=str(len(module.metadata)))
    # LLVM wants the node to name itself first.
    hints.operands = (hints, hint)
    return hints


def loop(start: Any, stop: Any = None, step: Any = 1) -> Iterator[Value]:
    """A counted loop, written like `range` with a positive step. Its body is emitted once."""
    if stop is None:
        start, stop = 0, start
    index = Variable(start)
    with repeat(lambda: index < stop):
        yield index.get()
        index.add(step)


def each_bit(bits: Value) -> Iterator[Value]:
    """A loop over the numbers of the set bits, from the lowest."""
    left = Variable(bits)
    with repeat(lambda: left != 0):
        yield left.lowest_bit()
        left.set(left & (left - 1))


def when(condition: Value) -> AbstractContextManager[Any]:
    return builders[-1].if_then(condition.ir)


def branch(condition: Value) -> AbstractContextManager[tuple[Any, Any]]:
    """``with branch(c) as (then, otherwise)``, where both are contexts in their turn."""
    return builders[-1].if_else(condition.ir)


class Staged(ABC):
    """An object of several values that can be passed to a subroutine."""

    @abstractmethod
    def rebuilt(self, convert: Callable[[Any], Any]) -> "Staged":
        """A copy with `convert` applied to each value."""


def subroutine(results: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Emit a function once and call it, where a plain Python call would emit it again.

    It returns `results` scalars, as float64. Integers, values, `Staged` objects and tuples of them
    are passed at run time; any other argument, a bool included, selects a copy of the function.
    """

    def decorate(body: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(body)
        def call(*arguments: Any) -> Any:
            passed: list[Any] = []

            def collect(value: Value) -> Value:
                passed.append(value.ir)
                return value

            _map_values(arguments, collect)
            fixed = [repr(a) for a in arguments if isinstance(a, bool | str)]
            name, builder = ".".join([body.__name__, *fixed]), builders[-1]
            function = builder.module.globals.get(name)
            if function is None:
                returned = ir.LiteralStructType([F64.llvm()] * results)
                signature = ir.FunctionType(returned, [value.type for value in passed])
                function = ir.Function(builder.module, signature, name)
                _emit(function, body, arguments, results)
            outcome = builder.call(function, passed)
            values = [Value(builder.extract_value(outcome, i), F64) for i in range(results)]
            return values[0] if results == 1 else values

        return call

    return decorate


def _emit(
    function: Any, body: Callable[..., Any], arguments: tuple[Any, ...], results: int
) -> None:
    function.linkage = "internal"
    for attribute in ("noinline", "nounwind"):
        function.attributes.add(attribute)
    builder, parameters = ir.IRBuilder(function.append_basic_block()), iter(function.args)
    start = builder.append_basic_block()
    builder.branch(start)
    builder.position_at_end(start)
    builders.append(builder)
    try:
        returned = body(*_map_values(arguments, lambda old: Value(next(parameters), old.kind)))
        outcome = ir.Constant(function.ftype.return_type, ir.Undefined)
        for i, value in enumerate([returned] if results == 1 else returned or []):
            outcome = builder.insert_value(outcome, conform(value, F64, 0).ir, i)
        builder.ret(outcome)
    finally:
        builders.pop()


def _map_values(item: Any, convert: Callable[[Value], Value]) -> Any:
    if isinstance(item, bool | str):
        return item
    if isinstance(item, Staged):
        return item.rebuilt(lambda part: _map_values(part, convert))
    if isinstance(item, tuple):
        parts = [_map_values(part, convert) for part in item]
        return type(item)(*parts) if hasattr(item, "_fields") else tuple(parts)
    return convert(staged(item))

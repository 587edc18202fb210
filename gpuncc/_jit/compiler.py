"""Turn a function that emits code into a Numba kernel that is cached on disk."""

from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic

from gpuncc._backend import source_digest
from gpuncc._backend.errors import CompileError
from gpuncc._jit.cache import build
from gpuncc._jit.flow import subroutine
from gpuncc._jit.pointer import Pointer, Region, checks_bounds, fault_counter
from gpuncc._jit.values import I64, Value, builders

Body = Callable[[Pointer, Value], Any]

_bodies: dict[str, Body] = {}


@cache
def _features() -> list[str]:
    """Of the processor that Numba compiles for."""
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten() if config.ENABLE_AVX else ""
    return features.split(",")


@cache
def vector_bytes() -> int:
    """The width of its vector registers. Narrower ones work in pairs."""
    return 64 if "+avx512f" in _features() else 32


def rounds_once() -> bool:
    """Whether `multiply_add` does."""
    return not {"+fma", "+fp-armv8"}.isdisjoint(_features())


def in_order(value: Value) -> Value:
    """A vector that is computed before those that later calls pass, on a processor with AVX2.

    With only 16 registers, LLVM's own order spills so many that a butterfly can take twice as long.
    """
    if vector_bytes() != 32 or "+avx2" not in _features():
        return value
    # Empty assembly, which LLVM takes to change a register, and so cannot reorder.
    signature = ir.FunctionType(value.ir.type, [value.ir.type])
    return Value(builders[-1].asm(signature, "", "=x,0", [value.ir], True), value.kind)


def compile_kernel(name: str, body: Body) -> Callable[[Any, int], int]:
    """A function of (int64 array, integer) that runs `body` on them without holding the GIL.

    `body` gets a pointer to the array and the integer, and returns an integer. `name` must tell it
    from every other kernel and variant: it names the files in Numba's cache. All the code
    that `body` runs must be in its own module, or in those that this one imports.
    """
    name += f"_{vector_bytes()}" + "_checked" * checks_bounds()
    # Numba watches only the file of the function it compiles, but hashes what that closes over.
    digest = source_digest(getattr(body, "func", body).__module__)
    key = f"{name} {digest}"
    _bodies[key] = body

    def kernel(words: Any, argument: int) -> int:
        return _run_body(key, words, argument)

    # A cache index of its own, since processes that add to one index at once can mix its entries.
    kernel.__qualname__ = kernel.__name__ = name
    try:
        return build(kernel, (types.int64[::1], types.int64), cached=digest is not None)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise CompileError(f"the kernel {name} does not compile ({cause})") from error


@intrinsic(prefer_literal=True)
def _run_body(_typing: Any, key: Any, words: Any, argument: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        array = context.make_array(words)(context, builder, arguments[1])
        builders.append(builder)
        try:
            start = Value(builder.ptrtoint(array.data, I64.llvm()), I64)
            region = Region(start, start, start + 8 * Value(array.nitems, I64))
            body = _bodies[key.literal_value]

            @subroutine(results=1)
            def entry(words: Pointer, argument: Value) -> Any:
                return body(words, argument)

            result = entry(Pointer.to(region, I64), Value(arguments[2], I64)).to(I64)
            if checks_bounds():
                faults = builder.atomic_rmw(
                    "xchg", fault_counter(builder.module), I64.llvm()(0), "monotonic"
                )
                with builder.if_then((Value(faults, I64) > 0).ir):
                    context.call_conv.return_user_exc(
                        builder, IndexError, ("access out of bounds",)
                    )
            return result.ir
        finally:
            builders.pop()

    return types.int64(key, words, argument), generate

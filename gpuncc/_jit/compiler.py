"""Turn a function that emits code into a Numba kernel that is cached on disk."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic

from gpuncc._backend import source_digest
from gpuncc._backend.errors import CompileError
from gpuncc._jit.cache import build
from gpuncc._jit.flow import subroutine
from gpuncc._jit.pointer import Pointer, Region, checks_bounds, fault_counter
from gpuncc._jit.target import vector_bytes
from gpuncc._jit.values import I64, Value, builders

Body = Callable[[Pointer, Value], Any]

_bodies: dict[str, Body] = {}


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

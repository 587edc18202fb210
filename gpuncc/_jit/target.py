"""What the processor that Numba compiles for can do."""

from functools import cache

from llvmlite import binding, ir
from numba import config

from gpuncc._jit.values import Value, builders


@cache
def _features() -> list[str]:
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
    """A vector that is computed as written, before those of later calls, if the target is AVX2.

    With only 16 registers, LLVM's own order spills so many that a butterfly can take twice as long.
    """
    if not (vector_bytes() == value.lanes * value.kind.size == 32 and "+avx2" in _features()):
        return value
    # Empty assembly, which LLVM takes to change a register, and so cannot reorder.
    signature = ir.FunctionType(value.ir.type, [value.ir.type])
    return Value(builders[-1].asm(signature, "", "=x,0", [value.ir], True), value.kind)

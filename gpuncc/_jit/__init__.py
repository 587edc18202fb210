"""A small vector language for Numba kernels, over LLVM's vector types.

A kernel is an ordinary Python function that runs once, inside a Numba intrinsic, and emits code:
arithmetic on a `Value` emits an instruction, `loop` and `when` emit control flow. Python's own
``for`` and ``if`` therefore unroll and specialise. That lets one butterfly serve every radix and
one kernel every precision and vector width, and it skips Numba's type inference.
"""

from gpuncc._jit.compiler import compile_kernel
from gpuncc._jit.flow import (
    Staged,
    Variable,
    assign,
    branch,
    each_bit,
    loop,
    repeat,
    subroutine,
    when,
)
from gpuncc._jit.pointer import Pointer, Region, checks_bounds, region_of
from gpuncc._jit.records import pack, set_regions, starts_of, unpack, word_count, words_of
from gpuncc._jit.target import in_order, rounds_once, vector_bytes
from gpuncc._jit.values import (
    F32,
    F64,
    I32,
    I64,
    U8,
    Kind,
    Value,
    constant,
    kind_of,
    lane_numbers,
    maximum,
    minimum,
    multiply_add,
    select,
    shuffle,
    transpose,
)

__all__ = [
    "F32",
    "F64",
    "I32",
    "I64",
    "U8",
    "Kind",
    "Pointer",
    "Region",
    "Staged",
    "Value",
    "Variable",
    "assign",
    "branch",
    "checks_bounds",
    "compile_kernel",
    "constant",
    "each_bit",
    "in_order",
    "kind_of",
    "lane_numbers",
    "loop",
    "maximum",
    "minimum",
    "multiply_add",
    "pack",
    "region_of",
    "repeat",
    "rounds_once",
    "select",
    "set_regions",
    "shuffle",
    "starts_of",
    "subroutine",
    "transpose",
    "unpack",
    "vector_bytes",
    "when",
    "word_count",
    "words_of",
]

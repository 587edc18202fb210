"""Scalars and vectors whose operators emit instructions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

# The builders of the functions being emitted, innermost last. Numba compiles under a global lock.
builders: list[Any] = []


class Kind(NamedTuple):
    """An element type: NumPy's kind letter ("f", "i", "u" or "b") and a width."""

    letter: str
    bits: int

    @property
    def size(self) -> int:
        return self.bits // 8

    def llvm(self, lanes: int = 0) -> Any:
        """The LLVM type of a vector, or with no lanes of a scalar."""
        floats = {32: ir.FloatType(), 64: ir.DoubleType()}
        scalar = floats[self.bits] if self.letter == "f" else ir.IntType(self.bits)
        return ir.VectorType(scalar, lanes) if lanes else scalar

    def suffix(self, lanes: int = 0) -> str:
        """How the names of LLVM's intrinsics spell the type."""
        return f"v{lanes}" * bool(lanes) + ("f" if self.letter == "f" else "i") + str(self.bits)


F32, F64, I64, U8, BOOL = Kind("f", 32), Kind("f", 64), Kind("i", 64), Kind("u", 8), Kind("b", 1)
I32 = Kind("i", 32)


def kind_of(dtype: Any) -> Kind:
    return Kind(np.dtype(dtype).kind, 8 * np.dtype(dtype).itemsize)


def _arithmetic(integer: str, real: str = "", *, swap: bool = False) -> Callable[..., "Value"]:
    def operator(self: "Value", other: Any) -> "Value":
        a, b = _matched(other, self) if swap else _matched(self, other)
        if a.kind.letter != "f":
            return Value(getattr(builders[-1], integer)(a.ir, b.ir), a.kind)
        # Fusing a multiply with an add is the only liberty: sums keep their order.
        return Value(getattr(builders[-1], real)(a.ir, b.ir, flags=("contract",)), a.kind)

    return operator


def _comparison(symbol: str) -> Callable[..., "Value"]:
    def operator(self: "Value", other: Any) -> "Value":
        a, b = _matched(self, other)
        floats = "fcmp_unordered" if symbol == "!=" else "fcmp_ordered"
        name = {"f": floats, "i": "icmp_signed"}.get(a.kind.letter, "icmp_unsigned")
        return Value(getattr(builders[-1], name)(symbol, a.ir, b.ir), BOOL)

    return operator


class Value:
    """A scalar or a vector. Python numbers and scalars take the type of the vector beside them."""

    def __init__(self, value: Any, kind: Kind) -> None:
        self._ir, self.kind = value, kind
        self.lanes: int = getattr(value.type, "count", 0)

    @property
    def ir(self) -> Any:
        return self._ir

    __add__ = __radd__ = _arithmetic("add", "fadd")
    __mul__ = __rmul__ = _arithmetic("mul", "fmul")
    __sub__, __rsub__ = _arithmetic("sub", "fsub"), _arithmetic("sub", "fsub", swap=True)
    __truediv__, __rtruediv__ = _arithmetic("", "fdiv"), _arithmetic("", "fdiv", swap=True)
    # Only counts and indices are divided, and they are never negative.
    __floordiv__, __rfloordiv__ = _arithmetic("udiv"), _arithmetic("udiv", swap=True)
    __mod__ = _arithmetic("urem")
    __and__, __or__, __xor__ = _arithmetic("and_"), _arithmetic("or_"), _arithmetic("xor")
    __lshift__, __rshift__ = _arithmetic("shl"), _arithmetic("lshr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__: Any = _comparison("==")
    __ne__: Any = _comparison("!=")

    def __bool__(self) -> bool:
        raise TypeError("a kernel's value is unknown while it is emitted; use when() or select()")

    def __neg__(self) -> "Value":
        return Value(builders[-1].fneg(self.ir), self.kind) if self.kind.letter == "f" else 0 - self

    def __invert__(self) -> "Value":
        return self ^ (1 if self.kind == BOOL else -1)

    def __abs__(self) -> "Value":
        return self._call("fabs")

    def sqrt(self) -> "Value":
        return self._call("sqrt")

    def floor(self) -> "Value":
        return self._call("floor")

    def rsqrt(self) -> "Value":
        """1 / √x, for x in float32's normal range: to about 22 bits, or 40 in float64."""
        if self.kind == F32:
            # With these flags LLVM takes the hardware's estimate and one Newton step.
            root, one = self._call("sqrt", fastmath=("fast",)), constant(1, F32, self.lanes)
            return Value(builders[-1].fdiv(one.ir, root.ir, flags=("fast",)), F32)
        if self.lanes != 8:
            y = self.to(F32).rsqrt().to(F64)
            return y + (0.5 * y) * (1 - self * y * y)
        # Only AVX-512 has such vectors, and its 14-bit estimate saves two conversions.
        arguments = [self.ir, self.ir, U8.llvm()(255)]
        y = Value(call_intrinsic("llvm.x86.avx512.rsqrt14.pd.512", F64.llvm(8), arguments), F64)
        error = 1 - self * y * y
        return y + (y * error) * (0.5 + 0.375 * error)

    def to(self, kind: Kind) -> "Value":
        """Convert each element."""
        signed = self.kind.letter == "i"
        if kind.letter == "f" and self.kind.letter != "f":
            name = "sitofp" if signed else "uitofp"
        elif kind.letter != "f" and self.kind.letter == "f":
            name = "fptosi"
        elif kind.bits == self.kind.bits:
            return Value(self.ir, kind)
        elif kind.letter == "f":
            name = "fpext" if kind.bits > self.kind.bits else "fptrunc"
        else:
            name = "trunc" if kind.bits < self.kind.bits else "sext" if signed else "zext"
        return Value(getattr(builders[-1], name)(self.ir, kind.llvm(self.lanes)), kind)

    def reinterpret(self, kind: Kind) -> "Value":
        return Value(builders[-1].bitcast(self.ir, kind.llvm(self.lanes)), kind)

    def splat(self, lanes: int) -> "Value":
        """A vector with this scalar in every lane."""
        empty = ir.Constant(self.kind.llvm(lanes), ir.Undefined)
        first = Value(builders[-1].insert_element(empty, self.ir, I32.llvm()(0)), self.kind)
        return shuffle(first, first, [0] * lanes)

    def reduce(self, combine: Callable[["Value", "Value"], "Value"]) -> "Value":
        """Combine a vector's lanes pairwise into a scalar."""
        value = Value(self.ir, self.kind)
        while value.lanes > 1:
            half = value.lanes // 2
            value = combine(*(shuffle(value, value, range(k, k + half)) for k in (0, half)))
        return value.lane(0)

    def lane(self, number: int) -> "Value":
        return Value(builders[-1].extract_element(self.ir, I32.llvm()(number)), self.kind)

    def sum(self) -> "Value":
        return self.reduce(lambda a, b: a + b)

    def bits(self) -> "Value":
        """A vector of flags as an integer, with lane 0 in its lowest bit."""
        return Value(
            builders[-1].bitcast(self.ir, ir.IntType(self.lanes)), Kind("u", self.lanes)
        ).to(I64)

    def flags(self, lanes: int) -> "Value":
        """The inverse of `bits`."""
        if lanes <= 8:
            # For AVX2, LLVM may build the cast below one lane at a time.
            return self.to(I32) & (constant(1, I32, lanes) << lane_numbers(lanes)) != 0
        return Value(builders[-1].bitcast(self.to(Kind("u", lanes)).ir, BOOL.llvm(lanes)), BOOL)

    def lowest_bit(self) -> "Value":
        """The number of the lowest set bit of a nonzero integer."""
        return Value(builders[-1].cttz(self.ir, BOOL.llvm()(1)), self.kind)

    def _call(self, name: str, **flags: Any) -> "Value":
        value = self.ir
        full_name = f"llvm.{name}.{self.kind.suffix(self.lanes)}"
        return Value(call_intrinsic(full_name, value.type, [value], **flags), self.kind)


def call_intrinsic(name: str, result: Any, arguments: list[Any], **flags: Any) -> Any:
    module = builders[-1].module
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = module.globals.get(name) or ir.Function(module, signature, name)
    return builders[-1].call(function, arguments, **flags)


def constant(number: float, kind: Kind, lanes: int = 0) -> Value:
    scalar = kind.llvm()(float(number) if kind.letter == "f" else int(number))
    return Value(ir.Constant(kind.llvm(lanes), [scalar] * lanes) if lanes else scalar, kind)


def lane_numbers(lanes: int) -> Value:
    """The vector 0, 1, 2, ..."""
    return Value(ir.Constant(I32.llvm(lanes), list(range(lanes))), I32)


def staged(value: Any) -> Value:
    """A Python integer as int64, a float as float64, and a value as it is."""
    if isinstance(value, Value):
        return value
    return constant(value, F64 if isinstance(value, float) else I64)


def conform(value: Any, kind: Kind, lanes: int) -> Value:
    """A number, scalar or vector with the given type."""
    if not isinstance(value, Value):
        return constant(value, kind, lanes)
    value = value.to(kind)
    return value.splat(lanes) if lanes and not value.lanes else value


def _matched(a: Any, b: Any) -> tuple[Value, Value]:
    """Both with the type of the higher rank: vectors, then floats, then the wider."""
    values = [x for x in (a, b) if isinstance(x, Value)] or [staged(a)]
    lead = max(values, key=lambda x: (x.lanes, x.kind.letter == "f", x.kind.bits))
    if lead.kind.letter != "f" and (isinstance(a, float) or isinstance(b, float)):
        lead = lead.to(F64)
    return conform(a, lead.kind, lead.lanes), conform(b, lead.kind, lead.lanes)


def select(condition: Value, yes: Any, no: Any) -> Value:
    yes, no = _matched(yes, no)
    if condition.lanes:
        yes, no = (conform(x, x.kind, condition.lanes) for x in (yes, no))
    return Value(builders[-1].select(condition.ir, yes.ir, no.ir), yes.kind)


def multiply_add(a: Value, b: Any, c: Value) -> Value:
    """a · b + c, in one instruction even where the product is used again."""
    arguments = [conform(x, a.kind, a.lanes).ir for x in (a, b, c)]
    name = f"llvm.fmuladd.{a.kind.suffix(a.lanes)}"
    return Value(call_intrinsic(name, a.kind.llvm(a.lanes), arguments), a.kind)


def minimum(a: Any, b: Any) -> Value:
    """The lesser, or `b` if either is NaN."""
    a, b = _matched(a, b)
    return select(a < b, a, b)


def maximum(a: Any, b: Any) -> Value:
    """The greater, or `b` if either is NaN."""
    a, b = _matched(a, b)
    return select(a > b, a, b)


def shuffle(a: Value, b: Value, lanes: Sequence[int]) -> Value:
    """The given lanes of `a` followed by `b`."""
    choice = ir.Constant(I32.llvm(len(lanes)), list(lanes))
    return Value(builders[-1].shuffle_vector(a.ir, b.ir, choice), a.kind)


def transpose(rows: list[Value]) -> list[Value]:
    """Transpose a square of vectors, in log₂ n rounds of the shuffles that x86 does in one step.

    The first rounds interleave within each 128 bits; the rest move whole groups of 128 bits.
    """
    n, group = len(rows), 128 // rows[0].kind.bits
    # `held[i]` is the column in each lane of vector i, which in the end tells the vectors apart.
    held, run = [list(range(n)) for _ in rows], 1
    rows = list(rows)
    while run < n:
        for i in (i for i in range(n) if not i & run):
            a, b, both = rows[i], rows[i + run], held[i] + held[i + run]
            for target, half in ((i, 0), (i + run, 1)):
                if run < group:
                    starts = [s for s in range(0, n, run) if s % group // (group // 2) == half]
                    starts = [s + side for s in starts for side in (0, n)]
                else:
                    starts = list(range(half * group, 2 * n, 2 * group))
                lanes = [s + k for s in starts for k in range(min(run, group))]
                rows[target], held[target] = shuffle(a, b, lanes), [both[k] for k in lanes]
        run *= 2
    return [rows[i] for i in sorted(range(n), key=lambda i: held[i][0])]

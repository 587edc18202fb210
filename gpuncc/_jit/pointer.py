"""Memory: typed pointers, checked against their buffer when NUMBA_BOUNDSCHECK is set."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import config

from gpuncc._jit.flow import Staged
from gpuncc._jit.target import in_order
from gpuncc._jit.values import (
    I32,
    I64,
    U8,
    Kind,
    Value,
    builders,
    call_intrinsic,
    conform,
    constant,
    lane_numbers,
    maximum,
    minimum,
    select,
    staged,
)


def checks_bounds() -> bool:
    return bool(config.BOUNDSCHECK)


class Region(NamedTuple):
    """An address, and the bytes around it that may be touched."""

    address: Any
    low: Any
    high: Any


def region_of(array: np.ndarray[Any, Any]) -> Region:
    address = array.__array_interface__["data"][0]
    low, high = np.lib.array_utils.byte_bounds(array) if checks_bounds() else (0, 0)
    return Region(address, low, high)


def fault_counter(module: Any) -> Any:
    """The address of the count of accesses that were out of bounds, then room to divert them to."""
    if "faults" not in module.globals:
        room = ir.GlobalVariable(module, ir.ArrayType(I64.llvm(), 32), "faults")
        room.linkage, room.initializer = "internal", ir.Constant(room.value_type, None)
    return module.globals["faults"].bitcast(I64.llvm().as_pointer())


class Pointer(Staged):
    """Elements of one kind. Offsets count elements, and nothing needs to be aligned."""

    def __init__(self, base: Value, kind: Kind, bounds: tuple[Value, ...]) -> None:
        self._base, self.kind, self._bounds = base, kind, bounds

    @staticmethod
    def to(region: Region, kind: Kind, origin: Any = 0) -> "Pointer":
        """A pointer to the start of `region`, whose addresses count from `origin`."""
        address = staged(origin) + region.address
        bounds = tuple(staged(origin) + word for word in region[1:]) if checks_bounds() else ()
        base = Value(builders[-1].inttoptr(address.ir, U8.llvm().as_pointer()), U8)
        return Pointer(base, kind, bounds)

    def rebuilt(self, convert: Callable[[Any], Any]) -> "Pointer":
        return Pointer(convert(self._base), self.kind, convert(self._bounds))

    def viewed_as(self, kind: Kind) -> "Pointer":
        return Pointer(self._base, kind, self._bounds)

    def __add__(self, offset: Any) -> "Pointer":
        if isinstance(offset, int) and offset == 0:
            return self
        moved = builders[-1].gep(self._base.ir, [staged(offset * self.kind.size).ir])
        return Pointer(Value(moved, U8), self.kind, self._bounds)

    def __getitem__(self, offset: Any) -> Value:
        return self.load(offset, 0)

    def __setitem__(self, offset: Any, value: Any) -> None:
        """Store a scalar or a vector, converted to this pointer's kind."""
        value = conform(value, self.kind, getattr(value, "lanes", 0))
        if isinstance(value.ir, ir.SelectInstr):
            # LLVM would turn some into masked stores, which take 12 cycles on AMD's Zen 2.
            value = in_order(value)
        builders[-1].store(value.ir, self._at(offset, value.lanes), align=1)

    def load(self, offset: Any, lanes: int) -> Value:
        return Value(builders[-1].load(self._at(offset, lanes), align=1), self.kind)

    def load_first(self, offset: Any, lanes: int, count: Value) -> Value:
        """Load the first `count` lanes, or all if there are fewer. The others are 0."""
        return self.load_where(offset, lane_numbers(lanes) < minimum(count, lanes))

    def load_where(self, offset: Any, flags: Value) -> Value:
        """Load the lanes whose flags are set. Without AVX-512, bytes are read one at a time."""
        zeros = constant(0, self.kind, flags.lanes).ir
        name = f"llvm.masked.load.{self.kind.suffix(flags.lanes)}.p0"
        arguments = [self._at_flagged(offset, flags), I32.llvm()(1), flags.ir, zeros]
        return Value(call_intrinsic(name, zeros.type, arguments), self.kind)

    def gather(self, offsets: Value) -> Value:
        """The elements at a vector of offsets, by one load each: microcode can slow x86's own."""
        vector = ir.Constant(self.kind.llvm(offsets.lanes), ir.Undefined)
        for number in range(offsets.lanes):
            element = self[offsets.lane(number).to(I64)]
            vector = builders[-1].insert_element(vector, element.ir, I32.llvm()(number))
        return Value(vector, self.kind)

    def store_first(self, offset: Any, value: Value, count: Value) -> None:
        """Store the first `count` lanes, or all if there are fewer."""
        self.store_where(offset, value, lane_numbers(value.lanes) < minimum(count, value.lanes))

    def store_where(self, offset: Any, value: Value, flags: Value) -> None:
        """Store the lanes whose flags are set."""
        value, where = value.to(self.kind), self._at_flagged(offset, flags)
        name = f"llvm.masked.store.{self.kind.suffix(value.lanes)}.p0"
        call_intrinsic(name, ir.VoidType(), [value.ir, where, I32.llvm()(1), flags.ir])

    def prefetch(self, offset: Any, level: int = 1) -> None:
        """Start fetching a line into this level of cache. Any address is safe."""
        hints = [I32.llvm()(n) for n in (0, 4 - level, 1)]  # for reading, how close, data
        call_intrinsic("llvm.prefetch.p0", ir.VoidType(), [(self + offset)._base.ir, *hints])

    def fetch_add(self, offset: Any, amount: Any) -> Value:
        """Add atomically, and return what was there."""
        old = builders[-1].atomic_rmw("add", self._at(offset, 0), staged(amount).ir, "monotonic")
        return Value(old, self.kind)

    def _at_flagged(self, offset: Any, flags: Value) -> Any:
        touched = None
        if self._bounds:
            touched = select(flags, lane_numbers(flags.lanes) + 1, 0).reduce(maximum).to(I64)
        return self._at(offset, flags.lanes, touched)

    def _at(self, offset: Any, lanes: int, touched: Value | None = None) -> Any:
        builder, target = builders[-1], (self + offset)._base.ir
        if self._bounds:
            size = staged(max(lanes, 1) if touched is None else touched) * self.kind.size
            arguments = [target, size.ir, *(bound.ir for bound in self._bounds)]
            target = builder.call(_checker(builder.module, arguments), arguments)
        return builder.bitcast(target, self.kind.llvm(lanes).as_pointer())


def _checker(module: Any, arguments: list[Any]) -> Any:
    """A function of (address, size, low, high) that counts and diverts an access out of bounds.

    Inline, these checks would take LLVM minutes to optimise.
    """
    if "checked" in module.globals:
        return module.globals["checked"]
    signature = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    function, faults = ir.Function(module, signature, "checked"), fault_counter(module)
    function.linkage = "internal"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    address, size, low, high = function.args
    first = builder.ptrtoint(address, I64.llvm())
    before = builder.icmp_signed("<", first, low)
    with builder.if_then(
        builder.or_(before, builder.icmp_signed(">", builder.add(first, size), high))
    ):
        builder.atomic_rmw("add", faults, I64.llvm()(1), "monotonic")
        builder.ret(builder.bitcast(builder.gep(faults, [I64.llvm()(1)]), address.type))
    builder.ret(address)
    return function

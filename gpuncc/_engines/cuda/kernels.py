"""Compiling CUDA source, and launching its kernels."""

import re
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuncc._backend import Shape

# CuPy passes a NumPy array of one element by value.
Struct: TypeAlias = np.ndarray[Any, Any]

WARP = 32
# Threads to a block. Every GPU can keep at least four such blocks on a multiprocessor.
BLOCK = 256
# About as many threads as the largest GPUs run at once.
RESIDENT_THREADS = 2**18

KINDS = {"u": "UNSIGNED", "i": "SIGNED", "f": "FLOATING"}
_FIELD_TYPES = {"Int3": "3i4", "int": "i4", "Long": "i8", "float": "f4", "double": "f8"}
_FORMAT = np.dtype([("kind", "i4"), ("bytes", "i4"), ("parts", "i4")])


class CudaVariant(NamedTuple):
    """What a program is compiled for. `macros` are (name, value) pairs of its own choosing."""

    precision: str = "float32"
    is_complex: bool = False
    macros: tuple[tuple[str, int], ...] = ()

    @property
    def real(self) -> np.dtype[Any]:
        return np.dtype(self.precision)

    @property
    def complex(self) -> np.dtype[Any]:
        return np.result_type(self.precision, np.complex64)

    @property
    def value(self) -> np.dtype[Any]:
        return self.complex if self.is_complex else self.real

    @property
    def parts(self) -> int:
        return 1 + self.is_complex


def holds_exactly(real: np.dtype[Any], dtype: np.dtype[Any]) -> bool:
    if dtype.kind in "ui":
        return dtype.itemsize < real.itemsize
    return np.finfo(dtype).bits <= np.finfo(real).bits


def pieces(count: int, length: int) -> int:
    return -(-count // length)


def three(shape: Shape, fill: int = 1) -> Shape:
    """`shape` with leading axes added, up to the three of an `Int3`."""
    return (fill,) * (3 - len(shape)) + tuple(shape)


@cache
def sample_format(dtype: np.dtype[Any]) -> Struct:
    """The `Format` with which a kernel reads this dtype. There is none for float16."""
    parts = 2 if dtype.kind == "c" else 1
    kind = list(KINDS).index({"c": "f", "b": "u"}.get(dtype.kind, dtype.kind))
    return np.array([(kind, dtype.itemsize // parts, parts)], _FORMAT)


@cache
def struct_layout(source: str, name: str) -> np.dtype[Any]:
    """The dtype of a struct that holds only `_FIELD_TYPES`, or arrays of them of literal length."""
    body = re.findall(rf"\nstruct {name} {{(.*?)}};", re.sub("//.*", "", source), re.DOTALL)[0]
    fields = [
        (field, _FIELD_TYPES[kind], tuple(map(int, re.findall(r"\d+", lengths))))
        for kind, names in re.findall(r"(\w+) ([^;]+);", body)
        for field, lengths in re.findall(r"(\w+)((?:\[\d+\])*)", names)
    ]
    return np.dtype(fields, align=True)


class Kernels:
    """One variant's kernels, on the current device and stream. Compiled when first launched.

    CuPy checks no argument and ignores strides: arrays must be C-contiguous, and scalars NumPy's.
    None is a null pointer. Grids have one axis, the only one that goes past 65,535.
    """

    def __init__(
        self, source: str, options: tuple[str, ...], variant: CudaVariant, block: int
    ) -> None:
        import cupy

        self.variant, self.block = variant, block
        self._kernel = cache(cupy.RawModule(code=source, options=options).get_function)
        self._granted: set[str] = set()
        self.most_shared_bytes: int = cupy.cuda.Device().attributes["MaxSharedMemoryPerBlockOptin"]

        @lru_cache(maxsize=256)
        def struct(name: str, /, **fields: Any) -> Struct:
            """A struct of the source, to pass by value. Every field is a number or a tuple."""
            layout = struct_layout(source, name)
            return np.array([tuple(fields[field] for field in layout.names or ())], layout)

        self.struct = struct

    def blocks(
        self, name: str, count: int, *arguments: Any, threads: int = 0, shared_bytes: int = 0
    ) -> None:
        """`count` blocks, each with `shared_bytes` of `dynamic_shared()` memory."""
        kernel = self._kernel(name)
        if shared_bytes and name not in self._granted:
            # Once and for all, so that no thread lowers the limit under another's launch.
            kernel.max_dynamic_shared_size_bytes = self.most_shared_bytes - kernel.shared_size_bytes
            self._granted.add(name)
        kernel((count,), (threads or self.block,), arguments, shared_mem=shared_bytes)

    def warps(self, name: str, count: int, *arguments: Any) -> None:
        """At least `count` warps. The spare ones must return at once."""
        self.blocks(name, pieces(count, self.block // WARP), *arguments)

    def threads(self, name: str, count: int, *arguments: Any) -> None:
        """At least `count` threads."""
        self.blocks(name, pieces(count, self.block), *arguments)

"""The CUDA source, the constants that it shares with the host, and how a kernel is launched."""

from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from gpuncc._engines.interface.scores import TOLERANCE
from gpuncc._math.quadric import RIDGE

# Each file uses only those before it.
_FILES = ("basics", "samples", "verdict", "exact", "direct", "stage", "sums", "retry", "peaks")

WARP = 32
# Threads to a block. Every GPU can keep at least four such blocks on a multiprocessor.
BLOCK = 256
# About as many threads as the largest GPUs run at once.
_RESIDENT_THREADS = 2**18
# Samples to a warp: enough to dwarf its closing reduction.
SLICE = 1024

# The direct kernel: the most template samples (OpenCV's CUDA matcher turns to FFTs near 250), the
# frame samples in shared memory (36 KiB in all for complex128, of 48), and windows to a thread.
DIRECT_TAPS = 256
DIRECT_PATCH = 2048
DIRECT_WINDOWS = 4

# An FFT correlation of f with t errs by at most the lesser of this many roundoffs times
# max|f| ‖t‖₁, and this many times ‖f‖₂ ‖t‖₂, beside a harmless few of its own value. On 1,600
# hard frames pocketfft reached 7.0 and 2.6. tests/engines/cuda/test_transforms.py holds the device
# under test to both.
FFT_PEAK_ROUNDOFFS = 16
FFT_NORM_ROUNDOFFS = 8

KINDS = {"u": "UNSIGNED", "i": "SIGNED", "f": "FLOATING"}
PARTS = ("real", "abs", "complex")


class CudaVariant(NamedTuple):
    """What the source is compiled for. Everything else is decided at run time."""

    precision: str
    is_complex: bool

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


@cache
def source() -> str:
    """One text, since CuPy's cache of compiled kernels would miss a change in an included file."""
    folder = resources.files(__package__) / "source"
    return "".join(f'#line 1 "{n}.cu"\n{(folder / f"{n}.cu").read_text()}' for n in _FILES)


def compiler_options(variant: CudaVariant) -> tuple[str, ...]:
    macros = {
        "REAL": {"float32": "float", "float64": "double"}[variant.precision],
        "PARTS": variant.parts,
        "TOLERANCE": TOLERANCE[variant.precision],
        "RIDGE": RIDGE,
        "BLOCK": BLOCK,
        "SLICE": SLICE,
        "DIRECT_TAPS": DIRECT_TAPS,
        "DIRECT_PATCH": DIRECT_PATCH,
        "DIRECT_WINDOWS": DIRECT_WINDOWS,
        "FFT_PEAK_ROUNDOFFS": FFT_PEAK_ROUNDOFFS,
        "FFT_NORM_ROUNDOFFS": FFT_NORM_ROUNDOFFS,
        **{name: code for code, name in enumerate(KINDS.values())},
        **{f"PART_{name.upper()}": code for code, name in enumerate(PARTS)},
    }
    return ("--std=c++17", *(f"-D{name}={value}" for name, value in macros.items()))


def holds_exactly(real: np.dtype[Any], dtype: np.dtype[Any]) -> bool:
    if dtype.kind in "ui":
        return dtype.itemsize < real.itemsize
    return np.finfo(dtype).bits <= np.finfo(real).bits


def pieces(count: int, length: int) -> int:
    return -(-count // length)


class Kernels:
    """One variant's kernels, on the current device and stream. Compiled when first launched.

    CuPy checks no argument and ignores strides: arrays must be C-contiguous, and scalars NumPy's.
    Grids have one axis, the only one that goes past 65,535.
    """

    def __init__(self, variant: CudaVariant) -> None:
        import cupy

        self.variant = variant
        module = cupy.RawModule(code=source(), options=compiler_options(variant))
        self._kernel = cache(module.get_function)

    def blocks(self, name: str, count: int, *arguments: Any, threads: int = BLOCK) -> None:
        self._kernel(name)((count,), (threads,), arguments)

    def warps(self, name: str, count: int, *arguments: Any) -> None:
        self.blocks(name, pieces(count, BLOCK // WARP), *arguments)

    def threads(self, name: str, count: int, *arguments: Any) -> None:
        self.blocks(name, pieces(count, BLOCK), *arguments)

    def through_list(self, name: str, windows: int, *arguments: Any) -> None:
        """For a kernel whose threads take turns through the doubtful among `windows`."""
        self.threads(name, min(pieces(windows, 2), _RESIDENT_THREADS), *arguments)

"""An operation's CUDA source, and the trial that it must pass before it is used on a device."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import numpy as np

from gpuncc._backend import Place
from gpuncc._backend.memory import is_out_of_memory
from gpuncc._backend.warn import warn_caller
from gpuncc._engines.cuda.kernels import BLOCK, KINDS, CudaVariant, Kernels
from gpuncc._engines.interface.scores import TOLERANCE
from gpuncc._math.quadric import RIDGE

_SHARED_FILES = ("source/basics.cu", "source/samples.cu", "source/quadric.cu")

# One trial may need another program's kernels.
_lock = threading.RLock()
_proven: dict[tuple[str, Place, CudaVariant], Kernels] = {}
_failed: set[tuple[str, Place]] = set()


@dataclass(frozen=True)
class Program:
    """The kernels of one operation. The tests find every instance in this package's modules.

    Attributes
    ----------
    name
        Unique, and fit for "the CUDA kernels for ...".
    files
        From this package's folder. Each may use the shared files, and those before it.
    trial
        Launches every kernel on a small case, and raises unless the results are right.
    variants
        Those that the tests compile and try. Between them they must reach all of the source.
    constants
        Macros that the source shares with the host.
    block
        The most threads in a block.
    """

    name: str
    files: tuple[str, ...]
    trial: Callable[[Place, Kernels], None]
    variants: tuple[CudaVariant, ...]
    constants: Mapping[str, float] = field(default_factory=dict)
    block: int = BLOCK

    def source(self) -> str:
        """One text, since CuPy's cache of kernels would miss a change in an included file."""
        folder = resources.files(__package__)
        files = (*_SHARED_FILES, *self.files)
        return "".join(f'#line 1 "{name}"\n{(folder / name).read_text("utf-8")}' for name in files)

    def options(self, variant: CudaVariant) -> tuple[str, ...]:
        macros = {
            "REAL": {"float32": "float", "float64": "double"}[variant.precision],
            "PARTS": variant.parts,
            "TOLERANCE": TOLERANCE[variant.precision],
            "RIDGE": RIDGE,
            "BLOCK": self.block,
            **{name: code for code, name in enumerate(KINDS.values())},
            **self.constants,
            **{name: int(value) for name, value in variant.macros},
        }
        return ("--std=c++17", *(f"-D{name}={value}" for name, value in macros.items()))

    def untried(self, variant: CudaVariant) -> Kernels:
        return Kernels(self.source(), self.options(variant), variant, self.block)

    def on(self, place: Place, variant: CudaVariant) -> Kernels | None:
        """The variant's kernels, or None, after one warning, if they fail their trial there."""
        key = (self.name, place, variant)
        with _lock:
            if (self.name, place) in _failed:
                return None
            if key not in _proven:
                try:
                    with place.active():
                        kernels = self.untried(variant)
                        self.trial(place, kernels)
                except Exception as error:
                    if is_out_of_memory(error):
                        # This says nothing about the kernels, so the next call tries again.
                        raise
                    _failed.add((self.name, place))
                    warn_caller(
                        f"the CUDA kernels for {self.name} failed their check on {place.name}, so "
                        f"the slower portable engine runs instead. {type(error).__name__}: {error}"
                    )
                    return None
                _proven[key] = kernels
            return _proven[key]


class DisagreementError(Exception):
    """The kernels ran, and their answer is wrong."""


def compare(what: str, found: Any, expected: Any, tolerance: float = 0) -> None:
    """For a trial: raise unless two host arrays agree, NaN with NaN."""
    found, expected = np.asarray(found), np.asarray(expected)
    if found.shape != expected.shape:
        raise DisagreementError(f"{what} have shape {found.shape}, not {expected.shape}")
    wrong = ~np.isclose(found, expected, rtol=0, atol=tolerance, equal_nan=True)
    if wrong.any():
        raise DisagreementError(
            f"{wrong.sum()} of {wrong.size} {what} differ from the portable engine's, such as "
            f"{found[wrong][0]} for {expected[wrong][0]}"
        )

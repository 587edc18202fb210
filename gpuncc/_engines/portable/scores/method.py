"""What tells the methods apart: how each correlates, and how each sums over windows."""

from abc import ABC, abstractmethod
from functools import cached_property
from math import prod
from typing import NamedTuple

from gpuncc._backend import Array, Place, Shape
from gpuncc._backend.fft import Transform, fast_length
from gpuncc._math.sliding import running_sum
from gpuncc._math.standardise import FFT_ROUNDOFFS, ROUNDOFF, squared_modulus


class Operand(NamedTuple):
    """An array in the form that a method correlates, and the 2-norm that scales its errors."""

    data: Array
    norm: Array


class Estimate(NamedTuple):
    """A value for each window, and a bound on its rounding error."""

    value: Array
    error: Array


class Method(ABC):
    """Sums over every window of a tile. All arrays end in the searched axes."""

    def __init__(
        self, place: Place, tile: Shape, window: Shape, *, real: bool, workers: int
    ) -> None:
        self.place, self.xp, self.tile, self.window = place, place.xp, tile, window
        self.real, self.workers = real, workers
        self.axes = tuple(range(-len(window), 0))
        self.map_shape = tuple(n - m + 1 for n, m in zip(tile, window, strict=True))

    @abstractmethod
    def signal(self, samples: Array) -> Operand:
        """Prepare the side that is searched."""

    @abstractmethod
    def kernel(self, samples: Array) -> Operand:
        """Prepare the side that slides."""

    @abstractmethod
    def correlate(self, signal: Operand, kernel: Operand) -> Estimate:
        """Σ signal · conj(kernel) for each window."""

    def window_sums(self, f: Array, power: Array, signal: Operand) -> tuple[Estimate, Estimate]:
        """Σ f and Σ |f|² for each window, by running sums. `signal` is ``self.signal(f)``."""
        total, energy = (running_sum(self.place, x, self.window) for x in (f, power))
        roundoff = sum(self.window) * ROUNDOFF
        # By Cauchy-Schwarz, Σ |f| is at most the root of n Σ |f|².
        magnitude = self.xp.sqrt(prod(self.window) * energy)
        return Estimate(total, roundoff * magnitude), Estimate(energy, roundoff * energy)

    def _norm(self, samples: Array) -> Array:
        power = squared_modulus(self.xp, samples)
        return self.xp.sqrt(self.xp.sum(power, axis=self.axes, keepdims=True))


class SpectralMethod(Method):
    """Correlates by the convolution theorem, with one batched transform each way.

    The transform is no longer than the tile needs to be fast: outputs that wrap around are
    exactly those that valid mode discards.
    """

    @cached_property
    def transform(self) -> Transform:
        shape = tuple(fast_length(n) for n in self.tile)
        return Transform(self.place, shape, real=self.real, workers=self.workers)

    def signal(self, samples: Array) -> Operand:
        xp = self.xp
        typed = samples if self.real else xp.astype(samples, xp.complex128, copy=False)
        return Operand(self.transform.forward(typed), self._norm(samples))

    def kernel(self, samples: Array) -> Operand:
        spectrum, norm = self.signal(samples)
        return Operand(self.xp.conj(spectrum), norm)

    def correlate(self, signal: Operand, kernel: Operand) -> Estimate:
        circular = self.transform.inverse(signal.data * kernel.data)
        valid = circular[(..., *(slice(0, n) for n in self.map_shape))]
        return Estimate(valid, FFT_ROUNDOFFS * ROUNDOFF * signal.norm * kernel.norm)


class SpatialMethod(Method):
    """Correlates sample by sample, so a window's error depends on its own samples alone."""

    def signal(self, samples: Array) -> Operand:
        energy = running_sum(self.place, squared_modulus(self.xp, samples), self.window)
        return Operand(samples, self.xp.sqrt(energy))

    def kernel(self, samples: Array) -> Operand:
        return Operand(self.xp.conj(samples), self._norm(samples))

    def correlate(self, signal: Operand, kernel: Operand) -> Estimate:
        # Sums run one axis at a time, so a term passes through sum(window) additions at most.
        roundoff = (sum(self.window) + 4) * ROUNDOFF
        return Estimate(
            self.products(signal.data, kernel.data), roundoff * signal.norm * kernel.norm
        )

    @abstractmethod
    def products(self, f: Array, t: Array) -> Array:
        """Σ f · t for each window."""

"""The constants of the transform that runs within a block; see fft.cu."""

from typing import Any, NamedTuple

import numpy as np

from gpuncc._backend import Array, Place, Shape

# The kernel divides indices by way of float32, which is exact below this.
MOST_BINS = 2**21


class Tables(NamedTuple):
    roots: Array
    opposites: Array

    @property
    def nbytes(self) -> int:
        return self.roots.nbytes + self.opposites.nbytes


def bin_shape(padded: Shape, is_complex: bool) -> Shape:
    """Real samples are transformed in pairs."""
    return padded if is_complex else (*padded[:-1], padded[-1] // 2)


def make_tables(place: Place, bins: Shape, dtype: np.dtype[Any]) -> Tables:
    orders = [_frequencies(length) for length in bins]
    roots = [_roots(length) for length in bins]
    delays = roots[-1][orders[-1]].conj()
    opposites = [np.argsort(order)[-order % len(order)] for order in orders]
    return Tables(
        place.put(np.concatenate([*roots, delays]).astype(dtype)),
        place.put(np.concatenate(opposites).astype(np.int32)),
    )


def _frequencies(length: int) -> np.ndarray[Any, Any]:
    """The frequency that the forward passes leave at each position."""
    if length == 1:
        return np.zeros(1, np.int64)
    radix = next(radix for radix in (4, 2, 3, 5) if length % radix == 0)
    return np.add.outer(np.arange(radix), radix * _frequencies(length // radix)).ravel()


def _roots(length: int) -> np.ndarray[Any, Any]:
    """exp(−2πi k / length). Whole quarter turns are exact, so that no angle is large."""
    quarters, rest = np.divmod(4 * np.arange(length) + length // 2, length)
    turns = np.array([1, -1j, -1, 1j, 1])[quarters]
    return turns * np.exp(-0.5j * np.pi * (rest - length // 2) / length)

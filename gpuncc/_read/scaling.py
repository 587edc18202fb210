"""From stored numbers to the values that they stand for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuncc._backend.wrappers import fill_values
from gpuncc._read.lazy import Samples


@dataclass(frozen=True)
class Scaling:
    """value = slope × stored + intercept, or NaN where the stored number is among `fills`.

    `unsigned` says that signed integers were stored in place of unsigned ones.
    """

    slope: float = 1
    intercept: float = 0
    fills: tuple[Any, ...] = ()
    unsigned: bool = False

    @staticmethod
    def from_attributes(attributes: Mapping[str, Any], stored: np.dtype[Any]) -> "Scaling":
        """By the CF conventions, which netCDF and xarray follow."""
        slope, intercept, unsigned = (
            np.ravel(attributes.get(name, ()))
            for name in ("scale_factor", "add_offset", "_Unsigned")
        )
        return Scaling(
            float(slope[0]) if slope.size else 1,
            float(intercept[0]) if intercept.size else 0,
            tuple(fill_values(attributes, stored)),
            stored.kind == "i" and any(word.lower() == "true" for word in unsigned.astype(str)),
        )

    def dtype(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        return self(np.zeros(0, stored)).dtype

    def __call__(self, stored: Samples) -> Samples:
        # Compound samples, as MATLAB and netCDF store complex numbers.
        if names := stored.dtype.names:
            values = np.empty(stored.shape, np.result_type(stored[names[0]], np.complex64))
            values.real, values.imag = (stored[name] for name in names)
            stored = values
        scaled = (self.slope, self.intercept) != (1, 0)
        values = stored.astype(f"u{stored.itemsize}") if self.unsigned else stored
        if not scaled and not self.fills:
            return values
        values = values.astype(np.result_type(values, np.float64 if scaled else np.float32))
        values *= self.slope
        values += self.intercept
        values[np.isin(stored, self.fills)] = np.nan
        return values


def holds_numbers(dtype: np.dtype[Any]) -> bool:
    """Whether `Scaling` makes numbers of it."""
    parts = tuple(name[0].lower() for name in dtype.names or ())
    return dtype.kind in "buifc" or (parts == ("r", "i") and dtype[0].kind in "uif")

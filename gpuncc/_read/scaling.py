"""From stored numbers to the values that they stand for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuncc._read.lazy import Samples


@dataclass(frozen=True)
class Scaling:
    """value = slope × stored + intercept, or NaN where the stored number is among `fills`."""

    slope: float = 1
    intercept: float = 0
    fills: tuple[Any, ...] = ()

    @staticmethod
    def from_attributes(attributes: Mapping[str, Any]) -> "Scaling":
        """By the CF conventions, which netCDF and xarray follow."""
        slope, intercept, *fills = (
            np.ravel(attributes.get(name, ()))
            for name in ("scale_factor", "add_offset", "_FillValue", "missing_value")
        )
        return Scaling(
            float(slope[0]) if slope.size else 1,
            float(intercept[0]) if intercept.size else 0,
            tuple(fill for own in fills if own.dtype.kind in "uif" for fill in own[own == own]),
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
        if not scaled and not self.fills:
            return stored
        values = stored.astype(np.result_type(stored, np.float64 if scaled else np.float32))
        values *= self.slope
        values += self.intercept
        values[np.isin(stored, np.array(self.fills).astype(stored.dtype))] = np.nan
        return values


def holds_numbers(dtype: np.dtype[Any]) -> bool:
    """Whether `Scaling` makes numbers of it."""
    parts = tuple(name[0].lower() for name in dtype.names or ())
    return dtype.kind in "buifc" or (parts == ("r", "i") and dtype[0].kind in "uif")

"""A caller's arrays as the peers see them: in NumPy, on the host."""

from operator import gt
from typing import Any, TypeAlias

import numpy as np

from gpuncc._backend import adopt

Host: TypeAlias = np.ndarray[Any, Any]


def host_array(value: Any, name: str, *, real: bool = True) -> tuple[Host, np.dtype[Any]]:
    """The samples, with NaN for masked ones, and the dtype that the caller gave them in."""
    source = adopt(value, name)
    if real and source.dtype.kind == "c":
        raise TypeError(
            f"{name} must be real, but has dtype {source.dtype}; gpuncc.ncc takes complex data"
        )
    samples = source.read()
    if samples is value and type(value) is np.ndarray:
        return samples, source.dtype
    samples = source.place.to_host(samples)
    if source.missing is not None and source.missing.any():
        samples = np.where(source.missing, np.float32("nan"), samples)
    return samples, source.dtype.newbyteorder("=")


def check_fits(image: Host, template: Host, image_name: str, template_name: str) -> None:
    """Raise unless the template has samples, and lies within an image of its own rank."""
    if template.size == 0:
        raise ValueError(
            f"{template_name} is empty (shape {template.shape}); it needs a sample on every axis"
        )
    if any(map(gt, template.shape, image.shape)):
        raise ValueError(
            f"{template_name} has shape {template.shape}, but must fit inside {image_name}, of "
            f"shape {image.shape}; check the order of the arguments"
        )

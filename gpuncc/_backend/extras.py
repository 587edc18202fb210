"""Optional packages, imported when a file or a picture needs them."""

from importlib import import_module
from typing import Any

# The packages of the `formats` extra. All others are in `cli`.
_RARER = ("astropy", "mrcfile", "obspy", "zarr")


def require(module: str, purpose: str) -> Any:
    """The module, or an ImportError that gives the command which installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        remedy = 'in your clone of gpuncc, run: pip install ".[cli]"'
        if package in _RARER:
            remedy = f'run: pip install {package}, or in your clone: pip install ".[formats]"'
        raise ImportError(
            f"{purpose} needs {package}, which cannot be imported ({error}); {remedy}", name=module
        ) from error

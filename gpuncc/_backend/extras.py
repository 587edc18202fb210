"""Packages of the `cli` extra, imported when a file or a picture needs them."""

from importlib import import_module
from typing import Any


def require(module: str, purpose: str) -> Any:
    """The module, or an ImportError that gives the command which installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}); "
            'in your clone of gpuncc, run: pip install ".[cli]"',
            name=module,
        ) from error

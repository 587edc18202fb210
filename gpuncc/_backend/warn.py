"""Warnings that name the caller's line."""

import os
import sys
import warnings


def warn_caller(message: str) -> None:
    """A RuntimeWarning that points at the first line outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)

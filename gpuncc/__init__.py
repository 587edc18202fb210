"""Normalized cross-correlation: find a template in signals, images and volumes, and follow it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpuncc import _released as _released
from gpuncc._matcher import Matcher, ncc
from gpuncc._records import Field, Match, Matches, Pose, Poses, Stabilized, Track

if TYPE_CHECKING:
    from gpuncc import compat, plot
    from gpuncc._read import read
    from gpuncc._tasks.displacement import displacement, strain
    from gpuncc._tasks.poses import PoseMatcher
    from gpuncc._tasks.stabilize import stabilize
    from gpuncc._tasks.tracking import Tracker, track

__version__ = "0.2.1"

__all__ = [
    "Field",
    "Match",
    "Matcher",
    "Matches",
    "Pose",
    "PoseMatcher",
    "Poses",
    "Stabilized",
    "Track",
    "Tracker",
    "compat",
    "displacement",
    "ncc",
    "plot",
    "read",
    "stabilize",
    "strain",
    "track",
]

# Loaded on first use, so that a program pays only for the parts it calls.
_HOMES = {
    "PoseMatcher": "_tasks.poses",
    "Tracker": "_tasks.tracking",
    "displacement": "_tasks.displacement",
    "read": "_read",
    "stabilize": "_tasks.stabilize",
    "strain": "_tasks.displacement",
    "track": "_tasks.tracking",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"gpuncc.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"gpuncc.{name}")
    raise AttributeError(f"module 'gpuncc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

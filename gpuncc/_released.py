"""The private names in a `Tracker` that release 0.1.0 pickled, whose modules are gone.

`pickle` imports each of them after `gpuncc` itself, and gets a module that makes up a bare class
for any name. `Tracker` then migrates what those hold.
"""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_TRACKING = ("appearance", "clip", "confidence", "live", "search", "settings")
_OTHERS = ("_cache", "_frames", "_layout", "_options", "_template", "_tracking")
_GONE = {f"gpuncc.{name}" for name in (*_OTHERS, *(f"_tracking.{part}" for part in _TRACKING))}


class _Remains:
    """The attributes of an object. What was a tuple is not needed, and is dropped."""

    def __new__(cls, *_items: Any) -> "_Remains":
        return super().__new__(cls)


def _member(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return sys.modules["gpuncc"].Tracker if name == "Tracker" else _Remains


class _GoneModules:
    """A finder, and the loader of what it finds."""

    def find_spec(self, name: str, _path: Any = None, _target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if name in _GONE else None

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _member


# First, since an upgrade in place can leave an old folder behind, which would pass for a package.
sys.meta_path.insert(0, _GoneModules())

"""The package's own source, as it was when it was imported."""

import hashlib
import os
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[1]
# No kernel imports from these folders, which hold over half the files.
_SKIPPED = {"__pycache__", "_cli", "_match", "_read", "_tasks", "compat", "cuda", "plot"}
_IMPORT = re.compile(r"^ *from (gpuncc[\w.]*) import (\([^)]*\)|.*)", re.M)


def _stamp(path: str | Path) -> tuple[int, int, int]:
    status = os.stat(path)
    return status.st_ino, status.st_size, status.st_mtime_ns


def _stamps() -> dict[str, tuple[int, int, int]]:
    found = {}
    for folder, folders, names in os.walk(_ROOT):
        folders[:] = [name for name in folders if name not in _SKIPPED]
        for path in (os.path.join(folder, name) for name in names):
            with suppress(OSError):
                found[path] = _stamp(path)
    return found


# An upgrade may replace the files under a running process, whose modules then differ from them.
_AT_IMPORT = _stamps()


@cache
def source_digest(module: str) -> str | None:
    """A hash of a module and of all that it imports from the package.

    None if the files cannot be read, or may not be those that were loaded.
    """
    try:
        waiting = [Path(str(sys.modules[module].__file__))]
        texts: dict[Path, str] = {}
        while waiting:
            if (path := waiting.pop()) not in texts:
                texts[path] = path.read_text(encoding="utf-8")
                if path.is_relative_to(_ROOT) and _AT_IMPORT.get(str(path)) != _stamp(path):
                    return None
                waiting += _imported(texts[path])
    except (OSError, KeyError, AttributeError):
        return None
    return hashlib.sha256("".join(sorted(texts.values())).encode()).hexdigest()


def _imported(text: str) -> list[Path]:
    files = []
    for module, names in _IMPORT.findall(text):
        base = os.path.join(_ROOT, *module.split(".")[1:])
        for stem in (base, *(os.path.join(base, name) for name in re.findall(r"\w+", names))):
            files += [stem + ".py", os.path.join(stem, "__init__.py")]
    return [Path(file) for file in files if file in _AT_IMPORT]

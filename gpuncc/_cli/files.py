"""Output files: checked before the work, and never seen half written."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from gpuncc._backend.extras import require


def check_outputs(outputs: dict[str, str | None], inputs: list[Path]) -> None:
    """Refuse, by flag, a file that is also read or written elsewhere, or cannot be written."""
    taken = {_identity(path): "an input" for path in inputs}
    for flag, name in outputs.items():
        if name is None or (flag, name) == ("--output", "-") or _is_stream(Path(name)):
            continue
        path = Path(name).expanduser().resolve()
        if (other := taken.get(_identity(path))) is not None:
            raise ValueError(f"{flag} {name} would overwrite {other}; choose another name")
        taken[_identity(path)] = f"the file of {flag}"
        if path.is_dir() or name.endswith(("/", os.sep)):
            raise ValueError(f"{flag} {name} is a folder; give the name of a file")
        if not path.parent.is_dir():
            raise ValueError(f"{flag} {name}: there is no folder {Path(name).parent}; create it")
        if not all(os.access(each, os.W_OK) for each in (path.parent, path) if each.exists()):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), name)


def _identity(path: Path) -> object:
    """Equal for two names of one file, through links or a file system that ignores case."""
    if not path.exists():
        return path
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _is_stream(path: Path) -> bool:
    """Whether this is a device, a pipe or an open descriptor, which a rename would destroy."""
    if str(path).startswith(("/dev/std", "/dev/fd/")):
        return True
    return path.exists() and not path.is_file() and not path.is_dir()


@contextmanager
def atomic(name: str, *, text: bool = False) -> Iterator[IO[Any]]:
    """A file that takes the name only once it is whole, and else leaves what was there."""
    kind = "t" if text else "b"
    settings: dict[str, Any] = (
        {"encoding": "utf-8", "errors": "backslashreplace", "newline": ""} if text else {}
    )
    if _is_stream(Path(name)):
        with open(name, "a" + kind, **settings) as file:
            yield file
        return
    path = Path(name).expanduser().resolve()
    partial = path.with_name(f".gpuncc-{secrets.token_hex(6)}.part")
    try:
        with open(partial, "x" + kind, **settings) as file:
            if path.exists():
                shutil.copymode(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def new_figure(name: str | None) -> Any:
    """A figure for --plot that needs no display, or None. Made early, so that it fails early."""
    if name is None:
        return None
    figure = require("matplotlib.figure", "--plot").Figure()
    if _picture_format(name) not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot {name} must end in a picture format, like .png, .pdf or .svg")
    return figure


def save_figure(figure: Any, name: str) -> None:
    with atomic(name) as file:
        figure.savefig(file, format=_picture_format(name), dpi=110)


def _picture_format(name: str) -> str:
    return Path(name).suffix[1:].lower()

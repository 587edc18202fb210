"""What goes wrong in a decoder, said with the file's name."""

import logging
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from traceback import walk_stack


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Decoders raise every class of exception on a damaged file; callers get ValueError."""
    try:
        yield
    except (MemoryError, ImportError, FileNotFoundError, PermissionError, Warning):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        if str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path} cannot be read as {kind}: {cause}") from error


@contextmanager
def logged(library: str) -> Iterator[list[logging.LogRecord]]:
    """The complaints that a library logs in this thread, which are then not printed."""
    records: list[logging.LogRecord] = []
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        taken = record.levelno >= logging.WARNING and threading.get_ident() == thread
        records.extend([record] * taken)
        return not taken

    logger = logging.getLogger(library)
    logger.addFilter(keep)
    try:
        yield records
    finally:
        logger.removeFilter(keep)


def warn(message: str) -> None:
    """Warn at the line outside the readers that asked for the file."""
    frames = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    within = sum(1 for _ in takewhile(lambda name: name.startswith("gpuncc._read"), frames))
    warnings.warn(message, stacklevel=within + 1)


def listing(items: Iterable[object], most: int = 4) -> str:
    """The first few items, and how many more there are."""
    words = list(map(str, items))
    return ", ".join(words[:most]) + f" and {len(words) - most} more" * (len(words) > most)


def require_length(path: Path, declared: int, expansion: int = 1) -> None:
    """Refuse a file too short for its header, if each byte stands for at most `expansion`."""
    length = path.stat().st_size
    if declared > length * expansion:
        raise ValueError(
            f"{path} is truncated or its header is damaged: it declares {declared:,} bytes, "
            f"but the file has {length:,}"
        )


def require_part(path: Path, part: Path) -> Path:
    """The other file of a format that keeps header and samples apart."""
    if not part.is_file():
        raise ValueError(f"{path} needs {part}, which is missing; keep the files together")
    return part

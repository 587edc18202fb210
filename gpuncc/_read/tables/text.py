"""From the bytes of a text file to its lines."""

import bz2
import codecs
import gzip
import lzma
import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from gpuncc._backend import HOST, require_room
from gpuncc._read.faults import decoding

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Typeset minus signs; and what is invisible: marks of joined files, zero-width spaces, DOS's end.
_REPLACEMENTS = {"\u2212": "-", "\u2013": "-", "\ufeff": "", "\u200b": "", "\x1a": ""}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_HEAD = 4096
_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_PIECE = 2**24
# Text, its lines and its numbers are in memory at once.
_COPIES = 6
UNKNOWN = (
    "in no format that gpuncc reads; save it as .npy, CSV, TIFF, HDF5 or another of those in "
    "docs/files.md"
)


def is_text(head: bytes) -> bool:
    return not _CONTROL.search(head.decode(_wide_encoding(head) or "latin-1", "ignore"))


def read_lines(path: Path) -> list[str]:
    """The lines of a text file, which may be compressed."""
    with path.open("rb") as stored:
        start = stored.peek(8)
        unpack = next((_PACKINGS[mark] for mark in _PACKINGS if start.startswith(mark)), None)
        with decoding(path, "a compressed file") if unpack else nullcontext():
            file = unpack(stored) if unpack else stored
            raw = bytearray(head := file.read(_HEAD))
            # Checked on the head first, so that a large file of another kind is not read whole.
            if not is_text(head):
                if unpack:
                    raise ValueError(f"{path} is compressed, and is not text; unpack it first")
                raise ValueError(f"{path} is not text, and is {UNKNOWN}")
            while piece := file.read(_PIECE):
                raw += piece
                require_room(HOST, _COPIES * len(raw), f"{path}, as text,", "save it as .npy")
    encoding = _wide_encoding(head)
    if not encoding and b"\0" in raw.rstrip(b"\0"):
        raise ValueError(f"{path} is text only in part: it is damaged, or {UNKNOWN}")
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{path} is truncated or damaged: {error}") from None
        # Numbers are ASCII in every code page, so a wrong guess can change only column names.
        text = raw.decode("cp1252", "replace")
    for old, new in _REPLACEMENTS.items():
        text = text.replace(old, new)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros):
            return encoding
    return None

"""Which files of a folder are its frames."""

import re
from collections import Counter
from pathlib import Path

from gpuncc._read.faults import listing, warn
from gpuncc._read.formats import FORMATS, format_of
from gpuncc._read.names import pattern_of, stem
from gpuncc._read.tables.text import is_text

_TABLE = re.compile(r"\.(csv|dat|tsv|txt)(\.gz|\.bz2|\.xz)?$")
# What programs leave beside frames, and no one takes for one.
_LITTER = re.compile(r"(thumbs\.db|dirfile|lockfile|version|.*\.(pdf|docx?|xlsx?|db|zip|exe))")


def frames_in(folder: Path) -> list[Path]:
    """The files of the folder's one format. Others are left out, with a warning unless notes."""
    pictures: dict[str, list[Path]] = {}
    arrays: dict[str, list[Path]] = {}
    tables: dict[str, list[Path]] = {}
    notes: dict[str, list[Path]] = {}
    entries = [path for path in sorted(folder.iterdir()) if not path.name.startswith(".")]
    for path in entries:
        if name := (path.is_file() or path.is_dir()) and format_of(path):
            (pictures if FORMATS[name].picture else arrays).setdefault(name, []).append(path)
        elif path.is_file() and (found := _TABLE.search(path.name.lower())):
            if found[1] != "txt":
                tables.setdefault(found[1], []).append(path)
            elif not path.name.lower().startswith(("readme", "licen")):
                notes.setdefault(found[1], []).append(path)
    # SPM keeps an Analyze pair's affine in a .mat file of the same name.
    if "Analyze" in arrays:
        arrays.pop("MATLAB", None)
    # A .mat or HDF5 file beside a longer run of tables holds their settings.
    runs = Counter(pattern_of(path) for paths in (tables or notes).values() for path in paths)
    if max(runs.values(), default=0) > sum(map(len, arrays.values())):
        arrays = {}
    kinds = list((pictures or arrays or tables or notes).values())
    if not kinds:
        raise ValueError(f"{folder} holds no images, arrays or tables; subfolders are not searched")
    if len(kinds) > 1:
        kinds.sort(key=len, reverse=True)
        listed = ", ".join(f"{len(paths)} like {paths[0].name}" for paths in kinds)
        raise ValueError(
            f"{folder} holds files of several formats ({listed}); "
            f"give a pattern, such as '{folder / ('*' + kinds[0][0].suffix)}'"
        )
    _report_passed_over(folder, entries, kinds[0])
    return kinds[0]


def _report_passed_over(folder: Path, entries: list[Path], frames: list[Path]) -> None:
    """Files that may be frames: named like them, or not text. Those of a frame's name are its."""
    stems, patterns = set(map(stem, frames)), set(map(pattern_of, frames))
    passed = [
        path.name
        for path in entries
        if stem(path) not in stems
        and not _LITTER.fullmatch(path.name.lower())
        and (pattern_of(path) in patterns or _is_binary(path))
    ]
    if passed:
        warn(
            f"{folder} is read as {len(frames)} files like {frames[0].name}, without "
            f"{listing(passed)}; give a pattern to say which files are frames"
        )


def _is_binary(path: Path) -> bool:
    if not path.is_file():
        return path.is_symlink() and not path.exists()
    with path.open("rb") as file:
        head = file.read(1024)
    return not _TABLE.search(path.name.lower()) and (not is_text(head) or not (head or path.suffix))

"""Which reader a file goes to."""

from collections.abc import Callable
from pathlib import Path

from gpuncc._read.dicom import open_dicom
from gpuncc._read.nifti import open_nifti
from gpuncc._read.npy import open_npy
from gpuncc._read.options import ReadOptions
from gpuncc._read.pictures import open_picture
from gpuncc._read.stack import Stack
from gpuncc._read.table import open_table
from gpuncc._read.tiff import open_tiff
from gpuncc._read.video import open_video

_FORMATS: dict[str, tuple[Callable[[Path], Stack], tuple[str, ...]]] = {
    "npy": (open_npy, (".npy",)),
    "TIFF": (open_tiff, (".tif", ".tiff", ".btf", ".tf8")),
    "PNG": (open_picture, (".png", ".apng")),
    "JPEG": (open_picture, (".jpg", ".jpeg", ".jfif")),
    "BMP": (open_picture, (".bmp",)),
    "GIF": (open_picture, (".gif",)),
    "WebP": (open_picture, (".webp",)),
    "Netpbm": (open_picture, (".pbm", ".pgm", ".ppm", ".pnm")),
    "DICOM": (open_dicom, (".dcm", ".dicom", ".ima")),
    "NIfTI": (open_nifti, (".nii", ".nii.gz")),
    "video": (
        open_video,
        (".avi", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".ogv", ".webm", ".wmv"),
    ),
}
# Offset and signature. DICOM is first, since its preamble may be a TIFF header.
_SIGNATURES = (
    ("DICOM", 128, (b"DICM",)),
    ("npy", 0, (b"\x93NUMPY",)),
    ("TIFF", 0, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    ("PNG", 0, (b"\x89PNG",)),
    ("JPEG", 0, (b"\xff\xd8\xff",)),
)


def format_of(path: Path) -> str | None:
    """The format by the file's signature, or else by its name. None may be a text table."""
    # A pipe can be read only once.
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(132)
        for name, offset, signatures in _SIGNATURES:
            if head.startswith(signatures, offset):
                return name
    lower = path.name.lower()
    return next((name for name, (_, ends) in _FORMATS.items() if lower.endswith(ends)), None)


def open_file(path: Path, table: ReadOptions) -> Stack:
    name = format_of(path)
    if name is None:
        return open_table(path, table)
    if table.columns is not None:
        raise ValueError(f"{path} is {name}, and columns can be chosen only from a text table")
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    return _FORMATS[name][0](path)

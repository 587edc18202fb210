"""Which reader a file goes to."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from gpuncc._read.dicom.images import open_dicom
from gpuncc._read.fits import open_fits
from gpuncc._read.hdf5 import open_hdf5
from gpuncc._read.keys import refuse_key
from gpuncc._read.matlab import open_matlab
from gpuncc._read.metaimage import open_metaimage
from gpuncc._read.mrc import open_mrc
from gpuncc._read.netpbm import open_netpbm
from gpuncc._read.nifti import open_nifti
from gpuncc._read.npy import open_npy, open_npz
from gpuncc._read.nrrd import open_nrrd
from gpuncc._read.options import ReadOptions
from gpuncc._read.pictures import open_picture
from gpuncc._read.seismic import open_seismic
from gpuncc._read.stack import Stack
from gpuncc._read.tables.table import open_table
from gpuncc._read.tables.text import is_text
from gpuncc._read.tiff.images import open_tiff
from gpuncc._read.video import open_video
from gpuncc._read.wav import open_wav
from gpuncc._read.zarr import is_zarr, is_zipped_zarr, open_zarr


class FileFormat(NamedTuple):
    """How a format is known and opened.

    Attributes
    ----------
    signature
        A pattern for the start of the file.
    keyed
        `open` takes the options too, since the file may hold several arrays.
    picture
        Files of the format are usually frames, where others may be notes on them.
    """

    open: Callable[..., Stack]
    endings: str
    signature: bytes | None = None
    keyed: bool = False
    picture: bool = False


_METAIMAGE = rb"(\xef\xbb\xbf)?(\w+ *=[^\n]*\n\s*){,40}?(NDims|DimSize) *="
# Packets of MPEG-TS start with G; cameras put four bytes of time before each.
_VIDEO = (
    rb"RIFF....AVI |\x1aE\xdf\xa3|....ftyp(?!hei|mif|avi|crx)|\0\0\x01\xba"
    rb"|G.\0.{185}G.{187}G|G@\x11.{185}G|....G.{191}G.{191}G.{,190}\0"
)
# DICOM is first, since its preamble may be a TIFF header; and MATLAB's may be HDF5.
FORMATS = {
    "DICOM": FileFormat(open_dicom, ".dcm .dicom .ima", rb".{128}DICM", keyed=True, picture=True),
    "npy": FileFormat(open_npy, ".npy", rb"\x93NUMPY", picture=True),
    "TIFF": FileFormat(
        open_tiff, ".tif .tiff .btf .tf8", rb"II[*+]\0|MM\0[*+]", keyed=True, picture=True
    ),
    "PNG": FileFormat(open_picture, ".png .apng", rb"\x89PNG", picture=True),
    "JPEG": FileFormat(open_picture, ".jpg .jpeg .jfif", rb"\xff\xd8\xff", picture=True),
    "BMP": FileFormat(open_picture, ".bmp", rb"BM.{4}\0{4}.{4}.\0\0\0", picture=True),
    "GIF": FileFormat(open_picture, ".gif", rb"GIF8[79]a", picture=True),
    "WebP": FileFormat(open_picture, ".webp", rb"RIFF....WEBP", picture=True),
    "Netpbm": FileFormat(open_netpbm, ".pbm .pgm .ppm .pnm .pam .pfm", picture=True),
    "NIfTI": FileFormat(open_nifti, ".nii .nii.gz", rb".{344}n\+1\0|....n\+2\0", picture=True),
    "video": FileFormat(
        open_video,
        ".avi .m4v .mkv .mov .mp4 .mpeg .mpg .mts .ogv .webm .wmv",
        keyed=True,
        picture=True,
    ),
    "a video stream": FileFormat(open_video, ".ts .m2ts .m2t .flv .3gp .mxf", _VIDEO, keyed=True),
    "MATLAB": FileFormat(open_matlab, ".mat", rb"MATLAB \d.{116}[\0-\2]{2}(IM|MI)", keyed=True),
    "HDF5": FileFormat(open_hdf5, ".h5 .hdf5 .he5 .nxs", rb"(.{512})?\x89HDF\r\n", keyed=True),
    "npz": FileFormat(open_npz, ".npz", rb"PK\x03\x04.{26}[ -~]+\.npy", keyed=True),
    "Zarr": FileFormat(open_zarr, ".zarr.zip", keyed=True),
    "MetaImage": FileFormat(open_metaimage, ".mha .mhd", _METAIMAGE),
    "NRRD": FileFormat(open_nrrd, ".nrrd .nhdr", rb"NRRD000"),
    "Analyze": FileFormat(open_nifti, ".hdr .img .hdr.gz .img.gz"),
    "WAV": FileFormat(open_wav, ".wav", rb"(RIF[FX]|RF64)....WAVE"),
    "FITS": FileFormat(
        open_fits, ".fits .fit .fts .fz .fits.gz .fit.gz", rb"SIMPLE  = ", keyed=True
    ),
    "MRC": FileFormat(
        open_mrc,
        ".mrc .mrcs .ccp4 .map .st .ali .rec .mrc.gz .map.gz .mrc.bz2",
        rb".{208}MAP [D\x11]",
    ),
    "miniSEED": FileFormat(
        partial(open_seismic, "miniSEED"),
        ".mseed .miniseed .msd .ms .seed",
        rb"[\d \0]{6}[DRQM][ \0][\w \0]{12}(\x07.[\0\1].|.\x07.[\0\1])|\d{6}V 010",
        keyed=True,
    ),
    # The version of a SAC header, in either byte order, follows its 70 floats and 6 integers.
    "SAC": FileFormat(
        partial(open_seismic, "SAC"),
        ".sac",
        rb"(?=.*-12345  ).{304}(\0\0\0[\6\7]|[\6\7]\0\0\0)",
        keyed=True,
    ),
    "SLIST": FileFormat(
        partial(open_seismic, "SLIST"), "", rb"TIMESERIES \S+, \d+ samples", keyed=True
    ),
}
# Endings that text tables have as well.
_ALSO_TEXT = re.compile(r"\.(ali|fit|fts|hdr|map|mat|msd?|rec|sac|seed|st|ts)$")
_HEAD = 1024


def format_of(path: Path) -> str | None:
    """The format by the file's signature, or else by its name. None may be a text table."""
    if path.is_dir():
        return "Zarr" if is_zarr(path) else None
    head = b""
    # A pipe can be read only once.
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(_HEAD)
    lower = path.name.lower()
    named = next((n for n, f in FORMATS.items() if lower.endswith(tuple(f.endings.split()))), None)
    for name, known in FORMATS.items():
        if known.signature and re.match(known.signature, head, re.DOTALL):
            return named if (name, named) == ("a video stream", "video") else name
    if named is None and head.startswith(b"PK\x03\x04"):
        return "Zarr" if is_zipped_zarr(path) else None
    return None if _ALSO_TEXT.search(lower) and is_text(head) else named


def open_file(path: Path, options: ReadOptions) -> Stack:
    name = format_of(path)
    if name is None:
        refuse_key(path, options)
        return open_table(path, options)
    if options.columns is not None:
        raise ValueError(f"{path} is {name}, and columns can be chosen only from a text table")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    if FORMATS[name].keyed:
        return FORMATS[name].open(path, options)
    refuse_key(path, options)
    return FORMATS[name].open(path)

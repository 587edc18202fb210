"""FITS images, through Astropy. Row 0 is the first that is stored, which viewers show lowest."""

import errno
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend.extras import require
from gpuncc._read.axes import millimetres
from gpuncc._read.faults import decoding, require_length
from gpuncc._read.keys import choose_key
from gpuncc._read.lazy import Samples, Sliced, deferred
from gpuncc._read.options import ReadOptions
from gpuncc._read.packed import require_unpacked
from gpuncc._read.scaling import Scaling
from gpuncc._read.stack import Stack

_BLOCK = 2880


def open_fits(path: Path, options: ReadOptions) -> Stack:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    with _units(path) as units:
        images: dict[str, int] = {}
        names = [unit.name for unit in units]
        for number, unit in enumerate(units):
            if not hasattr(unit, "fileinfo"):
                raise ValueError(f"{path} is truncated or damaged in header {number}")
            place = unit.fileinfo()
            # Some programs leave out the padding of the last block.
            end = place["datLoc"] + place["datSpan"]
            size = max(end - _BLOCK + 1, min(end, place["datLoc"] + unit.size))
            if not packed:
                require_length(path, size if type(unit).__name__ != "CompImageHDU" else end)
            if unit.is_image and unit.shape and all(unit.shape) and "GROUPS" not in unit.header:
                name = unit.name if names.count(unit.name) == 1 else f"{unit.name},{unit.ver}"
                wanted = options.key == str(number) or not unit.name or name in images
                images[str(number) if wanted else name] = number
        if packed:
            require_unpacked(path, end)
        elif path.stat().st_size - end > 0 and _starts_a_header(path, end):
            raise ValueError(f"{path} is truncated or damaged in header {len(names)}")
        if not images:
            raise ValueError(f"{path} is FITS, but holds no image; save a table of it as CSV")
        number = images[choose_key(path, {k: units[n].shape for k, n in images.items()}, options)]
        header, shape = units[number].header, units[number].shape
        tiles = getattr(units[number], "tile_shape", None)
        convert = _converter(header)
        bits = header["BITPIX"]
        stored = np.dtype(f"{'f' if bits < 0 else 'u' if bits == 8 else 'i'}{abs(bits) // 8}")
        axes = range(len(shape), 0, -1)
        spacing = millimetres(*([header.get(f"{n}{a}") for a in axes] for n in ("CDELT", "CUNIT")))

    def read(box: tuple[slice, ...]) -> Samples:
        with _units(path) as units:
            unit = units[number]
            return convert(np.array((unit.data if tiles is None else unit.section)[box], stored))

    dtype = convert(np.zeros(0, stored)).dtype
    if packed:
        return Stack(deferred(path, shape, dtype, lambda: read((slice(None),))), spacing=spacing)
    return Stack(
        Sliced(path, shape, dtype, read, tiles and tuple(map(int, tiles))), spacing=spacing
    )


@contextmanager
def _units(path: Path) -> Iterator[Any]:
    fits = require("astropy.io.fits", f"reading {path} as FITS")
    # It warns of cards that break the standard, and of a short file, which is checked here.
    with decoding(path, "FITS"), warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")
        try:
            with fits.open(file, do_not_scale_image_data=True) as units:
                yield units
        except OSError as error:
            # It seeks to where the samples should end.
            if error.errno == errno.EINVAL:
                raise ValueError("its header declares more than any file can hold") from None
            raise


def _starts_a_header(path: Path, offset: int) -> bool:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(1) == b"X"


def _converter(header: Any) -> Callable[[Samples], Samples]:
    bits, slope, zero = header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if bits > 0 else None
    fills = (blank,) if isinstance(blank, int) else ()
    # FITS has unsigned bytes and signed words. An offset of half the range gives the other kind.
    if bits > 0 and not fills and (slope, zero) == (1, -128 if bits == 8 else 2 ** (bits - 1)):
        other = np.dtype("i1" if bits == 8 else f"u{bits // 8}")
        return lambda stored: stored.astype(other) ^ other.type(int(zero))
    return Scaling(slope, zero, fills)

"""TIFF images, stacks and hyperstacks, in one file or spread over several."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import groupby
from logging import ERROR
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._backend.extras import require
from gpuncc._read.axes import report_time_gaps, usual_order
from gpuncc._read.faults import decoding, logged, require_length, warn
from gpuncc._read.keys import choose_key
from gpuncc._read.lazy import Data, Decoded, Samples, deferred, require_memory
from gpuncc._read.options import ReadOptions
from gpuncc._read.stack import Stack
from gpuncc._read.tiff.appearance import ORIENTATION, PageAppearance
from gpuncc._read.tiff.calibration import calibration

# Kinds of series that tifffile makes up from the pages alone, with no description to go by.
_UNDESCRIBED = ("generic", "uniform")
_NO_FORMAT = {"is_ome": False, "is_mmstack": False, "is_imagej": False}


def open_tiff(path: Path, options: ReadOptions) -> Stack:
    tifffile = require("tifffile", f"reading {path}")
    flags = _NO_FORMAT if options.alone else {}
    with _strictly(path) as said, tifffile.TiffFile(path, **flags) as tiff:
        parts = _chosen(path, tiff, options)
        series, key = parts[0], parts[0].keyframe
        _require_described(path, [r.getMessage() for r in said if r.levelno < ERROR])
        shape, axes, pages = _layout(path, tiff, parts)
        look = PageAppearance.of(path, key)
        # Where nothing describes a stack, each page has its own say in how it is shown.
        varied = len(parts) > 1 or series.kind in _UNDESCRIBED
        uniform = not varied or len({_tags(page.aspage()) for page in pages}) == 1
        letters = _letters(axes, tiff.is_shaped)
        order, has_samples = usual_order(letters), "S" in letters
        letters = "".join(letters[axis] for axis in order)
        depth = len(shape) - len(key.shape)

        def arranged(stored: Samples, look: PageAppearance = look, lead: int = 0) -> Samples:
            """`stored` lacks the `lead` axis that comes first in the result, if that is 1."""
            own = [axis - (lead and axis > order[0]) for axis in order[lead:]]
            stored = stored.transpose(own)
            if letters.endswith("C"):
                # Channels are pages, so they stand aside while the page's own axes are changed.
                return np.moveaxis(look(np.moveaxis(stored, -1, 0), False), 0, stored.ndim - 1)
            return look(stored, has_samples)

        require_memory(path, key.shape, series.dtype)
        data: Data
        if len(parts) == 1 and uniform and not look.changes_values and _is_plain(series, pages):
            require_length(path, series.dataoffset + series.nbytes)
            dtype = series.dtype.newbyteorder(tiff.byteorder)
            data = arranged(np.memmap(path, dtype, "r", series.dataoffset, shape))
        elif depth > order[0] and len(pages) == prod(shape[:depth]):
            places = np.empty((len(pages), 2), object)
            places[:] = [(_file(page, path), page.index) for page in pages]
            places = np.moveaxis(places.reshape(*shape[:depth], 2), order[0], 0)
            each = shape[: order[0]] + shape[order[0] + 1 :]
            require_memory(path, each, series.dtype)

            def decode_from(start: int) -> Iterator[Samples]:
                planes = _read_pages(path, tifffile, places[start:].reshape(-1, 2))
                for _ in places[start:]:
                    own = [next(planes) for _ in range(places[0].size // 2)]
                    shown = look if uniform else PageAppearance.of(path, own[0][0])
                    yield arranged(np.reshape([plane for _, plane in own], each), shown, 1)

            data = Decoded(path, len(places), decode_from)
        else:
            require_memory(path, shape, series.dtype)
            numbers = [tiff.series.index(part) for part in parts]

            def load(opened: Any = None) -> Samples:
                with _strictly(path), opened or tifffile.TiffFile(path, **flags) as own:
                    stored = [own.series[number].asarray() for number in numbers]
                return arranged(np.reshape(stored if len(stored) > 1 else stored[0], shape))

            # To check a series, its files' shapes are enough.
            if options.check_series and not look.changes_values:
                empty = arranged(np.broadcast_to(np.zeros((), series.dtype), shape))
                data = deferred(path, empty.shape, empty.dtype, load)
            else:
                data = load(nullcontext(tiff))
        spacing, times = calibration(tiff, series, letters, data.shape[0])
    report_time_gaps(path, times)
    if spacing and look.orientation > 4:
        spacing = (*spacing[:-2], *spacing[:-3:-1])
    others = list(dict.fromkeys(_file(page, path) for page in pages if page.parent is not tiff))
    return Stack(
        data,
        spacing=spacing,
        color=len(data.shape) > len(letters.rstrip("CS")),
        alpha=has_samples and look.has_alpha and look.palette is None,
        times=times,
        parts=others,
    )


def _chosen(path: Path, tiff: Any, options: ReadOptions) -> list[Any]:
    """The series to read: one that the key names, or all, if they are alike."""
    parts = [s for s in tiff.series if not s.keyframe.is_reduced and not s.keyframe.is_mask]
    parts = parts or tiff.series
    if not parts or not prod(parts[0].shape):
        raise ValueError(f"{path} holds no image")
    names = [part.name for part in parts]
    numbered = (options.key or "").isdecimal() and options.key not in names
    if numbered or not all(names) or len(set(names)) < len(names):
        names = list(map(str, range(len(parts))))
    if options.key is not None and (options.key in names or not options.key_is_hint):
        shapes = {name: part.shape for name, part in zip(names, parts, strict=True)}
        return [parts[names.index(choose_key(path, shapes, options))]]
    # Pages that differ only in how they are stored are still one stack.
    kinds = [(s.keyframe.shape if s.kind in _UNDESCRIBED else s.shape, s.dtype) for s in parts]
    for name, other, kind in zip(names, parts, kinds, strict=True):
        if kind != kinds[0]:
            raise ValueError(
                f"{path} holds images of {parts[0].shape} {parts[0].dtype} and of {other.shape} "
                f"{other.dtype}; choose with --key or key=, such as {names[0]!r} or {name!r}"
            )
    if len(parts) > 1 and parts[0].kind == "ome" and len(parts[0].pages) == 1:
        warn(f"{path} holds {len(parts)} separate images, taken as frames; key= chooses one")
    return parts


def _layout(path: Path, tiff: Any, parts: list[Any]) -> tuple[Shape, str, list[Any]]:
    """The shape, tifffile's letters for its axes, and the pages that hold it, if it has them."""
    first, key = parts[0], parts[0].keyframe
    shape, axes = first.shape, first.axes
    # Of a described stack in one piece, the first page says where all the others are.
    whole = first.kind not in (*_UNDESCRIBED, "ome") and first.dataoffset is not None
    if len(parts) == 1 and whole:
        return shape, axes, [key]
    pages = [page for part in parts for page in part.pages]
    if len(parts) > 1 and first.kind in _UNDESCRIBED:
        pages.sort(key=lambda page: page.index)
        shape, axes = (len(pages), *key.shape), "I" + key.axes
    elif len(parts) > 1:
        # Programs that append a frame at a time leave one series for each.
        shape, axes = (len(parts), *shape), "I" + axes
    if (declared := prod(shape) // key.size) > len(pages):
        raise ValueError(f"{path} is truncated: it has {len(pages)} of the {declared} planes")
    present = [page is not None and any(page.databytecounts) for page in pages]
    if absent := present.count(False):
        each = len(pages) // shape[0]
        count = (len(pages) - absent) // each
        fault = f"{path} lacks {absent} of the {len(pages)} planes that it declares"
        if len(parts) > 1 or axes[0] != "T" or not count or any(present[-absent:]):
            raise ValueError(f"{fault}; they are missing from it, or are in another file")
        warn(f"{fault}, as when an acquisition is stopped; the first {count} frames are read")
        shape, pages = (count, *shape[1:]), pages[: count * each]
    for page in pages:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        require_length(_file(page, path), max(ends))
    return shape, axes, pages


def _is_plain(series: Any, pages: list[Any]) -> bool:
    """Whether the samples stand in one piece in this file."""
    here = all(page.parent is series.parent for page in pages)
    return here and len(pages) in (1, len(series)) and series.dataoffset is not None


def _letters(axes: str, shaped: bool) -> str:
    """The axes, with Q for one of no known meaning."""
    # Unless told otherwise, tifffile stores a plain stack as colour planes or ImageJ channels.
    if axes == "CYX" or (shaped and axes == "SYX"):
        return "QYX"
    if "Y" not in axes or "X" not in axes:
        return "Q" * len(axes)
    # With samples as well, channels are an axis like any other.
    return axes.replace("C", "Q") if "S" in axes else axes


def _tags(page: Any) -> tuple[Any, ...]:
    palette = page.colormap
    return page.photometric, page.tags.valueof(ORIENTATION, 1), palette is None or palette.tobytes()


def _file(page: Any, path: Path) -> Path:
    return path if page.parent.filename == path.name else Path(page.parent.filehandle.path)


def _read_pages(path: Path, tifffile: Any, places: Samples) -> Iterator[tuple[Any, Samples]]:
    for file, own in groupby(places, lambda place: place[0]):
        with decoding(path, "TIFF"), tifffile.TiffFile(file) as tiff:
            for _, number in own:
                with logged("tifffile"):
                    samples = (page := tiff.pages[number]).asarray()
                yield page, samples


def _require_described(path: Path, said: list[str]) -> None:
    """Where the description does not fit the pages, tifffile logs it and makes do."""
    for message in (text.partition("> ")[2] or text for text in said):
        if "failed to read" in message:
            raise ValueError(
                f"{path} is part of a set of files, and one is missing or damaged: "
                f"{message.partition(', raised')[0]}; keep the files together"
            )
        if "series" in message and not any(s in message for s in ("is missing", "out of range")):
            warn(f"{path} does not fit its own description, so check its axes: {message}")


@contextmanager
def _strictly(path: Path) -> Iterator[list[Any]]:
    """tifffile logs a broken chain of pages and carries on with fewer; that must be an error."""
    with decoding(path, "TIFF"), logged("tifffile") as records:
        try:
            yield records
        finally:
            if faults := [record for record in records if record.levelno >= ERROR]:
                raise ValueError(f"{path} is truncated or damaged: {faults[0].getMessage()}")

"""What MetaImage and NRRD share: samples in several files, and the stamps of ultrasound frames."""

import re
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._read.axes import elapsed, report_time_gaps
from gpuncc._read.faults import listing, require_part, warn
from gpuncc._read.lazy import Data, Decoded, Samples, require_memory


def data_files(path: Path, value: str, following: list[str]) -> list[Path]:
    """One name; or LIST, and a name on each `following` line; or a pattern with a range."""
    names: Iterator[str] = iter([value])
    if re.fullmatch(r"LIST( +\w+)?", value):
        names = filter(None, map(str.strip, following))
    elif found := re.fullmatch(r"(.*%\d?\d?d.*?) +(-?\d+) +(-?\d+)(?: +(-?\d+))?(?: +\d)?", value):
        first, last, step = int(found[2]), int(found[3]), int(found[4] or 1)
        names = (found[1] % number for number in range(first, last + (step > 0 or -1), step))
    return [require_part(path, path.parent / name) for name in names]


def joined(
    path: Path, parts: list[Path], shape: Shape, open_part: Callable[[Path, Shape], Data]
) -> Data:
    """The samples of all `parts`, which share the slowest axes equally."""
    if len(parts) == 1:
        return open_part(parts[0], shape)
    count = len(parts)
    if not count or prod(shape) % count or (count % shape[0] and shape[0] % count):
        raise ValueError(f"{path} names {count} data files, which do not fit its shape {shape}")
    pieces = [open_part(part, (prod(shape) // count,)).dtype for part in parts]
    require_memory(path, shape[1:], pieces[0])
    # A file holds several entries, or an entry takes several files.
    files, held = max(count // shape[0], 1), max(shape[0] // count, 1)

    def decode_from(start: int) -> Iterator[Samples]:
        for first in range(start // held * files, count, files):
            own = [open_part(part, (prod(shape) // count,)) for part in parts[first:][:files]]
            entries = np.reshape([np.asarray(piece) for piece in own], (held, *shape[1:]))
            yield from islice(entries, max(start - first // files * held, 0), None)

    return Decoded(path, shape[0], decode_from)


def frame_times(path: Path, header: Mapping[str, Any], count: int) -> Samples | None:
    """The times in a sequence of the Plus toolkit, whose faulty frames are reported."""
    if not any(name.startswith("Seq_Frame") for name in header):
        return None
    stamps, states = (
        [header.get(f"Seq_Frame{number:04}_{name}") for number in range(count)]
        for name in ("Timestamp", "ImageStatus")
    )
    if faulty := [number for number, state in enumerate(states) if state not in (None, "OK")]:
        warn(f"{path} marks frame {listing(faulty)} as invalid, so it holds no image there")
    times = elapsed(stamps)
    report_time_gaps(path, times)
    return times

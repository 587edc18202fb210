"""miniSEED, SAC and their text forms, through ObsPy: (samples,), or (samples, channels)."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend.extras import require
from gpuncc._read.faults import decoding, warn
from gpuncc._read.keys import choose_key
from gpuncc._read.lazy import Samples, require_memory
from gpuncc._read.options import ReadOptions
from gpuncc._read.stack import Stack

# Every miniSEED record is a multiple of this many bytes.
_SHORTEST_RECORD = 128
_DAMAGE = ("Last record", "Unexpected end", "Will skip", "integrity", "corrupt")


def open_seismic(kind: str, path: Path, options: ReadOptions) -> Stack:
    """`kind` is miniSEED, SAC or SLIST. ObsPy is never left to guess, since it would unpickle."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        obspy = require("obspy", f"reading {path} as {kind}")
        with decoding(path, kind), path.open("rb") as file:
            pairs = b"TSPAIR" in file.readline(400)
            file.seek(0)
            name = {"miniSEED": "MSEED", "SLIST": "TSPAIR" if pairs else "SLIST"}.get(kind, kind)
            stream = obspy.read(file, format=name)
    faults = [str(w.message) for w in said if any(sign in str(w.message) for sign in _DAMAGE)]
    if kind == "miniSEED" and _ends_within_a_record(path, stream):
        faults.append("it ends within a record")
    faults += [
        f"{trace.id} has {len(trace.data)} of {trace.stats.npts} samples"
        for trace in stream
        if len(trace.data) != trace.stats.npts
    ]
    if faults:
        raise ValueError(f"{path} is truncated or damaged: {' '.join(faults[0].split())}")
    channels: dict[str, list[Any]] = {}
    for trace in stream:
        if len(trace.data) and trace.data.dtype.kind in "uif":
            channels.setdefault(trace.id, []).append(trace)
    with decoding(path, kind):
        traces = {key: _merged(path, obspy.Stream(parts)) for key, parts in channels.items()}
    keys = list(traces)
    if not _are_aligned(list(traces.values())) or (options.key and not options.key_is_hint):
        keys = [choose_key(path, {key: trace.data.shape for key, trace in traces.items()}, options)]
    signals = [_with_gaps(path, traces[key]) for key in keys]
    delta = float(traces[keys[0]].stats.delta)
    samples = signals[0] if len(keys) == 1 else np.stack(signals, axis=-1)
    return Stack(samples, spacing=(delta,) if delta else None, unit="s", color=len(keys) > 1)


def _ends_within_a_record(path: Path, stream: Any) -> bool:
    """ObsPy passes over a last record that is too short. Blank records may have any length."""
    size = path.stat().st_size
    rest = size % min((t.stats.mseed.record_length for t in stream), default=_SHORTEST_RECORD)
    with path.open("rb") as file:
        file.seek(size - rest)
        return size % _SHORTEST_RECORD > 0 or file.read(7)[6:] in (b"D", b"R", b"Q", b"M")


def _merged(path: Path, stream: Any) -> Any:
    """One channel's pieces on one time axis, masked in gaps and where overlaps disagree."""
    span = max(t.stats.endtime for t in stream) - min(t.stats.starttime for t in stream)
    require_memory(path, (int(span * stream[0].stats.sampling_rate),), np.dtype(np.float64))
    return stream.merge()[0]


def _are_aligned(traces: list[Any]) -> bool:
    """Whether they are components of one station, sampled together."""
    if len({(t.id[:-1], t.stats.npts, t.stats.delta) for t in traces}) != 1:
        return False
    first = traces[0].stats
    return all(abs(trace.stats.starttime - first.starttime) <= first.delta / 2 for trace in traces)


def _with_gaps(path: Path, trace: Any) -> Samples:
    if not np.ma.is_masked(trace.data):
        return np.asarray(trace.data)
    warn(
        f"{path} has gaps or overlaps in {trace.id}, so {trace.data.mask.sum():,} samples are NaN; "
        "search it with nan_policy='omit' or --nan-policy omit"
    )
    return trace.data.astype(np.result_type(trace.data, np.float32)).filled(np.nan)

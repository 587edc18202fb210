"""``gpuncc check``: every job on one device, against the portable engine on the host."""

import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from gpuncc._backend import HOST, Place
from gpuncc._backend.cuda import NoGpuError, working_place
from gpuncc._cli.check_jobs import JOBS, Call, CheckedJob, Scenes
from gpuncc._cli.installation import report
from gpuncc._cli.parser import UsageError
from gpuncc._engines import portable_only
from gpuncc._plan.options import parse_options

_HEADER = ("job", "result", "difference", "allowed", "first call", "warm call", "portable on CPU")
_WARNING = "warning: "
# Warm calls are repeated for this long, or this often.
_SECONDS, _REPEATS = 0.5, 20


def run(args: Namespace) -> None:
    if unknown := [name for name in args.jobs if name not in JOBS]:
        raise UsageError(f"there is no job {unknown[0]!r}; choose from {', '.join(JOBS)}")
    place, scenes, faults = _place(args.device), Scenes(args.quick), {}
    print(f"```text\n{report()}\n```\n")
    frames = "small frames" if args.quick else "frames of the usual size"
    print(f"Checking the {place.abilities.engine.upper()} engine on {place.name}, with {frames}.\n")
    _row(*_HEADER)
    _row(*["---"] * len(_HEADER))
    names, warned = args.jobs or list(JOBS), False
    for name in names:
        cells, fault = _check(JOBS[name], scenes, place, repeats=1 if args.quick else _REPEATS)
        # An engine that gives way to the portable one warns only once.
        _row(name, "FAILED" if fault else "unsure" if warned else "ok", *cells)
        warned = warned or fault.startswith(_WARNING)
        if fault:
            faults[name] = fault
    print()
    for name, fault in faults.items():
        print(f"- {name}: {' '.join(fault.split())}")
    if faults:
        raise RuntimeError(f"{len(faults)} of {len(names)} jobs failed; please send us this report")
    print("Every job agrees with the portable engine.")


def _place(device: str | None) -> Place:
    if device is not None:
        return working_place(parse_options({"device": device}).device)
    try:
        return working_place("cuda")
    except NoGpuError:
        return HOST


def _check(job: CheckedJob, scenes: Scenes, place: Place, repeats: int) -> tuple[list[str], str]:
    """A row's figures, and what went wrong, if anything did."""
    try:
        with portable_only():
            expected, reference = _timed(job.prepare(scenes, HOST), HOST)
        with place.active(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            call = job.prepare(scenes, place)
            found, first = _timed(call, place)
            difference, times = _difference(place.to_host(found), expected), list[float]()
            while len(times) < repeats and sum(times) < _SECONDS:
                found, seconds = _timed(call, place)
                times.append(seconds)
            difference = max(difference, _difference(place.to_host(found), expected))
    except Exception as error:  # Whatever it is, it belongs in the report.
        return ["-"] * 5, f"{type(error).__name__}: {error}"
    faults = [f"{_WARNING}{w.message}" for w in caught if issubclass(w.category, RuntimeWarning)]
    if difference > job.tolerance:
        faults.append("the result differs from the portable engine's")
    durations = (f"{1000 * seconds:,.2f} ms" for seconds in (first, min(times), reference))
    return [f"{difference:.1e}", f"{job.tolerance:.0e}", *durations], "; ".join(faults)


def _timed(call: Call, place: Place) -> tuple[Any, float]:
    place.wait()
    start = time.perf_counter()
    result = call()
    place.wait()
    return result, time.perf_counter() - start


def _difference(found: Any, expected: Any) -> float:
    """The largest. It is infinite if the shapes or the NaNs differ, or nothing can be compared."""
    if found.shape != expected.shape or (np.isnan(found) != np.isnan(expected)).any():
        return np.inf
    differences = abs(found - expected)[~np.isnan(expected)]
    return float(differences.max()) if differences.size else np.inf


def _row(*cells: str) -> None:
    print(f"| {cells[0]:<14} | {' | '.join(f'{cell:>10}' for cell in cells[1:])} |", flush=True)

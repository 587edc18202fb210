"""The CUDA engine beside the portable engine on CuPy, cuCIM and the CPU engine.

Run as ``python -m benchmarks.gpu [WORKLOAD ...]``. Without a GPU it says why, and measures nothing.
"""

import argparse
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np

import gpuncc
from benchmarks.timing import interleaved, print_table
from benchmarks.workloads import WORKLOADS, Workload
from gpuncc._backend import nvml, size_text
from gpuncc._backend.cuda import NoGpuError, device_count
from gpuncc._cli.installation import report
from gpuncc._engines.interface.scores import TOLERANCE

Call = Callable[[], Any]

RIVALS = ("portable on CuPy", "cuCIM", "CPU engine", "streamed from the host")
HEADER = ("workload", "CUDA engine", *RIVALS, "cuCIM's error", "busy", "power", "peak memory")
# NVML itself averages over a sixth of a second or more.
_SAMPLING_SECONDS = 0.05


def contenders(workload: Workload) -> dict[str, Call]:
    """Calls that return all the maps, the CUDA engine's first. The first three start on the GPU."""
    import cupy

    def ours(frames: Any, **more: str) -> Call:
        options = workload.options | more
        if workload.one_shot:
            return lambda: gpuncc.ncc(frames, workload.template, **options)
        matcher = gpuncc.Matcher(workload.template, **options)
        return lambda: matcher.scores(frames)

    resident = cupy.asarray(workload.frames)
    calls = {
        "CUDA engine": ours(resident),
        "portable on CuPy": ours(resident, method="lewis"),
        "cuCIM": cucim_call(workload, resident),
        "CPU engine": ours(workload.frames),
        "streamed from the host": ours(workload.frames, device="cuda"),
    }
    return {name: call for name, call in calls.items() if call is not None}


def cucim_call(workload: Workload, frames: Any) -> Call | None:
    """None without cuCIM, or for masks and complex data, which it lacks. It takes no batch."""
    import cupy

    if "mask" in workload.options or frames.dtype.kind == "c":
        return None
    try:
        match_template = import_module("cucim.skimage.feature").match_template
    except ImportError:
        return None
    template = cupy.asarray(workload.template)
    ndim = workload.options.get("ndim", template.ndim)
    if template.ndim == 1:
        # Signals are the rows of one image.
        rows = frames.reshape(-1, frames.shape[-1])
        return lambda: match_template(rows, template[None])
    batch = np.broadcast_shapes(frames.shape[:-ndim], template.shape[:-ndim])
    frames, template = (cupy.broadcast_to(x, batch + x.shape[-ndim:]) for x in (frames, template))
    return lambda: cupy.stack([match_template(frames[i], template[i]) for i in np.ndindex(batch)])


def errors(calls: dict[str, Call]) -> dict[str, float]:
    """Each contender's largest difference from the CPU engine. Raises if one of ours is wrong."""
    import cupy

    reference, found = calls["CPU engine"](), {}
    for name, call in calls.items():
        maps = call()
        maps = maps.get() if isinstance(maps, cupy.ndarray) else maps
        found[name] = float(np.abs(maps.reshape(reference.shape) - reference).max())
        # Either may be a tolerance away from the definition.
        if name != "cuCIM" and not found[name] <= 2 * TOLERANCE[reference.dtype.name]:
            raise AssertionError(f"{name} differs from the CPU engine by {found[name]:.2g}")
    return found


def under_load(call: Call, seconds: float) -> tuple[str, str, str]:
    """Median utilisation and power, and the most memory in use, while `call` runs over and over."""
    import cupy

    cupy.get_default_memory_pool().free_all_blocks()
    bus_id, stop = cupy.cuda.Device().pci_bus_id, threading.Event()
    readings: list[nvml.Reading] = []

    def sample() -> None:
        while not stop.wait(_SAMPLING_SECONDS):
            readings.append(nvml.read(bus_id))

    with nvml.session():
        sampler = threading.Thread(target=sample)
        sampler.start()
        try:
            call()
            deadline = time.perf_counter() + seconds
            while time.perf_counter() < deadline:
                call()
        finally:
            stop.set()
            sampler.join()
        readings.append(nvml.read(bus_id))
    used, busy, watts = (
        [x for x in column if x is not None] for column in zip(*readings, strict=True)
    )
    return (
        f"{statistics.median(busy):.0f}%" if busy else "-",
        f"{statistics.median(watts):.0f} W" if watts else "-",
        size_text(max(used)) if used else "-",
    )


def measure(name: str, seconds: float) -> list[str]:
    import cupy

    def to_completion(call: Call) -> Call:
        return lambda: (call(), cupy.cuda.get_current_stream().synchronize())

    calls = contenders(WORKLOADS[name]())
    # Before the others run, so that the memory is the CUDA engine's alone.
    load = under_load(to_completion(calls["CUDA engine"]), seconds)
    error = errors(calls)
    timed = interleaved([to_completion(call) for call in calls.values()], seconds=seconds)
    times, own = dict(zip(calls, timed, strict=True)), timed[0]
    ratios = [f"{times[rival] / own:.1f}x" if rival in times else "-" for rival in RIVALS]
    peer_error = f"{error['cuCIM']:.1e}" if "cuCIM" in error else "-"
    return [name, f"{1000 * own:.3f} ms", *ratios, peer_error, *load]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"of: {', '.join(WORKLOADS)}")
    parser.add_argument("--seconds", type=float, default=2.0, help="for each measurement")
    given = parser.parse_args(arguments)
    if unknown := set(given.workloads) - set(WORKLOADS):
        parser.error(f"unknown workload {unknown.pop()!r}; choose from {', '.join(WORKLOADS)}")
    try:
        device_count()
    except NoGpuError as error:
        print(f"Skipped, since there is no usable GPU: {error}")
        return
    print(report())
    print(
        "\nRivals' times are multiples of the CUDA engine's. Load and memory are the whole GPU's."
    )
    print(
        "A dash for cuCIM: it lacks the case, or is absent (pip install cucim-cu12 or cucim-cu13)."
    )
    print_table(HEADER, (measure(name, given.seconds) for name in given.workloads or WORKLOADS))


if __name__ == "__main__":
    main()
